"""The Gauss-Newton equations for the sources and the common floor, with each station's own unknowns
eliminated: its gain, its floor, and its error on each source that allows one.

T counts rows of readings, M stations, K sources, P their free parameters and N a station's unknowns.
"""

import math
from typing import NamedTuple

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.jit import filler, leaf
from streamrm.estimation.kernels.linear import BLOCK, add_product, block, cholesky_each, gram, solve_each
from streamrm.estimation.kernels.scalars import exp, log

# A source's line of the layout: its first line of the buffer and how many it has for each row, its first row
# and the one after its last, where its parameters start and how many there are, and which of a station's
# unknowns is its error, or -1.
START, WIDTH, FIRST_ROW, END_ROW, FIRST_PARAMETER, PARAMETERS, SLOT = range(7)
_LEAST_SHARE_OF_FLOOR = 0.1  # a side-lobe term may be negative, and the total must not be
_GAIN, _OWN_FLOOR, _COMMON_FLOOR, _RESIDUAL = range(4)  # a row's first lines; the sources' follow
FIXED_LINES = 4


class Sources(NamedTuple):
    """Parameter p's derivative in row t is `basis[p, t]` times its source's column `columns[p]`. A source's
    first parameter is the log of its level, so its first column is its power."""

    buffer: Floats  # (lines, M): each source's columns, row after row
    layout: Ints  # (K, 7)
    columns: Ints  # (P,)
    basis: Floats  # (P, T)


class Equations(NamedTuple):
    """The unknowns are the P parameters and the common floor. One more row holds the right-hand side."""

    loss: Floats  # (M,): each station's misfit and prior, in nats
    total: Floats  # (T, M): floor plus sources
    residual: Floats  # (T, M)
    weight: Floats  # (T, M), after outliers are discounted
    factors: Floats  # (K + 1, M): each source's error at each station, as a factor; then the floors in mW
    matrix: Floats  # (P + 2, P + 2): the lower triangle of the Schur complement
    # (N + P + 2, N, M): each station's own block, from `cholesky_each`; then its whitened couplings.
    blocks: Floats
    pull: Floats  # (K, M): the gradient for a further error of the source at the station
    information: Floats  # (K, M): and its curvature
    # The slopes of half the log determinant of the stations' blocks, which the right-hand side includes.
    occam: Floats  # (P + 1,)
    own_occam: Floats  # (N, M)
    diagonal: Floats  # (P + 2,): of the matrix before the stations were eliminated


@leaf
def power_line(layout: Ints, k: int, t: int) -> int:
    """Source k's first line of the buffer in row t, or -1 if it is off."""
    on = layout[k, FIRST_ROW] <= t < layout[k, END_ROW]
    return int(layout[k, START] + (t - layout[k, FIRST_ROW]) * layout[k, WIDTH]) if on else -1


@filler
def misfit(
    readings: tuple[Floats, Floats, Floats, float],
    stations: tuple[Floats, Floats, float, Floats, Floats, Floats],
    buffer: Floats,
    layout: Ints,
    out: tuple[Floats, Floats, Floats, Floats, Floats],
) -> float:
    """Fills the first five of the `Equations`, and returns the sum of the losses.

    `readings` is the levels, their weights, the power of sources that are held still, and the Student-t
    degrees of freedom. `stations` is the gains and log floors (2, M), 1 where a floor moves with the common
    one, that floor, the unknowns (N, M), the prior of the first two (5, M; empty if they are not unknown),
    and the others' precisions."""
    level, weight, background, dof = readings
    calibration, tied, floor, own, prior, precisions = stations
    loss, total, residual, discounted, factors = out
    count, floors, calibrated = len(tied), len(layout), len(own) - len(precisions)
    cost = 0.0
    for first in range(0, count, BLOCK):
        part = block(first, count)
        for m in part:
            factors[floors, m], loss[m] = exp(calibration[1, m] + tied[m] * floor), 0.0
        if calibrated:
            for m in part:
                gain, lift = own[0, m] - prior[0, m], own[1, m] - prior[1, m]
                loss[m] = (prior[2, m] * gain**2 + prior[4, m] * lift**2) / 2 + prior[3, m] * gain * lift
        for k in range(len(layout)):
            slot = layout[k, SLOT]
            for m in part:
                factors[k, m] = 1.0
            if slot >= 0:
                for m in part:
                    factors[k, m] = exp(own[slot, m])
                add_product(loss, precisions[slot - calibrated] / 2, own[slot], own[slot], part)
        for t in range(len(level)):
            for m in part:
                total[t, m] = background[t, m] + factors[floors, m]
            for k in range(len(layout)):
                line = power_line(layout, k, t)
                if line >= 0:
                    add_product(total[t], 1.0, factors[k], buffer[line], part)
            for m in part:
                total[t, m] = max(total[t, m], _LEAST_SHARE_OF_FLOOR * factors[floors, m])
                error = level[t, m] - calibration[0, m] - log(total[t, m])
                residual[t, m] = error if weight[t, m] > 0 else 0.0
            for m in part:
                excess = 1 + residual[t, m] ** 2 * weight[t, m] / dof
                loss[m] += (dof + 1) / 2 * log(excess)
                discounted[t, m] = weight[t, m] * (dof + 1) / (dof * excess)
        for m in part:
            cost += loss[m]
    return cost


