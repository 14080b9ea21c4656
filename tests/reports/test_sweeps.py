import math
import time
from collections import namedtuple
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamrm.errors import InputError
from streamrm.reports.spectra import Spectrum
from streamrm.reports.sweeps import Band, Reading, SweepReader, averaged, read_band
from tests.support.feeds import NOON_NS

BERLIN = ZoneInfo("Europe/Berlin")
SECOND_NS = 10**9
BAND = Band(100e6, 104e6)
Sum = namedtuple("Sum", "time_ns power")


def row(low_mhz, levels_db, clock="14:00:00", bin_mhz=1, date="2026-06-20", extra=()):
    edges = [round(mhz * 1e6) for mhz in (low_mhz, low_mhz + bin_mhz * len(levels_db))]
    return ", ".join(map(str, [date, clock, *edges, f"{bin_mhz * 1e6:.2f}", 20, *levels_db, *extra]))


def read(lines, band="100M:104M", tool="rtl_power", zone=BERLIN, warnings=None):
    reader = SweepReader([read_band(band)], tool, zone, ([] if warnings is None else warnings).append)
    return [Sum(each.time_ns, each.power) for each in reader.read(lines)]


def test_a_band_is_summed_in_linear_power_without_the_bin_that_rtl_power_repeats():
    lines = [
        row(100, [0, 10], extra=[10]),
        row(102, [20, "-inf"], extra=["-inf"]),
        row(104, [50, 50], extra=[50]),
    ]
    assert read(lines) == [(NOON_NS, pytest.approx(111))]


def test_a_bin_at_the_edge_counts_by_its_share():
    assert read([row(100, [0, 10, 20, 30])], "100.5M:102.25M")[0].power == pytest.approx(0.5 + 10 + 25)


def test_overlapping_hops_count_each_frequency_once():
    assert read([row(100, [0, 0, 0]), row(101.5, [0, 0, 0])])[0].power == pytest.approx(4)


def test_hackrf_rows_come_out_of_order_each_with_its_own_time():
    def sweep(second, level_db):
        lows = enumerate([2400, 2410, 2405, 2415])
        return [row(low, [level_db] * 5, f"14:00:0{second}.{index * 2:06}") for index, low in lows]

    readings = read([*sweep(0, 30)[2:], *sweep(1, 0), *sweep(2, 10)], "2402M:2418M", "hackrf_sweep")
    assert readings == [
        (NOON_NS + SECOND_NS + 3000, pytest.approx(16)),
        (NOON_NS + 2 * SECOND_NS + 3000, pytest.approx(160)),
    ]


def test_soapy_power_stamps_utc_and_prints_a_density_while_the_others_stamp_local_time(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "AAA-2")
        time.tzset()
        soapy = read([row(100, [-60] * 4, "12:00:00")], tool="soapy_power", zone=None)
        others = [read([row(100, [0] * 4)], tool=tool, zone=None) for tool in ("rtl_power", "hackrf_sweep")]
    time.tzset()
    assert [soapy, *others] == [[(NOON_NS, pytest.approx(4))]] * 3


def test_time_runs_on_through_the_end_of_summer_time():
    clocks = ["01:59:59", "02:20:00", "02:40:00", "02:59:59", "02:00:00", "02:20:00"]
    readings = read([row(100, [0] * 4, clock, date="2025-10-26") for clock in clocks])
    assert [(each.time_ns - readings[0].time_ns) // SECOND_NS for each in readings] == [
        0,
        1201,
        2401,
        3600,
        3601,
        4801,
    ]


def test_a_reading_comes_before_the_next_sweep_is_read():
    lines = iter([row(100, [0, 0]), row(102, [0, 0]), "next"])
    next(SweepReader([BAND], "rtl_power", BERLIN, print).read(lines))
    assert list(lines) == ["next"]


@pytest.mark.parametrize(
    "bad", [row(102, [0, "nan"]), row(102, [0, 1e9]), row(102, [0, 0])[:-3], "Found 1 device"]
)
def test_a_damaged_sweep_is_left_out_with_its_line(bad):
    good, warnings = [row(100, [0, 0]), row(102, [0, 0])], []
    assert [each.power for each in read([*good, good[0], bad, *good], warnings=warnings)] == [4, 4]
    assert warnings[0].startswith("line 4: ")


def test_a_band_outside_the_sweep_is_refused_at_once():
    endless = iter(lambda: row(100, [0, 0]), None)
    with pytest.raises(InputError, match="100 to 104 MHz: the rows run from 100 to 102 MHz"):
        read(endless)


def test_bands():
    assert read_band("137.5M:1.2 GHz") == read_band("137500k:1.2e9") == (137.5e6, 1.2e9)
    for text in ("137M", "2M:1M", "1M:2M:5k", "a:b"):
        with pytest.raises(InputError, match="--band"):
            read_band(text)


def reading(seconds, power, band=BAND):
    spectrum = Spectrum(np.array([1e8]), np.array([power], float), np.array([0]))
    return Reading(band, NOON_NS + round(seconds * SECOND_NS), power, spectrum)


def test_fast_sweeps_are_averaged_in_linear_power_and_slow_ones_do_not_wait():
    fast = [reading(index / 2, power) for index, power in enumerate([1, 3, 10, 30])]
    assert [(each.time_ns, each.power, *each.spectrum.power) for each in averaged(fast, SECOND_NS)] == [
        (NOON_NS + 250 * 10**6, 2, 2),
        (NOON_NS + 1250 * 10**6, 20, 20),
    ]
    slow = iter([reading(index * 10, math.pi) for index in range(5)])
    means = averaged(slow, SECOND_NS)
    assert [next(means).power for _ in range(3)] == [math.pi] * 3
    assert len(list(slow)) == 2


def test_each_band_is_averaged_by_itself():
    other = Band(1e6, 2e6)
    mixed = [reading(0, 1), reading(0, 10, other), reading(0.5, 3), reading(0.5, 30, other)]
    assert {each.band: each.power for each in averaged(mixed, SECOND_NS)} == {BAND: 2, other: 20}


def test_a_damaged_band_does_not_cost_the_others_their_sweep():
    bands, warnings = [Band(100e6, 101e6), Band(101e6, 102e6), Band(102e6, 104e6)], []
    lines = [row(100, [0, 0]), row(102, [0, 0]), row(100, [10, "-1.#J"]), row(102, [10, 10])]
    readings = SweepReader(bands, "rtl_power", BERLIN, warnings.append).read(lines)
    assert [each.power for each in readings] == [1, 1, 2, 10, 20]
    assert len(warnings) == 1 and "101 to 102 MHz" in warnings[0]
