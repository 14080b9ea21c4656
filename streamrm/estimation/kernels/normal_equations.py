"""The Gauss-Newton equations for the sources and the common floor, with each station's own unknowns
eliminated: its gain, its floor, and its error on each source that allows one.

T counts rows of readings, M stations, K sources, P their free parameters and N a station's unknowns.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.jit import kernel, leaf, spliced
from streamrm.estimation.kernels.scalars import log

# A source's line of the layout: where its columns start in the buffer and how many there are, its first row
# and the one after its last, where its parameters start and how many there are, and which of a station's
# unknowns is its error, or -1.
START, WIDTH, FIRST_ROW, END_ROW, FIRST_PARAMETER, PARAMETERS, SLOT = range(7)
_LEAST_SHARE_OF_FLOOR = 0.1  # a side-lobe term may be negative, and the total must not be


class Equations(NamedTuple):
    """The unknowns are the P parameters and the common floor. One more row holds the right-hand side."""

    matrix: Floats  # (P + 2, P + 2), before the stations are eliminated
    couplings: Floats  # (P + 2, N, M), whitened: the matrix less their Gram matrix is the Schur complement
    factor: Floats  # (N, N, M): the Cholesky factor of each station's own block
    loss: Floats  # (M,): each station's misfit and prior, in nats
    total: Floats  # (T, M): floor plus sources
    residual: Floats  # (T, M)
    weight: Floats  # (T, M), after outliers are discounted
    pull: Floats  # (K, M): the gradient for a further error of the source at the station
    information: Floats  # (K, M): and its curvature
    # The slopes of half the log determinant of the stations' blocks, which the right-hand side includes.
    occam: Floats  # (P + 1,)
    own_occam: Floats  # (N, M)


@leaf
def _add_product(target: Floats, factor: float, first: Floats, second: Floats) -> None:
    for m in range(len(target)):
        target[m] += factor * first[m] * second[m]


@spliced
def _column(buffer: Floats, source: Ints, row: int, column: int, stations: int) -> Floats:
    start = source[START] + ((row - source[FIRST_ROW]) * source[WIDTH] + column) * stations
    return buffer[start : start + stations]


@leaf
def _misfit(
    level: Floats, weight: Floats, gain: Floats, floor: Floats, dof: float, t: int, out: Equations
) -> None:
    total, residual, discounted, loss = out.total[t], out.residual[t], out.weight[t], out.loss
    for m in range(len(level)):
        total[m] = max(total[m] + floor[m], _LEAST_SHARE_OF_FLOOR * floor[m])
        residual[m] = level[m] - gain[m] - log(total[m]) if weight[m] > 0 else 0.0
    for m in range(len(level)):
        excess = 1 + residual[m] ** 2 * weight[m] / dof
        loss[m] += (dof + 1) / 2 * log(excess)
        discounted[m] = weight[m] * (dof + 1) / (dof * excess)


@leaf
def _add_station_priors(own: Floats, prior: Floats, precisions: Floats, out: Equations) -> None:
    block, gradient, calibrated = out.factor, out.couplings[-1], len(own) - len(precisions)
    for m in range(own.shape[1] if calibrated else 0):
        gain, floor = own[0, m] - prior[0, m], own[1, m] - prior[1, m]
        by_gain, by_floor = prior[2, m] * gain + prior[3, m] * floor, prior[3, m] * gain + prior[4, m] * floor
        block[0, 0, m] += prior[2, m]
        block[1, 0, m] += prior[3, m]
        block[1, 1, m] += prior[4, m]
        gradient[0, m] -= by_gain
        gradient[1, m] -= by_floor
        out.loss[m] += (gain * by_gain + floor * by_floor) / 2
    for j in range(calibrated, len(own)):
        precision = precisions[j - calibrated]
        for m in range(own.shape[1]):
            block[j, j, m] += precision
            gradient[j, m] -= precision * own[j, m]
            out.loss[m] += precision * own[j, m] ** 2 / 2


@leaf
def _forward(factor: Floats, vectors: Floats) -> None:
    """Solves L x = vector at every station, in place."""
    for j in range(len(factor)):
        entry, pivot = vectors[j], factor[j, j]
        for earlier in range(j):
            _add_product(entry, -1.0, factor[j, earlier], vectors[earlier])
        for m in range(len(entry)):
            entry[m] /= pivot[m]


@leaf
def _backward(factor: Floats, vectors: Floats) -> None:
    """And Lᵀ x = vector."""
    for j in range(len(factor) - 1, -1, -1):
        entry, pivot = vectors[j], factor[j, j]
        for later in range(j + 1, len(factor)):
            _add_product(entry, -1.0, factor[later, j], vectors[later])
        for m in range(len(entry)):
            entry[m] /= pivot[m]


@leaf
def _eliminate(factor: Floats, couplings: Floats) -> None:
    for j in range(len(factor)):
        for i in range(j + 1):
            entry, pivot = factor[j, i], factor[i, i]
            for earlier in range(i):
                _add_product(entry, -1.0, factor[j, earlier], factor[i, earlier])
            for m in range(len(entry)):
                entry[m] = math.sqrt(max(entry[m], 1e-12)) if i == j else entry[m] / pivot[m]
    for p in range(len(couplings)):
        _forward(factor, couplings[p])


@spliced
def _add_occam(
    floor: Floats,
    tied: Floats,
    calibrated: int,
    sources: tuple[Floats, Ints, Ints, Floats, Floats],
    out: Equations,
) -> None:
    """The darker a station is thought to be, the more its own floor can explain. A fit that ignored what that
    freedom costs would raise the common floor and dim the sources."""
    (buffer, layout, columns, basis, factors), (unknowns, count) = sources, out.own_occam.shape
    shares, solved, lever = np.empty((unknowns, count)), np.empty((unknowns, count)), np.empty((2, count))
    for t in range(len(out.total)):
        shares[:] = 0.0
        for m in range(count if calibrated else 0):
            shares[0, m], shares[1, m] = 1.0, floor[m] / out.total[t, m]
        for k in range(len(layout)):
            if layout[k, FIRST_ROW] <= t < layout[k, END_ROW] and layout[k, SLOT] >= 0:
                power, share = _column(buffer, layout[k], t, 0, count), shares[layout[k, SLOT]]
                for m in range(count):
                    share[m] = power[m] * factors[k, m] / out.total[t, m]
        solved[:], lever[0] = 0.0, 0.0
        for j in range(unknowns):
            _add_product(solved[j], 1.0, shares[j], out.weight[t])
        _forward(out.factor, solved)
        _backward(out.factor, solved)
        for j in range(calibrated // 2, unknowns):
            _add_product(lever[0], 1.0, solved[j], shares[j])
        for j in range(calibrated // 2, unknowns):
            _add_product(out.own_occam[j], 1.0, solved[j], shares[j])
            _add_product(out.own_occam[j], -1.0, lever[0], shares[j])
        for m in range(count):
            own = solved[1, m] if calibrated else 0.0
            out.occam[-1] += (own - lever[0, m]) * tied[m] * floor[m] / out.total[t, m]
        for k in range(len(layout)):
            source = layout[k]
            if not source[FIRST_ROW] <= t < source[END_ROW]:
                continue
            for m in range(count):
                own = solved[source[SLOT], m] if source[SLOT] >= 0 else 0.0
                lever[1, m] = (own - lever[0, m]) * factors[k, m] / out.total[t, m]
            for p in range(source[FIRST_PARAMETER], source[FIRST_PARAMETER] + source[PARAMETERS]):
                column, total = _column(buffer, source, t, columns[p], count), 0.0
                for m in range(count):
                    total += column[m] * lever[1, m]
                out.occam[p] += basis[p, t] * total
    for j in range(unknowns):
        for m in range(count):
            solved[j, m] = out.own_occam[j, m]
    _forward(out.factor, solved)
    for j in range(unknowns):
        for m in range(count):
            out.couplings[-1, j, m] -= solved[j, m]
    for p in range(len(out.occam)):
        out.matrix[-1, p] -= out.occam[p]


@kernel
def linearise(
    readings: tuple[Floats, Floats, Floats, float],
    stations: tuple[Floats, Floats, Floats, Floats, Floats, Floats],
    buffer: Floats,
    layout: Ints,
    columns: Ints,
    basis: Floats,
    factors: Floats,
) -> Equations:
    """`readings` is the levels, their weights, the power of sources that are held still, and the Student-t
    degrees of freedom. `stations` is the gains, the floors in mW, 1 where a floor moves with the common one,
    the unknowns (N, M), the prior of the first two (5, M; empty if they are not unknown), and the others'
    precisions. Parameter p's derivative in row t is `basis[p, t]` times its source's column `columns[p]`.
    A source's first parameter is the log of its level, and `factors` (K, M) scale its columns."""
    level, weight, background, dof = readings
    gain, floor, tied, own, prior, precisions = stations
    (rows, count), size, unknowns = level.shape, len(columns) + 2, len(own)
    out = Equations(
        np.zeros((size, size)),
        np.zeros((size, unknowns, count)),
        np.zeros((unknowns, unknowns, count)),
        np.zeros(count),
        background.copy(),
        np.empty((rows, count)),
        np.empty((rows, count)),
        np.zeros((len(layout), count)),
        np.zeros((len(layout), count)),
        np.zeros(size - 1),
        np.zeros((unknowns, count)),
    )
    # Each row's weighted columns: of the gain, own floor, common floor and residual, then of the sources.
    scaled, scale = np.empty((4 + layout[:, WIDTH].sum(), count)), np.empty(count)
    line_of, share, slot_line = np.empty(size, np.int64), np.empty(size), np.empty(unknowns, np.int64)
    placed = np.empty(len(scaled), np.int64)
    for t in range(rows):
        for k in range(len(layout)):
            if layout[k, FIRST_ROW] <= t < layout[k, END_ROW]:
                _add_product(out.total[t], 1.0, factors[k], _column(buffer, layout[k], t, 0, count))
        _misfit(level[t], weight[t], gain, floor, dof, t, out)
        for m in range(count):
            scaled[0, m] = math.sqrt(out.weight[t, m])
            scale[m] = scaled[0, m] / out.total[t, m]
        for m in range(count):
            scaled[1, m], scaled[2, m] = scale[m] * floor[m], scale[m] * floor[m] * tied[m]
            scaled[3, m] = scaled[0, m] * out.residual[t, m]
        line_of[:], slot_line[:], lines = -1, -1, 4
        line_of[-2], line_of[-1], share[-2], share[-1] = 2, 3, 1.0, 1.0
        for j in range(unknowns - len(precisions)):
            slot_line[j] = j
        for k in range(len(layout)):
            source = layout[k]
            if not source[FIRST_ROW] <= t < source[END_ROW]:
                continue
            placed[:], first = -1, lines
            for p in range(source[FIRST_PARAMETER], source[FIRST_PARAMETER] + source[PARAMETERS]):
                if basis[p, t] == 0:
                    continue
                if placed[columns[p]] < 0:
                    column, line, factor = (
                        _column(buffer, source, t, columns[p], count),
                        scaled[lines],
                        factors[k],
                    )
                    for m in range(count):
                        line[m] = column[m] * factor[m] * scale[m]
                    placed[columns[p]], lines = lines, lines + 1
                line_of[p], share[p] = placed[columns[p]], basis[p, t]
            if source[SLOT] >= 0:
                slot_line[source[SLOT]] = first
            _add_product(out.pull[k], 1.0, scaled[first], scaled[3])
            _add_product(out.information[k], 1.0, scaled[first], scaled[first])
        gram = np.dot(scaled[:lines], scaled[:lines].T)
        for p in range(size):
            if line_of[p] < 0:
                continue
            for q in range(size):
                if line_of[q] >= 0:
                    out.matrix[p, q] += share[p] * share[q] * gram[line_of[p], line_of[q]]
            for j in range(unknowns):
                if slot_line[j] >= 0:
                    _add_product(out.couplings[p, j], share[p], scaled[line_of[p]], scaled[slot_line[j]])
        for j in range(unknowns):
            for i in range(j + 1):
                if slot_line[j] >= 0 and slot_line[i] >= 0:
                    _add_product(out.factor[j, i], 1.0, scaled[slot_line[j]], scaled[slot_line[i]])
    _add_station_priors(own, prior, precisions, out)
    _eliminate(out.factor, out.couplings)
    for k in range(len(layout)):
        level_couplings = out.couplings[layout[k, FIRST_PARAMETER]]
        for j in range(unknowns):
            _add_product(out.pull[k], -1.0, level_couplings[j], out.couplings[-1, j])
            _add_product(out.information[k], -1.0, level_couplings[j], level_couplings[j])
    if unknowns:
        _add_occam(floor, tied, unknowns - len(precisions), (buffer, layout, columns, basis, factors), out)
    return out


@kernel
def station_steps(factor: Floats, whitened: Floats) -> Floats:
    """Back-substitution at every station: (N, M)."""
    steps = whitened.copy()
    _backward(factor, steps)
    return steps