@leaf
def _add_row(
    t: int,
    part: range,
    sources: Sources,
    tied: Floats,
    calibrated: int,
    work: Floats,
    squares: Floats,
    out: Equations,
) -> None:
    """`work` gets the row's weighted lines. The last three rows of `squares` hold, for each row of the
    blocks, its line or -1 and its factor on that; and each column's line."""
    (buffer, layout, columns, basis), unknowns = sources, len(out.own_occam)
    size, factors, scale = len(out.matrix), out.factors, work[len(work) - 1]
    line_of, share, placed = squares[len(squares) - 3], squares[len(squares) - 2], squares[len(squares) - 1]
    for m in part:
        work[_GAIN, m] = math.sqrt(out.weight[t, m])
        scale[m] = work[_GAIN, m] / out.total[t, m]
    for m in part:
        work[_OWN_FLOOR, m] = scale[m] * factors[len(layout), m]
        work[_COMMON_FLOOR, m] = work[_OWN_FLOOR, m] * tied[m]
    for m in part:
        work[_RESIDUAL, m] = work[_GAIN, m] * out.residual[t, m]
    for i in range(unknowns + size):
        line_of[i], share[i] = i if i < calibrated else -1, 1.0
    line_of[unknowns + size - 2], line_of[unknowns + size - 1], lines = (
        _COMMON_FLOOR,
        _RESIDUAL,
        int(FIXED_LINES),
    )
    for k in range(len(layout)):
        start, first = power_line(layout, k, t), layout[k, FIRST_PARAMETER]
        if start < 0:
            continue
        for column in range(layout[k, WIDTH]):
            placed[column] = -1
        for p in range(first, first + layout[k, PARAMETERS]):
            if placed[columns[p]] < 0:
                source = start + columns[p]
                for m in part:
                    work[lines, m] = buffer[source, m] * factors[k, m] * scale[m]
                placed[columns[p]], lines = lines, lines + 1
            line_of[unknowns + p], share[unknowns + p] = placed[columns[p]], basis[p, t]
        if layout[k, SLOT] >= 0:
            line_of[layout[k, SLOT]] = placed[0]
        power = work[int(placed[0])]
        add_product(out.pull[k], 1.0, power, work[_RESIDUAL], part)
        add_product(out.information[k], 1.0, power, power, part)
    gram(work, lines, part, squares)
    for i in range(unknowns + size):
        line, p = int(line_of[i]), i - unknowns
        if line < 0:
            continue
        for j in range(min(i + 1, unknowns)):
            if line_of[j] >= 0:
                add_product(out.blocks[i, j], share[i], work[line], work[int(line_of[j])], part)
        for q in range(p + 1):
            other = int(line_of[unknowns + q])
            if other >= 0:
                product = squares[max(line, other), min(line, other)]
                out.matrix[p, q] += share[i] * share[unknowns + q] * product


@leaf
def _add_station_priors(own: Floats, prior: Floats, precisions: Floats, blocks: Floats, part: range) -> None:
    gradient, calibrated = blocks[len(blocks) - 1], len(own) - len(precisions)
    for j in range(calibrated):
        for m in part:
            gain, lift = own[0, m] - prior[0, m], own[1, m] - prior[1, m]
            gradient[j, m] -= prior[2 + j, m] * gain + prior[3 + j, m] * lift
        for i in range(j + 1):
            for m in part:
                blocks[j, i, m] += prior[2 + i + j, m]
    for j in range(calibrated, len(own)):
        precision = precisions[j - calibrated]
        for m in part:
            blocks[j, j, m] += precision
            gradient[j, m] -= precision * own[j, m]


