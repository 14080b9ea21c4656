"""A wide feed's page, in Chromium."""

import re

import msgspec
import pytest
from playwright.sync_api import expect

from streamrm.estimation.findings import Alternative
from streamrm.reports.records import Report, StoredReport
from streamrm.service.storage.journal import JOURNAL_VERSION
from streamrm.times import NS_PER_S
from tests.support.alerts import START_NS, beam
from tests.support.browser import MARKUP, centre
from tests.support.passes import made_pass
from tests.support.site import Publisher, site

BOX = (115.0, -28.0, 118.0, -25.0)


def one_station(client, bbox=BOX, station=("A", -26.7, 116.7)):
    """Its next window holds the last sample of a `made_pass`."""
    publisher = Publisher(
        client, bbox=bbox, stations=[station], pattern="wide", window_s=5.0, hotspot_dbm=None
    )
    publisher.player.skip(295)
    return publisher


def overhead(lat_deg=-20.0, lon_deg=110.0, **others):
    return beam(lat_deg, lon_deg, -47.0, pattern="wide", track="p1", **{"probability": 0.85} | others)


def test_a_pass_is_followed_to_its_end_with_its_rivals_and_plots(visit, client):
    ku, heard = one_station(client), made_pass()
    page = visit(ku)
    expect(page.locator("#passes-note")).to_have_text("None yet")
    ku.play(overhead(), heard)
    card = page.locator("#passes > li")
    expect(card.locator("summary")).to_contain_text("SAT-100?85% · unsureUnder way2026-06-20 12:00:00 UTC")
    expect(card.locator(".candidates li")).to_have_text(
        [re.compile(each) for each in ("SAT-100 NORAD 100, off by.*85%", "SAT-7.*11%", "an unlisted sat.*4%")]
    )
    power, frequency, _ = (card.locator(".panel").nth(index) for index in range(3))
    expect(power.locator(".dot")).to_have_count(60)
    expect(power.locator("path.curve")).to_have_count(3)
    expect(frequency.locator(".dot.off-scale")).to_have_count(4)
    strongest = max(range(60), key=heard.samples.rss_dbm.__getitem__)
    levels = power.locator("text.level")
    (low_dbm, low_px), (high_dbm, high_px) = (
        (float(each.text_content().replace("−", "-")), centre(each)[1])
        for each in (levels.first, levels.last)
    )
    share = (centre(power.locator(".dot").nth(strongest))[1] - low_px) / (high_px - low_px)
    assert low_dbm + share * (high_dbm - low_dbm) == pytest.approx(max(heard.samples.rss_dbm), abs=0.1)

    expect(page.locator("body")).not_to_contain_text("−47")

    ku.play(made_pass(probability=0.97, unlisted_probability=0.001, alternatives=()))
    ku.play()
    expect(page.locator("#events")).to_contain_text("Pass of 2026-06-20T12:00:00Z ended")
    expect(card.locator("summary")).to_contain_text("SAT-10097% · sure2026")
    expect(card.locator(".candidates")).to_contain_text(re.compile(r"an unlisted satellite[^%]*<1%"))
    expect(card.locator(".panel")).to_have_count(3)
    expect(page.locator(".satellite-mark")).to_have_count(0)
    page.get_by_role("button", name="Show on the map").click()
    expect(page.locator("#status")).to_have_text("History")
    expect(page.locator(".satellite-mark")).to_be_in_viewport()


@pytest.mark.parametrize(
    ("bbox", "station", "under", "town"),
    [
        (BOX, (-26.7, 116.7), (-20.0, 110.0), "Perth"),
        ((178.0, -19.0, -179.0, -16.0), (-17.8, 178.5), (-14.0, -172.0), "Auckland"),
        ((14.0, 77.0, 17.0, 79.0), (78.2, 15.4), (75.0, 30.0), "Saint Petersburg"),
    ],
)
def test_the_map_shows_the_station_inside_the_satellites_horizon(visit, client, bbox, station, under, town):
    ku = one_station(client, bbox, ("A", *station))
    ku.play(overhead(*under), made_pass())
    page = visit(ku)
    expect(page.locator(".town", has_text=town)).to_have_count(1)
    for mark in (".satellite-mark", "path.station", "path.land", ".beam-label > div"):
        expect(page.locator(mark)).to_be_in_viewport()
    assert page.evaluate(
        """() => {
            const { x, y } = document.querySelector("path.station").getBBox();
            return document.querySelector("path.footprint").isPointInFill({ x, y });
        }"""
    )


