"""Small dense systems, for which calling BLAS or LAPACK would cost more than the sums."""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.kernels.jit import leaf

BLOCK = 384  # stations that are taken together: their lines stay in the processor's cache
_LEAST_PIVOT = 1e-12  # lets a factorisation finish where rounding has spoilt the matrix


@leaf
def block(first: int, count: int) -> range:
    """Of `count`, those from `first` on. It is unsigned, since a test for negative indices stops vectors."""
    return range(np.uint64(first), np.uint64(min(first + BLOCK, count)))


@leaf
def cholesky(matrix: Floats, size: int) -> bool:
    """Replaces the lower triangle of the leading `size` rows by its Cholesky factor. Returns whether the
    matrix was positive definite."""
    definite = True
    for j in range(size):  # by columns, so that no sum waits for the one before
        pivot = 1.0
        for i in range(j, size):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if i == j:
                definite, total = definite and total > 0, max(total, _LEAST_PIVOT)
                pivot = 1 / math.sqrt(total)
            matrix[i, j] = total * pivot
    return definite


@leaf
def forward(factor: Floats, size: int, vector: Floats) -> None:
    """Solves L x = vector in place."""
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]


@leaf
def backward(factor: Floats, size: int, vector: Floats) -> None:
    """Solves Lᵀ x = vector in place."""
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]


@leaf
def _plus_times(
    sums: tuple[float, float, float, float], factor: float, values: tuple[float, float, float, float]
) -> tuple[float, float, float, float]:
    return (
        sums[0] + factor * values[0],
        sums[1] + factor * values[1],
        sums[2] + factor * values[2],
        sums[3] + factor * values[3],
    )


@leaf
def gram(rows: Floats, count: int, part: range, out: Floats) -> None:
    """Fills the lower triangle of `out` with the products of a `part` of the first `count` rows, and may
    write three rows and columns further. Tiles of four by four stay in registers, which beats `dsyrk`."""
    last = count - 1
    for i in range(0, count, 4):
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        for j in range(0, i + 1, 4):
            j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
            first = second = third = fourth = (0.0, 0.0, 0.0, 0.0)
            for m in part:
                across = rows[j, m], rows[j1, m], rows[j2, m], rows[j3, m]
                first, second = (
                    _plus_times(first, rows[i, m], across),
                    _plus_times(second, rows[i1, m], across),
                )
                third, fourth = (
                    _plus_times(third, rows[i2, m], across),
                    _plus_times(fourth, rows[i3, m], across),
                )
            for k in range(4):
                out[i, j + k], out[i + 1, j + k] = first[k], second[k]
                out[i + 2, j + k], out[i + 3, j + k] = third[k], fourth[k]


@leaf
def add_product(target: Floats, factor: float, first: Floats, second: Floats, part: range) -> None:
    """Adds factor × first × second to `target`, element by element over `part`."""
    for m in part:
        target[m] += factor * first[m] * second[m]


@leaf
def cholesky_each(matrices: Floats, size: int, part: range) -> None:
    """`cholesky` of a `part` of some matrices side by side (rows, size, n), with the inverse of each pivot
    left on the diagonal. Rows after the first `size` are right-hand sides, and get `forward`."""
    for i in range(len(matrices)):
        for j in range(min(i + 1, size)):
            for k in range(j):
                for m in part:
                    matrices[i, j, m] -= matrices[i, k, m] * matrices[j, k, m]
            if i == j:
                for m in part:
                    matrices[i, i, m] = 1 / math.sqrt(max(matrices[i, i, m], _LEAST_PIVOT))
            else:
                for m in part:
                    matrices[i, j, m] *= matrices[j, j, m]


@leaf
def solve_each(factors: Floats, vectors: Floats, transposed: bool, part: range) -> None:
    """Solves L x = vector, or Lᵀ x = vector, in place, for factors from `cholesky_each`."""
    size = len(vectors)
    for step in range(size):
        j = size - 1 - step if transposed else step
        for before in range(step):
            k = size - 1 - before if transposed else before
            add_product(vectors[j], -1.0, factors[max(j, k), min(j, k)], vectors[k], part)
        for m in part:
            vectors[j, m] *= factors[j, j, m]
