import csv
import io
import json

import pytest
import tifffile
from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families
from redis.asyncio import Redis

from streamrm.errors import StreamrmError
from streamrm.estimation.findings import Suspect
from streamrm.radiomap.update import encode_update
from streamrm.reports.records import WatchPoint
from streamrm.service.storage.journal import Batch, Journal
from tests.support.alerts import beam, coverage, field, transmitter
from tests.support.feeds import report
from tests.support.site import Publisher, site

KU = "/api/feeds/ku"


@pytest.fixture
def ku(client):
    stations = [("A", 0.0, 4.0), ("B", 1.0, 5.0)]
    return Publisher(client, stations=stations, watch=[WatchPoint("Dish", 0.0, 4.0)])


@pytest.fixture
def web(store, ku):
    with site(store.url, ku.feed) as running:
        yield running


def messages(response):
    """Server-sent events, as dictionaries of their fields."""
    fields = {}
    for line in response.iter_lines():
        if line:
            name, _, value = line.partition(": ")
            fields[name] = value
        else:
            yield fields | {"data": json.loads(fields["data"])}
            fields = {}


def next_named(stream, name):
    return next(message for message in stream if message["event"] == name)


def test_readiness_names_what_it_waits_for(web):
    loaded = []
    web.context.conditions["estimator"] = lambda: bool(loaded)
    assert web.get("/healthz").status_code == 200
    assert (web.get("/readyz").status_code, web.get("/readyz").text) == (503, "waiting for: estimator\n")
    loaded.append(True)
    assert web.get("/readyz").status_code == 200


def test_metrics_are_the_services_own(web):
    web.context.metrics.reports.labels("ku", "accepted").inc(3)
    families = {family.name: family for family in text_string_to_metric_families(web.get("/metrics").text)}
    assert families["streamrm_reports"].samples[0][1:3] == ({"feed": "ku", "outcome": "accepted"}, 3)


def test_without_the_web_role_only_the_probes_answer(store, ku):
    with site(store.url, ku.feed, roles=frozenset({"intake"})) as web:
        statuses = [web.get(path).status_code for path in ("/metrics", "/readyz", "/", "/api/feeds")]
    assert statuses == [200, 200, 404, 404]


def test_a_taken_port_is_named(store, ku, web):
    address = web.url.removeprefix("http://").rstrip("/")
    with (
        pytest.raises(StreamrmError, match=f"cannot listen on {address}: Address already in use: choose"),
        site(store.url, ku.feed, http={"listen": address}),
    ):
        pass


def test_before_the_first_update(web):
    for route in ("latest", "hotspots.geojson", "map.tif", "power"):
        response = web.get(f"{KU}/{route}", lat=0, lon=4)
        assert (response.status_code, response.json()) == (404, {"error": "feed ku has no update yet"})
    assert web.get(f"{KU}/history").json() == web.get(f"{KU}/events").json() == []
    assert web.get("/api/feeds").json()[0]["age_s"] is None


def test_latest_is_what_redis_holds(web, ku):
    update = ku.play(beam(), windows=2)
    assert web.get(f"{KU}/latest").content == encode_update(update)


def test_a_feed_goes_stale_by_itself(web, ku):
    ku.play(beam())
    assert web.get("/api/feeds").json()[0]["stale"] is False
    ku.age(60)
    assert web.get("/api/feeds").json()[0]["stale"] is True
    assert web.get(f"{KU}/power", lat=0, lon=4).json()["stale"] is True


def test_power_comes_with_its_error_bar(web, ku):
    variance_of_peak = [0.0] * 15 + [1.0]
    ku.play(beam(peak_dbm=-93.0, covariance=tuple(variance_of_peak)))
    answer = web.get(f"{KU}/power", lat=0, lon=4).json()
    assert (answer["power_dbm"], answer["known"]) == (-93.0, True)
    assert answer["error_db"] == pytest.approx(1.0, abs=0.15)
    half_power_lat_deg = 550 * 0.06993 / 110.574  # tan 4°
    edge = web.get(f"{KU}/power", lat=half_power_lat_deg, lon=4).json()
    assert edge["power_dbm"] == pytest.approx(-96.0, abs=0.05)


