"""What could make a trace: a listed satellite, an unlisted one, or something that stands still."""

import math
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.kernels import orbit_fits as kernel
from streamrm.estimation.kernels.lines import LINES, MISSES
from streamrm.estimation.model.beam import Satellite
from streamrm.estimation.model.hearings import Orbits, Trace
from streamrm.estimation.model.source import ground_axes_km
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.lines import oscillators
from streamrm.estimation.tracker.origins import lattice, states_at, typical_height_km
from streamrm.estimation.tracker.state import Lines
from streamrm.times import NS_PER_S

_LINES = TUNING.lines
_DAY_S = 86_400
_STEADY, _STEERED, _ORBITS = 0, 1, 2  # rows of the candidates: the listed orbits come first
_RIDGE = 1e-6  # one point tells no drift


class _Sample(NamedTuple):
    points: kernel.TracePoints
    stations: Ints
    expected: Floats  # (S, 2): of each one's oscillator
    information: Floats  # (S, 2, 2): that its points would give of that


def _sample(
    lines: Lines, rows: Ints, belief: Floats, places_km: Floats, middle_s: float, level: float
) -> _Sample:
    """Those of the points, which are in the order of their stations. `belief` is of the middle."""
    points = lines.points
    station, time_s = points.station[rows], points.time_s[rows] - middle_s
    stations, starts, own = np.unique(station, return_index=True, return_inverse=True)
    weight, basis = points.count[rows] / lines.noise_ppm**2, np.c_[np.ones(len(rows)), time_s]
    information = np.add.reduceat(weight[:, None, None] * basis[:, None] * basis[..., None], starts)
    expected = oscillators.moments(belief[stations])[0]
    value = points.value[rows] - level - (expected[own] * basis).sum(axis=1)
    doubt = np.asarray(np.linalg.inv(belief[stations, :, :2] + information), np.float64)
    place_km, starts = places_km[station].T.copy(), np.append(starts, len(rows))
    return _Sample(
        kernel.TracePoints(starts, time_s, place_km, value, weight, doubt, _LINES.tail_dof),
        stations,
        expected,
        information,
    )


def _candidates(
    satellites: list[Satellite], centre_km: Floats, middle_s: float, mask_deg: float
) -> tuple[Ints, Floats, Floats]:
    """Each one's kind, state and spreads."""
    axes_km, carrier = ground_axes_km(centre_km), (_LINES.carrier_ppm, _LINES.carrier_drift_ppm_s)
    gradient, bend = _LINES.steered_ppm_km, _LINES.steered_ppm_km / _LINES.range_s
    kinds, states = [kernel.PLANE] * 2, [(*axes_km[0], 0, 0, 0, 0)] * 2
    unsteady = _LINES.carrier_ppm, _LINES.ground_drift_ppm_s
    spreads: list[tuple[float, ...]] = [(*unsteady, 0, 0, 0, 0), (*unsteady, gradient, gradient, bend, bend)]
    for each in satellites:
        new_s, daily_s = _LINES.shift_s
        shift_s = math.hypot(new_s, daily_s * (middle_s - each.epoch_ns / NS_PER_S) / _DAY_S)
        kinds.append(kernel.LISTED)
        states.append((*each.state, each.at_s - middle_s))
        spreads.append((*carrier, shift_s, 0, 0, 0))
    if satellites:
        free, spread = lattice(axes_km, typical_height_km(states_at(satellites, middle_s)), mask_deg)
        kinds += [kernel.FREE] * len(free)
        states += [(*each, 0) for each in free.tolist()]
        spreads += [(*carrier, *spread)] * len(free)
    return np.array(kinds), np.array(states, np.float64), np.array(spreads, np.float64)


def _told(sample: _Sample, kind: int, state: Floats, spread: Floats, unknowns: Floats) -> Floats:
    """What the trace says of each station's oscillator, by this candidate's fit to the other stations."""
    lower, sums = kernel.station_blocks(sample.points, kind, state, spread, unknowns)
    blocks, count = lower + np.tril(lower, -1).swapaxes(1, 2), np.diff(sample.points.starts)
    trust = np.minimum((_LINES.tail_dof + count) / (_LINES.tail_dof + np.abs(blocks[:, -1, -1])), 1)[
        :, None, None
    ]
    others = (trust * blocks).sum(axis=0) - trust * blocks
    covariance = np.linalg.inv(others[:, :-1, :-1] + np.eye(len(unknowns)))
    step, slopes = covariance @ (others[:, :-1, -1:] - unknowns[:, None]), sums[..., :-1]
    own = sample.information
    left = sums[..., -1:] - slopes @ step + own @ sample.expected[..., None]
    widened = own + slopes @ covariance @ slopes.swapaxes(1, 2) + _RIDGE * own[:, :1, :1] * np.eye(2)
    return np.asarray(trust * own @ np.linalg.solve(widened, np.concatenate([own, left], axis=2)))


