"""The exchange search over one frame: grow, swap satellites, drop, and regrow neighbours."""

import math
from typing import cast

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.compiled.candidates import (
    Rules,
    held_still,
    try_satellites,
    with_beam,
    without,
    yielding,
)
from streamrm.estimation.compiled.records import EAST, NORTH, Beams, Effort, Fit, Problem
from streamrm.estimation.compiled.seeds import excess, seed_beams
from streamrm.estimation.compiled.solver import solve
from streamrm.estimation.kernels.jit import inner, kernel, leaf, spliced

_PROBES = 12  # satellites that try each seed
_LEAST_GAIN = 0.3
# Typed, because Numba would compile a function again for each literal passed to it.
_NOBODY, _ZERO, _SWAPPED_NEIGHBOURS = (cast(int, np.int64(n)) for n in (-1, 0, 3))
_PROBING, _SWAPPING, _REFITTING = Effort(7, hope=5.0), Effort(6, hope=3.0), Effort(25, hope=8.0)
_NORMAL_MEDIAN_SQUARE = 0.455


@leaf
def _price(beams: Beams) -> float:
    total = 0.0
    for k in range(len(beams)):
        total += beams[k]["price"]
    return total


@kernel
def score(rules: Rules, fit: Fit) -> float:
    """The cost, with the noise level profiled out where it exceeds the expected one, plus the prices."""
    ratio = fit.cost / rules.expected_cost
    return rules.reports / 2 * (ratio if ratio < 1 else 1 + math.log(ratio)) + _price(fit.beams)


@leaf
def _cost_for(rules: Rules, target: float, price: float) -> float:
    """The cost at which beams of this price would have the `target` score."""
    level = (target - price) * 2 / rules.reports
    return rules.expected_cost * (level if level < 1 else math.exp(min(level - 1, 600.0)))


@leaf
def _beating(effort: Effort, cost: float) -> Effort:
    return Effort(effort.iterations, cost, effort.hope, effort.calibrate)


@spliced
def _refit(problem: Problem, fit: Fit, beams: Beams, to_beat: float) -> Fit:
    start = Fit(0.0, beams, fit.floor_shift, fit.calibration)
    return solve(problem, start, held_still(problem, beams[:0]), _beating(_REFITTING, to_beat))[0]


@inner
def _new_options(problem: Problem, rules: Rules, fit: Fit, barred: int) -> tuple[Beams, Floats]:
    """One more beam, as each satellite's. A few satellites probe each seed, and all try the best probe."""
    count, seeds, others = (
        len(problem.satellites_km),
        seed_beams(problem, rules, fit),
        yielding(problem, fit, _ZERO),
    )
    options, costs = np.zeros(count, seeds.dtype), np.full(count, math.inf)
    probing = Problem(rules.blurred_table if count > _PROBES else problem.table, *problem[1:])
    stride = (count + _PROBES - 1) // _PROBES
    worthwhile = _cost_for(rules, score(rules, fit), _price(fit.beams) + rules.beam_price - rules.slack)
    for i in range(len(seeds) + (stride > 1)):
        if i < len(seeds):
            start, satellites, effort = seeds[i : i + 1], np.arange(i % stride, count, stride), _PROBING
        elif costs.min() < worthwhile:
            best = costs.argmin()
            start, satellites = options[best : best + 1].copy(), np.arange(count)
            effort, probing = _SWAPPING, problem
            costs.fill(math.inf)
        else:
            costs.fill(math.inf)
            break
        try_satellites(probing, rules, fit, others, start[0], satellites, effort, options, costs)
        if barred != _NOBODY:
            costs[barred] = math.inf
    return options, costs


@spliced
def _other_options(problem: Problem, rules: Rules, fit: Fit, k: int) -> tuple[Beams, Floats]:
    """Beam k as each satellite's. Its own is an option only if that frees it from a prior."""
    count, beam = len(problem.satellites_km), fit.beams[k]
    options, costs = np.zeros(count, fit.beams.dtype), np.full(count, math.inf)
    others, effort = yielding(problem, fit, 1 << k), _beating(_SWAPPING, fit.cost)
    try_satellites(problem, rules, fit, others, beam, np.arange(count), effort, options, costs)
    if not beam["prior_precision"][EAST]:
        costs[beam["satellite"]] = math.inf
    return options, costs


