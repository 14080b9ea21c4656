"""The cost of a set of beams and its Gauss-Newton equations, with the stations' calibration eliminated.

Unknowns come in blocks of four: one block a beam, and a last one that holds the shared floor shift and the
residual, so that the same products give the Hessian and the gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Bools, Floats
from streamrm.estimation.compiled.beam_power import columns, is_on, look
from streamrm.estimation.compiled.records import FLOOR, GAIN, LOG_FLOOR, PEAK, Beams, Others, Problem
from streamrm.estimation.kernels.jit import inner, leaf
from streamrm.estimation.kernels.scalars import log

SHIFT, RESIDUAL, _BY_GAIN, _BY_FLOOR = 0, 1, 2, 3


class Workspace(NamedTuple):
    on: Bools  # (K + 1, T)
    looks: Floats  # (K, T, 4, M)
    blocks: Floats  # (K + 1, 4, M), of one frame
    scratch: Floats  # (3, M)
    couplings: Floats  # (2, K + 1, 4, M): with each station's gain and floor; empty if those are fixed
    overlap: Floats  # (4, 4K + 4): of one block of `Others.give` with all of `blocks`


@inner
def prepare(problem: Problem, beams: Beams, calibrate: bool) -> Workspace:
    (frames, stations), count = problem.reading.shape, len(beams)
    on, looks = np.empty((count + 1, frames), np.bool_), np.empty((count, frames, 4, stations))
    for frame in range(frames):
        on[count, frame] = True
        for k in range(count):
            on[k, frame] = is_on(problem, beams[k], frame)
            if on[k, frame]:
                look(problem, beams[k], frame, looks[k, frame])
    couplings = np.empty((2 if calibrate else 0, count + 1, 4, stations))
    blocks, overlap = np.empty((count + 1, 4, stations)), np.empty((4, 4 * count + 4))
    return Workspace(on, looks, blocks, np.empty((3, stations)), couplings, overlap)


@leaf
def _add_products(a: Floats, b: Floats, sign: float, out: Floats) -> None:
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
        out[i // 4, i % 4] += sign * sums[i]


@leaf
def _weigh(
    problem: Problem, frame: int, floor_shift: float, calibration: Floats, power: Floats, out: Floats
) -> float:
    """Fills the last block and returns the loss. `power` becomes the factor for the beams' columns."""
    reading, weight, dof = problem.reading[frame], problem.weight[frame], problem.tail_dof
    if problem.logarithmic:
        floor_factor = math.exp(floor_shift)
        for m in range(len(power)):
            floor = calibration[FLOOR, m] * floor_factor
            total = floor + power[m]
            out[RESIDUAL, m] = reading[m] - calibration[GAIN, m] - log(total)
            power[m] = 1 / total
            out[SHIFT, m] = floor * power[m]
    else:
        for m in range(len(power)):
            out[RESIDUAL, m] = reading[m] - calibration[FLOOR, m] - floor_shift - power[m]
            power[m] = out[SHIFT, m] = 1.0
    loss = 0.0
    if dof:
        for m in range(len(power)):
            excess = 1 + out[RESIDUAL, m] ** 2 * weight[m] / dof
            loss += (dof + 1) / 2 * log(excess) + 0 * power[m]  # `log` reads bits, and would hide a NaN
            out[_BY_GAIN, m] = weight[m] * (1 + 1 / dof) / excess
    else:
        for m in range(len(power)):
            loss += out[RESIDUAL, m] ** 2 * weight[m] / 2
            out[_BY_GAIN, m] = weight[m]
    for m in range(len(power)):
        root = math.sqrt(out[_BY_GAIN, m])
        power[m] *= root
        out[RESIDUAL, m] *= root
        out[_BY_GAIN, m] = root
        out[_BY_FLOOR, m] = out[SHIFT, m] = out[SHIFT, m] * root
    return loss


@leaf
def _add_frame(work: Workspace, frame: int, factor: Floats, matrix: Floats) -> None:
    last, blocks = len(work.blocks) - 1, work.blocks
    for k in range(last + 1):
        if not work.on[k, frame]:
            continue
        block = blocks[k]
        for i in range(4 if k < last else 0):
            for m in range(len(factor)):
                block[i, m] *= factor[m]
        for other in range(k + 1):
            if work.on[other, frame]:
                _add_products(block, blocks[other], 1.0, matrix[4 * k :, 4 * other :])
        for side in range(len(work.couplings)):
            coupling, by_station = work.couplings[side, k], blocks[last, _BY_GAIN + side]
            for i in range(4):
                for m in range(len(factor)):
                    coupling[i, m] += block[i, m] * by_station[m]


