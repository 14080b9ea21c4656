"""The misfit of which trace each station hears: it should be that of the strongest source there."""

import math

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.jit import kernel
from streamrm.estimation.kernels.normal_equations import (
    END_ROW,
    FIRST_PARAMETER,
    FIRST_ROW,
    PARAMETERS,
    START,
    WIDTH,
)

_IDLE = 2e-3  # a hearing that pulls less than this is left out of the equations


@kernel
def dominance(
    hearings: tuple[Ints, Ints, Floats],
    rivals: tuple[Floats, Ints, Ints],
    sources: tuple[Floats, Ints, Ints, Floats],
    tied: Floats,
    shape: tuple[int, float],
    loss: Floats,
) -> Floats:
    """A hearing is a row and station (2, E), a group and a weight. Its chance is its group's share of all
    the rivals' powers to the exponent `shape[0]`, plus the chance `shape[1]` of a mistake.

    The rivals are the floor and then the sources: their powers (K, E), groups, and lines of the layout or -1.
    `sources` is as for `linearise`. Adds to each station's `loss`, and returns whitened rows for the normal
    equations: derivatives by the parameters and the common floor, and the residual."""
    (cells, wanted, weights), (powers, groups, lines), (buffer, layout, columns, basis) = (
        hearings,
        rivals,
        sources,
    )
    (exponent, mistake), count = shape, len(loss)
    rows, used, strengths = np.empty((len(weights), len(columns) + 2)), 0, np.empty(len(groups))
    for e in range(len(weights)):
        t, m, own, others = cells[0, e], cells[1, e], 1e-30, 1e-30
        for k in range(len(groups)):
            strengths[k] = max(powers[k, e] / powers[0, e], 0.0) ** exponent
            if groups[k] == wanted[e]:
                own += strengths[k]
            else:
                others += strengths[k]
        share = own / (own + others)
        loss[m] -= weights[e] * math.log((share + mistake) / (1 + mistake))
        pull = weights[e] * (1 - share) * share / (share + mistake)
        if not pull > _IDLE:
            continue
        # The logistic's own curvature vanishes on the wrong side, where a step would then have no bound.
        root, row = math.sqrt(pull * max(share, 0.3)), rows[used]
        row[:], used = 0.0, used + 1
        row[-1] = pull / root
        for k in range(len(groups)):
            lever = root * exponent * strengths[k] / (own if groups[k] == wanted[e] else -others)
            if k == 0:
                row[-2] = lever * tied[m]
            elif lines[k] >= 0 and strengths[k] > 0:
                source = layout[lines[k]]
                if source[FIRST_ROW] <= t < source[END_ROW]:
                    start = source[START] + (t - source[FIRST_ROW]) * source[WIDTH] * count + m
                    for p in range(source[FIRST_PARAMETER], source[FIRST_PARAMETER] + source[PARAMETERS]):
                        row[p] = lever * basis[p, t] * buffer[start + columns[p] * count] / powers[k, e]
    return rows[:used]
