"""Each scanner's quirks, through `streamrm sensor`."""

import json
import math
import sys
import time

import pytest

from tests.support.cases import CASES
from tests.support.cli import run_cli


@pytest.fixture
def sense(tmp_path, capsys, monkeypatch):
    """The reports' clock times and powers, and the warnings."""

    def run(rows, *options, band="137M:138M", zone=("--time-zone", "UTC")):
        path = tmp_path / "rows"
        path.write_text(rows if "\n" in rows else (CASES / "sweeps" / rows).read_text())
        with path.open() as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            place = ("--feed", "vhf", "--station", "roof", "--print", "--band", band)
            done = run_cli(capsys, "sensor", *place, *zone, *options)
        reports = map(json.loads, done.out.splitlines())
        return [(each["time"][11:-1], round(each["rss_dbm"], 2)) for each in reports], done.err

    return run


def rtl_power(clock="12:00:00", levels="-30.00, -30.00, -30.00, -30.00, -30.00"):
    return f"2026-06-20, {clock}, 137000000, 138000000, 250000.00, 64, {levels}\n"


def soapy_power(clock, low_mhz=137, level="-110.0"):
    return f"2026-06-20, {clock}, {low_mhz * 1e6}, {low_mhz * 1e6 + 1e6}, 500000.0, 16384, {level}, {level}\n"


def test_a_last_row_with_no_line_end_is_left_out(sense):
    reports, warnings = sense("cut-last-line.csv", "--tool", "hackrf_sweep", band="400M:405M")
    assert reports == [("12:00:00.100", -53.01)]
    assert "line 2: skipped: it has no line end" in warnings


@pytest.mark.parametrize("name", ["decimal-comma.csv", "nan-bin.csv"])
def test_decimal_commas_and_a_lone_bad_bin_are_read(sense, name):
    reports, warnings = sense(name)
    assert reports == [("11:59:59.500", -23.98), ("12:00:00.500", -23.98)]
    assert warnings.count("takes its neighbours' power") == (name == "nan-bin.csv")


def test_a_spreadsheets_semicolons_are_read(sense):
    assert sense(rtl_power().replace(", ", ";").replace(".", ",")) == ([("12:00:00", -23.98)], "")


@pytest.mark.parametrize(
    "row",
    [
        rtl_power()
        .replace(", ", ",")
        .replace(".", ","),  # decimal commas that cannot be told from the others
        rtl_power()[:-12] + rtl_power("12:00:01"),  # the tool was killed and started again
        rtl_power(levels="-30.00, -30.00, -3"),
    ],
)
def test_a_row_whose_levels_do_not_fit_its_bins_is_refused(sense, row):
    reports, warnings = sense(row)
    assert not reports and "levels for 4 bins" in warnings


@pytest.mark.parametrize(
    ("levels", "band"),
    [("-30, nan, nan, -30, -30", "137M:138M"), ("-30, nan, -30, -30, -30", "137.25M:137.5M")],
)
def test_bad_bins_that_could_hide_the_signal_are_not_bridged(sense, levels, band):
    reports, warnings = sense(rtl_power(levels=levels), band=band)
    assert not reports and "no sweep has numbers" in warnings


def test_a_time_is_the_middle_of_its_integration(sense):
    assert sense("ten-seconds.csv") == ([(f"12:00:{second:02}", -23.98) for second in (5, 15, 25)], "")


def test_a_pause_is_no_long_integration(sense):
    reports, _ = sense("".join(map(rtl_power, ["12:00:10", "12:00:20", "12:30:10", "12:30:20"])))
    assert [clock for clock, _ in reports] == ["12:00:05", "12:00:15", "12:30:05", "12:30:15"]


def test_sweeps_minutes_apart_may_be_a_timers_and_are_warned_of(sense):
    assert "moved back by 300 s" in sense(rtl_power() + rtl_power("12:10:00"))[1]


def test_a_scanner_that_rests_is_told_its_integration(sense):
    reports, warnings = sense(rtl_power("12:00:10") + rtl_power("12:10:10"), "--integration-s", "10")
    assert (reports, warnings) == ([("12:00:05", -23.98), ("12:10:05", -23.98)], "")


def test_soapy_power_dwells_on_each_hop_in_turn(sense):
    rows = "".join(soapy_power(f"12:00:{10 + 10 * index}", 137 + index % 2) for index in range(4))
    assert sense(rows) == ([("12:00:05", -50.0), ("12:00:25", -50.0)], "")


def test_soapy_power_is_known_by_its_rows_in_any_local_zone(sense, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "AAA-2")
        time.tzset()
        answer = sense("soapy.csv", zone=())
    time.tzset()
    assert answer == ([("12:00:00", -50.0)], "")


def test_linear_densities_are_not_taken_for_decibels(sense):
    assert sense(soapy_power("12:00:00", level="1e-11")) == ([("12:00:00", -50.0)], "")


@pytest.mark.parametrize(
    ("rows", "options", "warning"),
    [
        ("soapy.csv", ["--tool", "rtl_power"], "look like soapy_power's"),
        ("soapy.csv", ["--time-zone", "Europe/Berlin"], "times are in UTC"),
        ("ten-seconds.csv", ["--tool", "soapy_power"], "look like rtl_power's"),
        (rtl_power(levels="-30, -30, -30, -30"), [], "do not show which tool"),
    ],
)
def test_doubt_about_the_tool_is_said_once(sense, rows, options, warning):
    reports, warnings = sense(rows, *options)
    assert reports and warnings.count(warning) == 1


def test_cropped_hops_cover_the_band(sense):
    reports, warnings = sense("cropped.csv", band="400.5M:403M")
    assert [power for _, power in reports] == [round(-30 + 10 * math.log10(2.5e6 / 321428.5), 2)] * 4
    assert not warnings


def test_narrow_bins_whose_width_is_rounded(sense):
    row = "2026-06-20, 12:00:00, 137000000, 139800000, 42.72, 9" + ", -30.00" * 65_537 + "\n"
    assert sense(row, band="137M:139.8M") == ([("12:00:00", round(-30 + 10 * math.log10(65_536), 2))], "")


@pytest.mark.parametrize("options", [[], ["--tool", "rtl_power_fftw"]])
def test_rtl_power_fftw(sense, options):
    assert sense("two-columns.txt", *options) == ([("12:00:00.500", -50.0)], "")


def test_blocks_of_several_hops_and_a_cut_one(sense):
    block = (CASES / "sweeps" / "two-columns.txt").read_text()
    upper = block.replace("1.37", "1.38").replace(" UTC", "")
    reports, warnings = sense(block + upper + block + upper[:-6], band="137M:139M")
    assert reports == [("12:00:00.500", -46.99)] and "no line end" in warnings
