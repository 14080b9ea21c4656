"""The commands, routes and functions that reach into the archive."""

import csv
import json
import re
import subprocess
import sys

import pytest

import streamrm
from streamrm.radiomap.update import encode_update
from streamrm.reports.records import WatchPoint
from streamrm.service.storage.archive import writer
from tests.support.alerts import a_pass, beam, transmitter
from tests.support.archive import DISH
from tests.support.cli import run_cli
from tests.support.feeds import report
from tests.support.service import WINDOWS, Site, reports_of, running

HOSTILE = "x'); DROP TABLE streamrm_sightings; --\x1b[2J%"


def at(second):
    return f"2026-06-20T12:00:{second:02}Z"


@pytest.fixture
def night(record):
    """A beam that is misnamed at first, an unlisted one, and a transmitter that is still on."""
    recorder = record(watch=[DISH, WatchPoint("Far", 2.9, 0.1, threshold_dbm=-100.0)])
    recorder.play(beam(norad_id=7, probability=0.6), windows=3, reports=[report("A", 1)])
    recorder.play(beam(probability=0.97, name=HOSTILE), windows=3)
    recorder.play(windows=4, reports=[report("A", 8)])
    recorder.play(beam(track="2", probability=0.1, unlisted_probability=0.8), windows=2)
    recorder.archive()
    recorder.play(transmitter(2.8, 0.1), windows=8)
    return recorder


def sightings(capture, recorder, *options):
    done = run_cli(capture, "sightings", "--config", recorder.path, "--json", *options)
    assert done.status == 0, done.err
    return [json.loads(line) for line in done.out.splitlines()]


def test_a_sighting_has_its_last_name_and_its_whole_life(night, capsys):
    first, unlisted, ground = sightings(capsys, night)
    wanted = {"feed": "ku", "track": "1", "start": at(0), "end": at(6), "norad_id": 100, "name": HOSTILE}
    wanted |= {"probability": 0.97, "alternatives": [], "ended": True, "watch": {"Dish": -93.0}}
    assert wanted.items() <= first.items()
    assert (unlisted["start"], ground["kind"], ground["norad_id"], ground["ended"]) == (
        at(10),
        "transmitter",
        None,
        False,
    )


@pytest.mark.parametrize(
    ("options", "tracks"),
    [
        (["--from", at(6)], ["2", "g1"]),
        (["--from", at(1), "--to", at(2)], ["1"]),
        (["--to", at(10)], ["1"]),
        (["--satellite", "100"], ["1"]),  # not the unlisted one, which only bears its number
        (["--satellite", "X'); drop*"], ["1"]),
        (["--satellite", "7"], []),
        (["--watch", "Far"], ["g1"]),
        (["--min-probability", "0.5"], ["1", "g1"]),
    ],
)
def test_filters(night, capsys, options, tracks):
    assert [each["track"] for each in sightings(capsys, night, *options)] == tracks


def test_the_table_and_its_totals_blame_no_neighbour_and_keep_names_as_text(night, capsys):
    totals = sightings(capsys, night, "--totals")
    assert [(each["norad_id"], each["name"], each["duration_s"]) for each in totals] == [
        (None, "a ground transmitter", 8),
        (100, HOSTILE, 6),
        (None, "an unlisted satellite", 2),
    ]
    out = run_cli(capsys, "sightings", "--config", night.path).out
    assert "\x1b" not in out and "an unlisted satellite 80%" in out and "8 s so far" in out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--from", "yesterday"], "--from must be a time with its zone"),
        (["--from", at(5), "--to", at(5)], "--from must be before --to"),
        (["--watch", "dsh"], "did you mean 'Dish'"),
        (["--feed", "ka"], "not in the configuration"),
        (["--min-probability", "90"], "from 0 to 1"),
    ],
)
def test_a_bad_question_names_its_cause(night, capsys, options, cause):
    done = run_cli(capsys, "sightings", "--config", night.path, *options)
    assert done.status == 2 and cause in done.err


def test_a_report_has_one_row_under_the_final_name_even_if_that_came_after_the_period(
    night, capsys, tmp_path
):
    (tmp_path / "updates.jsonl").write_bytes(b"\n".join(map(encode_update, night.ku.updates)))
    for source in ([], [tmp_path / "updates.jsonl"]):
        for end, duration_s in ((at(9), "6.0"), (at(2), "2.0")):
            done = run_cli(
                capsys, "report", *source, "--config", night.path, "--from", "2026-06-20T11:00Z", "--to", end
            )
            (row,) = csv.DictReader(done.out.splitlines())
            assert (row["norad_id"], row["probability"], row["duration_s"]) == ("100", "0.97", duration_s)
            assert f"no updates are kept from 2026-06-20T11:00:00Z to {at(0)}" in done.err


def test_a_map_and_an_export_of_what_redis_has_dropped(night, capsys):
    assert streamrm.load_map(night.path, at=at(1)).update == night.ku.updates[1]
    done = run_cli(capsys, "export", "--config", night.path, "--to", at(5), "--out", "-")
    assert [json.loads(line)["time"] for line in done.out.splitlines()] == [at(1)] * 3


