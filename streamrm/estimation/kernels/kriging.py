"""Simple kriging from each target's nearest stations, so that the cost is linear in their number."""

import math

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.jit import filler
from streamrm.estimation.kernels.linear import block, cholesky_each

_TOGETHER = 64  # targets, whose systems then stay in the processor's nearest cache


def correlations(targets_km: Floats, neighbours: Ints, stations_km: Floats, range_km: float) -> Floats:
    """(k + 1, k, n): lower triangles, among each target's k neighbours and then the target itself, of the
    Matérn correlation of smoothness 5/2. A neighbour of -1 is correlated with nothing."""
    count = neighbours.shape[1]
    places_km = np.concatenate([stations_km.T[:, neighbours.T], targets_km.T[:, None]], axis=1)
    present, out = (
        np.vstack([neighbours.T >= 0, np.ones(len(neighbours))]),
        np.zeros((count + 1, *neighbours.T.shape)),
    )
    for i in range(1, count + 1):
        x = np.sqrt(((places_km[:, :i] - places_km[:, i, None]) ** 2).sum(axis=0)) * (math.sqrt(5) / range_km)
        out[i, :i] = (1 + x + x * x / 3) * np.exp(-x) * present[:i] * present[i]
    return out


@filler
def _krige(
    correlation: Floats, neighbours: Ints, known: Floats, variance: float, work: Floats, out: Floats
) -> None:
    most = neighbours.shape[1]
    for first in range(0, len(neighbours), _TOGETHER):
        count = min(len(neighbours) - first, _TOGETHER)
        for i in range(most + 1):
            for j in range(i):
                given = correlation[i, j, first:]
                for n in range(count):
                    work[i, j, n] = variance * given[n]
        for n in range(count):
            for i in range(most):
                station = neighbours[first + n, i]
                work[i, i, n], work[most + 1, i, n] = variance + known[1, station], known[0, station]
        cholesky_each(work, most, block(0, count))
        for n in range(count):
            mean, left = 0.0, variance
            for i in range(most):
                mean += work[most, i, n] * work[most + 1, i, n]
                left -= work[most, i, n] ** 2
            out[0, first + n], out[1, first + n] = mean, max(left, 0.0)


def krige(correlation: Floats, neighbours: Ints, values: Floats, noise: Floats, variance: float) -> Floats:
    """(2, n): the mean and variance at each target of a zero-mean field. `noise` is the variance of each
    station's value."""
    count, most = neighbours.shape
    work, out = np.empty((most + 2, most, _TOGETHER)), np.empty((2, count))
    _krige(correlation, neighbours, np.array([values, noise]), variance, work, out)
    return out