@leaf
def _eliminate_stations(prior: Floats, calibration: Floats, work: Workspace, matrix: Floats) -> float:
    """The Schur complement. Leaves whitened couplings, and each station's Cholesky factor in place of its
    own Hessian, for `station_steps`. Returns the cost of the stations' prior."""
    couplings, factor = work.couplings, work.scratch
    gain_side, floor_side, cost = couplings[0, -1], couplings[1, -1], 0.0
    for m in range(prior.shape[1]):
        gain, floor = calibration[GAIN, m] - prior[0, m], calibration[LOG_FLOOR, m] - prior[1, m]
        gain_pull, floor_pull = (
            prior[2, m] * gain + prior[3, m] * floor,
            prior[3, m] * gain + prior[4, m] * floor,
        )
        cost += (gain * gain_pull + floor * floor_pull) / 2
        gain_side[RESIDUAL, m] -= gain_pull
        floor_side[RESIDUAL, m] -= floor_pull
        factor[0, m] = 1 / math.sqrt(gain_side[_BY_GAIN, m] + prior[2, m])
        factor[1, m] = (gain_side[_BY_FLOOR, m] + prior[3, m]) * factor[0, m]
        factor[2, m] = 1 / math.sqrt(floor_side[_BY_FLOOR, m] + prior[4, m] - factor[1, m] ** 2)
    for k in range(couplings.shape[1]):
        with_gain, with_floor = couplings[0, k], couplings[1, k]
        for i in range(4):
            for m in range(prior.shape[1]):
                with_gain[i, m] *= factor[0, m]
                with_floor[i, m] = (with_floor[i, m] - factor[1, m] * with_gain[i, m]) * factor[2, m]
        for other in range(k + 1):
            for side in range(2):
                _add_products(couplings[side, k], couplings[side, other], -1.0, matrix[4 * k :, 4 * other :])
    for m in range(prior.shape[1]):
        gain_side[_BY_GAIN, m], gain_side[_BY_FLOOR, m] = factor[0, m], factor[1, m]
        floor_side[_BY_FLOOR, m] = factor[2, m]
    return cost


@leaf
def station_steps(couplings: Floats, step: Floats, steps: Floats) -> float:
    """Fills (2, M) with the gains' and log floors' steps that go with the other unknowns' `step`, and
    returns the fall in cost that the stations would bring by themselves."""
    gain_side, floor_side, fall = couplings[0, -1], couplings[1, -1], 0.0
    for side in range(2):
        for m in range(steps.shape[1]):
            steps[side, m] = couplings[side, -1, RESIDUAL, m]
            fall += steps[side, m] ** 2 / 2
        for i in range(len(step)):
            coupling, amount = couplings[side, i // 4, i % 4], step[i]
            for m in range(steps.shape[1]):
                steps[side, m] -= coupling[m] * amount
    for m in range(steps.shape[1]):
        steps[1, m] *= floor_side[_BY_FLOOR, m]
        steps[0, m] = (steps[0, m] - gain_side[_BY_FLOOR, m] * steps[1, m]) * gain_side[_BY_GAIN, m]
    return fall


@leaf
def _let_others_give(give: Floats, work: Workspace, matrix: Floats) -> float:
    """Takes out of the equations what the other beams would absorb. Returns the cost that they would save."""
    size, overlap, saved = len(matrix), work.overlap, 0.0
    for other in range(len(give)):
        overlap.fill(0.0)
        for k in range(len(work.blocks)):
            _add_products(give[other], work.blocks[k], 1.0, overlap[:, 4 * k :])
        for row in overlap:
            saved += row[size - 4 + RESIDUAL] ** 2 / 2
            for i in range(size - 2):
                for j in range(i + 1):
                    matrix[i, j] -= row[i] * row[j]
    return saved


@leaf
def linearise(
    problem: Problem,
    beams: Beams,
    floor_shift: float,
    calibration: Floats,
    others: Others,
    work: Workspace,
    matrix: Floats,
) -> float:
    """Returns the cost. The lower triangle of `matrix` gets the Hessian of the 4K + 1 unknowns, and the row
    after it minus the gradient."""
    count, power = len(beams), work.scratch[0]
    matrix.fill(0.0)
    work.couplings.fill(0.0)
    floor_offset, floor_precision = floor_shift - problem.floor_prior[0], problem.floor_prior[1]
    cost = floor_precision * floor_offset**2 / 2
    for frame in range(len(problem.frame_s)):
        for k in range(count):
            if work.on[k, frame]:
                columns(problem, beams[k], frame, work.looks[k, frame], work.blocks[k], work.scratch)
        for m in range(len(power)):
            power[m] = others.power[frame, m]
        for k in range(count):
            if work.on[k, frame]:
                own = work.blocks[k, PEAK]
                for m in range(len(power)):
                    power[m] += own[m]
        cost += _weigh(problem, frame, floor_shift, calibration, power, work.blocks[count])
        _add_frame(work, frame, power, matrix)
    cost -= _let_others_give(others.give, work, matrix)
    if len(work.couplings):
        cost += _eliminate_stations(problem.station_prior, calibration, work, matrix)
    downhill = matrix[4 * count + RESIDUAL]
    matrix[4 * count, 4 * count] += floor_precision
    downhill[4 * count] -= floor_precision * floor_offset
    for k in range(count):
        for i in range(4):
            precision, offset = (
                beams[k]["prior_precision"][i],
                beams[k]["values"][i] - beams[k]["prior_mean"][i],
            )
            cost += precision * offset**2 / 2
            matrix[4 * k + i, 4 * k + i] += precision
            downhill[4 * k + i] -= precision * offset
    return cost