def test_routes(night):
    with night.site() as web:

        def get(route, **query):
            return web.get(f"/api/feeds/ku/{route}", **{key.strip("_"): v for key, v in query.items()})

        def starts(**query):
            return [each["window_start"] for each in get("history", **query).json()]

        assert starts() == list(map(at, range(20)))
        assert starts(limit=12) == list(map(at, range(8, 20)))
        assert (
            starts(after=at(2), limit=2)
            == starts(from_=at(2), limit=2)
            == starts(to=at(4), limit=2)
            == [at(2), at(3)]
        )
        assert get("power", lat=0, lon=4, at=at(1)).json()["power_dbm"] == -93
        assert get("power", lat=0, lon=4, at="2026-06-20T11:00:00Z").status_code == 404
        assert [each["id"] for each in get("events").json()] == [each.id for each in night.events]
        early = get("events", from_="2026-06-20T11:59:00Z", to=at(3))
        assert [each["type"] for each in early.json()] == [
            "streamrm.hotspot.appeared",
            "streamrm.watch.exceeded",
        ]
        assert early.headers["Streamrm-Missing"] == f"2026-06-20T11:59:00Z/{at(0)}"
        listed = get("sightings", watch="Dish", limit=1).json()
        assert (listed["count"], len(listed["totals"]), listed["sightings"][0]["track"]) == (2, 2, "2")
        table = get("watch.csv", to=at(8))
        assert (len(table.text.splitlines()), table.headers["Streamrm-Period"]) == (2, f"{at(0)}/{at(8)}")
        assert get("sightings", from_="noon").status_code == 400


def test_a_pass_and_its_beam_are_one_sighting_and_a_cold_start_begins_another(record, capsys):
    recorder = record()
    recorder.play(beam(probability=0.5), a_pass(end_s=1, probability=0.5))
    recorder.play(status="too_few_stations")
    recorder.archive()
    recorder.restart()
    recorder.play(a_pass(end_s=3, norad_id=8))
    recorder.ku.player.start = "cold"
    recorder.play(a_pass(start_s=3, end_s=4))
    found = [
        (each["kind"], each["norad_id"], each["end"], each["watch"]) for each in sightings(capsys, recorder)
    ]
    assert found == [("pass", 8, at(3), {"Dish": -93.0}), ("pass", 100, at(4), {})]


async def test_a_stopped_service_has_archived_the_whole_of_its_run(tmp_path, database, capsys):
    site = Site(tmp_path, service={"keep_updates": 5, "keep_reports": 1}, archive=database)
    reports = reports_of()
    async with running(site):
        await site.publish(reports)
        await site.counted(len(reports))
    updates, _ = site.replayed(reports)
    (tmp_path / "updates.jsonl").write_text("\n".join(map(json.dumps, updates)))
    assert len(updates) >= WINDOWS - 4
    for command in (["sightings", "--json"], ["report", "--min-dbm", "-150"]):
        stored = run_cli(capsys, *command, "--config", site.path)
        assert stored == run_cli(capsys, *command, tmp_path / "updates.jsonl", "--config", site.path)
        assert updates[0]["window_start"] in stored.out
    assert len(run_cli(capsys, "export", "--config", site.path, "--out", "-").out.splitlines()) == len(
        reports
    )


def test_listing_sightings_loads_none_of_the_slow_libraries(night):
    night.archive()
    words = [sys.executable, "-X", "importtime", "-m", "streamrm", "sightings", "--config", night.path]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Likeliest source" in done.stdout and "sqlalchemy" in loaded
    slow = ("numba", "matplotlib", "skyfield", "tifffile", "scipy.special", "scipy.linalg")
    assert [name for name in loaded if name.startswith(slow)] == []


@pytest.mark.parametrize("archived", [0, 14, 24])
def test_time_with_no_estimate_is_never_listed_as_quiet(record, capsys, monkeypatch, tmp_path, archived):
    monkeypatch.setattr(writer, "BLOCK_WINDOWS", 10)
    recorder = record(None, {"keep_updates": 100})
    for second in range(24):
        if second == archived:
            recorder.archive()
        if 3 <= second < 5 or 8 <= second < 12:  # as when the service is stopped
            recorder.ku.player.skip(1)
        else:
            recorder.play(**{"status": "too_few_stations", "coverage": None} if 15 <= second < 18 else {})
    if archived == 24:
        recorder.archive()
    (tmp_path / "updates.jsonl").write_bytes(b"\n".join(map(encode_update, recorder.ku.updates)))
    for start, end, blind_s in ((0, 59, 9), (4, 16, 6), (9, 11, 2), (12, 15, 0)):
        for source in ([], [tmp_path / "updates.jsonl"]):
            words = ("--config", recorder.path, "--from", at(start), "--to", at(end))
            done = run_cli(capsys, "sightings", *source, *words)
            said = re.findall(r"(\d+) s of the period had no estimate", done.err)
            assert (done.out, said) == ("No sightings.\n", [str(blind_s)] * bool(blind_s))
    with recorder.site() as web:
        assert web.get("/api/feeds/ku/sightings").json()["caveats"][0].startswith("9 s of the period")
        steps = web.get("/page/overviews/ku").json()["steps"]
        assert [second for second, step in enumerate(steps) if step is None] == [
            3,
            4,
            8,
            9,
            10,
            11,
            15,
            16,
            17,
        ]
        assert sum(each["blind"] for each in web.get("/page/traces/ku").json()) == 3
