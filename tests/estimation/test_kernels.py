"""The compiled kernels against plain NumPy and finite differences."""

import numpy as np
import pytest

from streamrm.estimation.compiled.beam_power import jacobian
from streamrm.estimation.compiled.candidates import held_still, power_of
from streamrm.estimation.compiled.records import (
    BEAM,
    FLIGHT_FIXED,
    FOREVER_S,
    HELD,
    NORTH_FIXED,
    PEAK,
    Effort,
    Fit,
    Problem,
)
from streamrm.estimation.compiled.solver import solve
from streamrm.estimation.model.patterns import PATTERNS, footprint, gain
from streamrm.estimation.problems import log_half_width, off_plane_ecef_m, plane_at_km, profile_table
from streamrm.estimation.tracking.calibration import prior_losses, report_losses, with_floor
from streamrm.estimation.tracking.motion import carried_centre_km
from streamrm.estimation.tracking.satellites import coast
from streamrm.sky.geometry import to_ecef_m

STATIONS, FRAME_S, WIDTHS_DEG = 150, np.array([-20.0, -10.0, 0.0]), (9.0, 14.0)


def make_problem(pattern, range_loss=False):
    """Across 180°, with two beams and readings that they explain up to noise."""
    rng = np.random.default_rng(1)
    stations_m = to_ecef_m(rng.uniform(58, 62, STATIONS), rng.uniform(176, 184, STATIONS), 200.0)
    satellites_m = to_ecef_m([62.5, 58.0], [176.0, -175.0], 550e3)
    velocity_m_s = np.cross(satellites_m, [0.3, 0.8, 0.5])
    velocity_m_s *= 7300 / np.linalg.norm(velocity_m_s, axis=1, keepdims=True)
    position_m, velocity_m_s = coast(satellites_m, velocity_m_s, FRAME_S)
    shape = (len(FRAME_S), STATIONS)
    problem = Problem(
        table=profile_table(PATTERNS[pattern]),
        stations_km=np.tile(stations_m.T / 1e3, (len(FRAME_S), 1, 1)),
        frame_s=FRAME_S,
        time_s=FRAME_S[:, None] + np.zeros(shape),
        reading=np.zeros(shape),
        weight=rng.uniform(50, 100, shape) * (rng.random(shape) > 0.1),
        satellites_km=np.ascontiguousarray(position_m / 1e3),
        satellites_km_s=np.ascontiguousarray(velocity_m_s / 1e3),
        plane_km=plane_at_km(to_ecef_m(60.0, 180.0)),
        bounds=np.array([[-500, -500, -5, -20], [500, 500, -1, 20]], dtype=float),
        station_prior=np.tile([[0.0], [-3.0], [9.0], [1.0], [4.0]], STATIONS),
        layout=int(PATTERNS[pattern].layout),
        range_loss=range_loss,
        logarithmic=True,
        floor_prior=(0.0, 4.0),
        tail_dof=8.0,
    )
    beams = np.zeros(2, BEAM)
    beams["satellite"], beams["on_s"], beams["off_s"] = [0, 1], -FOREVER_S, FOREVER_S
    widths = [log_half_width(PATTERNS[pattern], width_deg) for width_deg in WIDTHS_DEG]
    beams["values"] = [[40, -30, widths[0], 0.5], [-70, 55, widths[1], 0.0]]
    reading = np.log(power_of(problem, beams) + np.exp(-3)) + rng.normal(0, 0.1, shape)
    return problem._replace(reading=reading), beams


def nudged(beams, k, value, amount):
    moved = beams.copy()
    moved["values"][k, value] += amount
    return moved


@pytest.mark.parametrize("pattern", PATTERNS)
def test_width_is_the_full_half_power_width(pattern):
    tilt = np.radians([0.0, 5.0])
    centre, edge = np.stack([np.sin(tilt), 0 * tilt, np.cos(tilt)], axis=-1)
    assert gain(PATTERNS[pattern], np.array([centre, edge]), centre, 10.0) == pytest.approx(
        [1, 0.5], abs=2e-3
    )


@pytest.mark.parametrize(("pattern", "level_db"), [("airy", -17.57), ("array", -13.26), ("s1528", -20.0)])
def test_first_side_lobes_have_their_textbook_levels(pattern, level_db):
    highest = PATTERNS[pattern].profile(np.linspace(2.6, 6, 2000)).max()
    assert 10 * np.log10(highest) == pytest.approx(level_db, abs=0.02)


@pytest.mark.parametrize("motion", [HELD, NORTH_FIXED, FLIGHT_FIXED])
@pytest.mark.parametrize("range_loss", [False, True])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_power_equals_the_numpy_form(pattern, range_loss, motion):
    problem, beams = make_problem(pattern, range_loss)
    beams["motion"] = motion
    power = jacobian(problem, beams)[:, :, PEAK]
    for k, beam in enumerate(beams):
        for frame, frame_s in enumerate(FRAME_S):
            centre_m = off_plane_ecef_m(problem.plane_km, carried_centre_km(problem, beam, 0.0, frame_s))
            satellite_m, stations_m = (
                problem.satellites_km[k, frame] * 1e3,
                problem.stations_km[frame].T * 1e3,
            )
            share = footprint(
                PATTERNS[pattern], stations_m, satellite_m, centre_m, WIDTHS_DEG[k], range_loss=range_loss
            )
            expected = np.exp(beam["values"][PEAK]) * share
            # The table rounds off the step in the ITU mask, where a station may happen to lie.
            assert (
                np.sum(np.abs(power[k, frame] - expected) > 3e-4 + 4e-3 * expected)
                <= (pattern == "s1528") * 3
            )


