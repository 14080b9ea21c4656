"""Reports that would be read as something else: other units, cut rows, no GPS fix, several in one record."""

import io
import json

import pytest

from streamrm.reports.files import read_rows
from streamrm.reports.messages import MessageReader
from tests.support.cases import CASES
from tests.support.feeds import NOON, NOON_NS, NOON_S, make_feed, outcomes, report

GATEWAYS = ("gw1", "gw2", "gw3")


def read(text, stations=("A", "B"), **mapping):
    """The reports and rejections, and the advice."""
    advice, file = set(), io.BufferedReader(io.BytesIO(text.encode()))
    rows = read_rows(file, "file", {"ku": make_feed(stations, input=mapping)}, NOON_NS + 10**11, advice.add)
    return [item for _, item in rows], sorted(advice)


def receive(payload, topic="streamrm/reports/ku/A", /, **mapping):
    return MessageReader({"ku": make_feed(input=mapping)}).read(topic, payload.encode(), NOON_NS)


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Power (W)", 1e-13),
        ("Power (dBW)", -130),
        ("RSSI [mW]", 1e-10),
        ("level/µW", 1e-7),
        ("power_pw", 0.1),
        ("Received power (watts)", 1e-13),
        ("powerMw", 1e-10),
        ("Signal (dBm)", -100),
    ],
)
def test_the_unit_comes_from_the_header(name, value, mapped):
    (item,), advice = read(
        f"time,station,{name}\n{NOON},A,{value}\n", fields={"power": name} if mapped else {}
    )
    assert (item.rss_dbm, advice) == (pytest.approx(-100), [])


@pytest.mark.parametrize("name", ["Power (dBW) mean", "rss_dbw_mean", "levelDbw"])
def test_the_unit_may_stand_anywhere_in_a_mapped_name(name):
    assert receive(json.dumps({"time": NOON, name: -130}), fields={"power": name}) == [report("A")]


def test_the_unit_may_have_a_field_of_its_own():
    assert read(f"time,station,value,unit\n{NOON},A,-130,dBW\n", fields={"power": "value"})[0] == [
        report("A")
    ]
    assert receive(json.dumps({"time": NOON, "v": -130, "unit": "dBW"}), fields={"power": "v"}) == [
        report("A")
    ]


@pytest.mark.parametrize(
    ("name", "value", "cause"), [("level", 1e-13, "looks like watts"), ("Level (dBµV)", 7, "no power")]
)
def test_what_is_no_dbm_is_not_taken_for_it(name, value, cause):
    (item,), _ = read(f"time,station,{name}\n{NOON},A,{value}\n", fields={"power": name})
    assert cause in item.detail and "station 'A'" in item.detail


@pytest.mark.parametrize(
    ("name", "settings", "remark"),
    [
        ("Level (dBFS)", {}, "no absolute power"),
        ("PSD (dBm/Hz)", {}, "no absolute power"),
        ("Power (dBW)", {"power_unit": "dBm"}, "as input.power_unit says"),
    ],
)
def test_a_doubtful_unit_is_remarked_on(name, settings, remark):
    items, (advice,) = read(f"time,station,{name}\n{NOON},A,-100\n", fields={"power": name}, **settings)
    assert items == [report("A")] and remark in advice


def test_a_power_supplys_watts_are_no_reading():
    items, _ = read(f"time,station,rss_dbm,power_w\n{NOON},A,,4.5\n")
    assert outcomes(items + receive(json.dumps({"time": NOON, "power_w": 4.5}))) == ["malformed"] * 2


@pytest.mark.parametrize("name", ["reports.csv", "watts.csv", "dbw.csv"])
def test_wherever_the_last_row_is_cut_no_wrong_power_is_read(name):
    text, stations = (CASES / "network" / name).read_text(), [f"S{number:03}" for number in range(30)]
    whole = read(text, stations)[0]
    assert read(text.rstrip(), stations)[0] == whole
    for lost in range(2, 20):
        *before, last = read(text[:-lost], stations)[0]
        assert before == whole[:-1]
        assert outcomes([last]) == ["malformed"] or last.rss_dbm == pytest.approx(whole[-1].rss_dbm, abs=0.1)


def test_a_last_row_that_lost_whole_cells_is_left_out():
    items, _ = read(f"time,station,rss_dbm,frequency_hz\n{NOON},A,-60,\n{NOON},B,-6")
    assert outcomes(items) == ["accepted", "malformed"] and "cut short" in items[1].detail


