"""How well each satellite would serve a beam."""

import math
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.compiled.beam_power import ground_km, jacobian
from streamrm.estimation.compiled.records import (
    BEAM,
    EAST,
    FLOOR,
    NORTH,
    PEAK,
    WIDTH,
    Beams,
    Effort,
    Fit,
    Others,
    Problem,
)
from streamrm.estimation.compiled.solver import solve
from streamrm.estimation.kernels.jit import inner, kernel, leaf
from streamrm.estimation.kernels.scalars import dot, plus, vector

_PRICE_PER_DEG_BELOW_MASK = 0.7
_MOST_BELOW_MASK_DEG = 8.0  # the mask holds somewhere in the footprint, not always at its centre
# The side lobes of a beam outside the network can patch almost anything, so it needs more evidence.
_AMONG_STATIONS_KM, _PRICE_PER_KM_OUTSIDE, _MOST_PRICE_OUTSIDE = 35.0, 0.15, 12.0
_TRUST_IN_FALL = 0.7  # the share of an unfinished fit's predicted fall that it is credited with
_STILL_IN_THE_RUNNING = 1.08  # times the least cost so far
_LINEAR_REACH = (15.0, 15.0, 0.2, 0.4)  # of each of a beam's values
NO_SATELLITE = -1


class Rules(NamedTuple):
    neighbours: Ints  # (M, n): each station's nearest others, nearest first
    blurred_table: Floats  # the profile with its nulls filled, in which a far start is not trapped
    reports: float  # how many the problem has
    expected_cost: float  # of a right model
    beam_price: float
    min_elevation_deg: float
    max_beams: int
    seeds: int  # places tried for a new beam
    finalists: int  # options judged with all beams refitted
    regrowths: int  # the most clusters to remove and regrow, each around a beam without a prior
    slack: float = 15.0  # nats by which an option may seem too poor, and still be refitted
    turn: int = 0  # which cluster to regrow first


@inner
def with_beam(beams: Beams, beam: np.void) -> Beams:
    more = np.empty(len(beams) + 1, BEAM)
    for k in range(len(beams)):
        more[k] = beams[k]
    more[len(beams)] = beam
    return more


@inner
def without(beams: Beams, members: int) -> Beams:
    """The beams whose bits are not set in `members`."""
    kept, count = np.empty(len(beams), BEAM), 0
    for k in range(len(beams)):
        if not members >> k & 1:
            kept[count] = beams[k]
            count += 1
    return kept[:count]


@kernel
def power_of(problem: Problem, beams: Beams) -> Floats:
    """(T, M): the beams' summed power."""
    frames, stations = problem.reading.shape
    total = np.zeros((frames, stations))
    for k in range(len(beams)):
        own = jacobian(problem, beams[k : k + 1])[0]
        for frame in range(frames):
            for m in range(stations):
                total[frame, m] += own[frame, PEAK, m]
    return total


@leaf
def _outlook(problem: Problem, satellite: int, values: Floats) -> tuple[float, float]:
    """The satellite's elevation at a beam's centre, and the log of its footprint's radius for unit width."""
    centre = ground_km(problem.plane_km, values[EAST], values[NORTH])[0]
    upwards = plus(vector(problem.satellites_km[satellite, -1]), -1.0, centre)
    range_km = math.sqrt(dot(upwards, upwards))
    sine = min(dot(upwards, centre) / range_km / math.sqrt(dot(centre, centre)), 1.0)
    return math.degrees(math.asin(sine)), math.log(range_km / math.sqrt(max(sine, 0.05)))


@leaf
def _nearest_station_km(problem: Problem, values: Floats) -> float:
    centre, stations = ground_km(problem.plane_km, values[EAST], values[NORTH])[0], problem.stations_km[-1]
    least = 1e12
    for m in range(stations.shape[1]):
        gap = plus((stations[0, m], stations[1, m], stations[2, m]), -1.0, centre)
        least = min(least, dot(gap, gap))
    return math.sqrt(least)


