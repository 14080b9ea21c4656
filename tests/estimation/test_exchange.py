"""The exchange search's kernels against plain NumPy, finite differences and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from streamrm.estimation.exchange import fit_exchange, load_compiled, refine, tuning
from streamrm.estimation.exchange.beam_power import jacobian, power_of
from streamrm.estimation.exchange.candidates import try_satellites, yielding
from streamrm.estimation.exchange.problem import PEAK, BeamSet, from_records, pose, to_records
from streamrm.estimation.exchange.solver import no_others, solve
from streamrm.estimation.model.patterns import PATTERNS, footprint, gain
from streamrm.estimation.snapshot_problem import SnapshotBeam, SnapshotProblem
from streamrm.sky.geometry import to_ecef_m

STATIONS, FLOOR = 150, 0.05
SATELLITES_M = to_ecef_m([62.5, 58.0], [176.0, -175.0], 550e3)
BEAMS = [
    SnapshotBeam(0, to_ecef_m(59.7, -179.3), 9.0, 1.0),
    SnapshotBeam(1, to_ecef_m(60.5, 178.7), 14.0, 0.6),
]


def true_power(snapshot, beam):
    return beam.peak * footprint(
        snapshot.pattern,
        snapshot.stations_ecef_m,
        SATELLITES_M[beam.satellite],
        beam.centre_ecef_m,
        beam.width_deg,
        range_loss=snapshot.range_loss,
    )


def make_snapshot(pattern="airy", noise="db", range_loss=False):
    """Across 180°, with readings that `BEAMS` explain up to noise."""
    rng = np.random.default_rng(1)
    snapshot = SnapshotProblem(
        stations_ecef_m=to_ecef_m(rng.uniform(58, 62, STATIONS), rng.uniform(176, 184, STATIONS), 200.0),
        power=np.zeros(STATIONS),
        satellites_ecef_m=SATELLITES_M,
        pattern=PATTERNS[pattern],
        noise=noise,
        width_deg=(4.0, 20.0),
        range_loss=range_loss,
        floor=None,
    )
    clean = FLOOR + sum(true_power(snapshot, beam) for beam in BEAMS)
    return replace(
        snapshot, power=clean + rng.normal(size=STATIONS) * (0.05 * clean if noise == "db" else 3e-3)
    )


def make_problem(**options):
    snapshot = make_snapshot(**options)
    problem = pose(snapshot)
    return problem, to_records(problem, snapshot.pattern, BEAMS)


def nudged(beams, k, value, amount):
    moved = beams.copy()
    moved["values"][k, value] += amount
    return moved


def numpy_cost(problem, beams, floor_shift):
    prior = problem.floor_precision * floor_shift**2 / 2
    if not problem.in_db:
        total = power_of(problem, beams) + problem.first_floor + floor_shift
        return prior + np.sum(((problem.reading - total) / problem.noise) ** 2) / 2
    total = power_of(problem, beams) + problem.first_floor * np.exp(floor_shift)
    squares, dof = ((problem.reading - np.log(total)) / problem.noise) ** 2, problem.tail_dof
    return prior + (dof + 1) / 2 * np.log1p(squares / dof).sum()


@pytest.mark.parametrize("pattern", PATTERNS)
def test_width_is_the_full_half_power_width(pattern):
    tilt = np.radians([0.0, 5.0])
    centre, edge = np.stack([np.sin(tilt), 0 * tilt, np.cos(tilt)], axis=-1)
    gains = gain(PATTERNS[pattern], np.array([centre, edge]), centre, 10.0)
    assert gains == pytest.approx([1, 0.5], abs=2e-3)


@pytest.mark.parametrize(("pattern", "level_db"), [("airy", -17.57), ("array", -13.26), ("s1528", -20.0)])
def test_first_side_lobes_have_their_textbook_levels(pattern, level_db):
    highest = PATTERNS[pattern].profile(np.linspace(2.6, 6, 2000)).max()
    assert 10 * np.log10(highest) == pytest.approx(level_db, abs=0.02)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_beams_come_back_from_their_records(pattern):
    problem, records = make_problem(pattern=pattern)
    for back, beam in zip(from_records(problem, PATTERNS[pattern], records[::-1]), BEAMS, strict=True):
        assert (back.satellite, back.width_deg, back.peak) == pytest.approx(
            (beam.satellite, beam.width_deg, beam.peak)
        )
        np.testing.assert_allclose(back.centre_ecef_m, beam.centre_ecef_m, rtol=0, atol=1e-3)


@pytest.mark.parametrize("range_loss", [False, True])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_power_equals_the_numpy_form(pattern, range_loss):
    snapshot = make_snapshot(pattern, range_loss=range_loss)
    powers = jacobian(*make_problem(pattern=pattern, range_loss=range_loss))[:, PEAK]
    for power, beam in zip(powers, BEAMS, strict=True):
        expected = true_power(snapshot, beam)
        # The table rounds off the step in the ITU mask, where a station may happen to lie.
        nearby = [true_power(snapshot, replace(beam, width_deg=beam.width_deg * x)) for x in (0.99, 1.01)]
        on_step = (pattern == "s1528") & (nearby[1] > 2 * nearby[0])
        np.testing.assert_allclose(power[~on_step], expected[~on_step], rtol=4e-3, atol=3e-4)


@pytest.mark.parametrize("range_loss", [False, True])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_jacobian_equals_finite_differences(pattern, range_loss):
    problem, beams = make_problem(pattern=pattern, range_loss=range_loss)
    columns = jacobian(problem, beams)[0]
    for value, amount in enumerate([1e-5, 1e-5, 1e-7, 1e-7]):
        more, less = (power_of(problem, nudged(beams, 0, value, sign * amount)) for sign in (1, -1))
        wrong = np.abs(columns[value] - (more - less) / (2 * amount)) > 1e-4 * np.abs(columns[value]).max()
        assert wrong.sum() <= 1  # a difference may straddle a corner of the pattern's table


@pytest.mark.parametrize("noise", ["additive", "db"])
def test_the_solver_reaches_the_least_of_the_numpy_cost(noise):
    problem, beams = make_problem(pattern="array", noise=noise)
    start = BeamSet(nudged(nudged(beams, 0, 0, 15.0), 1, 2, 0.15), 0.01)
    fit, _ = solve(problem, start, no_others(problem), tuning.REFINING, np.inf)
    assert fit.cost == pytest.approx(numpy_cost(problem, fit.beams, fit.floor_shift), rel=1e-9)

    def relative_cost(change):
        moved = fit.beams.copy()
        moved["values"] += change[:8].reshape(2, 4) * tuning.LINEAR_REACH
        return numpy_cost(problem, moved, fit.floor_shift + change[8]) / fit.cost

    assert minimize(relative_cost, np.zeros(9)).fun > 1 - 0.1 / STATIONS


def test_the_predicted_fall_is_that_of_the_normal_equations():
    problem, beams = make_problem(noise="additive")
    beams = nudged(beams, 0, PEAK, 0.3)
    _, fall = solve(problem, BeamSet(beams), no_others(problem), tuning.COSTING, np.inf)
    columns = np.vstack([*jacobian(problem, beams), np.ones(STATIONS)]).T / problem.noise
    residual = (problem.reading - power_of(problem, beams) - problem.first_floor) / problem.noise
    assert fall == pytest.approx(np.sum((columns @ np.linalg.lstsq(columns, residual)[0]) ** 2) / 2, rel=0.01)


def test_a_yielding_beam_takes_back_its_own_error():
    problem, beams = make_problem(noise="additive")
    wrong = nudged(beams, 1, PEAK, 0.2)
    others = yielding(problem, BeamSet(wrong), wrong[1:])
    held = others._replace(give=others.give[:0])
    given, still = (
        solve(problem, BeamSet(beams[:1]), each, tuning.COSTING, np.inf)[0].cost for each in (others, held)
    )
    assert given < 1.1 * numpy_cost(problem, beams, 0.0) < still / 2


def test_values_that_are_not_numbers_crash_nothing():
    problem, beams = make_problem(pattern="array")
    start = BeamSet(nudged(beams, 0, 0, np.nan))
    assert solve(problem, start, no_others(problem), tuning.REFITTING, np.inf)[0].cost == np.inf


@pytest.mark.parametrize("noise", ["additive", "db"])
def test_the_search_ends_where_a_start_at_the_truth_does(noise):
    snapshot = make_snapshot(noise=noise)
    (found, floor), (refined, _) = fit_exchange(snapshot), refine(snapshot, BEAMS)
    assert [beam.satellite for beam in found] == [0, 1]
    assert floor == pytest.approx(FLOOR, rel=0.03)
    for beam, best in zip(found, refined, strict=True):
        assert np.linalg.norm(beam.centre_ecef_m - best.centre_ecef_m) < 500


def test_no_search_compiles_what_load_compiled_did_not():
    load_compiled()
    kernels = (jacobian, solve, try_satellites)
    assert [len(kernel.signatures) for kernel in kernels] == [1, 1, 1]
    many_m = to_ecef_m(np.linspace(56, 64, 2 * tuning.PROBES), 177.0, 550e3)
    for noise in ("additive", "db"):
        fit_exchange(replace(make_snapshot(noise=noise), satellites_ecef_m=many_m, floor=FLOOR))
    assert [len(kernel.signatures) for kernel in kernels] == [1, 1, 1]