@pytest.mark.parametrize("place", ["0,0", "0.0,-0.0", "NaN,NaN", "91,181", "0°0'N,0°0'E"])
def test_no_gps_fix_leaves_the_listed_position(place):
    items, (advice,) = read(f"time,station,rss_dbm,lat,lon\n{NOON},A,-100,{place}\n{NOON},van,-100,{place}\n")
    assert items[0] == report("A") and items[1].outcome == "unknown_station"
    assert "'A' reports no GPS fix" in advice


def test_the_service_says_once_that_a_station_has_no_fix(caplog):
    message = {"time": NOON, "rss_dbm": -100, "lat_deg": 0, "lon_deg": 0}
    assert receive(json.dumps([message] * 2)) == [report("A")] * 2
    assert len(caplog.messages) == 1


def test_a_position_far_from_the_listed_one_is_remarked_on():
    (item,), (advice,) = read(f"time,station,rss_dbm,lat,lon,alt_ft\n{NOON},A,-100,7,48,1000\n")
    assert item.position == pytest.approx((7, 48, 304.8)) and "'A' reports a position over 500 km" in advice


@pytest.mark.parametrize("each", [".*", "[*]", "[]", "", ".0"])
def test_every_gateway_of_an_uplink_is_a_report(each):
    start = f"uplink_message.rx_metadata{each}"
    fields = {"time": "received_at", "station": f"{start}.gateway_ids.gateway_id", "power": f"{start}.rssi"}
    items, _ = read((CASES / "reports" / "several-gateways.jsonl").read_text(), GATEWAYS, fields=fields)
    assert items == [report(f"gw{n}", second + 0.5, -100 - n) for second in range(5) for n in (1, 2, 3)]


def test_a_gateway_with_no_reading_is_counted_and_takes_no_others():
    uplink = {"time": NOON, "rx": [{"id": "A", "rssi": -100}, {"id": "B"}]}
    first, second = receive(
        json.dumps(uplink), "up", topic="up", fields={"station": "rx.0.id", "power": "rx.0.rssi"}
    )
    assert first == report("A") and second.detail.startswith("station 'B': rx.*.rssi is missing")


def test_a_number_in_a_path_still_picks_one_channel():
    assert receive(json.dumps({"time": NOON, "ch": [-100, -90]}), fields={"power": "ch.0"}) == [report("A")]


@pytest.mark.parametrize(
    ("payload", "settings"),
    [
        (
            (CASES / "reports" / "no-time.jsonl").read_text().replace("gw1", "A"),
            {"fields": {"power": "rssi"}},
        ),
        ("-79", {}),
        ('"-79,0"\n', {}),
        ("-109 dBW", {}),
        ("rf rss_dbm=-79", {"format": "telegraf"}),
    ],
)
def test_the_time_of_arrival_serves_only_when_asked_for(payload, settings):
    assert "set input.time_of_arrival" in receive(payload, **settings)[0].detail
    assert receive(payload, time_of_arrival=True, **settings) == [report("A", 0, -79)]


def test_the_time_of_arrival_replaces_no_time_and_serves_no_file():
    assert receive("-130", time_of_arrival=True, power_unit="dBW") == [report("A")]
    assert receive(json.dumps({"time": NOON_S - 5, "rss_dbm": -100}), time_of_arrival=True) == [
        report("A", -5)
    ]
    (item,), _ = read('{"station": "A", "rss_dbm": -100}\n', time_of_arrival=True)
    assert "a file keeps no time of arrival" in item.detail


POINTS = f'rf,host=A,site=a\\ b note="x, y=1",rss_dbm=-100i {NOON_NS}\ncpu,host=A idle=3 {NOON_NS}\n'


def test_line_protocol_in_a_message_and_in_a_file():
    mapping = {"format": "telegraf", "where": {"tags.site": "a b"}}
    for items in (receive(POINTS, "telegraf/A/rf", **mapping), read(POINTS, **mapping)[0]):
        assert items[0] == report("A") and outcomes(items) == ["accepted", "ignored"]
    assert outcomes(read(POINTS + POINTS[:60], **mapping)[0])[2:] == ["malformed"]


def test_line_protocol_to_a_feed_that_expects_json_names_the_settings():
    assert all("data_format" in item.detail and "input.format" in item.detail for item in receive(POINTS))


def test_a_relative_senml_time_in_a_file_is_not_taken_from_the_clock():
    packs = [[{"bn": "A", "u": "dBW", "v": -130, "t": time}] for time in (NOON_S, -5)]
    items, _ = read("".join(f"{json.dumps(pack)}\n" for pack in packs), format="senml")
    assert outcomes(items) == ["accepted", "malformed"]
