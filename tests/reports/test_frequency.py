import json
from collections import Counter
from pathlib import Path

import msgspec
import numpy as np
import pytest

from streamrm.config.load import load_config
from streamrm.errors import InputError
from streamrm.pipeline.replay import windows_of
from streamrm.reports.files import read_reports
from streamrm.reports.messages import MessageReader, encode_message
from streamrm.reports.ordering import open_recording
from streamrm.reports.records import Report
from streamrm.reports.tables import load_feeds
from streamrm.reports.windows import Windower
from tests.support.feeds import NOON, NOON_NS, NOON_S, make_feed, outcomes

MEASURED = Path(__file__).parents[3] / "shared/measured"
needs_recordings = pytest.mark.skipif(not MEASURED.exists(), reason="the shared recordings are absent")
HEARD_HZ = 400_451_778.0


def read(payload, **mapping):
    reader = MessageReader({"ku": make_feed(input=mapping)})
    return reader.read("streamrm/reports/ku/A", json.dumps(payload).encode(), NOON_NS)


def readings(items):
    return [(item.rss_dbm, item.frequency_hz) for item in items]


@pytest.fixture
def read_table(tmp_path):
    def read_table(text, **mapping):
        (tmp_path / "reports.csv").write_text(text)
        return list(read_reports(tmp_path / "reports.csv", {"ku": make_feed(["A"], input=mapping)}))

    return read_table


@pytest.mark.parametrize("reading", [(-127.2, HEARD_HZ), (None, HEARD_HZ), (-127.2, None), (0.0, HEARD_HZ)])
@pytest.mark.parametrize(
    "mapping",
    [{}, {"format": "tinygs"}, {"format": "senml"}, {"fields": {"frequency": "f"}, "frequency_unit": "MHz"}],
)
def test_a_message_carries_a_power_a_frequency_or_both_under_any_mapping(reading, mapping):
    sent = Report("ku", "A", NOON_NS, reading[0], None, reading[1])
    assert read(json.loads(encode_message([sent])[1]), **mapping) == [sent]


@pytest.mark.parametrize("nothing", [None, "", 0, float("nan"), "NaN"])
def test_no_line_leaves_the_power_and_is_no_report_by_itself(nothing):
    both, alone = read(
        [{"time": NOON, "rss_dbm": rss_dbm, "frequency_hz": nothing} for rss_dbm in (-90, None)]
    )
    assert readings([both]) == [(-90, None)]
    assert alone.outcome == "malformed"


@pytest.mark.parametrize(
    ("value", "outcome"),
    [(400.45, "out_of_range"), (-4e8, "out_of_range"), (float("inf"), "not_finite"), ("high", "malformed")],
)
def test_a_frequency_that_cannot_be_one_is_refused(value, outcome):
    assert outcomes(read({"time": NOON, "rss_dbm": -90, "frequency_hz": value})) == [outcome]


@pytest.mark.parametrize(
    ("fields", "mapping"),
    [
        ({"rx": {"f": HEARD_HZ}}, {"fields": {"frequency_hz": "rx.f"}}),
        ({"f": 400.451778}, {"fields": {"frequency": "f"}, "frequency_unit": "MHz"}),
        ({"peak_khz": 400451.778}, {"fields": {"frequency": "peak_khz"}}),
        ({"f": 400_450_000, "e": -1778}, {"fields": {"frequency_hz": "f", "frequency_error_hz": "e"}}),
        ({"Frequency (MHz)": 400.451778}, {}),
        ({"fields": {"frequency_hz": HEARD_HZ}}, {"format": "telegraf"}),
    ],
)
def test_a_mapped_frequency(fields, mapping):
    assert readings(read({"time": NOON} | fields, **mapping)) == [(None, HEARD_HZ)]


@pytest.mark.parametrize("mapping", [{"where": {"frequency_hz": 4e8}}, {"fields": {"frequency_hz": ""}}])
def test_a_channel_is_not_taken_for_a_measurement(mapping):
    assert readings(read({"time": NOON, "rss_dbm": -90, "frequency_hz": 4e8}, **mapping)) == [(-90, None)]


def test_senml_pairs_a_frequency_with_the_power_of_its_time():
    pack = [
        {"bt": NOON_S, "u": "dBm", "v": -90},
        {"u": "Hz", "v": HEARD_HZ},
        {"u": "Hz", "v": 50, "n": "mains"},
        {"u": "dBm", "v": -91, "t": 1},
        {"u": "MHz", "v": 400.45, "t": 2},
    ]
    assert readings(read(pack, format="senml")) == [(-90, HEARD_HZ), (-91, None), (None, 400_450_000)]


