"""Evidence reports: what they claim, how they look in Chromium, and their replay."""

import asyncio
import base64
import io
import json
import re
import zipfile

import pytest
from msgspec.structs import replace

from streamrm.estimation.findings import Alternative, Curve
from streamrm.reports.records import WatchPoint
from streamrm.service.evidence.verify import read_bundle
from tests.support.alerts import a_pass, beam, coverage, field, transmitter
from tests.support.browser import MARKUP, chromium
from tests.support.cli import run_cli
from tests.support.service import Site, reports_of, running, small_scene

NOON = "2026-06-20T12:00:00Z"


def text_of(html):
    return " ".join(re.sub(r"<[^>]+>", "", html.partition("<body>")[2]).replace("&nbsp;", " ").split())


def rewritten(path, change):
    """The report with its claim changed."""
    old, new = read_bundle(path), io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(old)) as source, zipfile.ZipFile(new, "w") as target:
        for name in source.namelist():
            data = source.read(name)
            target.writestr(name, json.dumps(change(json.loads(data))) if name == "claim.json" else data)
    forged = path.with_name("forged.html")
    forged.write_bytes(path.read_bytes().replace(base64.b64encode(old), base64.b64encode(new.getvalue())))
    return forged


async def test_a_report_names_the_true_satellite_and_its_data_replays_to_the_same(tmp_path, capsys):
    site, path = Site(tmp_path), tmp_path / "evidence.html"
    async with running(site):
        await site.publish(reports_of())
        await site.counted(len(reports_of()))

    async def cli(*words):
        return await asyncio.to_thread(run_cli, capsys, *words)

    listed = (await cli("sightings", "--config", site.path, "--json")).out.splitlines()
    sighting, true_id = json.loads(listed[0]), next(iter(small_scene())).truth.beams[0].norad_id
    done = await cli(
        "evidence", "--config", site.path, "--sighting", sighting["id"], "--band", "Ku", "--out", path
    )
    assert (done.status, done.err, sighting["norad_id"]) == (0, "", true_id)
    text = text_of(path.read_text())
    assert f"({true_id})" in text.partition("Power against time")[0] and "BandKu." in text
    assert text.count("from the likeliest in the sky") >= 1 and re.search(
        rf"{true_id}\d{{4}}-\d\d-\d\d", text
    )
    with_it, without = map(float, re.search(r"lie (\S+) dB from the fit.*?, and (\S+) dB if", text).groups())
    assert without > 2 * with_it
    table = path.read_text().partition('id="rivals"')[2].partition("</table>")[0]
    named_db, *rivals_db = map(float, re.findall(r"<td>(\d+\.\d\d)</td>", table))
    assert named_db < with_it and len(rivals_db) >= 2 and named_db < min(rivals_db)
    assert max(int(each.replace(",", "")) for each in re.findall(r"<td>\+([\d,]+)</td>", table)) > 25

    checked = await cli("verify", path, "--data", tmp_path / "data.zip")
    assert (checked.status, checked.out.count(": agrees")) == (0, 2)
    zipfile.ZipFile(tmp_path / "data.zip").extractall(tmp_path / "data")
    words = re.search(r"streamrm (replay .*?) in the unpacked", text)[1].split()
    replayed = await cli(*(tmp_path / "data" / word if "." in word else word for word in words))
    last = json.loads((tmp_path / "data/updates.jsonl").read_text().splitlines()[-1])
    assert (replayed.status, last["beams"][0]["norad_id"]) == (0, true_id)

    def forge(claim):
        return claim | {
            "total_dbm": claim["total_dbm"] + 9,
            "sighting": sighting | {"norad_id": 7, "probability": 1},
        }

    refuted = await cli("verify", rewritten(path, forge))
    assert (refuted.status, refuted.out.count("DIFFERS")) == (1, 2)
    for damaged, cause in (
        (rewritten(path, lambda claim: claim | {"version": 9}).read_bytes(), "upgrade"),
        (rewritten(path, lambda claim: []).read_bytes(), "damaged"),
        (path.read_bytes()[:-3000], "holds no data"),
    ):
        path.write_bytes(damaged)
        refused = await cli("verify", path)
        assert refused.status == 2 and cause in refused.err


