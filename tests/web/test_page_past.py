"""The page over an archive, in Chromium."""

import re
import time
from itertools import combinations

import pytest
from playwright.sync_api import expect

from streamrm.reports.records import WatchPoint
from streamrm.service.hooks.mutes import Mute, Mutes
from streamrm.times import to_rfc3339
from tests.support.alerts import beam, coverage
from tests.support.archive import recording
from tests.support.browser import MARKUP
from tests.support.site import Publisher

DAY_S = 86_400


@pytest.fixture
def week(tmp_path, store, client):
    """An excess, a day of silence, and more windows than the slider holds. Redis has only the last five."""
    with recording(
        tmp_path, store.url, watch=[WatchPoint(MARKUP, 0.0, 4.0, 0.0, -100.0)], hotspot_dbm=None
    ) as recorder:
        recorder.play(beam(norad_id=1, probability=0.6), windows=2)
        recorder.play(beam(peak_dbm=-88.0, norad_id=2), windows=2)
        recorder.play(windows=4)
        recorder.ku.player.skip(DAY_S)
        recorder.play(windows=300)
        recorder.archive()
        yield recorder


def test_the_timelines_the_lists_and_the_address_lead_into_the_archive(visit, week, tmp_path):
    page = visit(week.ku, data_dir=tmp_path / ".streamrm")
    expect(page.locator("#slider")).to_have_attribute("max", "299")
    expect(page.locator("#firing-list")).to_have_text("Nothing in this window")
    expect(page.locator(".watch-point")).to_have_text(MARKUP)
    expect(page.locator("#overview-start")).to_have_text("2026-06-20 12:00")
    expect(page.locator("#overview-peak")).to_have_text("Up to −88.0 dBm")
    expect(page.locator("#overview-trace .missing")).to_have_attribute("d", re.compile("^M"))

    page.locator("#events li.exceeded").get_by_role("button", name="2026-06-20 12:00:02").click()
    expect(page.locator("#beams")).to_contain_text("SAT-1?")
    expect(page).to_have_url(re.compile(r"\?feed=ku&at=2026-06-20T12:00:01Z$"))
    expect(page.locator("#sightings li")).to_contain_text("SAT-2 (2) 99%")
    page.reload()
    expect(page.locator("#shown-time")).to_have_text("2026-06-20 12:00:01 UTC")
    expect(page.locator("#watch .power")).to_have_attribute(
        "d", re.compile(r"V0\.267H.*V0\.100H")
    )  # 5 dB apart
    week.play(beam(track="2", norad_id=3))
    page.locator("#slider").press("ArrowRight")
    expect(page.locator("#firing-list")).to_have_text(f"{MARKUP}−88.0 dBm")
    for place, title in (("#sightings", "Sighting: SAT-2"), ("#watch", "Power at &lt;img")):
        with page.expect_download() as saving:
            page.locator(place).get_by_role("button", name="Evidence report").first.click()
        assert f"<h1>{title}" in saving.value.path().read_text()

    page.get_by_role("button", name="Latest").click()
    expect(page.locator("#beams")).to_contain_text("SAT-3")
    assert "at=" not in page.url
    page.locator("#overview-slider").press("Home")
    expect(page.locator("#shown-time")).to_have_text("2026-06-20 12:00:00 UTC")
    page.locator("#go-to").fill("2026-06-21T03:00")  # in the silence
    expect(page.locator("#shown-time")).to_have_text("2026-06-21 12:00:08 UTC")
    expect(page.locator("b, img[src=x]")).to_have_count(0)


def test_the_archive_can_be_reached_when_redis_has_been_emptied(visit, store, client, tmp_path):
    with recording(tmp_path, store.url) as recorder:
        recorder.play(beam(), windows=2)
        recorder.archive()
    client.flushall()
    page = visit(recorder.ku, data_dir=tmp_path / ".streamrm")
    expect(page.locator("#status")).to_have_text("Waiting")
    expect(page.locator("#firing-list")).to_contain_text("Unknown")
    expect(page.locator("#overview-peak")).to_have_text("Up to −93.0 dBm")
    page.locator("#go-to").fill("2026-06-20T12:00:01")
    expect(page.locator("#beams")).to_contain_text("SAT-100")
    expect(page.locator("#status")).to_have_text("History")


def test_on_a_phone_what_is_firing_comes_first_with_its_mutes(visit, week, tmp_path):
    until = to_rfc3339((int(time.time()) + 3600) * 10**9)
    week.run(Mutes(week.context.redis, "ku").add(Mute(feed="ku", until=until, reason=MARKUP, watch=MARKUP)))
    page = visit(week.ku, width=360, query="?at=2026-06-20T12:00:02.5Z", data_dir=tmp_path / ".streamrm")
    expect(page.locator("#firing-list .over")).to_contain_text("−88.0 dBm")
    expect(page.locator("#mutes")).to_have_text(re.compile(f"Muted: .* until .* UTC: {re.escape(MARKUP)}"))
    assert page.locator("#firing").bounding_box()["y"] < page.locator("#map").bounding_box()["y"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    expect(page.locator("b, img[src=x]")).to_have_count(0)

    week.play(coverage=coverage(without_km=200))
    page.get_by_role("button", name="Latest").click()
    expect(page.locator("#firing-list")).to_have_text("Unknown at 1 watch point")
    page.goto(f"{page.site.url}?at=2026-06-21T03:00:00Z")
    expect(page.locator("#notice")).to_contain_text("no update kept for 2026-06-21T03:00:00Z")


def test_the_names_of_neighbouring_watch_points_do_not_overlap_and_those_firing_all_show(visit, client):
    thresholds_dbm = [-50.0] * 6 + [-100.0] * 2
    points = [WatchPoint(f"Antenna {k}", 0.0, 4 + k / 500, 0.0, dbm) for k, dbm in enumerate(thresholds_dbm)]
    ku = Publisher(client, watch=points)
    ku.play(beam())
    page = visit(ku)
    expect(page.locator(".watch-point.exceeded span:visible")).to_have_count(2)
    boxes = [each.bounding_box() for each in page.locator(".watch-point span:visible").all()]
    for a, b in combinations(boxes, 2):
        assert abs(a["x"] - b["x"]) >= min(a["width"], b["width"]) or abs(a["y"] - b["y"]) >= a["height"]
