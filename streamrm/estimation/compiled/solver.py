"""Levenberg-Marquardt for beams, the shared floor and, if asked, each station's calibration."""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.compiled.normal_equations import linearise, prepare, station_steps
from streamrm.estimation.compiled.records import FLOOR, GAIN, LOG_FLOOR, PEAK, Effort, Fit, Others, Problem
from streamrm.estimation.kernels.jit import inner, kernel, leaf

_LONGEST_STEP = (80.0, 80.0, 0.5, 1.5)  # for each of a beam's values
_LONGEST_STATION_STEP = 1.5
_FIRST_DAMPING = 1e-3
_RELATIVE_TOLERANCE = 0.03  # of the cost of one report: a smaller fall decides nothing


@leaf
def _damped_step(
    problem: Problem, start: Fit, matrix: Floats, damping: float, lower: Floats, step: Floats
) -> float:
    """Solves for `step` by Cholesky (into `lower`), leaving out values that press on a bound.
    Returns the predicted fall in cost."""
    size, downhill, fall = len(step), matrix[len(step)], 0.0
    for i in range(size):
        pinned = False
        if i < size - 1:
            value = start.beams[i // 4]["values"][i % 4]
            least, most = problem.bounds[0, i % 4], problem.bounds[1, i % 4]
            pinned = value >= most if downhill[i] > 0 else value <= least
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = total * lower[j, j]
            else:  # the diagonal holds reciprocals, and a zero there takes the unknown out
                total += damping * matrix[i, i] + 1e-9
                lower[i, i] = 0.0 if pinned or total <= 0 else 1 / math.sqrt(total)
        total = downhill[i]
        for k in range(i):
            total -= lower[i, k] * step[k]
        step[i] = total * lower[i, i]
        fall += step[i] ** 2 / 2
    for i in range(size - 1, -1, -1):
        step[i] *= lower[i, i]
        for k in range(i):
            step[k] -= lower[i, k] * step[i]
    return fall


@inner
def _moved(problem: Problem, start: Fit, step: Floats, by_station: Floats) -> Fit:
    beams, calibration = start.beams.copy(), start.calibration
    for k in range(len(beams)):
        values, stretch = beams[k]["values"], 1.0
        for i in range(4):
            # A beam that is fading away may do so at full speed while the rest of it moves.
            if i != PEAK or step[4 * k + i] > 0:
                stretch = max(stretch, abs(step[4 * k + i]) / _LONGEST_STEP[i])
        for i in range(4):
            change = max(step[4 * k + i] / stretch, -_LONGEST_STEP[i])
            # A beam fixed to its satellite may have coasted past a bound: it just goes no further.
            least, most = min(problem.bounds[0, i], values[i]), max(problem.bounds[1, i], values[i])
            values[i] = min(max(values[i] + change, least), most)
    if by_station.size:
        calibration = calibration.copy()
        for m in range(calibration.shape[1]):
            stretch = max(1.0, max(abs(by_station[0, m]), abs(by_station[1, m])) / _LONGEST_STATION_STEP)
            calibration[GAIN, m] += by_station[0, m] / stretch
            calibration[LOG_FLOOR, m] += by_station[1, m] / stretch
            calibration[FLOOR, m] = math.exp(calibration[LOG_FLOOR, m])
    return Fit(0.0, beams, start.floor_shift + min(max(step[-1], -1.0), 1.0), calibration)


@kernel
def solve(problem: Problem, start: Fit, others: Others, effort: Effort) -> tuple[Fit, Floats, float]:
    """The fit, its normal equations as `linearise` gives them, and the fall in cost still predicted."""
    size, stations = 4 * len(start.beams) + 1, problem.reading.shape[1]
    work = prepare(problem, start.beams, effort.calibrate)
    matrix, spare = np.empty((size + 3, size + 3)), np.empty((size + 3, size + 3))
    step, by_station = np.empty(size), np.empty((2 if effort.calibrate else 0, stations))
    best, trial = Fit(math.inf, start.beams, start.floor_shift, start.calibration), start
    damping, couplings, fall = _FIRST_DAMPING, work.couplings, 0.0
    for iteration in range(effort.iterations + 1):
        cost = linearise(problem, trial.beams, trial.floor_shift, trial.calibration, others, work, spare)
        if cost < best.cost:
            best = Fit(cost, trial.beams, trial.floor_shift, trial.calibration)
            matrix, spare, damping = spare, matrix, damping / 4
            if effort.calibrate:
                couplings = work.couplings.copy()
        else:
            damping = max(damping * 8, 0.05)
        fall = _damped_step(problem, best, matrix, damping, spare, step)
        if effort.calibrate:
            fall += station_steps(couplings, step, by_station)
        settled = fall < _RELATIVE_TOLERANCE * abs(best.cost) / problem.reading.size
        hopeless = best.cost - effort.hope * fall * (1 if iteration else 1.5) > effort.to_beat
        if settled or hopeless or iteration == effort.iterations:
            break
        trial = _moved(problem, best, step, by_station)
    return best, matrix, fall