def test_power_gives_the_total_beside_the_beams(web, ku):
    ku.play(field(10.0, error_db=2.0))
    answer = web.get(f"{KU}/power", lat=0, lon=4).json()
    assert (answer["power_dbm"], answer["error_db"], answer["total_dbm"]) == (None, None, -100.46)
    assert answer["total_error_db"] == pytest.approx(2.2, abs=0.05)


def test_transmitters_have_a_route_and_a_gauge(web, ku):
    web.context.metrics.count_update(ku.play(transmitter(1.0, 5.0)))
    response = web.get(f"{KU}/transmitters.geojson")
    assert response.headers["content-type"] == "application/geo+json"
    (feature,) = response.json()["features"]
    assert (feature["geometry"]["coordinates"], feature["properties"]["error_km"]) == ([5, 1], 7.2)
    assert 'streamrm_transmitters{feed="ku"} 1.0' in web.get("/metrics").text


def test_power_says_when_no_station_is_near(web, ku):
    ku.play(coverage=coverage(without_km=150))
    answers = [web.get(f"{KU}/power", lat=lat, lon=4).json() for lat in (0, 2.5, 40)]
    assert [(a["power_dbm"], a["error_db"], a["known"]) for a in answers] == [
        (None, None, False),
        (None, None, True),
        (None, None, False),
    ]


@pytest.mark.parametrize(
    ("at", "power_dbm"),
    [
        ("2026-06-20T12:00:00Z", -90),
        ("2026-06-20T12:00:00.999999Z", -90),
        ("2026-06-20T12:00:01Z", -91),
        ("2026-06-20T14:00:01.5+02:00", -91),
        ("2026-06-20T14:00:01.5 02:00", -91),
        ("2026-06-20T12:00:02Z", None),  # a gap
        ("2026-06-20T12:00:07Z", -92),
        ("1960-01-01T00:00:00Z", None),
        ("9999-01-01T00:00:00Z", None),
    ],
)
def test_a_time_selects_the_window_that_holds_it(web, ku, at, power_dbm):
    ku.play(beam(peak_dbm=-90.0))
    ku.play(beam(peak_dbm=-91.0))
    ku.player.skip(5)
    ku.play(beam(peak_dbm=-92.0))
    response = web.get(f"{KU}/power", lat=0, lon=4, at=at)
    assert (response.status_code, response.json().get("power_dbm")) == (200 if power_dbm else 404, power_dbm)


def test_bad_queries_name_their_cause(web, ku):
    ku.play(beam())
    for route, query, cause in [
        ("power", {"lat": 1}, "lon is missing"),
        ("power", {"lat": "48,5", "lon": 1}, "lat must be a number"),
        ("power", {"lat": "nan", "lon": 1}, "lat must be a number"),
        ("power", {"lat": 91, "lon": 1}, "latitude from -90 to 90"),
        ("power", {"lat": 1, "lon": 1, "at": "2026-06-20T12:00:00"}, "at must be a time with its zone"),
        ("history", {"limit": 1001}, "limit must be a whole number from 1 to 1000"),
        ("events", {"limit": 1.5}, "limit must be a whole number"),
        ("map.tif", {"size": 100_000}, "size must be a whole number from 1 to 1024"),
        ("watch.csv", {"min_dbm": 1e9}, "from -400 to 100 dBm"),
    ]:
        response = web.get(f"{KU}/{route}", **query)
        assert response.status_code == 400 and cause in response.json()["error"]
    unknown = web.get("/api/feeds/ka/latest")
    assert unknown.status_code == 404 and "no feed 'ka'" in unknown.json()["error"]


def test_history_gives_the_newest_or_pages_forward(web, ku):
    ku.play(beam(), windows=5)
    starts = [update.window_start for update in ku.updates]
    assert [u["window_start"] for u in web.get(f"{KU}/history", limit=2).json()] == starts[3:]
    first = web.get(f"{KU}/history", limit=3, after=starts[0]).json()
    second = web.get(f"{KU}/history", limit=3, after=first[-1]["window_end"]).json()
    assert [update["window_start"] for update in first + second] == starts


def test_events_are_oldest_first(web, ku):
    ku.play(beam(), windows=3)
    ku.play(windows=4)
    types = [event["type"] for event in web.get(f"{KU}/events").json()]
    assert types == ["streamrm.hotspot.appeared", "streamrm.hotspot.cleared"]