@pytest.mark.parametrize(
    ("fields", "expected_hz"),
    [
        ({"frequency_error": -1778}, HEARD_HZ),
        ({"frequency_error": 222, "frequency_offset": 2000}, HEARD_HZ),
        ({"frequency_error": 222, "frequency_offset": 0.002}, HEARD_HZ),
        ({"frequency_error": 222, "frequency_offset": -1000, "f_doppler": 3000}, HEARD_HZ),
        ({"frequency_error": 0}, None),
        ({}, None),
    ],
)
def test_tinygs_gives_its_tuning_less_its_error(fields, expected_hz):
    packet = {"usec_time": NOON_S * 10**6, "rssi": -120, "frequency": 400.45} | fields
    assert readings(read(packet, format="tinygs", where={"frequency": 400.45})) == [(-120, expected_hz)]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("freq_hz,freq_error_hz", "400450000,-1778"),
        ("Frequency (MHz),Frequency error (Hz)", "400.45,-1778"),
        ("frequency,frequency_offset,frequency_error", "400.45, ,-1778"),
    ],
)
def test_a_tinygs_spreadsheet_never_gives_its_tuning_as_received(read_table, header, cells):
    assert readings(read_table(f"time,rssi,{header}\n{NOON},-120,{cells}\n", format="tinygs")) == [
        (-120, HEARD_HZ)
    ]


def test_in_a_table_either_cell_may_be_empty(read_table):
    rows = "".join(f"{NOON},{cells}\n" for cells in ("-90,400451778", ",400451778", "-90,", ","))
    *good, bad = read_table(f"time,rss_dbm,frequency_hz\n{rows}")
    assert readings(good) == [(-90, HEARD_HZ), (None, HEARD_HZ), (-90, None)]
    assert bad.detail == "line 5: station 'A': power is missing"
    assert readings(read_table(f"time;Frequency [MHz]\n{NOON};400,451778\n")) == [(None, HEARD_HZ)]


def test_a_mapped_frequency_column_must_be_there(read_table):
    with pytest.raises(InputError, match="no column for peak"):
        read_table(f"time,rss_dbm\n{NOON},-90\n", fields={"frequency_hz": "peak"})


def test_a_window_has_nan_for_what_is_absent_also_after_a_checkpoint():
    windower = Windower(make_feed())
    windower.add(Report("ku", "A", NOON_NS, None, None, HEARD_HZ))
    windower.add(Report("ku", "B", NOON_NS, -90.0))
    (window,) = Windower(make_feed(), windower.checkpoint()).flush()
    np.testing.assert_array_equal([window.rss_dbm, window.frequency_hz], [[np.nan, -90], [HEARD_HZ, np.nan]])


def test_open_windows_of_version_1_are_read():
    rows = {"accepted": [["A", NOON_NS, -90.0, None]], "held": [[["B", NOON_NS, -91.0, [1.0, 2.0, 3.0]], 0]]}
    windower = Windower(make_feed(), msgspec.msgpack.encode({"version": 1} | rows))
    windower.add(Report("ku", "A", NOON_NS + 1, -92.0))
    (window,) = windower.flush()
    assert window.rss_dbm.tolist() == [-90, -92, -91]
    assert np.isnan(window.frequency_hz).all()


@needs_recordings
def test_a_tinygs_spreadsheet_gives_the_received_frequency_only_when_it_is_named_as_one():
    path = MEASURED / "tinygs-2026-02/packets.csv"
    named, unnamed = (
        next(read_reports(path, {"ku": make_feed([], input=mapping)}))
        for mapping in ({"format": "tinygs"}, {})
    )
    assert readings([named, unnamed]) == [(-127.3, 437_985_000 - 6775.9), (-127.3, None)]


@needs_recordings
@pytest.mark.parametrize("name", ["tianqi-2025-03", "tianqi-2025-10", "transporter3-2022-01"])
def test_every_measured_packet_reaches_a_window(name):
    feeds, skipped = load_feeds(load_config(MEASURED / name / "streamrm.toml")), Counter()
    path = MEASURED / name / "reports.csv"
    with open_recording(path, feeds) as recording:
        windows = list(windows_of(recording.rows(), feeds, lambda _, each: skipped.update([each.outcome])))
    rows = set(path.read_text().splitlines()[1:])
    assert sum(len(window.stations) for _, window in windows) == len(rows)
    heard = sum(np.isfinite(window.frequency_hz).sum() for _, window in windows)
    assert heard == sum(not row.endswith(",") for row in rows)
    assert set(skipped) <= {"duplicate"}
