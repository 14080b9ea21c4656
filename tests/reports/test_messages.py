import json

import pytest

from streamrm.limits import MAX_PAYLOAD_BYTES
from streamrm.reports.messages import MessageReader, encode_message
from tests.support.feeds import NOON, NOON_NS, NOON_S, make_feed, outcomes, report

TOPIC = "streamrm/reports/ku/A"
GOOD = {"time": NOON, "rss_dbm": -100.0}


def read(payload, topic=TOPIC, /, **mapping):
    data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return MessageReader({"ku": make_feed(input=mapping)}).read(topic, data, NOON_NS + 10**10)


def test_one_report_or_an_array():
    assert read(GOOD) == [report("A")]
    assert read([GOOD, {"time": NOON_S + 1.25, "rss_w": 1e-12, "note": 1}]) == [
        report("A"),
        report("A", 1.25, -90),
    ]


def test_a_position_places_a_moving_or_unlisted_station():
    placed = GOOD | {"lat_deg": 1.5, "lon_deg": 350}
    assert read(placed) == [report("A", position=(1.5, -10.0, 250.0))]
    assert read(placed, "streamrm/reports/ku/van") == [report("van", position=(1.5, -10.0, 0.0))]


@pytest.mark.parametrize(
    ("change", "outcome"),
    [
        ({"rss_dbm": float("nan")}, "not_finite"),
        ({"rss_dbm": float("-inf")}, "not_finite"),
        ({"rss_dbm": 10**400}, "not_finite"),
        ({"rss_dbm": -999}, "out_of_range"),
        ({"rss_dbm": True}, "malformed"),
        ({"rss_dbm": None}, "malformed"),
        ({"rss_dbm": [1]}, "malformed"),
        ({"rss_dbm": None, "rss_w": 0}, "out_of_range"),
        ({"time": "2026-06-20T12:00:00"}, "malformed"),
        ({"time": "2026-06-20T12:01:00Z"}, "future"),
        ({"time": "9999-01-01T00:00:00Z"}, "future"),
        ({"time": "1970-01-01T00:00:07Z"}, "out_of_range"),
        ({"lat_deg": 91, "lon_deg": 0}, "out_of_range"),
        ({"lat_deg": 45}, "malformed"),
        ({"station": "B"}, "wrong_sender"),
        ({"Station": "B"}, "wrong_sender"),
        ({"feed": "other"}, "wrong_sender"),
        ({"station": "A", "feed": "ku"}, "accepted"),
    ],
)
def test_a_bad_report_costs_its_array_nothing_else(change, outcome):
    assert outcomes(read([GOOD, GOOD | change, GOOD])) == ["accepted", outcome, "accepted"]


