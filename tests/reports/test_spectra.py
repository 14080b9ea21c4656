from datetime import UTC

import numpy as np
import pytest

from streamrm.reports.spectra import Spectrum, strongest_line_hz
from streamrm.reports.sweeps import Band, SweepReader, averaged
from tests.support.scanners import scanner_row, transform


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def line(power, low=-np.inf, high=np.inf):
    """In bins from the tuning."""
    places = np.arange(len(power), dtype=float) - len(power) // 2
    return strongest_line_hz(Spectrum(places, power, np.zeros(len(power), int)), low, high)


def lines_hz(rows, tool, *bands):
    readings = averaged(SweepReader(bands, tool, UTC, pytest.fail).read(rows), 10**9)
    return [strongest_line_hz(each.spectrum, *each.band) for each in readings]


@pytest.mark.slow
@pytest.mark.parametrize("bins", [1, 2, 4, 5, 8, 16, 64, 1024, 65_536])
@pytest.mark.parametrize("averages", [1, 4, 1000])
@pytest.mark.parametrize("roll_off_db", [0, 8])
def test_noise_has_no_line(rng, bins, averages, roll_off_db):
    passband = 10 ** (-roll_off_db / 10 * np.linspace(-1, 1, bins) ** 2)
    sweeps = rng.gamma(averages, size=(min(300, 300_000 // bins), bins)) * passband
    assert {line(power) for power in sweeps} == {None}


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_a_flat_or_barely_rippled_floor_has_no_line(level):
    assert line(np.full(64, level)) is None
    assert line(np.full(64, level) + 0.3 * (np.arange(64) == 20)) is None


@pytest.mark.parametrize("window", ["boxcar", "hann", "hamming", "blackman", "blackmanharris", "bartlett"])
def test_a_carrier_is_placed_between_bins_whatever_the_window(rng, window):
    for place in np.linspace(20, 21, 21):
        assert line(transform(rng, {place: 30}, 256, window)) == pytest.approx(place, abs=0.05)


@pytest.mark.parametrize(("bins", "averages", "level_db"), [(1024, 1, 22), (1024, 100, 6), (16, 100, 26)])
def test_a_weak_line_is_found(rng, bins, averages, level_db):
    for _ in range(20):
        assert line(transform(rng, {3.3: level_db}, bins, averages=averages)) == pytest.approx(3.3, abs=0.3)


def test_a_modulated_signal_gives_its_middle(rng):
    power = rng.gamma(200, size=512) * (1 + 30 * (abs(np.arange(512) - 256 - 60) <= 20))
    assert line(power) == pytest.approx(60, abs=0.5)


@pytest.mark.parametrize("averages", [1, 100])
def test_a_neighbours_skirt_is_no_line_and_hides_none(rng, averages):
    for _ in range(20):
        assert line(transform(rng, {10.5: 60}, 1024, "boxcar", averages), 12, 200) is None
        both = transform(rng, {10.5: 60, 150.2: 35}, 1024, "boxcar", averages)
        assert line(both, 12, 200) == pytest.approx(150.2, abs=0.5)
        assert line(both) == pytest.approx(10.5, abs=0.05)


@pytest.mark.parametrize(
    ("tool", "bins", "crop"),
    [("rtl_power", 512, 0), ("rtl_power", 512, 0.3), ("soapy_power", 512, 0), ("hackrf_sweep", 516, 0)],
)
def test_each_tool_has_its_bins_in_their_place(rng, tool, bins, crop):
    row = scanner_row(rng, tool, 437e6, 1000, bins, {436_870_370: 35}, crop=crop)
    assert lines_hz([row], tool, Band(436.85e6, 436.9e6)) == [pytest.approx(436_870_370, abs=20)]


def test_a_hop_with_more_gain_is_no_line(rng):
    rows = [scanner_row(rng, "rtl_power", 437e6 + hop * 64e3, 1000, 64, {}, averages=200) for hop in range(5)]
    cells = rows[2].split(",")
    rows[2] = ",".join(cells[:6] + [f"{float(level) + 6:.2f}" for level in cells[6:]])
    assert lines_hz(rows, "rtl_power", Band(436.97e6, 437.28e6)) == [None]


def test_fast_sweeps_are_averaged_before_the_line_is_sought(rng):
    rows = [
        scanner_row(rng, "hackrf_sweep", 437e6, 1000, 516, {436_870_000: 8}, averages=1) for _ in range(60)
    ]
    band = Band(436.85e6, 436.9e6)
    assert lines_hz(rows[:1], "hackrf_sweep", band) == [None]
    assert lines_hz(rows, "hackrf_sweep", band) == [pytest.approx(436_870_000, abs=200)]
