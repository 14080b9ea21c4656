"""The Gaussian algebra of expectation propagation. Every array may have leading axes, for several at once."""

from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.model.tuning import TUNING

_LEAST_INFORMATION = 1e-9


def _times(matrix: Floats, vector: Floats) -> Floats:
    return np.asarray((matrix @ vector[..., None])[..., 0])


def _outer(vector: Floats) -> Floats:
    return np.asarray(vector[..., :, None] * vector[..., None, :])


def diagonal(values: Floats) -> Floats:
    """Diagonal matrices (..., n, n) from their diagonals (..., n)."""
    return np.asarray(values[..., None] * np.eye(values.shape[-1]))


class Likelihood(NamedTuple):
    """exp(pull · x - xᵀ information x / 2)"""

    information: Floats
    pull: Floats

    @classmethod
    def between(
        cls, prior: tuple[Floats, Floats], posterior: tuple[Floats, Floats], temperature: float
    ) -> "Likelihood":
        """The likelihood that takes a prior's mean and precision to a posterior's mean and covariance, with
        its log divided by `temperature`."""
        precision = np.asarray(np.linalg.inv(posterior[1]), np.float64)
        scales = np.sqrt(precision.diagonal(axis1=-2, axis2=-1))
        pull = _times(precision, posterior[0]) - _times(prior[1], prior[0])
        values, axes = np.linalg.eigh((precision - prior[1]) / _outer(scales))
        # Rounding can leave a little negative information where the readings say nothing.
        root = scales[..., None] * axes * (values > _LEAST_INFORMATION)[..., None, :]
        information = (root * values[..., None, :]) @ root.swapaxes(-1, -2)
        return cls(
            information / temperature,
            _times(root, _times(axes.swapaxes(-1, -2), pull / scales)) / temperature,
        )

    def update(self, mean: Floats, covariance: Floats) -> tuple[Floats, Floats, Floats]:
        """Minus the log evidence under a Gaussian prior, and the posterior's mean and covariance."""
        widened = np.eye(mean.shape[-1]) + covariance @ self.information
        gradient = self.pull - _times(self.information, mean)
        after = np.asarray(np.linalg.solve(widened, covariance), np.float64)
        step = _times(after, gradient)
        gained = (mean * (self.pull + gradient) + gradient * step).sum(axis=-1)
        return (np.linalg.slogdet(widened)[1] - gained) / 2, mean + step, after

    def matched(
        self, cost: Floats, mean: Floats, covariance: Floats, widest: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The mean and precision of the prior, no wider than `widest`, that gives about this posterior; and
        the price that brings its evidence to `cost`."""
        scales = _outer(widest)
        values, axes = np.linalg.eigh(np.linalg.inv(covariance / scales) - self.information * scales)
        values, across = np.maximum(values, 1.0)[..., None, :], axes.swapaxes(-1, -2)
        precision = (axes * values) @ across / scales
        # Where the readings decide, an exact match would need a far-off mean, which no refit survives.
        steadied = precision + TUNING.prior_steadying * self.information
        mean = (
            mean + np.linalg.solve(steadied, (_times(self.information, mean) - self.pull)[..., None])[..., 0]
        )
        return mean, precision, cost - self.update(mean, (axes / values) @ across * scales)[0]


def moments(weights: Floats, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of a mixture, whose members lie along the first axis."""
    mean = (weights[..., None] * means).sum(axis=0)
    return mean, (weights[..., None, None] * (covariances + _outer(means - mean))).sum(axis=0)
