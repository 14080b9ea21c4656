"""Levenberg-Marquardt for a set of beams and the floor.

Unknowns come in blocks of four: one block a beam, and a last one that holds the floor's shift and the
residual, so that the same products give the Hessian and the gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.exchange import tuning
from streamrm.estimation.exchange.beam_power import columns
from streamrm.estimation.exchange.problem import PEAK, Beams, BeamSet, PackedProblem
from streamrm.estimation.kernels.jit import kernel, leaf
from streamrm.estimation.kernels.scalars import log

_SHIFT, _RESIDUAL = 0, 1  # rows of the last block; its other two stay zero
_RIDGE = 1e-9  # on the Hessian's diagonal, for an unknown that no reading depends on


class Others(NamedTuple):
    """The beams that are not being fitted."""

    power: Floats  # (M,)
    give: Floats  # (K, 4, M): a basis of the changes, in standard deviations, that refitting them could make


def no_others(problem: PackedProblem) -> Others:
    """An empty `Others`, for a fit in which every beam is free."""
    stations = len(problem.reading)
    return Others(np.zeros(stations), np.empty((0, 4, stations)))


@leaf
def _products(a: Floats, b: Floats, out: Floats) -> None:
    """Sixteen dot products in one pass, so that each number loaded is used four times."""
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
    for m in range(a.shape[1]):
        a0, a1, a2, a3 = a[0, m], a[1, m], a[2, m], a[3, m]
        b0, b1, b2, b3 = b[0, m], b[1, m], b[2, m], b[3, m]
        s00, s01, s02, s03 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2, s03 + a0 * b3
        s10, s11, s12, s13 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2, s13 + a1 * b3
        s20, s21, s22, s23 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2, s23 + a2 * b3
        s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
    sums = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
    for i in range(16):
        out[i // 4, i % 4] = sums[i]


@leaf
def _weigh(problem: PackedProblem, floor_shift: float, power: Floats, out: Floats) -> float:
    """Fills the last block and returns the loss. `power` becomes the factor for the beams' columns."""
    reading, per_noise, dof = problem.reading, 1 / problem.noise, problem.tail_dof
    if problem.in_db:
        floor = problem.first_floor * math.exp(floor_shift)
        for m in range(len(power)):
            total = floor + power[m]
            out[_RESIDUAL, m] = (reading[m] - log(total)) * per_noise
            power[m] = per_noise / total
            out[_SHIFT, m] = floor * power[m]
    else:
        floor = problem.first_floor + floor_shift
        for m in range(len(power)):
            out[_RESIDUAL, m] = (reading[m] - floor - power[m]) * per_noise
            power[m] = out[_SHIFT, m] = per_noise
    loss = 0.0
    if dof:
        for m in range(len(power)):
            excess = 1 + out[_RESIDUAL, m] ** 2 / dof
            loss += (dof + 1) / 2 * log(excess) + 0 * power[m]  # `log` reads bits, and would hide a NaN
            root_weight = math.sqrt((1 + 1 / dof) / excess)
            power[m] *= root_weight
            out[_RESIDUAL, m] *= root_weight
            out[_SHIFT, m] *= root_weight
    else:
        for m in range(len(power)):
            loss += out[_RESIDUAL, m] ** 2 / 2
    return loss


@leaf
def _let_others_give(give: Floats, blocks: Floats, overlap: Floats, matrix: Floats) -> float:
    """Takes out of the equations what the other beams would absorb. Returns the cost that they would save."""
    size, saved = len(matrix), 0.0
    for other in range(len(give)):
        for k in range(len(blocks)):
            _products(give[other], blocks[k], overlap[:, 4 * k :])
        for row in range(4):
            saved += overlap[row, size - 4 + _RESIDUAL] ** 2 / 2
            for i in range(size - 2):
                for j in range(i + 1):
                    matrix[i, j] -= overlap[row, i] * overlap[row, j]
    return saved


@leaf
def _normal_equations(blocks: Floats, factor: Floats, matrix: Floats) -> None:
    """The lower triangle of `matrix` gets the Hessian of the 4K + 1 unknowns, and the row after it minus
    the gradient."""
    for k in range(len(blocks)):
        block = blocks[k]
        for i in range(4 if k < len(blocks) - 1 else 0):
            for m in range(len(factor)):
                block[i, m] *= factor[m]
        for other in range(k + 1):
            _products(block, blocks[other], matrix[4 * k :, 4 * other :])