@pytest.mark.parametrize(
    ("payload", "topic", "feed", "outcome"),
    [
        (b"", TOPIC, "ku", "malformed"),
        (b'{"time"', TOPIC, "ku", "malformed"),
        (b'"\xff\xfe"', TOPIC, "ku", "malformed"),
        (b"7", TOPIC, "ku", "malformed"),
        (b" " * (MAX_PAYLOAD_BYTES + 1), TOPIC, "ku", "oversized"),
        (b"[" * 100_000, TOPIC, "ku", "oversized"),
        (b"[" + b"0," * 100_000 + b"0]", TOPIC, "ku", "oversized"),
        (GOOD, "streamrm/reports/ku/Z", "ku", "unknown_station"),
        (GOOD, "streamrm/reports/ku", "ku", "malformed"),
        (GOOD, "streamrm/reports/ku/A/B", "ku", "malformed"),
        (GOOD, "streamrm/reports/ka/A", "", "unknown_feed"),
        (GOOD, "weather/A", "", "unknown_feed"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_message_is_counted_once(payload, topic, feed, outcome):
    assert [(item.feed, item.outcome) for item in read(payload, topic)] == [(feed, outcome)]


def test_brackets_in_a_string_are_no_nesting():
    assert read(GOOD | {"note": '"[{' * 50}) == [report("A")]


@pytest.mark.parametrize("name", ["A", "Säntis Nord", "a/b", "50% #1+", "a%2Fb"])
@pytest.mark.parametrize("mapping", [{}, {"format": "senml"}, {"fields": {"power": "p"}, "where": {"f": 1}}])
def test_what_is_encoded_is_read_back_under_any_mapping(name, mapping):
    sent = [report(name, 0.000001, -97.25), report(name, 1, position=(1.0, 2.0, 3.0))]
    reader = MessageReader({"ku": make_feed([name], input=mapping)})
    for reports in (sent, sent[:1]):
        topic, payload = encode_message(reports)
        assert topic.count("/") == 3 and not set(topic) & set("+#")
        assert reader.read(topic, payload, NOON_NS) == reports


def metric(name="rf", **fields):
    return {"name": name, "tags": {"host": "A"}, "fields": fields, "timestamp": NOON_S}


def test_telegraf_single_and_batch():
    assert read(metric(rss_dbm=-100), "telegraf/A/rf", format="telegraf") == [report("A")]
    batch = {"metrics": [metric(level=-130), metric("cpu", idle=3), metric("wifi", level=-80)]}
    mapping = {"fields": {"power": "fields.level"}, "power_unit": "dBW", "where": {"name": "rf"}}
    items = read(batch, "metrics", format="telegraf", topic="metrics", **mapping)
    assert items[0] == report("A")
    assert outcomes(items) == ["accepted", "ignored", "ignored"]


def test_senml_resolves_bases_and_dbw():
    pack = [
        {"bn": "urn:dev:A:", "bt": NOON_S + 0.1, "bu": "dBW", "n": "rss", "v": -130},
        {"n": "supply", "u": "W", "v": 4.5},
        {"n": "label", "vs": "roof"},
        {"n": "rss", "t": 0.2, "bv": -120, "v": -1.5},
    ]
    assert read(pack, "s/A", format="senml", topic="s/{station}") == [
        report("A", 0.1),
        report("A", 0.3, -91.5),
    ]


def test_an_array_of_senml_packs_is_read_pack_by_pack():
    packs = [[{"bn": "A", "bt": NOON_S + second, "u": "dBW", "v": -130 - second}] for second in range(2)]
    together = read(packs, "s/A", format="senml", topic="s/{station}")
    assert [report.rss_dbm for report in together] == [-100, -101]


def test_senml_with_a_position_a_relative_time_and_the_station_in_its_base_name():
    pack = [
        {"bn": "van:", "n": "p", "u": "W", "v": 1e-13, "t": -4},
        {"u": "lat", "v": 1},
        {"u": "lon", "v": 2},
    ]
    items = read(pack, "all", format="senml", topic="all", fields={"power": "p"})
    assert items == [report("van", 6, position=(1.0, 2.0, 0.0))]


@pytest.mark.parametrize(
    ("record", "outcome"),
    [({"u": "Cel", "v": 3}, "ignored"), ({"u": "dBW", "v": -130, "x_": 1}, "malformed")],
)
def test_senml_that_is_no_report(record, outcome):
    assert outcomes(read([record], format="senml")) == [outcome]


PACKET = {
    "station_location": [49.5, 18.25],
    "frequency": 436.703,
    "satellite": "Norbi",
    "rssi": -121.5,
    "snr": -4,
    "unix_GS_time": NOON_S + 2,
    "usec_time": NOON_S * 10**6 + 250_001,
    "NORAD": 46494,
}


def test_tinygs_takes_the_station_from_the_topic_and_the_time_in_microseconds():
    items = read(PACKET, "tinygs/12345/My_GS/tele/rx", format="tinygs")
    assert items == [report("My_GS", 0.250001, -121.5, (49.5, 18.25, 0.0))]


def test_tinygs_wifi_strength_is_no_report():
    ping = {"Vbat": 4, "RSSI": -60, "usec_time": NOON_S * 10**6}
    assert outcomes(read(ping, "tinygs/1/A/tele/ping", format="tinygs", topic="tinygs/+/{station}/#")) == [
        "ignored"
    ]


def test_feeds_share_a_topic_by_where():
    bands = {"low": 400.45, "high": 436.703}
    feeds = {
        n: make_feed(name=n, input={"format": "tinygs", "where": {"frequency": f}}) for n, f in bands.items()
    }
    reader = MessageReader(feeds)
    assert reader.topic_filters == ("streamrm/reports/#", "tinygs/+/+/tele/rx")
    (item,) = reader.read("tinygs/1/A/tele/rx", json.dumps(PACKET).encode(), NOON_NS)
    assert (item.feed, item.rss_dbm) == ("high", -121.5)
    other = json.dumps(PACKET | {"frequency": 137}).encode()
    assert outcomes(reader.read("tinygs/1/A/tele/rx", other, NOON_NS)) == ["ignored"]


def test_a_mapped_payload_cannot_speak_for_another_station():
    mapping = {"topic": "site/{station}", "fields": {"station": "id", "power": "r.0.mw", "time": "t"}}
    payload = {"id": "B", "t": NOON_S * 1000, "r": [{"mw": 1e-10}]}
    assert outcomes(read(payload, "site/A", power_unit="mW", **mapping)) == ["wrong_sender"]
    assert read(payload, "site/B", power_unit="mW", **mapping) == [report("B")]


def test_overlapping_topics_become_one_subscription():
    topics = {"a": "x/{station}/one", "b": "x/two/{station}", "c": "y/#", "d": "y/{station}"}
    feeds = {name: make_feed(name=name, input={"topic": topic}) for name, topic in topics.items()}
    assert MessageReader(feeds).topic_filters == ("streamrm/reports/#", "x/+/+", "y/#")
