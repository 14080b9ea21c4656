import numpy as np
import pytest

import streamrm
from benchmarks.study.trials import Point, draw_noise, draw_trial
from streamrm.estimation.model.patterns import PATTERNS, footprint


def estimate(trial, **options):
    return streamrm.estimate_snapshot(trial.stations_ecef_m, trial.power, trial.satellites_ecef_m, **options)


def test_exchange_finds_the_satellites_and_the_map():
    trials = [draw_trial(Point(snr_db=30), 11, index) for index in range(20)]
    fits = [estimate(trial) for trial in trials]
    assert sum(fit.active == trial.active for fit, trial in zip(fits, trials, strict=True)) >= 17
    for fit, trial in zip(fits, trials, strict=True):
        error = fit.power_at(trial.stations_ecef_m) - trial.power_at(trial.stations_ecef_m)
        assert np.sqrt(np.mean(error**2)) < 0.6 * trial.noise_sigma


def test_pure_noise_has_no_satellite():
    assert not any(estimate(draw_noise(Point(), 11, index)).active for index in range(100))


@pytest.mark.parametrize("unit", [1e-13, 3.7e9])
def test_the_unit_of_power_does_not_matter(unit):
    trial = draw_trial(Point(), 11, 0)
    plain = estimate(trial)
    scaled = streamrm.estimate_snapshot(trial.stations_ecef_m, trial.power * unit, trial.satellites_ecef_m)
    assert scaled.active == plain.active
    np.testing.assert_allclose(
        scaled.power_at(trial.stations_ecef_m) / unit, plain.power_at(trial.stations_ecef_m), rtol=1e-6
    )


@pytest.mark.parametrize("noise", ["additive", "db"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_every_pattern_is_found_over_a_floor_under_both_noises(pattern, noise):
    trial, rng = draw_trial(Point(active=2), 11, 3), np.random.default_rng(0)
    stations_m, satellites_m, floor_w = trial.stations_ecef_m, trial.satellites_ecef_m, 1e-14
    clean_w = floor_w + sum(
        1e-12
        * footprint(PATTERNS[pattern], stations_m, satellites_m[beam.satellite], beam.centre_ecef_m, 9.0)
        for beam in trial.beams
    )
    power_w = clean_w + rng.normal(size=len(clean_w)) * (0.05 * clean_w if noise == "db" else 2e-15)
    fit = streamrm.estimate_snapshot(
        stations_m, power_w, satellites_m, pattern=pattern, noise=noise, floor="fit"
    )
    assert fit.active == trial.active
    assert np.median(np.abs((fit.power_at(stations_m) + fit.floor) / clean_w - 1)) < 0.02
    if clean_w.min() < 1.5 * floor_w:  # or else no station shows the floor
        assert fit.floor == pytest.approx(floor_w, rel=0.15, abs=0)


def test_noiseless_power_is_not_explained_by_extra_beams():
    trial = draw_trial(Point(snr_db=200), 11, 1)
    assert [beam.satellite for beam in estimate(trial).beams] == trial.active


def test_indices_count_satellites_that_are_out_of_view():
    trial = draw_trial(Point(snr_db=35), 11, 2)
    satellites_m = np.vstack([-trial.satellites_ecef_m, trial.satellites_ecef_m])
    fit = streamrm.estimate_snapshot(trial.stations_ecef_m, trial.power, satellites_m)
    assert fit.active == [index + 8 for index in trial.active]
    assert streamrm.estimate_snapshot(trial.stations_ecef_m, trial.power, satellites_m[:8]).active == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda call: {"stations_ecef_m": call["stations_ecef_m"] / 1e3}, "not kilometres"),
        (lambda call: {"satellites_ecef_m": call["satellites_ecef_m"].T}, r"shape \(n, 3\)"),
        (lambda call: {"power": call["power"][1:]}, "one value a station"),
        (lambda call: {"power": call["power"] * np.nan}, "NaN"),
        (lambda call: {"power": call["power"] - 100}, "linear unit"),
        (lambda call: {"pattern": "dish"}, "choose from airy"),
        (lambda call: {"method": "fast"}, "choose from exchange, paper"),
        (lambda call: {"width_deg": (20, 4)}, "narrowest, widest"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, message):
    trial = draw_trial(Point(), 11, 0)
    call = {name: getattr(trial, name) for name in ("stations_ecef_m", "power", "satellites_ecef_m")}
    with pytest.raises(streamrm.InputError, match=message):
        streamrm.estimate_snapshot(**call | change(call))


@pytest.mark.slow
@pytest.mark.parametrize("index", [21, 59, 65])
def test_wrong_names_that_prop_one_another_up_are_not_sure(index):
    """Weak beams are missed in these, and no exchange of one satellite comes within 7 nats of the fit."""
    trial = draw_trial(Point(snr_db=15, candidates=12, active=5), 11, index)
    fit = estimate(trial)
    assert np.delete(fit.probabilities, trial.active).max() < 0.8
    assert fit.probabilities[trial.active].max() > 0.6
