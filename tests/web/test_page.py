"""The page, in Chromium."""

import re
import time

import pytest
from playwright.sync_api import expect

from streamrm.estimation.findings import Alternative, Suspect
from streamrm.reports.records import WatchPoint
from streamrm.service.embedded.children import free_port
from tests.support.alerts import beam, bump_db, coverage, field, transmitter
from tests.support.browser import MARKUP, centre
from tests.support.site import Publisher, live_publisher, site


def test_the_page_follows_a_feed_from_its_first_window(visit, client):
    ku = live_publisher(client, stations=[("A", 1.0, 2.0)], watch=[WatchPoint("Dish", 0.0, 4.1, 0.0, -100.0)])
    page = visit(ku)
    expect(page.locator("#status")).to_have_text("Waiting")
    ku.play(beam(), windows=2, suspect_stations=(Suspect("A", "stuck"),))
    expect(page.locator("#status")).to_have_text("Live")
    expect(page.locator(".beam-label")).to_have_text("SAT-10099%")
    expect(page.locator("path.hotspot")).to_have_count(1)
    expect(page.locator("path.band")).to_have_count(9)  # from -115 to -95 dBm
    expect(page.locator("#scale")).to_contain_text("−110−105")
    expect(page.locator("path.station.faulty")).to_have_count(1)
    expect(page.locator("#stations")).to_contain_text("stuck")
    expect(page.locator("#watch .over")).to_have_text("−93.2 dBm")
    expect(page.locator("#events li.appeared")).to_contain_text("SAT-100")
    expect(page.locator("#simulated")).to_be_hidden()
    expect(page.locator("#trace-peak")).to_have_text("Up to −93.0 dBm")

    page.mouse.click(*centre(page.locator("path.footprint")))
    expect(page.locator(".reading")).to_contain_text("−93.0 dBm ±")
    ku.play(beam(peak_dbm=-91.0))
    expect(page.locator(".reading")).to_contain_text("−91.0 dBm ±")
    with page.expect_download() as saving:
        page.get_by_text("Map, GeoTIFF").click()
    assert saving.value.path().read_bytes().startswith(b"II*\0")


def test_doubt_is_plain_to_see(visit, client):
    ku = live_publisher(client, watch=[WatchPoint("Dish", 0.5, 4.0)])
    rival = (Alternative(7, 0.3, "SAT-7"),)
    ku.play(
        beam(2, 1, norad_id=1, probability=0.899, alternatives=rival),
        beam(2.01, 1.01, norad_id=2, probability=0.4),
        coverage=coverage(without_km=150),
    )
    page = visit(ku)
    expect(page.locator(".beam-label > .unsure")).to_have_text("SAT-1?89%")
    expect(page.locator(".beam-label > .unnamed")).to_have_text("Unidentified")
    expect(page.locator("#beams")).to_contain_text("Or SAT-7 30%")
    expect(page.locator("path.footprint.unsure")).not_to_have_css("stroke-dasharray", "none")
    first, second = (label.bounding_box() for label in page.locator(".beam-label > div").all())
    assert abs(first["y"] - second["y"]) >= first["height"]
    expect(page.locator("#watch")).to_have_text("Dishunknown")
    page.mouse.click(*centre(page.locator("path.unknown")))
    expect(page.locator(".reading")).to_contain_text("UnknownNo healthy station is near")

    ku.play(status="too_few_stations", coverage=None)
    expect(page.locator("#notice")).to_contain_text("Too few stations")
    assert centre(page.locator("path.unknown")) == pytest.approx(centre(page.locator("path.border")), abs=1)


def test_no_satellite_is_blamed_for_what_is_not_its_own(visit, client):
    ku = live_publisher(client, watch=[WatchPoint("Dish", 0.0, 4.0, 0.0, -100.0)])
    unlisted = beam(2, 1.5, probability=0.02, unlisted_probability=0.85)
    ku.play(unlisted, transmitter(-2, 6.5, error_km=20.0), field(bump_db()), windows=2, floor_uncertain=True)
    page = visit(ku)
    expect(page.locator(".beam-label")).to_have_text("Unlisted satellite85%")
    expect(page.locator(".transmitter-label")).to_have_text("Ground transmitter98%")
    expect(page.locator("#transmitters")).to_contain_text("Near 2.00°S 6.50°E (within 20 km)")
    middle = pytest.approx(centre(page.locator("path.error-circle")), abs=2)
    assert centre(page.locator(".transmitter-mark")) == middle
    for cause in ("Unlisted satellite 85%", "Ground transmitter near 2.00°S", "Unexplained power ("):
        expect(page.locator("#hotspots")).to_contain_text(cause)
    expect(page.locator("body")).not_to_contain_text("SAT-100")
    expect(page.locator("#unexplained")).to_contain_text("Up to −95.")
    expect(page.locator("#floor-doubt")).to_be_visible()
    expect(page.locator("#watch .over")).to_contain_text("−95.")
    page.locator("#map").press("Enter")
    expect(page.locator(".reading")).to_contain_text(re.compile(r"−9\d\.\d dBm ± .*Known beams: −1"))

    ku.play(beam())
    for gone in ("#floor-doubt", "#unexplained", "#transmitters", ".transmitter-mark"):
        expect(page.locator(gone)).to_be_hidden()