@leaf
def _add_occam(
    t: int,
    part: range,
    sources: Sources,
    tied: Floats,
    calibrated: int,
    work: Floats,
    sums: Floats,
    out: Equations,
) -> None:
    """The darker a station is thought to be, the more its own floor can explain. A fit that ignored what that
    freedom costs would raise the common floor and dim the sources."""
    (buffer, layout, columns, basis), unknowns = sources, len(out.own_occam)
    shares, solved = work[:unknowns], work[unknowns : 2 * unknowns]
    lever, own_lever, nearness = work[2 * unknowns], work[2 * unknowns + 1], work[2 * unknowns + 2]
    for m in part:
        nearness[m], lever[m] = 1 / out.total[t, m], 0.0
    if calibrated:
        for m in part:
            shares[0, m], shares[1, m] = 1.0, out.factors[len(layout), m] * nearness[m]
    for k in range(len(layout)):
        slot = layout[k, SLOT]
        if slot >= 0:
            line = power_line(layout, k, t)
            on, line = 1.0 if line >= 0 else 0.0, line if line >= 0 else layout[k, START]
            for m in part:
                shares[slot, m] = on * buffer[line, m] * out.factors[k, m] * nearness[m]
    for j in range(unknowns):
        for m in part:
            solved[j, m] = shares[j, m] * out.weight[t, m]
    for turn in range(2):
        solve_each(out.blocks, solved, turn > 0, part)
    for j in range(calibrated // 2, unknowns):
        add_product(lever, 1.0, solved[j], shares[j], part)
    for j in range(calibrated // 2, unknowns):
        for m in part:
            out.own_occam[j, m] += (solved[j, m] - lever[m]) * shares[j, m]
    for k in range(len(layout) + 1):  # the last is the floor
        floor = k == len(layout)
        start, slot = (0, calibrated - 1) if floor else (power_line(layout, k, t), layout[k, SLOT])
        if start < 0:
            continue
        owned, slot = 1.0 if slot >= 0 else 0.0, max(slot, 0)
        for m in part:
            own_lever[m] = (owned * solved[slot, m] - lever[m]) * out.factors[k, m] * nearness[m]
        for column in range(1 if floor else layout[k, WIDTH]):
            slopes, total = tied if floor else buffer[start + column], 0.0
            for m in part:
                total += slopes[m] * own_lever[m]
            sums[column] = total
        if floor:
            out.occam[len(columns)] += sums[0]
        else:
            for p in range(layout[k, FIRST_PARAMETER], layout[k, FIRST_PARAMETER] + layout[k, PARAMETERS]):
                out.occam[p] += basis[p, t] * sums[columns[p]]


@filler
def linearise(
    sources: Sources,
    stations: tuple[Floats, Floats, Floats, Floats],
    couplings: Floats,
    work: Floats,
    squares: Floats,
    out: Equations,
) -> None:
    """Fills what `misfit` left, which must be zero. `stations` is `tied` and the last three of `misfit`'s.
    `couplings` is the blocks' last P + 2 rows, flat. `work` (lines, M) and `squares` are scratch."""
    (tied, own, prior, precisions), layout, size = stations, sources.layout, len(out.matrix)
    unknowns, calibrated, pulled = len(own), len(own) - len(precisions), out.blocks[len(out.blocks) - 1]
    for first in range(0, len(tied), BLOCK):
        part = block(first, len(tied))
        for t in range(len(out.total)):
            _add_row(t, part, sources, tied, calibrated, work, squares, out)
        if not unknowns:
            continue
        _add_station_priors(own, prior, precisions, out.blocks, part)
        cholesky_each(out.blocks, unknowns, part)
        for k in range(len(layout)):
            level = out.blocks[unknowns + layout[k, FIRST_PARAMETER]]
            for j in range(unknowns):
                add_product(out.pull[k], -1.0, level[j], pulled[j], part)
                add_product(out.information[k], -1.0, level[j], level[j], part)
        for t in range(len(out.total)):
            _add_occam(t, part, sources, tied, calibrated, work, squares[0], out)
        for j in range(unknowns):  # by forward substitution
            for m in part:
                work[j, m] = out.own_occam[j, m]
            for k in range(j):
                add_product(work[j], -1.0, out.blocks[j, k], work[k], part)
            for m in part:
                work[j, m] *= out.blocks[j, j, m]
                pulled[j, m] -= work[j, m]
    for p in range(size):
        out.diagonal[p] = out.matrix[p, p]
    for first in range(0, couplings.shape[1], BLOCK):
        gram(couplings, size, block(first, couplings.shape[1]), squares)
        for p in range(size):
            for q in range(p + 1):
                out.matrix[p, q] -= squares[p, q]
    for p in range(size - 1):
        out.matrix[size - 1, p] -= out.occam[p]