@leaf
def _linearise(
    problem: PackedProblem, fit: BeamSet, others: Others, work: tuple[Floats, Floats, Floats], matrix: Floats
) -> float:
    """Returns the cost, and fills `matrix` with the normal equations."""
    count, (blocks, scratch, overlap) = len(fit.beams), work
    for k in range(count):
        columns(problem, fit.beams[k], blocks[k], scratch)
    power = scratch[0]
    for m in range(len(power)):
        power[m] = others.power[m]
    for k in range(count):
        own = blocks[k, PEAK]
        for m in range(len(power)):
            power[m] += own[m]
    cost = _weigh(problem, fit.floor_shift, power, blocks[count])
    for k in range(count):
        for i in range(4):
            cost += 0 * fit.beams[k]["values"][i]  # the pattern's table would hide a NaN
    _normal_equations(blocks, power, matrix)
    cost -= _let_others_give(others.give, blocks, overlap, matrix)
    shift = 4 * count + _SHIFT
    matrix[shift, shift] += problem.floor_precision
    matrix[4 * count + _RESIDUAL, shift] -= problem.floor_precision * fit.floor_shift
    return cost + problem.floor_precision * fit.floor_shift**2 / 2


@leaf
def _damped_step(
    bounds: Floats, beams: Beams, matrix: Floats, damping: float, lower: Floats, step: Floats
) -> float:
    """Solves for `step` by Cholesky (into `lower`), leaving out values that press on a bound.
    Returns the predicted fall in cost."""
    size, downhill, fall = len(step), matrix[len(step)], 0.0
    for i in range(size):
        pinned = False
        if i < size - 1:
            value = beams[i // 4]["values"][i % 4]
            least, most = bounds[0, i % 4], bounds[1, i % 4]
            pinned = value >= most if downhill[i] > 0 else value <= least
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = total * lower[j, j]
            else:  # the diagonal holds reciprocals, and a zero there takes the unknown out
                total += damping * matrix[i, i] + _RIDGE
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


@leaf
def _move(bounds: Floats, beams: Beams, step: Floats) -> None:
    for k in range(len(beams)):
        values, shortening = beams[k]["values"], 1.0
        for i in range(4):
            # A beam that is fading away may do so at full speed while the rest of it moves.
            if i != PEAK or step[4 * k + i] > 0:
                shortening = max(shortening, abs(step[4 * k + i]) / tuning.LONGEST_STEP[i])
        for i in range(4):
            change = max(step[4 * k + i] / shortening, -tuning.LONGEST_STEP[i])
            values[i] = min(max(values[i] + change, bounds[0, i]), bounds[1, i])


@kernel
def solve(
    problem: PackedProblem, start: BeamSet, others: Others, limits: tuning.SolverLimits, to_beat: float
) -> tuple[BeamSet, float]:
    """The fit, and the fall in cost still predicted. It gives up once the cost `to_beat` is out of reach."""
    count, stations = len(start.beams), len(problem.reading)
    size = 4 * count + 4
    work = (np.zeros((count + 1, 4, stations)), np.empty((2, stations)), np.empty((4, size)))
    matrix, spare, step = np.empty((size, size)), np.empty((size, size)), np.empty(4 * count + 1)
    best = trial = BeamSet(start.beams, start.floor_shift, math.inf)
    damping, fall = tuning.FIRST_DAMPING, 0.0
    for iteration in range(limits.iterations + 1):
        cost = _linearise(problem, trial, others, work, spare)
        if cost < best.cost:
            best = BeamSet(trial.beams, trial.floor_shift, cost)
            matrix, spare, damping = spare, matrix, damping / tuning.DAMPING_FALL
        elif iteration:
            damping = max(damping * tuning.DAMPING_RISE, tuning.LEAST_DAMPING_AFTER_RISE)
        else:  # the start is not a number, and there are no equations to solve
            break
        fall = _damped_step(problem.bounds, best.beams, matrix, damping, spare, step)
        settled = fall < tuning.SETTLED_SHARE * abs(best.cost) / stations
        hope = limits.hope * (1.0 if iteration else tuning.FIRST_HOPE_FACTOR)
        if settled or best.cost - hope * fall > to_beat or iteration == limits.iterations:
            break
        floor_step = min(max(step[-1], -tuning.LONGEST_FLOOR_STEP), tuning.LONGEST_FLOOR_STEP)
        trial = BeamSet(best.beams.copy(), best.floor_shift + floor_step, math.inf)
        _move(problem.bounds, trial.beams, step)
    return best, fall