@spliced
def _exchanged(problem: Problem, rules: Rules, fit: Fit, k: int, barred: int) -> Fit:
    """The fit with the best option in place of beam k, or added if k is nobody, where that is better. The
    cheapest few options are judged with all beams refitted."""
    if k == _NOBODY:
        rest = fit.beams
        options, costs = _new_options(problem, rules, fit, barred)
    else:
        rest = without(fit.beams, 1 << k)
        options, costs = _other_options(problem, rules, fit, k)
    best, target = fit, score(rules, fit) - _LEAST_GAIN
    for _ in range(rules.finalists):
        pick = costs.argmin()
        if not costs[pick] < _cost_for(rules, target + rules.slack, _price(rest) + rules.beam_price):
            break
        costs[pick], beams = math.inf, with_beam(rest, options[pick])
        trial = _refit(problem, fit, beams, _cost_for(rules, target, _price(beams)))
        if score(rules, trial) < target:
            best, target = trial, score(rules, trial)
    return best


@spliced
def _pruned(problem: Problem, rules: Rules, fit: Fit) -> Fit:
    best = fit
    for k in range(len(fit.beams) - 1, -1, -1):
        beams = without(best.beams, 1 << k)
        trial = _refit(problem, best, beams, _cost_for(rules, score(rules, best), _price(beams)))
        if score(rules, trial) < score(rules, best):
            best = trial
    return best


@inner
def _lenient(problem: Problem, fit: Fit) -> Problem:
    """While much is unexplained, a heavy-tailed loss would take every beam for outliers."""
    if not problem.tail_dof:
        return problem
    deviations, low, high = excess(problem, fit)[0], 1.0, 1e6
    reports = 0
    for weight in problem.weight[0]:
        reports += weight > 0
    while high > 1.05 * low:  # bisects for the median square, in units of a normal one's
        middle, above = math.sqrt(low * high), 0
        for deviation in deviations:
            above += deviation**2 > middle * _NORMAL_MEDIAN_SQUARE
        low, high = (middle, high) if 2 * above > reports else (low, middle)
    return Problem(*problem[:-1], problem.tail_dof * low)


@leaf
def _cluster(beams: Beams, k: int, size: int) -> int:
    """Beam k and those nearest to it, as bits."""
    members, centre = 1 << k, beams[k]["values"]
    for _ in range(size - 1):
        nearest, least_km = k, math.inf
        for other in range(len(beams)):
            values = beams[other]["values"]
            distance_km = math.hypot(values[EAST] - centre[EAST], values[NORTH] - centre[NORTH])
            if not members >> other & 1 and distance_km < least_km:
                nearest, least_km = other, distance_km
        members |= 1 << nearest
    return members


@spliced
def _round(problem: Problem, rules: Rules, start: Fit, settled: int, barred: int) -> Fit:
    """Adds a beam and lets its neighbours change satellite. If none can be added, lets all but the first
    `settled` change satellite, and drops what is not needed."""
    fit, count, swapping = start, len(start.beams), -1 << settled
    for turn in range(count + 1):
        k = count - turn if turn else _NOBODY
        if (swapping >> k & 1) if turn else count < rules.max_beams:
            fit = _exchanged(problem, rules, fit, k, barred)
        if not turn and len(fit.beams) > count:
            swapping = _cluster(fit.beams, count, _SWAPPED_NEIGHBOURS)
    return fit if len(fit.beams) > count else _pruned(problem, rules, fit)


@inner
def _descend(strict: Problem, rules: Rules, fit: Fit, settled: int, barred: int) -> Fit:
    for turn in range(2 * rules.max_beams + 2):
        problem = _lenient(strict, fit)
        # A first refit would spread the other beams over the gap that a removal has left.
        effort = _REFITTING if turn or barred == _NOBODY else Effort(0, math.inf, 0.0, False)
        fit = solve(problem, fit, held_still(problem, fit.beams[:0]), effort)[0]
        before = score(rules, fit)
        fit = _round(problem, rules, fit, settled, _NOBODY if turn else barred)
        if score(rules, fit) == before:
            break
    return _refit(strict, fit, fit.beams, math.inf)


@kernel
def search(problem: Problem, rules: Rules, start: Fit) -> Fit:
    """The best set of beams found from `start`, which may hold none."""
    fit = _descend(problem, rules, start, _ZERO, _NOBODY)
    tried, attempt, left = [0], 0, rules.regrowths
    while left > 0 and attempt < 3 * len(fit.beams):
        lap, k = divmod(rules.turn + attempt, len(fit.beams))
        members = _cluster(fit.beams, k, 1 + (1 + lap + k) % 3)
        attempt += 1
        if members in tried or fit.beams[k]["prior_precision"][EAST]:
            continue
        tried.append(members)
        left -= 1
        rest = Fit(0.0, without(fit.beams, members), fit.floor_shift, fit.calibration)
        # Without a bar on its satellite, the same beam would simply grow back.
        trial = _descend(problem, rules, rest, len(rest.beams), fit.beams[k]["satellite"])
        if score(rules, trial) < score(rules, fit) - 1:
            fit, tried = _descend(problem, rules, trial, _ZERO, _NOBODY), [0]
    return fit