async def test_station_health(store, client):
    ku = Publisher(client, stations=[(name, 1.0, 5.0) for name in "ABCD"])
    ku.play(suspect_stations=(Suspect("B", "stuck"),))
    batch = Batch.empty()
    batch.reports.extend([report("C", -60), report("A", -1, -90), report("A", 0, -91), report("B")])
    batch.reports.append(replace(report("B", 0.5, None), frequency_hz=4e8))
    batch.reports.append(report("Van", position=(2.0, 3.0, 0.0)))
    async with Redis.from_url(store.url, protocol=2) as redis:
        await Journal(redis, "ku").append(batch, "test", 100)
    with site(store.url, ku.feed) as web:
        stations = web.get(f"{KU}/stations").json()
    assert [(s["station"], s["lat_deg"], s["health"], s["last_rss_dbm"]) for s in stations] == [
        ("A", 1, "sound", -91),
        ("B", 1, "stuck", None),
        ("C", 1, "unheard", -100),
        ("D", 1, "unheard", None),
        ("Van", 2, "sound", -100),
    ]
    assert [s["last_frequency_hz"] for s in stations] == [None, 4e8, None, None, None]


def test_the_files(web, ku):
    ku.play(beam(), windows=250)  # more than a page of the stream
    hotspots = web.get(f"{KU}/hotspots.geojson")
    assert hotspots.headers["content-type"] == "application/geo+json"
    assert [feature["properties"]["peak_dbm"] for feature in hotspots.json()["features"]] == [-93.0]
    assert tifffile.imread(io.BytesIO(web.get(f"{KU}/map.tif", size=32).content)).shape == (5, 32, 32)
    (row,) = csv.DictReader(io.StringIO(web.get(f"{KU}/watch.csv").text))
    assert (row["watch"], row["name"], row["duration_s"]) == ("Dish", "SAT-100", "250.0")


def test_the_live_stream_starts_at_the_newest_and_resumes_without_a_gap(web, ku):
    ku.play(windows=2)
    with web.http.stream("GET", f"{KU}/live") as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        stream = messages(response)
        assert next(stream)["data"]["stale"] is False
        assert next_named(stream, "update")["data"]["window_start"] == ku.updates[1].window_start
        ku.play(beam())
        last = next_named(stream, "update")
    assert last["data"]["window_start"] == ku.updates[2].window_start
    ku.play(beam(), windows=2)
    with web.http.stream("GET", f"{KU}/live", headers={"Last-Event-ID": last["id"]}) as response:
        stream = messages(response)
        starts = [next_named(stream, "update")["data"]["window_start"] for _ in range(2)]
        assert starts == [update.window_start for update in ku.updates[3:]]
        assert next_named(stream, "event")["data"]["type"] == "streamrm.hotspot.appeared"
    assert web.get(f"{KU}/live", {"Last-Event-ID": "x"}).status_code == 400


def test_live_streams_are_limited_and_probes_are_not(store, ku, monkeypatch):
    monkeypatch.setattr("streamrm.web.app.MAX_STREAMS", 1)
    with site(store.url, ku.feed) as web, web.http.stream("GET", f"{KU}/live"):
        refused = web.get(f"{KU}/live")
        assert refused.status_code == 503 and "too many live streams" in refused.json()["error"]
        assert web.get("/healthz").status_code == 200


def test_stopping_ends_a_live_stream_cleanly(web, caplog):
    with web.http.stream("GET", f"{KU}/live") as response:
        stream = messages(response)
        next(stream)
        web.stop()
        assert {message["event"] for message in stream} <= {"status"}
    assert [record.message for record in caplog.records if record.levelname == "ERROR"] == []


def test_while_redis_is_away(redis_server, redis_client):
    ku = Publisher(redis_client)
    with site(redis_server.url, ku.feed) as web:
        assert web.get(f"{KU}/history").status_code == 200
        redis_server.kill()
        response = web.get(f"{KU}/latest")
        assert response.status_code == 503 and "Redis does not answer" in response.json()["error"]
        assert web.get("/healthz").status_code == 200
        redis_server.start()
        assert web.get(f"{KU}/history").status_code == 200
