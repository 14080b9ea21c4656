"""The parts that weigh frequency, each against plain sums or known truth."""

import dataclasses

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.constants import speed_of_light

from streamrm.estimation.kernels import lines, orbit_fits
from streamrm.estimation.model import beam as parameter
from streamrm.estimation.model.hearings import FLOOR, Hearings, Trace
from streamrm.estimation.model.objective import Estimate
from streamrm.estimation.model.solver import solve
from streamrm.estimation.tracker.lines.regrouping import regrouped
from streamrm.sky.geometry import to_ecef_m
from tests.estimation.test_kernels import fit_as_it_stands, make_beam, make_readings
from tests.support.scenes import make_scene


def test_lines_that_follow_on_are_one_run_across_a_spurious_value_and_a_gap():
    times_s = np.arange(10.0)
    values = 5 - 0.3 * times_s
    values[4], values[7] = 20.0, np.nan
    filters, owners, limits = np.zeros((10, 8)), np.zeros(10, np.int64), np.array([0.1, 0.2, 0.006, 4, 0.7])
    runs, _ = lines.link(filters, owners, 0, np.zeros(10, np.int64), times_s, values, limits)
    assert runs.tolist() == [0, 0, 0, 0, 1, 0, 0, lines.NO_LINE, 0, 0]
    assert filters[0, lines.SLOPE] == pytest.approx(-0.3, abs=0.01)


def test_regrouping_joins_the_halves_of_a_trace_and_returns_a_strayed_run():
    rng, true = np.random.default_rng(2), np.arange(60) % 2
    where = np.c_[rng.uniform(-0.4, 0.4, (60, 2)), np.zeros((60, 2)), np.full(60, 0.04)]
    seen = np.c_[np.where(true, 15 * where[:, 0], 4 - 12 * where[:, 1]), np.where(true, -0.6, -0.3)]
    seen += rng.normal(0, 0.05, seen.shape)
    greedy = np.where((true == 0) & (where[:, 0] > 0), 2, true)
    greedy[1] = 0
    found, _ = regrouped(where, seen, np.full((60, 2), 0.05**2), np.full(60, -3.0), greedy, 2)
    assert len(set(zip(true, found, strict=True))) == len(set(found)) == 2


def test_an_exact_curve_gives_its_own_satellite_with_its_carrier_and_its_shift():
    scene, lead_s, carrier_ppm = make_scene(), 0.4, 3.0
    times_s, places_km = np.arange(-20.0, 21, 5), to_ecef_m([48.0, 49.5, 48.2], [6.0, 7.0, 9.0]) / 1e3

    def sky(after_s):
        return scene.catalogue.view(scene.start_ns + round(after_s * 1e9), scene.feed.config.bbox, 25.0)

    now = sky(0)
    own = int(np.linalg.norm(now.position_ecef_m / 1e3 - places_km[0], axis=1).argmin())
    shifts_ppm = []
    for each in map(sky, times_s + lead_s):
        row = each.norad_ids.tolist().index(now.norad_ids[own])
        rays_km = each.position_ecef_m[row] / 1e3 - places_km
        rates_m_s = rays_km @ each.velocity_ecef_m_s[row] / np.linalg.norm(rays_km, axis=1)
        shifts_ppm.append(-1e6 * rates_m_s / speed_of_light)
    values, count = carrier_ppm + np.transpose(shifts_ppm).ravel(), len(now.norad_ids)
    points = orbit_fits.TracePoints(
        np.arange(4) * len(times_s),
        np.tile(times_s, 3),
        places_km.repeat(len(times_s), axis=0).T.copy(),
        values,
        np.full(len(values), 0.01**-2),
        np.zeros((3, 2, 2)),
        8.0,
    )
    states = np.c_[now.position_ecef_m / 1e3, now.velocity_ecef_m_s / 1e3, np.zeros(count)]
    spreads = np.tile([30.0, 5e-4, 1.0, 0, 0, 0], (count, 1))
    fits = orbit_fits.fit_orbits(points, np.full(count, orbit_fits.LISTED), states, spreads, 14, 1.2)
    assert fits.cost.argmin() == own and fits.misfit[own] < 0.1
    assert (fits.unknowns * spreads)[own, [0, 2]] == pytest.approx([carrier_ppm, lead_s], abs=0.02)


@pytest.mark.parametrize("index", [parameter.PEAK, parameter.CENTRE.start, parameter.SCALE])
def test_the_pull_of_the_hearings_is_the_slope_of_their_misfit(index):
    readings, beam = make_readings(), make_beam()
    plain = fit_as_it_stands(readings, (beam,), np.zeros((2, 60)))
    heard = beam.power(readings).ravel() > 2 * np.exp(plain.floor)
    cells, label = np.indices(readings.level.shape).reshape(2, -1), np.where(heard, 0, FLOOR)
    problem = dataclasses.replace(plain.problem, hearings=Hearings((Trace(0),), cells, label, np.ones(240)))

    def added(nudge):
        values = beam.values + nudge * (np.arange(len(beam.values)) == index)
        start = Estimate((replace(beam, values=values),), plain.calibration, plain.floor)
        both, power = (solve(each, start, iterations=0).equations for each in (problem, plain.problem))
        return (both.loss - power.loss).sum(), (both.matrix - power.matrix)[-1, index]

    nudge = 1e-5 * beam.STRIDE[index]
    assert added(0)[1] == pytest.approx((added(-nudge)[0] - added(nudge)[0]) / (2 * nudge), rel=0.03)
