"""Simple kriging from each target's nearest stations, so that the cost is linear in their number."""

import math

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.jit import kernel, leaf
from streamrm.estimation.kernels.linear import cholesky, forward


@leaf
def _matern(first_km: Floats, second_km: Floats, range_km: float) -> float:
    """The Matérn correlation of smoothness 5/2."""
    squares = (first_km[0] - second_km[0]) ** 2 + (first_km[1] - second_km[1]) ** 2
    x = math.sqrt(5 * (squares + (first_km[2] - second_km[2]) ** 2)) / range_km
    return (1 + x + x * x / 3) * math.exp(-x)


@kernel
def correlations(targets_km: Floats, neighbours: Ints, stations_km: Floats, range_km: float) -> Floats:
    """(n, k + 1, k + 1): lower triangles, among each target's k neighbours and then the target itself."""
    count = neighbours.shape[1]
    out = np.ones((len(targets_km), count + 1, count + 1))
    for n in range(len(targets_km)):
        for i in range(count):
            place_km = stations_km[neighbours[n, i]]
            out[n, count, i] = _matern(targets_km[n], place_km, range_km)
            for j in range(i):
                out[n, i, j] = _matern(place_km, stations_km[neighbours[n, j]], range_km)
    return out


@kernel
def krige(correlation: Floats, neighbours: Ints, values: Floats, noise: Floats, variance: float) -> Floats:
    """(2, n): the mean and variance at each target of a zero-mean field. `noise` is the variance of each
    station's value. A neighbour of -1, and all that follow it, are left out."""
    most = neighbours.shape[1]
    out, factor, known = np.empty((2, len(neighbours))), np.empty((most, most)), np.empty((2, most))
    for n in range(len(neighbours)):
        count = 0
        while count < most and neighbours[n, count] >= 0:
            for j in range(count):
                factor[count, j] = variance * correlation[n, count, j]
            factor[count, count] = variance + noise[neighbours[n, count]]
            known[0, count] = variance * correlation[n, most, count]
            known[1, count] = values[neighbours[n, count]]
            count += 1
        cholesky(factor, count)
        forward(factor, count, known[0])
        forward(factor, count, known[1])
        mean, left = 0.0, variance
        for i in range(count):
            mean += known[0, i] * known[1, i]
            left -= known[0, i] ** 2
        out[0, n], out[1, n] = mean, max(left, 0.0)
    return out
