"""The parameters' side of a fit: their priors, their values in each row, and Newton's step."""

import math

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.jit import filler, leaf
from streamrm.estimation.kernels.linear import BLOCK, backward, block, cholesky, forward, solve_each
from streamrm.estimation.kernels.normal_equations import (
    END_ROW,
    FIRST_PARAMETER,
    FIRST_ROW,
    PARAMETERS,
    START,
    WIDTH,
    power_line,
)

# The rows of the table of parameters: the longest step, the bounds, the first value and the prior's slope
# there. The last parameter is the common floor.
STRIDE, LEAST, MOST, FIRST, SLOPE = range(5)
# And those of a kind of source's own table, after its first three.
COLUMN, ORDER = 3, 4
_STIFF = 1e6  # of its own curvature, for a parameter that is held at a bound


@filler
def lay_out(
    source: tuple[Floats, Floats, Floats, Floats],
    free: Ints,
    after_s: Floats,
    place: Ints,
    out: tuple[Floats, Floats, Ints, Floats, Floats],
    scratch: Floats,
) -> float:
    """Enters a source at its `place`, a line of the layout, and returns its prior's cost at its values.

    `source` is its values, their prior's mean and precision, and its kind's table. `after_s` is the rows'
    times from its own. `out` is the table of parameters, their precision, columns and basis, and for each
    line of the buffer the part of its value that is not fitted."""
    (values, mean, own_precision, kind), (table, precision, columns, basis, fixed) = source, out
    first, cost, size, used = place[FIRST_PARAMETER], 0.0, len(free), 0
    away = scratch[len(scratch) - 1]
    for j in range(len(values)):  # a parameter that is tied to no fitted one adds only a constant
        away[j] = 0.0
        for i in free:
            if own_precision[i, j] != 0:
                away[j] = values[j] - mean[j]
    for j in range(len(values)):
        slope, column, order = 0.0, int(kind[COLUMN, j]), kind[ORDER, j]
        for i in range(len(values)):
            slope += own_precision[j, i] * away[i]
        cost += away[j] * slope / 2
        fitted, p = used < size and free[used] == j, first + used
        for t in range(place[FIRST_ROW], place[END_ROW]):
            factor = 1.0 if order == 0 else after_s[t] if order == 1 else after_s[t] ** order
            if fitted:
                basis[p, t] = factor
            else:
                fixed[place[START] + (t - place[FIRST_ROW]) * place[WIDTH] + column] += factor * values[j]
        if fitted:
            table[STRIDE, p], table[LEAST, p], table[MOST, p] = kind[STRIDE, j], kind[LEAST, j], kind[MOST, j]
            table[FIRST, p], table[SLOPE, p], columns[p] = values[j], slope, column
            for i in range(size):
                precision[p, first + i] = scratch[used, i] = own_precision[j, free[i]]
            used += 1
    cholesky(scratch, size)
    for i in range(size):
        cost -= math.log(scratch[i, i])
    return cost


@filler
def spread_out(
    values: Floats,
    table: Floats,
    precision: Floats,
    layout: Ints,
    columns: Ints,
    basis: Floats,
    lines: Floats,
) -> float:
    """Fills `lines[1]` with each line's value, given its fixed part in `lines[0]`. Returns by how much the
    priors' cost has risen since the first values."""
    for line in range(lines.shape[1]):
        lines[1, line] = lines[0, line]
    for k in range(len(layout)):
        for t in range(layout[k, FIRST_ROW], layout[k, END_ROW]):
            start = power_line(layout, k, t)
            for p in range(layout[k, FIRST_PARAMETER], layout[k, FIRST_PARAMETER] + layout[k, PARAMETERS]):
                lines[1, start + columns[p]] += basis[p, t] * values[p]
    cost = 0.0
    for p in range(len(values)):
        slope = table[SLOPE, p]
        for q in range(len(values)):
            slope += precision[p, q] * (values[q] - table[FIRST, q]) / 2
        cost += slope * (values[p] - table[FIRST, p])
    return cost


@leaf
def _solve(matrix: Floats, precision: Floats, stiffness: Floats, root: Floats, vector: Floats) -> bool:
    """With the Hessian, stiffened along its diagonal, whose Cholesky factor is left in `root`."""
    size = len(precision)
    for p in range(size):
        for q in range(p + 1):
            root[p, q] = matrix[p, q] + precision[p, q]
        root[p, p] += stiffness[p]
    definite = cholesky(root, size)
    forward(root, size, vector)
    backward(root, size, vector)
    return definite