def test_a_hotspot_withholds_a_name_that_is_ruled_out(visit, client):
    ku = live_publisher(client)
    ku.play(beam(probability=0.05), windows=2)
    hotspots = visit(ku).locator("#hotspots")
    expect(hotspots).to_contain_text("Unidentified satellite")
    expect(hotspots).not_to_contain_text("SAT-100")


def test_the_slider_holds_an_old_window_while_new_ones_arrive(visit, client):
    ku = live_publisher(client)
    ku.play(beam(norad_id=1))
    ku.play(beam(norad_id=2))
    page = visit(ku)
    expect(page.locator("#beams")).to_contain_text("SAT-2")
    page.locator("#slider").press("ArrowLeft")
    expect(page.locator("#status")).to_have_text("History")
    ku.play(beam(norad_id=3))
    expect(page.locator("#slider")).to_have_attribute("max", "2")
    expect(page.locator("#beams")).to_contain_text("SAT-1")
    page.get_by_role("button", name="Latest").click()
    expect(page.locator("#beams")).to_contain_text("SAT-3")


def test_old_data_and_a_lost_service_are_never_called_live(visit, client):
    ku = Publisher(client)  # a recording
    ku.player.time_ns = (int(time.time()) - 3 * 3600) * 10**9
    ku.play(beam())
    page = visit(ku)
    expect(page.locator("#status")).to_have_text("3 h behind")
    ku.age(600)
    expect(page.locator("#notice")).to_contain_text("No new data for 10 min")
    expect(page.locator(".leaflet-map-pane")).to_have_css("filter", "grayscale(1)")
    page.site.stop()
    expect(page.locator("#status")).to_have_text("Offline")
    ku.play(beam(norad_id=5))
    with site(page.site.context.config.redis.url, ku.feed, http={"listen": page.site.url[7:-1]}):
        expect(page.locator("#beams")).to_contain_text("SAT-5")
        expect(page.locator("#notice")).to_be_hidden()


def test_names_stay_text_and_fit_a_phone(visit, client):
    name = MARKUP * 3
    ku = live_publisher(client, stations=[(name, 2.0, 2.0)], watch=[WatchPoint(name, 0.0, 4.2, 0.0, -100.0)])
    ku.play(beam(name=name), windows=2, suspect_stations=(Suspect(name, "hot"),))
    address = f"127.0.0.1:{free_port()}"
    tiles = {
        "listen": address,
        "tile_url": f"http://{address}/tiles/{{z}}/{{x}}/{{y}}",
        "tile_attribution": MARKUP,
    }
    page = visit(ku, width=360, http=tiles)
    for place in (".beam-label", "#beams", "#hotspots", "#watch", "#stations", "#events"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    expect(page.locator(".leaflet-control-attribution")).to_have_text(MARKUP)
    expect(page.locator("img.leaflet-tile").first).to_have_attribute("src", re.compile(r"/tiles/\d+/\d+/\d+"))
    for mark in ("path.station.faulty", ".watch-point"):
        page.locator(mark).hover()
        expect(page.locator(".leaflet-tooltip").last).to_contain_text(MARKUP)
    expect(page.locator("b, img[src=x]")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_picker_and_boxes_across_180_and_at_a_pole(visit, client):
    fiji = live_publisher(client, name="fiji", bbox=(176.0, -20.0, -176.0, -14.0))
    fiji.play(beam(-17, -179.9), windows=2)
    pole = live_publisher(client, name="pole", bbox=(-40.0, 84.0, 40.0, 90.0))
    pole.play(beam(87, 0, norad_id=9), windows=2)
    page = visit(fiji, pole)
    for feed, label in (("fiji", "SAT-100"), ("pole", "SAT-9")):
        if feed == "pole":
            page.get_by_label("Feed").select_option(feed)
        expect(page.locator(".beam-label")).to_contain_text(label)
        middle = pytest.approx(centre(page.locator("path.border")), abs=15)
        assert centre(page.locator("path.hotspot")) == middle
        page.locator("#map").press("Enter")
        expect(page.locator(".reading")).to_contain_text("−93.")


def test_the_page_asks_for_the_token(visit, client, monkeypatch):
    monkeypatch.setenv("MAP_TOKEN", "correct-horse")
    ku = live_publisher(client)
    ku.play(beam())
    page = visit(ku, http={"token_env": "MAP_TOKEN"})
    for token, problem in (("wröng €", ""), (" correct-horse ", "That token was refused.")):
        expect(page.locator("#sign-in")).to_be_visible()
        expect(page.locator("#token-problem")).to_have_text(problem)
        page.get_by_label("Bearer token").fill(token)
        page.keyboard.press("Enter")
    expect(page.locator("#beams")).to_contain_text("SAT-100")
    page.reload()
    expect(page.locator("#status")).to_have_text("Live")
    assert "horse" not in page.url