def test_old_passes_stay_listed_when_their_updates_are_gone(visit, client):
    ku = one_station(client)
    for index in range(22):  # one track number for all, as after cold starts
        ku.play(made_pass(start_ns=START_NS + 600 * index * NS_PER_S, name=f"SAT-{index}", power=False))
        ku.play()
        ku.player.skip(590)
    client.xtrim(ku.keys.updates, 4, approximate=False)
    page = visit(ku)
    cards = page.locator("#passes > li")
    expect(cards.locator("summary strong")).to_have_text([f"SAT-{index}?" for index in range(21, 1, -1)])
    expect(cards.first.locator("figcaption")).to_have_text([re.compile("Frequency")] * 2)
    page.get_by_role("button", name="Older passes").click()
    expect(cards).to_have_count(22)
    expect(page.locator("#older-passes")).to_be_hidden()
    expect(cards.last).to_contain_text("Or SAT-7 11%, an unlisted satellite 4%")
    cards.last.locator("summary").click()
    expect(cards.last.locator(".plots")).to_contain_text("No plot: feed ku has no update kept")
    expect(cards.last.locator(".candidates li")).to_have_count(3)


def test_names_stay_text_and_fit_a_phone(visit, client):
    name = MARKUP * 3 + "W" * 80
    ku = one_station(client, station=(name, -26.7, 116.7))
    rivals = (Alternative(7, 0.11, name),)
    ku.play(
        overhead(name=name),
        made_pass(name=name, track="p/1?&#", alternatives=rivals, stations=(name, *"BCDEF")),
        made_pass(track="p2", norad_id=None, name="", probability=0.0, alternatives=(), curves=(), count=1),
    )
    page = visit(ku, width=340)
    named, nameless = (page.locator("#passes > li").nth(index) for index in range(2))
    for place in ("summary strong", ".candidates", ".panel:last-of-type figcaption", ".dots"):
        expect(named.locator(place)).to_contain_text(MARKUP)
    nameless.locator("summary").click()
    expect(nameless).to_contain_text("Unidentified")
    expect(nameless.locator(".panel .dot")).to_have_count(2)
    expect(page.locator("b, img[src=x]")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 340


def test_the_trace_is_what_the_antennas_read(visit, client):
    def play(*powers_dbm):
        reports = [
            Report("ku", "A", ku.player.time_ns + n, dbm, None, 4e8) for n, dbm in enumerate(powers_dbm)
        ]
        rows = msgspec.msgpack.encode([StoredReport.of(each) for each in reports])
        client.xadd(ku.keys.journal, {"version": JOURNAL_VERSION, "at_ms": 0, "reports": rows})
        ku.play(overhead(), made_pass())

    ku = one_station(client)
    play(-105.0, -90.0, None)
    play(None)
    page = visit(ku)
    expect(page.locator("#trace-peak")).to_have_text("Up to −90.0 dBm")
    play(-80.5)
    expect(page.locator("#trace-peak")).to_have_text("Up to −80.5 dBm")
    assert [each["peak_dbm"] for each in page.site.get("/page/traces/ku").json()] == [-90, None, -80.5]


def test_a_pass_that_is_heard_again_after_a_silence_is_listed_once(store, client):
    def listed():
        rows = web.get("/page/passes/ku").json()
        return [(row["judgement"]["norad_id"], row["ended"]) for row in rows]

    ku = one_station(client)
    with site(store.url, ku.feed) as web:
        ku.play(made_pass())
        ku.player.skip(300)
        ku.play(made_pass())
        assert listed() == [(100, True)]
        ku.play(made_pass(count=122, norad_id=5))
        assert listed() == [(5, False)]
        ku.play()
        assert listed() == [(5, True)]


def test_bad_queries_are_refused(store, client):
    ku = one_station(client)
    ku.play(made_pass())
    with site(store.url, ku.feed) as web:
        assert web.get("/page/charts/ku", track="other").status_code == 404
        assert web.get("/page/passes/ku", limit=0).status_code == 400
        for east in (0, 1e9, "nan"):
            assert web.get("/page/geography", west=0, south=0, east=east, north=1).status_code == 400