@pytest.mark.parametrize("motion", [HELD, NORTH_FIXED, FLIGHT_FIXED])
@pytest.mark.parametrize("range_loss", [False, True])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_jacobian_equals_finite_differences(pattern, range_loss, motion):
    problem, beams = make_problem(pattern, range_loss)
    beams["motion"] = motion
    columns = jacobian(problem, beams)[0]
    for value, amount in enumerate([1e-5, 1e-5, 1e-7, 1e-7]):
        more, less = (power_of(problem, nudged(beams, 0, value, sign * amount)) for sign in (1, -1))
        scale = np.abs(columns[:, value]).max()
        wrong = np.abs(columns[:, value] - (more - less) / (2 * amount)) > 1e-4 * scale
        assert wrong.sum() <= 1  # a difference may straddle a corner of the pattern's table


def test_a_report_sees_a_sweeping_beam_at_its_own_time():
    problem, beams = make_problem("airy")
    beams["motion"] = NORTH_FIXED
    late = power_of(problem._replace(time_s=problem.time_s + 0.5), beams[:1])[-1]
    satellite_m = coast(
        problem.satellites_km[:1, -1] * 1e3, problem.satellites_km_s[:1, -1] * 1e3, np.array([0.5])
    )
    centre_m = off_plane_ecef_m(problem.plane_km, carried_centre_km(problem, beams[0], 0.0, 0.5))
    stations_m = problem.stations_km[-1].T * 1e3
    exact = np.exp(0.5) * footprint(
        PATTERNS["airy"], stations_m, satellite_m[0][0, 0], centre_m, WIDTHS_DEG[0]
    )
    assert np.abs(late - exact).max() < 0.15 * np.abs(power_of(problem, beams[:1])[-1] - exact).max()


@pytest.mark.parametrize("logarithmic", [False, True])
def test_cost_and_gradient_equal_the_numpy_form(logarithmic):
    problem, beams = make_problem("array")
    calibration = with_floor(np.tile([[0.0], [-3.0]], STATIONS))
    if not logarithmic:
        problem = problem._replace(reading=np.exp(problem.reading), logarithmic=False, tail_dof=0.0)

    def cost(beams):
        power = power_of(problem, beams)
        if logarithmic:
            return report_losses(problem, calibration, power).sum()
        return (problem.weight * (problem.reading - power - np.exp(-3)) ** 2).sum() / 2

    fit, matrix, _ = solve(
        problem, Fit(0.0, beams, 0.0, calibration), held_still(problem, beams[:0]), Effort(0)
    )
    assert fit.cost == pytest.approx(cost(beams), rel=1e-9)
    nudges = [(k, value) for k in range(2) for value in range(4)]
    slopes = [(cost(nudged(beams, *at, 1e-6)) - cost(nudged(beams, *at, -1e-6))) / 2e-6 for at in nudges]
    np.testing.assert_allclose(-matrix[9, :8], slopes, rtol=1e-3, atol=1e-3)


def test_the_predicted_fall_is_that_of_the_normal_equations():
    problem, beams = make_problem("airy")
    start = Fit(0.0, nudged(beams, 0, PEAK, 0.3), 0.2, with_floor(problem.station_prior[:2]))
    _, matrix, fall = solve(problem, start, held_still(problem, beams[:0]), Effort(0))
    hessian, downhill = np.tril(matrix[:9, :9]) + np.tril(matrix[:9, :9], -1).T, matrix[9, :9]
    assert fall == pytest.approx(downhill @ np.linalg.solve(hessian, downhill) / 2, rel=0.01)


def test_values_that_are_not_numbers_crash_nothing():
    problem, beams = make_problem("array")
    start = Fit(0.0, nudged(beams, 0, 0, np.nan), 0.0, with_floor(problem.station_prior[:2]))
    assert solve(problem, start, held_still(problem, beams[:0]), Effort())[0].cost == np.inf


def test_beams_and_stations_are_fitted_together():
    problem, beams = make_problem("airy")
    gains = np.random.default_rng(2).normal(0, 0.3, STATIONS)
    problem = problem._replace(reading=problem.reading + gains)
    start = Fit(
        0.0, nudged(nudged(beams, 0, 0, 15.0), 1, 2, 0.15), 0.0, with_floor(problem.station_prior[:2])
    )
    fit, _, _ = solve(problem, start, held_still(problem, beams[:0]), Effort(50, calibrate=True))
    calibration = with_floor(fit.calibration[:2] + np.array([[0.0], [fit.floor_shift]]))
    losses = report_losses(problem, calibration, power_of(problem, fit.beams)).sum()
    priors = prior_losses(problem, fit.calibration).sum() + 2 * fit.floor_shift**2
    assert fit.cost == pytest.approx(losses + priors, rel=1e-9)
    np.testing.assert_allclose(fit.beams["values"][:, :2], beams["values"][:, :2], atol=6.0)
    assert np.corrcoef(fit.calibration[0], gains)[0, 1] > 0.85