@pytest.fixture
def night(record):
    """Nothing of it can be replayed: it has no reports, settings or elements."""
    recorder = record(watch=[WatchPoint(MARKUP, 0.0, 4.0, threshold_dbm=-100.0)])
    recorder.play(beam(peak_dbm=-85.0, norad_id=7, probability=0.4), windows=2)
    recorder.play(beam(name=MARKUP, probability=0.7, alternatives=(Alternative(7, 0.2, MARKUP),)), windows=2)
    recorder.play(windows=2, coverage=coverage(without_km=200))
    recorder.play(transmitter(0.3, 4.0), windows=2)
    recorder.play(field(12.0), windows=2)
    recorder.play(beam(track="2", probability=0.05, unlisted_probability=0.9))
    recorder.play(
        replace(
            a_pass("3", 11, 12, probability=0.95),
            curves=(Curve(norad_id=100, rss_dbm=(-120.0, -121.0), frequency_hz=()),),
        )
    )
    recorder.archive()
    return recorder


def at(second):
    return f"2026-06-20T12:00:{second:02}Z"


@pytest.mark.parametrize(
    ("query", "said", "unsaid"),
    [
        ({"from": at(8), "to": at(10)}, "strongest part of that was power that no source explains", "SAT-"),
        (
            {"from": at(4), "to": at(6)},
            "For 2 s of the period, the power there is not known",
            "No power above",
        ),
        ({"sighting": "1781956806000-g1"}, "a ground transmitter near 0.30°N 4.00°E", "candidates"),
        ({"sighting": "1781956810000-2"}, "No listed satellite can be named", "SAT-100"),
        ({"sighting": "1781956811000-3"}, "what each candidate would have given", "name is not sure"),
    ],
)
def test_a_report_claims_no_more_than_is_known(night, query, said, unsaid):
    with night.site() as web:
        text = text_of(web.get("/api/feeds/ku/evidence.html", watch=MARKUP, **query).text)
    assert said in text and unsaid not in text and "cannot be replayed" in text


def test_a_report_gives_the_feeds_own_band(night, capsys, tmp_path):
    config, path = night.path.with_name("banded.toml"), tmp_path / "night.html"
    config.write_text(night.path.read_text().replace("[feeds.ku]\n", '[feeds.ku]\nband = "11 GHz"\n'))
    words = ("--watch", MARKUP, "--from", "2026-06-20T11:00Z", "--out", path)
    assert run_cli(capsys, "evidence", "--config", config, *words).status == 0
    assert "Band11 GHz" in text_of(path.read_text())


def test_a_report_opens_alone_keeps_names_as_text_and_fits_a_phone(night, capsys, tmp_path):
    path = tmp_path / "night.html"
    words = ("--watch", MARKUP, "--from", "2026-06-20T11:00Z", "--band", MARKUP, "--out", path)
    assert run_cli(capsys, "evidence", "--config", night.path, *words).status == 0
    assert "cannot be replayed" in run_cli(capsys, "verify", path).err
    with chromium() as browser:
        page, requests = browser.new_page(viewport={"width": 360, "height": 700}), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        finding = " ".join(page.locator("#finding").inner_text().split())
        assert "−85.0 ±" in finding and f"possibly {MARKUP} (100) 70%" in finding and "not sure" in finding
        assert "for 9 s, in 2 stretches" in finding
        assert (
            f"No updates are kept from 2026-06-20T11:00:00Z to {NOON}"
            in page.locator("#caveats").inner_text()
        )
        assert (
            page.locator("#sources tr").count() == 1 + 3
            and page.locator("b, script, img[src=x]").count() == 0
        )
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True, True]
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        with page.expect_download() as saving:
            page.locator("#data").click()
        assert "power.csv" in zipfile.ZipFile(saving.value.path()).namelist()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "name a sighting, or a watch point"),
        (["--sighting", "1' OR 1=1"], "has no sighting"),
        (["--sighting", "9999999999999-1"], "has no sighting"),
        (["--sighting", "1781956800000-1", "--from", "1h"], "has its own period"),
        (["--watch", "Dish", "--from", NOON], "has no watch point 'Dish'"),
        (["--watch", MARKUP, "--from", "2026-06-21T00:00Z"], "no update kept"),
        (["--out", "streamrm.toml"], "must end with .html"),
    ],
)
def test_a_bad_question_names_its_cause(night, capsys, words, cause):
    done = run_cli(capsys, "evidence", "--config", night.path, *words)
    assert done.status == 2 and cause in done.err