@kernel
def try_satellites(
    problem: Problem,
    rules: Rules,
    fit: Fit,
    others: Others,
    beam: np.void,
    satellites: Ints,
    effort: Effort,
    options: Beams,
    costs: Floats,
) -> None:
    """Fits `beam` as each satellite's, into that satellite's option and cost if it is better."""
    least = effort.to_beat * _STILL_IN_THE_RUNNING
    for satellite in satellites:
        elevation_deg, log_radius = _outlook(problem, satellite, beam["values"])
        below_deg = max(rules.min_elevation_deg - elevation_deg, 0.0)
        if below_deg > _MOST_BELOW_MASK_DEG:
            continue
        alone = np.empty(1, BEAM)
        alone[0] = beam
        option = alone[0]
        if beam["satellite"] != NO_SATELLITE:  # keep the footprint's area
            width = (
                beam["values"][WIDTH] + _outlook(problem, beam["satellite"], beam["values"])[1] - log_radius
            )
            option["values"][WIDTH] = min(max(width, problem.bounds[0, WIDTH]), problem.bounds[1, WIDTH])
        option["track"], option["satellite"] = 0, satellite
        option["price"] = rules.beam_price + _PRICE_PER_DEG_BELOW_MASK * below_deg
        for i in range(4):
            option["prior_precision"][i] = 0.0
        start = Fit(0.0, alone, fit.floor_shift, fit.calibration)
        found, _, fall = solve(
            problem, start, others, Effort(effort.iterations, least, effort.hope, effort.calibrate)
        )
        option = found.beams[0]
        outside_km = max(_nearest_station_km(problem, option["values"]) - _AMONG_STATIONS_KM, 0.0)
        option["price"] += min(_PRICE_PER_KM_OUTSIDE * outside_km, _MOST_PRICE_OUTSIDE)
        cost_per_nat = max(found.cost, rules.expected_cost) * 2 / rules.reports
        cost = found.cost - _TRUST_IN_FALL * fall + (option["price"] - rules.beam_price) * cost_per_nat
        if cost < costs[satellite]:
            options[satellite], costs[satellite] = option, cost
        least = min(least, found.cost * _STILL_IN_THE_RUNNING)


@kernel
def held_still(problem: Problem, beams: Beams) -> Others:
    return Others(power_of(problem, beams), np.empty((0, 4, problem.reading.shape[1])))


@kernel
def yielding(problem: Problem, fit: Fit, members: int) -> Others:
    """The beams of a single-frame fit whose bits are not set in `members`, free to give way. Neighbours
    have adapted to the beam that is there, so held still they would favour whatever is most like it."""
    beams, stations = without(fit.beams, members), problem.reading.shape[1]
    give = jacobian(problem, beams).reshape(len(beams), 4, stations)
    total, factor = power_of(problem, fit.beams)[0], np.empty(stations)
    for m in range(stations):
        level = (
            total[m] + fit.calibration[FLOOR, m] * math.exp(fit.floor_shift) if problem.logarithmic else 1.0
        )
        factor[m] = math.sqrt(problem.weight[0, m]) / level
    rows = give.reshape(4 * len(beams), stations)
    for i in range(len(rows)):  # Gram-Schmidt, with a ridge: a long step is not a linear one
        row, squares = rows[i], max(beams[i // 4]["prior_precision"][i % 4], _LINEAR_REACH[i % 4] ** -2)
        for m in range(stations):
            row[m] *= factor[m]
        for earlier in rows[:i]:
            overlap = 0.0
            for m in range(stations):
                overlap += row[m] * earlier[m]
            for m in range(stations):
                row[m] -= overlap * earlier[m]
        for m in range(stations):
            squares += row[m] ** 2
        for m in range(stations):
            row[m] /= math.sqrt(squares)
    return Others(power_of(problem, beams), give)
