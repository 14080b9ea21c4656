"""No input crashes a reader, and whatever is accepted is a sound report. FUZZ_EXAMPLES lengthens the run."""

import contextlib
import io
import json
import math
import os

import msgspec
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamrm.config.explain import all_keys
from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.reports.files import read_rows
from streamrm.reports.messages import OUTCOMES, MessageReader, encode_message
from streamrm.reports.ordering import Recording
from streamrm.reports.records import Report
from streamrm.reports.sweeps import Band, SweepReader
from streamrm.reports.tables import read_stations
from streamrm.reports.timestamps import TimeReader
from tests.support.feeds import NOON, NOON_NS, NOON_S, make_feed

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", "80")),
    suppress_health_check=list(HealthCheck),
)

PIECES = [
    *(piece.encode() for piece in ',;\t\n\r"\\{}[]:.-+e09 #=\0−°²٣'),
    *(b"nan", b"inf", b"1e999", b"9" * 400, b"null", b"\\ud800", b"\xff", b"\xff\xfe", b"\x1f\x8b", b"\n\n"),
]
ODD_VALUES = [NOON, NOON_S, -100.5, "A", "ku", "dBW", "lat", "lon", "W", "\ud800", 10**400, 1e308, "", "1e99"]
SCALARS = st.sampled_from(ODD_VALUES) | st.none() | st.booleans() | st.floats() | st.text(max_size=4)
LABELS = "time rss_dbm rss_w station feed lat_deg lon_deg alt_m v u bu t bt bv n bn metrics tags fields"
LABELS += " timestamp host rssi usec_time station_location"
DOCUMENTS = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(LABELS.split()), inner, max_size=5)
    ),
    max_leaves=8,
)
RECORDS = {
    "json": {"time": NOON, "rss_dbm": -100, "lat_deg": 1, "lon_deg": 2, "station": "A"},
    "telegraf": {"timestamp": NOON_S, "fields": {"rss_dbm": -100}, "tags": {"host": "A"}},
    "senml": {"bn": "A", "t": NOON_S, "u": "dBW", "v": -130},
    "tinygs": {"usec_time": NOON_S, "rssi": -100, "station_location": [1, 2], "station": "A"},
}


@st.composite
def damaged(draw, *samples):
    data = draw(st.sampled_from(samples)).encode()
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(data)))
        piece = draw(st.sampled_from(PIECES) | st.binary(max_size=2))
        data = data[:start] + piece + data[start + draw(st.integers(0, 4)) :]
    return data


def check(item):
    if not isinstance(item, Report):
        assert item.outcome in OUTCOMES
        assert item.detail.isprintable() and len(item.detail) < 400
        return
    assert -300 <= item.rss_dbm <= 100 and 0 < item.time_ns < 2**63
    assert all(map(math.isfinite, item.position or ()))
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(item), type=Report) == item
    assert MessageReader({"ku": make_feed()}).read(*encode_message([item]), item.time_ns) == [item]


@seeded
@given(
    st.sampled_from(list(RECORDS)),
    st.dictionaries(st.sampled_from(LABELS.split()), DOCUMENTS, max_size=2),
    DOCUMENTS,
    st.sampled_from(["all", "streamrm/reports/ku/A", "streamrm/reports/ku/%ff%00"]),
)
def test_any_document(form, changes, other, topic):
    reader = MessageReader({"ku": make_feed(input={"format": form, "topic": "all"})})
    for document in ([RECORDS[form] | changes], [RECORDS[form], changes], other):
        for item in reader.read(topic, json.dumps(document).encode(), NOON_NS):
            check(item)
            assert not (isinstance(item, Report) and topic.endswith("/A")) or item.station == "A"


@seeded
@given(damaged(json.dumps([RECORDS["json"]] * 2)))
def test_any_payload(payload):
    for item in MessageReader({"ku": make_feed()}).read("streamrm/reports/ku/A", payload, NOON_NS):
        check(item)


