"""Small dense systems, for which calling LAPACK would cost more than the sums."""

import math

from streamrm.arrays import Floats
from streamrm.estimation.kernels.jit import leaf


@leaf
def cholesky(matrix: Floats, size: int) -> None:
    """Replaces the lower triangle of the leading `size` rows by its Cholesky factor."""
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(max(total, 1e-12)) if i == j else total / matrix[j, j]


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
