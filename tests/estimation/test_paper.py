"""`method="paper"`, through the public call."""

import numpy as np
import pytest

from benchmarks.study.trials import place_ecef_m
from streamrm import estimate_snapshot
from streamrm.estimation.model.patterns import PATTERNS, footprint
from streamrm.sky.geometry import length

STATIONS = place_ecef_m(*np.random.default_rng(1).uniform(-150, 150, (2, 300)))
SATELLITES = place_ecef_m(np.array([0.0, 520, -380, 0]), np.array([-450.0, 130, 330, 0]), 550e3)
DUE_SOUTH, EAST, NORTH_WEST, OVERHEAD = range(4)
CENTRE = place_ecef_m(20.0, -30.0)


def beam(satellite, centre=CENTRE, width_deg=10.0, pattern="sinc2", **options):
    return footprint(PATTERNS[pattern], STATIONS, SATELLITES[satellite], centre, width_deg, **options)


def noise(sigma, seed=2):
    return np.random.default_rng(seed).normal(0, sigma, len(STATIONS))


def fit(power, satellites=SATELLITES, **options):
    return estimate_snapshot(STATIONS, power, satellites, method="paper", **options)


def assert_one_beam(found, satellite, centre=CENTRE, peak=1.0, within=0.03):
    (only,) = found.beams
    assert only.satellite == satellite
    assert length(only.centre_ecef_m - centre) < within * 100e3
    assert only.width_deg == pytest.approx(10, rel=within)
    assert only.peak == pytest.approx(peak, rel=within)


TWO_BEAMS = beam(EAST, place_ecef_m(-60.0, -70.0), 8) + 0.6 * beam(NORTH_WEST, place_ecef_m(70.0, 80.0), 9)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_recovers_a_beam_in_additive_noise(pattern):
    assert_one_beam(fit(beam(EAST, pattern=pattern) + noise(0.005), pattern=pattern), EAST)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("floor", ["fit", 0.03])
def test_recovers_a_beam_and_the_floor_in_db(pattern, floor):
    power = (0.03 + beam(EAST, pattern=pattern)) * 10 ** (noise(0.3) / 10)
    found = fit(power, pattern=pattern, noise="db", floor=floor)
    assert_one_beam(found, EAST, within=0.08)
    assert found.floor == pytest.approx(0.03, rel=0.1)


def test_fits_an_additive_floor_and_leaves_it_out_of_the_map():
    found = fit(0.2 + beam(EAST) + noise(0.005), floor="fit")
    assert found.floor == pytest.approx(0.2, abs=0.003)
    assert found.power_at(STATIONS) == pytest.approx(beam(EAST), abs=0.01)


@pytest.mark.parametrize("loss", ["huber", "student", "squared"])
def test_without_noise_the_answer_is_exact_and_has_no_ghost(loss):
    assert_one_beam(fit(beam(NORTH_WEST), loss=loss), NORTH_WEST, within=1e-4)


def test_a_beam_across_azimuth_zero():
    centre = place_ecef_m(1.0, 40.0)
    assert_one_beam(fit(beam(DUE_SOUTH, centre) + noise(0.005)), DUE_SOUTH, centre)


def test_a_round_beam_at_nadir():
    centre = place_ecef_m(2.0, 1.0)
    power = beam(OVERHEAD, centre, pattern="airy") + noise(0.005)
    assert_one_beam(fit(power, pattern="airy"), OVERHEAD, centre)


def test_range_loss_gives_the_peak_at_the_centre():
    assert_one_beam(fit(beam(EAST, range_loss=True), range_loss=True), EAST, within=1e-4)


@pytest.mark.parametrize("loss", ["huber", "student"])
def test_robust_losses_resist_outliers(loss):
    clean = beam(EAST, width_deg=6)
    power = clean + noise(0.005)
    power[np.flatnonzero((clean > 0.05) & (clean < 0.2))[::8]] += 0.7

    def width_error_deg(loss):
        return abs(fit(power, SATELLITES[[EAST]], loss=loss).beams[0].width_deg - 6)

    assert width_error_deg(loss) < 0.6 * width_error_deg("squared")


@pytest.mark.parametrize("criterion", ["bic", "aic", "glrt"])
def test_finds_two_beams(criterion):
    found = fit(TWO_BEAMS + noise(0.005), criterion=criterion)
    assert found.active == [EAST, NORTH_WEST]
    assert found.power_at(STATIONS) == pytest.approx(TWO_BEAMS, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["bic", "glrt"])
@pytest.mark.parametrize("model", ["additive", "db"])
def test_names_nothing_in_noise(criterion, model):
    for seed in range(3):
        power = noise(1, seed) if model == "additive" else 10 ** (noise(1, seed) / 10)
        assert fit(power, criterion=criterion, noise=model).active == []


def test_stops_at_max_beams_with_the_strongest():
    assert fit(TWO_BEAMS + noise(0.005), max_beams=1).active == [EAST]


@pytest.mark.parametrize("bounds", [(4, 7), (13, 20), (9, 9)])
def test_widths_stay_within_their_bounds(bounds):
    found = fit(beam(EAST) + noise(0.005), width_deg=bounds, max_beams=2)
    assert found.beams
    assert all(bounds[0] <= each.width_deg <= bounds[1] for each in found.beams)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["additive", "db"])
@pytest.mark.parametrize("unit", [1e-13, 7e8])
def test_the_unit_of_power_changes_nothing(model, unit):
    power = 0.05 + TWO_BEAMS + noise(0.005)
    plain, scaled = (fit(power * factor, noise=model, floor="fit") for factor in (1, unit))
    assert scaled.active == plain.active != []
    assert scaled.power_at(STATIONS) / unit == pytest.approx(plain.power_at(STATIONS), rel=1e-9)
    assert scaled.floor / unit == pytest.approx(plain.floor, rel=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", ["additive", "db"])
def test_equal_readings_are_all_floor(model):
    found = fit(np.full(len(STATIONS), 3.0), noise=model, floor="fit")
    assert (found.active, found.floor) == ([], pytest.approx(3.0, rel=1e-5))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("criterion", ["bic", "aic", "glrt"])
def test_never_fits_as_many_parameters_as_readings(criterion):
    near = np.argsort(length(STATIONS - CENTRE))[:6]
    found = estimate_snapshot(
        STATIONS[near], beam(EAST)[near], SATELLITES, method="paper", criterion=criterion
    )
    assert len(found.beams) == 1
