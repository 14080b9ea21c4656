"""How well each satellite would serve one beam, while the other beams give way."""

import math

from streamrm.arrays import Floats, Ints
from streamrm.estimation.exchange import tuning
from streamrm.estimation.exchange.beam_power import ground_km, jacobian, power_of
from streamrm.estimation.exchange.problem import (
    EAST,
    NO_SATELLITE,
    NORTH,
    PEAK,
    WIDTH,
    Beams,
    BeamSet,
    PackedProblem,
    floor_of,
)
from streamrm.estimation.exchange.solver import Others, solve
from streamrm.estimation.kernels.jit import kernel, leaf
from streamrm.estimation.kernels.scalars import Vector, dot, plus, vector


@kernel
def _orthogonalise(rows: Floats) -> None:
    """Gram-Schmidt in place, with a ridge: a long step is not a linear one."""
    for i in range(len(rows)):
        row, squares = rows[i], 1 / tuning.LINEAR_REACH[i % 4] ** 2
        for j in range(i):
            earlier, overlap = rows[j], 0.0
            for m in range(len(row)):
                overlap += row[m] * earlier[m]
            for m in range(len(row)):
                row[m] -= overlap * earlier[m]
        for m in range(len(row)):
            squares += row[m] ** 2
        for m in range(len(row)):
            row[m] /= math.sqrt(squares)


def yielding(problem: PackedProblem, fit: BeamSet, beams: Beams) -> Others:
    """Some of the fit's beams, linearised so that a trial can adjust them to first order.

    They have adapted to the present fit, so held still they would favour whatever is most like it.
    """
    give = jacobian(problem, beams)
    power = give[:, PEAK].sum(axis=0)
    if problem.in_db:
        give /= power_of(problem, fit.beams) + floor_of(problem, fit)
    give *= 1 / problem.noise
    _orthogonalise(give.reshape(-1, len(power)))
    return Others(power, give)


@leaf
def _outlook(satellite_km: Floats, centre_km: Vector) -> tuple[float, float]:
    """The satellite's elevation in degrees, and the log of its footprint's radius for unit width."""
    upwards = plus(vector(satellite_km), -1.0, centre_km)
    range_km = math.sqrt(dot(upwards, upwards))
    sine = min(dot(upwards, centre_km) / range_km / math.sqrt(dot(centre_km, centre_km)), 1.0)
    radius_km = range_km / math.sqrt(max(sine, tuning.LEAST_ELEVATION_SINE))
    return math.degrees(math.asin(sine)), math.log(radius_km)


@leaf
def _surcharge_outside(problem: PackedProblem, values: Floats) -> float:
    centre, stations = ground_km(problem.plane_km, values[EAST], values[NORTH])[0], problem.stations_km
    nearest_km2 = math.inf
    for m in range(stations.shape[1]):
        gap = plus((stations[0, m], stations[1, m], stations[2, m]), -1.0, centre)
        nearest_km2 = min(nearest_km2, dot(gap, gap))
    outside_km = max(math.sqrt(nearest_km2) - tuning.AMONG_STATIONS_KM, 0.0)
    return min(tuning.NATS_PER_KM_OUTSIDE * outside_km, tuning.MOST_NATS_OUTSIDE)


@kernel
def try_satellites(
    problem: PackedProblem,
    start: BeamSet,
    others: Others,
    satellites: Ints,
    limits: tuning.SolverLimits,
    expected_cost: float,
    options: Beams,
    costs: Floats,
) -> None:
    """Fits the one beam of `start` as each satellite's, into that satellite's option and cost if it is
    better. A fit that cannot come near the cost of `start`, or of an earlier one, is cut short.

    Call `solve` before this, as every search does. A call to it goes to whichever copy was loaded first, and
    each copy may round in its own way."""
    owner, values, bounds = start.beams[0]["satellite"], start.beams[0]["values"], problem.bounds
    centre_km, least = ground_km(problem.plane_km, values[EAST], values[NORTH])[0], start.cost
    for satellite in satellites:
        elevation_deg, log_radius = _outlook(problem.satellites_km[satellite], centre_km)
        if elevation_deg < -tuning.MOST_BELOW_HORIZON_DEG:
            continue
        alone = BeamSet(start.beams.copy(), start.floor_shift, math.inf)
        alone.beams[0]["satellite"] = satellite
        if owner != NO_SATELLITE:  # keep the footprint's area
            width = values[WIDTH] + _outlook(problem.satellites_km[owner], centre_km)[1] - log_radius
            alone.beams[0]["values"][WIDTH] = min(max(width, bounds[0, WIDTH]), bounds[1, WIDTH])
        found, fall = solve(problem, alone, others, limits, least * tuning.STILL_IN_THE_RUNNING)
        option = found.beams[0]
        option["surcharge"] = tuning.NATS_PER_DEG_BELOW_HORIZON * max(-elevation_deg, 0.0)
        option["surcharge"] += _surcharge_outside(problem, option["values"])
        cost_per_nat = max(found.cost, expected_cost) * 2 / len(problem.reading)
        cost = found.cost - tuning.TRUST_IN_FALL * fall + option["surcharge"] * cost_per_nat
        if cost < costs[satellite]:
            options[satellite], costs[satellite] = option, cost
        least = min(least, found.cost)