@leaf
def _pin(values: Floats, table: Floats, step: Floats, pinned: Floats) -> bool:
    """Marks with 1 the parameters that the step takes beyond a bound. Returns whether any is new."""
    found = False
    for p in range(len(values)):
        inside = min(max(values[p] + step[p], table[LEAST, p]), table[MOST, p])
        if inside != values[p] + step[p]:
            found, pinned[p], step[p] = found or pinned[p] == 0, 1.0, inside - values[p]
    return found


@leaf
def _stiffen_strides(root: Floats, table: Floats, step: Floats, stiffness: Floats, unit: Floats) -> bool:
    """Against each parameter that would overshoot, so that the rest take the step that suits it then."""
    found = False
    for p in range(len(step)):
        stiffness[p], excess, variance = 0.0, abs(step[p]) / table[STRIDE, p] - 1, 0.0
        if excess > 0:
            for i in range(p, len(step)):
                total = 1.0 if i == p else 0.0
                for k in range(i - p):
                    total -= root[i, p + k] * unit[k]
                unit[i - p] = total / root[i, i]
                variance += unit[i - p] ** 2
            stiffness[p], found = excess / variance, True
    return found


@filler
def newton(
    equations: tuple[Floats, Floats],
    values: Floats,
    table: Floats,
    precision: Floats,
    damping: float,
    out: tuple[Floats, Floats],
    scratch: Floats,
) -> float:
    """Returns the fall that Newton's step predicts. `equations` is their matrix and its first diagonal.
    `out` gets the Hessian's Cholesky factor, and (2, P + 1) the step within the bounds and that within the
    strides too."""
    (matrix, diagonal), (root, steps), size = equations, out, len(values)
    gradient, stiffness = scratch[size, :size], scratch[size + 1, :size]
    pinned, unit = scratch[size + 2, :size], scratch[size + 3, :size]
    step, strided, fall = steps[0], steps[1], 0.0
    for p in range(size):
        gradient[p], stiffness[p], pinned[p] = matrix[size, p] - table[SLOPE, p], 0.0, 0.0
        for q in range(size):
            gradient[p] -= precision[p, q] * (values[q] - table[FIRST, q])
    # One call site serves all the stages, since each would be compiled again.
    plain, damped, bounded, limited = 0, 1, 2, 3
    stage, added = plain, 0.0
    while True:
        for p in range(size):
            strided[p] = gradient[p] + (stiffness[p] * step[p] if stage == bounded else 0.0)
            stiffness[p] += added * diagonal[p]
        definite = _solve(matrix, precision, stiffness, root if stage <= damped else scratch, strided)
        if stage == limited:
            break
        for p in range(size):
            step[p], stiffness[p] = strided[p], 0.0
        if stage == plain and not definite:  # rounding has outweighed a weak prior
            stage, added = damped, damping
        elif _pin(values, table, step, pinned):
            stage = bounded
            for p in range(size):
                stiffness[p] = _STIFF * pinned[p] * (matrix[p, p] + precision[p, p])
        else:
            for p in range(size):  # from here on, the gradient whose step is the bounded one
                whitened = 0.0
                for i in range(p, size):
                    whitened += root[i, p] * step[i]
                unit[p], gradient[p], fall = whitened, 0.0, fall + whitened**2 / 2
                for q in range(p + 1):
                    gradient[p] += root[p, q] * unit[q]
            if not _stiffen_strides(root, table, step, stiffness, unit):
                break
            stage = limited
    excess = 1.0
    for p in range(size):
        excess = max(excess, abs(strided[p]) / table[STRIDE, p])
    for p in range(size):
        strided[p] /= excess
    _pin(values, table, strided, pinned)
    return fall


@filler
def station_steps(blocks: Floats, step: Floats, longest: float, out: Floats, work: Floats) -> float:
    """Fills (N, M) with the stations' part of a step, by back-substitution, and no longer than `longest` at
    any. Returns the fall that the stations' own step would bring."""
    (unknowns, count), fall = out.shape, 0.0
    for j in range(unknowns):
        for m in range(count):
            out[j, m] = blocks[len(blocks) - 1, j, m]
            fall += out[j, m] ** 2 / 2
        for p in range(len(step)):
            for m in range(count):
                out[j, m] -= step[p] * blocks[unknowns + p, j, m]
    for first in range(0, count, BLOCK):
        solve_each(blocks, out, unknowns > 0, block(first, count))  # `True` would compile it once more
    for j in range(unknowns):
        for m in range(count):
            work[m] = max(abs(out[j, m]), work[m] if j else longest)
    for j in range(unknowns):
        for m in range(count):
            out[j, m] *= longest / work[m]
    return fall