def _orbits(
    fits: kernel.OrbitFits, cost: Floats, spreads: Floats, satellites: list[Satellite], at_s: float
) -> Orbits:
    first = _ORBITS + len(satellites)
    listed = {each.norad_id: own for each, own in zip(satellites, cost[_ORBITS:first].tolist(), strict=True)}
    rows = first + np.flatnonzero(cost[first:] <= cost[first:].min() + _LINES.origin_lag / 2)
    deviations = np.linalg.norm(np.linalg.inv(fits.root[rows]), axis=1) * spreads[rows]
    return Orbits(listed, at_s, fits.state[rows], deviations[:, 2:], cost[rows] + math.log(len(cost) - first))


def weighed(
    lines: Lines, members: Bools, places_km: Floats, satellites: list[Satellite], mask_deg: float
) -> tuple[Trace, Ints, Floats]:
    """The trace of these runs; those of them that have news of their stations' oscillators; and that news."""
    points, runs = lines.points, lines.runs
    rows = np.flatnonzero(np.append(members, False)[points.run])
    middle_s, level = float(points.time_s[rows].mean()), float(points.value[rows].mean())
    belief = lines.retired + oscillators.by_station(runs, ~members, len(places_km))
    belief = oscillators.later(oscillators.with_prior(belief, lines.offset_ppm), middle_s - lines.at_s)
    whole = part = _sample(lines, rows, belief, places_km, middle_s, level)
    if len(whole.stations) > _LINES.fitted_stations:
        chosen = whole.stations[np.linspace(0, len(whole.stations) - 1, _LINES.fitted_stations).astype(int)]
        part = _sample(lines, rows[np.isin(points.station[rows], chosen)], belief, places_km, middle_s, level)
    kinds, states, spreads = _candidates(satellites, whole.points.place_km.mean(axis=1), middle_s, mask_deg)
    fits = kernel.fit_orbits(part.points, kinds, states, spreads, _LINES.orbit_steps, TUNING.origin_stride)

    cost = np.nan_to_num(fits.cost, nan=np.inf)
    shares = np.where(kinds == kernel.FREE, _LINES.unlisted_share, 1 - _LINES.unlisted_share)
    prices = np.log(np.bincount(kinds)[kinds] / shares)
    prices[[_STEADY, _STEERED]] = 0.0, _LINES.steered_price
    best, key = int((cost + prices).argmin()), int(runs.key[members].min())
    if not fits.misfit[best] < _LINES.worst_misfit:
        return Trace(key), np.flatnonzero(members), np.zeros((members.sum(), 2, 3))
    cost = (cost - cost[best]) / (_LINES.temperature * max(fits.misfit[best], 1.0))
    ground, beam = cost[_STEADY], -np.logaddexp.reduce(-(cost + prices)[_STEERED:])
    beam_price, ground_price = np.minimum(
        np.array([beam, ground]) - min(beam, ground), _LINES.most_kind_price
    )
    flying = satellites and cost[_STEERED] + prices[_STEERED] > beam + math.log(2)
    orbits = _orbits(fits, cost, spreads, satellites, middle_s) if flying else None

    # A station's longest run carries its news. Once that has ended, the news stands while the points leave.
    own = np.flatnonzero(members)
    own = own[np.lexsort((-runs.filters[own, LINES], runs.station[own]))]
    longest = np.append(True, np.diff(runs.station[own]) > 0)
    news = np.zeros((len(own), 2, 3))
    told = _told(whole, int(kinds[best]), states[best], spreads[best], fits.unknowns[best])
    news[longest] = oscillators.later(oscillators.credible(told, lines.offset_ppm), lines.at_s - middle_s)
    fresh = runs.filters[own, MISSES] < _LINES.settling_reports
    return Trace(key, float(beam_price), float(ground_price), orbits), own[fresh], news[fresh]