@seeded
@given(
    damaged(
        f'time;station;rss_dbm;lat_deg;lon_deg\n{NOON};A;-100,5;;\n20.06.2026 14:00:01;"V";-99;1°2\'N;2,5\n',
        f"{json.dumps(RECORDS['json'])}\n" * 2,
        json.dumps([RECORDS["json"]] * 2, indent=1),
    )
)
def test_any_report_file(data):
    feeds = {"ku": make_feed(input={"time_zone": "Europe/Berlin"})}
    with contextlib.suppress(InputError):
        for _, item in Recording(io.BufferedReader(io.BytesIO(data)), "file", feeds, "auto").rows():
            check(item)


@seeded
@given(st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\r\n"), max_size=12), max_size=4))
def test_junk_lines_between_rows_change_no_other_row(junk):
    row = f"{NOON},A,-100"
    data = "\n".join(["time,station,rss_dbm", *[row] * 12, *(f"{line}\n{row}" for line in junk)]).encode()
    rows = read_rows(io.BufferedReader(io.BytesIO(data)), "file", {"ku": make_feed()})
    good = [line for line, item in rows if isinstance(item, Report)]
    assert good == [*range(2, 14), *range(15, 15 + 2 * len(junk), 2)]


@seeded
@given(st.integers(10**8, 9 * 10**9), st.integers(0, 3))
def test_an_epoch_count_means_the_same_in_every_unit(seconds, thousands):
    read_ns = TimeReader(make_feed().config).read_ns
    assert read_ns(seconds * 1000**thousands) == read_ns(str(seconds * 1000**thousands)) == seconds * 10**9


@seeded
@given(damaged('station,lat_deg,lon_deg,alt_m,gain_db\nA,48.5,7.25,"1,400",1\nB,47°30\'S,8,2,\n'))
def test_any_station_table(tmp_path, data):
    (tmp_path / "stations.csv").write_bytes(data)
    with contextlib.suppress(InputError):
        for station in read_stations(tmp_path / "stations.csv").values():
            assert abs(station.lat_deg) <= 90 and abs(station.lon_deg) <= 180 and station.name


CONFIG = '[orbits]\nsources = ["a.csv"]\n[feeds.ku]\nbbox = [1, 2, 3.5, 4]\ninput.where.f = "x"\n'
TOML_VALUES = [
    '"x"',
    '""',
    '"\\u0000"',
    "1",
    "-1.5",
    "nan",
    "inf",
    "true",
    "[]",
    "[[1]]",
    '["x", 1]',
    "{a = 1}",
]
TOML_VALUES += ["2026-06-20", "9" * 30, '"http://[::"', '"utf-16"', '"idna"', '"../.."']


@seeded
@given(
    damaged(CONFIG),
    st.sampled_from([(table, f.name) for table, f in all_keys(Config)]),
    st.sampled_from(TOML_VALUES),
)
def test_any_configuration(tmp_path, data, key, value):
    table, setting = key[0].replace("NAME", "ku"), f"{key[1]} = {value}\n"
    if table == "hooks":
        keyed = f'{CONFIG}[[hooks]]\ntype = "mqtt"\n{setting}'
    else:
        dotted = f"{table}.{setting}".lstrip(".")
        keyed = f'{dotted}orbits.sources = ["a.csv"]\nfeeds.ku.bbox = [1, 2, 3, 4]\n'
    for content in (data, keyed.encode()):
        (tmp_path / "streamrm.toml").write_bytes(content)
        try:
            assert load_config(tmp_path / "streamrm.toml").feeds
        except InputError as error:
            assert str(error).startswith(str(tmp_path))


@seeded
@given(damaged("2026-06-20, 12:00:00, 100, 104, 1.00, 20, -10.5, -11, -12, -13, -13\n" * 2))
def test_any_sweep(data):
    reader = SweepReader([Band(100, 104)], "rtl_power", None, lambda _: None)
    with contextlib.suppress(InputError):
        for reading in reader.read(data.decode(errors="replace").split("\n")):
            assert 0 < reading.power < math.inf
