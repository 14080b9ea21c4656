"""The misfit of which trace each station hears: it should be that of the strongest source there."""

import math

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.jit import filler
from streamrm.estimation.kernels.linear import block, gram
from streamrm.estimation.kernels.normal_equations import FIRST_PARAMETER, PARAMETERS, Sources, power_line
from streamrm.estimation.kernels.scalars import log

_IDLE = 2e-3  # a hearing that pulls less than this is left out of the equations
# The rows of the contest: the strength of the wanted group and of the others, and the hearing's pull.
_OWN, _OTHERS, _PULL = range(3)
_LEAST_CURVATURE = 0.3  # as a share of the pull: it bounds the step of a hearing that is badly mispredicted
_LEAST_STRENGTH = 1e-30  # keeps a share defined where no rival has power


@filler
def rival_powers(cells: Ints, lines: Ints, buffer: Floats, layout: Ints, exponent: int, out: Floats) -> None:
    """`out` (2, K, E) is the rivals' powers, the floor's first, and those over the floor's to the exponent.
    The powers of rivals that have one of the layout's `lines` are filled in, and then all the strengths."""
    for k in range(len(lines)):
        for e in range(cells.shape[1] if lines[k] >= 0 else 0):
            line = power_line(layout, lines[k], cells[0, e])
            out[0, k, e] = buffer[line, cells[1, e]] if line >= 0 else 0.0
        for e in range(cells.shape[1]):
            out[1, k, e] = 1.0
        for _ in range(exponent):
            for e in range(cells.shape[1]):
                out[1, k, e] *= max(out[0, k, e] / out[0, 0, e], 0.0)


@filler
def dominance(
    hearings: tuple[Ints, Ints, Floats],
    strengths: Floats,
    groups: Ints,
    mistake: float,
    contest: Floats,
    loss: Floats,
) -> float:
    """A hearing is a row and station (2, E), a group and a weight. Its chance is its group's share of all
    the rivals' strengths, plus the chance of a `mistake`. Fills `contest` (4, E), adds to each station's
    `loss`, and returns the sum of that."""
    (cells, wanted, weights), total = hearings, 0.0
    for e in range(len(weights)):
        contest[_OWN, e] = contest[_OTHERS, e] = _LEAST_STRENGTH
    for k in range(len(groups)):
        for e in range(len(weights)):
            own = strengths[k, e] if groups[k] == wanted[e] else 0.0
            contest[_OWN, e] += own
            contest[_OTHERS, e] += strengths[k, e] - own
    for e in range(len(weights)):
        share = contest[_OWN, e] / (contest[_OWN, e] + contest[_OTHERS, e])
        contest[3, e] = -weights[e] * log((share + mistake) / (1 + mistake))
        contest[_PULL, e] = weights[e] * (1 - share) * share / (share + mistake)
    for e in range(len(weights)):
        loss[cells[1, e]] += contest[3, e]
        total += contest[3, e]
    return total


@filler
def add_dominance(
    hearings: tuple[Ints, Ints, Floats],
    rivals: tuple[Floats, Ints, Ints, int],
    sources: Sources,
    tied: Floats,
    scratch: tuple[Floats, Floats],
    matrix: Floats,
) -> None:
    """Adds the hearings to the normal equations, a batch at a time. `hearings` ends with the contest, and
    `rivals` is their powers and strengths, groups, lines and exponent. `scratch[0]` is (P + 2, batch)."""
    (cells, wanted, contest), (powers, groups, lines, exponent) = hearings, rivals
    (buffer, layout, columns, basis), (rows, squares), size = sources, scratch, len(matrix)
    e = 0
    while e < len(wanted):
        for p in range(size):
            for used in range(rows.shape[1]):
                rows[p, used] = 0.0
        used = 0
        while e < len(wanted) and used < rows.shape[1]:
            t, m, own, others, pull = (
                cells[0, e],
                cells[1, e],
                contest[_OWN, e],
                contest[_OTHERS, e],
                contest[_PULL, e],
            )
            if pull > _IDLE:
                # The logistic's own curvature vanishes on the wrong side, where a step would have no bound.
                root = math.sqrt(pull * max(own / (own + others), _LEAST_CURVATURE))
                rows[size - 1, used] = pull / root
                for k in range(len(groups)):
                    lever = root * exponent * powers[1, k, e] / (own if groups[k] == wanted[e] else -others)
                    if k == 0:
                        rows[size - 2, used] = lever * tied[m]
                    elif lines[k] >= 0 and powers[1, k, e] > 0:
                        start, first = power_line(layout, lines[k], t), layout[lines[k], FIRST_PARAMETER]
                        lever /= powers[0, k, e]
                        for p in range(first, first + layout[lines[k], PARAMETERS]):
                            rows[p, used] = lever * basis[p, t] * buffer[start + columns[p], m]
                used += 1
            e += 1
        gram(rows, size, block(0, rows.shape[1]), squares)
        for p in range(size):
            for q in range(p + 1):
                matrix[p, q] += squares[p, q]
