"""The tracker's compiled kernels, each against the same sums in plain NumPy."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from streamrm.estimation.kernels import origins
from streamrm.estimation.kernels.kriging import correlations, krige
from streamrm.estimation.kernels.linear import BLOCK
from streamrm.estimation.kernels.newton import station_steps
from streamrm.estimation.model import beam as parameter
from streamrm.estimation.model.beam import Aim, BeamSource, Name, Satellite, coast
from streamrm.estimation.model.habits import Habits
from streamrm.estimation.model.objective import Estimate, Problem
from streamrm.estimation.model.patterns import PATTERNS, Layout
from streamrm.estimation.model.power import beam_power_mw, transmitter_power_mw
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.solver import solve
from streamrm.estimation.model.source import ground_axes_km
from streamrm.estimation.model.transmitter import GroundSource
from streamrm.estimation.model.tuning import DB, TUNING
from streamrm.estimation.tracker.claims import claims
from streamrm.estimation.tracker.origins import in_view, states_at
from streamrm.sky.geometry import to_ecef_m
from tests.support.scenes import make_scene
from tests.support.tracking import view

FLOOR = -110 * DB
CENTRE_KM = tuple((to_ecef_m(48.5, 7.0) / 1e3).tolist())
MOTIONS = {"held": (0.0, 0.0), "moving": (5.5, -4.0)}


def make_readings(stations=60, rows=4):
    """Rows of a second from time zero, with every report in the middle of its row."""
    rng, row_s = np.random.default_rng(1), np.arange(rows) + 0.5
    places_m = to_ecef_m(*(rng.normal([48.5, 7.0], [0.6, 0.9], (stations, 2)).T))
    level = FLOOR + rng.normal(0, 0.2, (rows, stations))
    time_s = np.repeat(row_s[:, None], stations, axis=1)
    return Readings(row_s[:, None] + [-0.5, 0.5], row_s, time_s, level, np.ones(level.shape), places_m[None])


def make_beam(pattern="airy", motion="held"):
    """With every parameter away from its plain value."""
    origin_km = to_ecef_m(50.5, 10.0, 550e3) / 1e3
    state = (*origin_km.tolist(), *(np.array([5.9, -4.3]) @ ground_axes_km(origin_km)[1:]).tolist())
    values = np.zeros(len(BeamSource.COLUMN))
    values[[parameter.PEAK, parameter.RANGE]] = -90 * DB, 1.7
    values[parameter.TURN] = 0.2 * (PATTERNS[pattern].layout is not Layout.ROUND)
    values[parameter.CENTRE], values[parameter.VELOCITY] = (0.3, -0.2), (0.1, 0.05)
    values[parameter.ELLIPSE], values[parameter.ELLIPSE_RATES] = (2.4, 0.1, -0.15), (2e-3, -1e-3, 3e-3)
    values[parameter.KEYSTONE], values[parameter.PROFILE] = (0.2, -0.1), (0.25, 2e-3)
    values[parameter.DRIFT] = 0.02, -3e-3
    return BeamSource(
        on_s=0.0,
        at_s=2.0,
        values=values,
        mean=values + 0.05 * BeamSource.STRIDE,
        precision=np.diag((0.1 * BeamSource.STRIDE) ** -2),
        pattern=pattern,
        aim=Aim(state, CENTRE_KM, MOTIONS[motion]),
        name=Name(Satellite(1, "", 0, 2.0, state), 1.0, 0.0, (), 10.0, motion == "moving"),
    )


def make_transmitter():
    values = np.array([-100 * DB, 4.0, -7.0, 2.8])
    precision = np.diag((0.1 * GroundSource.STRIDE) ** -2)
    return GroundSource(
        on_s=1.0, at_s=1.0, values=values, mean=values + 0.1, precision=precision, reference_km=CENTRE_KM
    )


def fit_as_it_stands(readings, sources, calibration):
    """The equations at these values, with no step taken. A fifth of the floors are absolute."""
    stations = readings.level.shape[1]
    tied = (np.arange(stations) % 5 > 0).astype(float)
    prior = np.array([0.1, -0.1, 9.0, 2.0, 5.0])[:, None] + np.outer([0, 1, 0, 0, 0], (1 - tied) * FLOOR)
    calibration = calibration + np.outer([0, 1], (1 - tied) * FLOOR)
    problem = Problem(readings, readings.count / 0.2**2, prior, tied, (FLOOR + 0.1, 0.5), 0.3, 1.0)
    return solve(problem, Estimate(sources, calibration, FLOOR), iterations=0)


def published(source, readings, time_s):
    fit = fit_as_it_stands(readings, (source,), np.zeros((2, readings.level.shape[1])))
    beams, transmitters = claims(fit, fit.sources, time_s, Habits().expectations([]))
    return (*beams, *transmitters)[0]


@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_beams_fitted_power_is_the_maps(pattern, motion):
    readings, beam = make_readings(), make_beam(pattern, motion)
    for time_s, fitted_mw in zip(readings.row_s.tolist(), beam.power(readings), strict=True):
        mapped_mw = beam_power_mw(published(beam, readings, time_s), readings.stations_ecef_m[0])
        assert fitted_mw.max() > 30 * fitted_mw.min()
        np.testing.assert_allclose(mapped_mw, fitted_mw, rtol=0.02, atol=2e-4 * fitted_mw.max())


def test_a_transmitters_fitted_power_is_the_maps():
    readings, transmitter = make_readings(), make_transmitter()
    fitted_mw = transmitter.power(readings)
    mapped_mw = transmitter_power_mw(published(transmitter, readings, 3.5), readings.stations_ecef_m[0])
    np.testing.assert_allclose(mapped_mw, fitted_mw[-1], rtol=0.01)
    assert not fitted_mw[0].any()  # it was not on yet


@pytest.mark.parametrize(
    "source",
    [*(make_beam(pattern, "moving") for pattern in PATTERNS), make_transmitter()],
    ids=[*PATTERNS, "transmitter"],
)
def test_derivatives_are_those_of_finite_differences(source):
    readings, rows = make_readings(), slice(0, 4)
    basis, by_column = source.basis(readings.row_s), source.by_column()
    columns = np.empty((4, by_column.shape[1], 60))
    source.columns(readings, rows, source.envelope(readings, rows))(
        (basis.T * source.values) @ by_column, columns
    )
    for index in source.free():
        nudge = 1e-6 * source.STRIDE * (np.arange(len(source.values)) == index)
        above, below = (replace(source, values=source.values + side * nudge) for side in (1, -1))
        slope = (above.power(readings) - below.power(readings)) / (2 * nudge[index])
        analytic = basis[index, :, None] * columns[:, source.COLUMN[index]]
        tolerance = {"rtol": 1e-3, "atol": 1e-4 * np.abs(slope).max()}
        np.testing.assert_allclose(analytic, slope, **tolerance, err_msg=f"parameter {index}")


def test_eliminating_the_stations_gives_the_dense_solution():
    count, rng = 20, np.random.default_rng(2)
    readings = make_readings(count)
    sources = tuple(
        replace(each, errors=rng.normal(0, 0.1, count)) for each in (make_beam(), make_transmitter())
    )
    readings.level[:] += np.log1p(sum(each.power(readings) for each in sources) / math.exp(FLOOR))
    readings.count[1, 3] = 0
    fit = fit_as_it_stands(readings, sources, rng.normal(0, 0.1, (2, count)))
    problem, equations, free = fit.problem, fit.equations, [fit.free[k][0] for k in range(2)]
    shared = len(fit.step)

    def predicted(shift):
        """`shift` moves each source's parameters, the common floor, and then the stations' four unknowns."""
        own = shift[shared:].reshape(4, count)
        gain, floor = fit.calibration + own[:2]
        total_mw = np.exp(floor + problem.tied * (FLOOR + shift[shared - 1]))
        for (k, (chosen, start)), errors in zip(fit.free.items(), own[2:], strict=True):
            values = sources[k].values.copy()
            values[chosen] += shift[start : start + len(chosen)]
            total_mw = total_mw + replace(sources[k], values=values).power(readings) * np.exp(errors)
        return (gain + np.log(total_mw)).ravel()

    nudges = 1e-7 * np.eye(shared + 4 * count)
    jacobian = np.array([predicted(nudge) - predicted(-nudge) for nudge in nudges]).T / 2e-7
    residual, weight = readings.level.ravel() - predicted(0 * nudges[0]), problem.weight.ravel()
    weight = weight * (TUNING.tail_dof + 1) / (TUNING.tail_dof + residual**2 * weight)
    precision = block_diag(
        *(each.precision[np.ix_(chosen, chosen)] for each, chosen in zip(sources, free, strict=True)),
        problem.floor_prior[1] ** -2,
        np.kron(problem.station_prior[[[2, 3], [3, 4]], 0], np.eye(count)),
        *(np.eye(count) / problem.spread(each) ** 2 for each in sources),
    )
    from_mean = np.concatenate(
        [
            *((each.values - each.mean)[chosen] for each, chosen in zip(sources, free, strict=True)),
            [FLOOR - problem.floor_prior[0]],
            (fit.calibration - problem.station_prior[:2]).ravel(),
            *(each.errors for each in sources),
        ]
    )
    occam = np.append(equations.occam, equations.own_occam)
    covariance = np.linalg.inv(jacobian.T * weight @ jacobian + precision)
    step = covariance @ (jacobian.T @ (weight * residual) - precision @ from_mean - occam)

    spread = np.sqrt(covariance.diagonal())
    scales = np.outer(spread[:shared], spread[:shared])
    np.testing.assert_allclose(fit.covariance / scales, covariance[:shared, :shared] / scales, atol=1e-3)
    own = np.empty((4, count))
    station_steps(equations.blocks, fit.step, 1e9, own, np.empty(count))
    eliminated = np.append(fit.step, own)
    np.testing.assert_allclose(eliminated / spread, step / spread, atol=1e-3)


def test_stations_taken_in_blocks_give_the_sum_of_the_parts():
    count, sources = 2 * BLOCK + 30, (make_beam(), make_transmitter())
    readings = make_readings(count)

    def equations(part):
        arrays = (each[:, part].copy() for each in (readings.time_s, readings.level, readings.count))
        some = Readings(readings.edges_s, readings.row_s, *arrays, readings.stations_ecef_m[:, part])
        return fit_as_it_stands(some, sources, np.zeros((2, len(some.level[0])))).equations

    whole, parts = equations(slice(None)), [equations(slice(m, m + 300)) for m in range(0, count, 300)]
    scales = np.sqrt(np.outer(whole.diagonal, whole.diagonal))
    np.testing.assert_allclose(whole.matrix / scales, sum(each.matrix for each in parts) / scales, atol=1e-9)
    np.testing.assert_allclose(whole.loss, np.concatenate([each.loss for each in parts]))


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["airy", "array"])
def test_an_exact_footprint_puts_its_own_satellite_first(pattern):
    scene = make_scene(duration_s=1, beams__most=0, region__side_km=50)
    sky = view(scene, next(iter(scene)).window)
    states = states_at(in_view(sky, np.arange(len(sky.names))), sky.time_ns / 1e9)
    assert len(states) > 10
    readings, count = make_readings(rows=10), len(states)
    spreads = np.zeros((count, origins.UNKNOWNS))
    spreads[:, origins.SCALE] = 1.0
    information = np.diag(np.repeat([1e4, 1e6, 1e2], [6, 3, 2]))
    values = np.zeros(len(BeamSource.COLUMN))
    values[parameter.SCALE] = 2.4
    for true in range(count):
        # Round and held from its own satellite, but described from another.
        own, other = (Aim(tuple(states[row].tolist()), CENTRE_KM) for row in (true, true - 1))
        beam = replace(make_beam(pattern), at_s=5.0, values=values, aim=own).recast(readings, other, pattern)
        after_s = beam.instants_s(readings) - beam.at_s
        path_km = other.path_km(after_s)
        present, pull = (
            other.outlooks(beam.layout, after_s, path_km),
            information @ beam.values[parameter.FORM],
        )
        footprint = origins.Footprint(
            int(beam.layout), after_s, path_km, present, np.zeros(2), 2.0, information, pull
        )
        verdicts = origins.weigh_origins(
            footprint,
            coast(states, after_s.mean()),
            np.full(count, origins.HELD),
            spreads,
            np.zeros(count),
            np.array([10.0, 2.0, 20.0]),
        )
        assert verdicts.cost.argmin() == true
        assert verdicts.unknowns[true, origins.SCALE] == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("used", [0, 5, 12])
def test_kriging_is_a_dense_solve_over_the_neighbours(used):
    rng, range_km, variance = np.random.default_rng(3), 60.0, 2.5
    stations_km, targets_km = rng.uniform(0, 150, (30, 3)), rng.uniform(0, 150, (7, 3))
    values, noise = rng.normal(size=30), rng.uniform(0.1, 1, 30)
    neighbours = cdist(targets_km, stations_km).argsort(axis=1)[:, :12].copy()
    neighbours[:, used:] = -1

    def matern(first_km, second_km):
        x = math.sqrt(5) * cdist(first_km, second_km) / range_km
        return variance * (1 + x + x**2 / 3) * np.exp(-x)

    found = krige(
        correlations(targets_km, neighbours, stations_km, range_km), neighbours, values, noise, variance
    )
    for target_km, rows, (mean, left) in zip(targets_km, neighbours[:, :used], found.T, strict=True):
        across = matern(target_km[None], stations_km[rows])[0]
        weights = np.linalg.solve(matern(stations_km[rows], stations_km[rows]) + np.diag(noise[rows]), across)
        assert (mean, left) == pytest.approx((weights @ values[rows], variance - weights @ across))


_SIGNATURES = """
import importlib, pkgutil
from numba.core.dispatcher import Dispatcher
from streamrm.estimation import kernels
from streamrm.estimation.tracker.warmup import load_kernels
from tests.support.first_state import carried_on, load_sample
from tests.support.scenes import make_scene
from tests.support.tracking import run

def signatures():
    modules = pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}.")
    return {
        f"{name}{signature}"
        for module in modules
        for name, each in vars(importlib.import_module(module.name)).items()
        if isinstance(each, Dispatcher)
        for signature in each.signatures
    }

load_kernels()
for_power = signatures()
run(make_scene("ground", duration_s=3, seed=47, transmitters__gap_s=[1, 1]))
assert signatures() == for_power
load_kernels(frequency=True)
loaded = signatures()
assert loaded > for_power
for stored in (False, True):
    run(make_scene("doppler", duration_s=4, seed=48, transmitters__gap_s=[1, 1]), stored=stored)
    run(make_scene("sweep", duration_s=3, seed=49, beams__most=1, beams__pattern="sinc2"), stored=stored)
run(make_scene("cells", duration_s=2, seed=50))
run(make_scene("quiet", duration_s=3, seed=51, stations__count=8))
carried_on(load_sample())
print(*sorted(signatures() - loaded), sep="\\n", end="")
"""


@pytest.mark.slow
def test_no_window_waits_for_a_kernel_to_compile():
    """In a process of its own, where no other test has called them."""
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", _SIGNATURES], cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
