"""Mends a greedy grouping of runs: joins traces that are one, and moves each run to the one that fits it.

A trace's shift is the Gaussian process of `kernels.lines`, written here as a sum of a few smooth surfaces.
The evidence for a group of runs, and what the others predict of each, then have closed forms.
"""

import math
from itertools import combinations

import numpy as np
from scipy.linalg import lapack

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.tuning import TUNING

_LINES = TUNING.lines
_FLAT = 1e-8  # the precision of a carrier, per ppm squared


def _surfaces(where: Floats) -> tuple[Floats, Floats]:
    """(R, 2, K): each surface's value and slope at each run, the first being the carrier; and (R,) the
    variance that they leave out. They are the columns of the prior's pivoted Cholesky factor."""
    points = np.vstack([np.c_[where[:, :3], where[:, 3] + side * where[:, 4]] for side in (-1, 1)])
    points -= points.mean(axis=0)
    halves, left = (points**2).sum(axis=1) / 2, np.ones(len(points))
    columns, used = np.empty((_LINES.surfaces, len(points))), 0
    while used < len(columns) and left.max() > (_LINES.slack_ppm / _LINES.swing_ppm) ** 2:
        pivot = left.argmax()
        column = np.exp(points @ points[pivot] - halves - halves[pivot])
        columns[used] = (column - columns[:used, pivot] @ columns[:used]) / math.sqrt(left[pivot])
        left, used = left - columns[used] ** 2, used + 1
    early, late = np.split(_LINES.swing_ppm * columns[:used].T, 2)
    basis = np.stack([late + early, late - early], axis=1) / 2
    carrier = np.broadcast_to([[1.0], [0.0]], (len(where), 2, 1))
    return np.concatenate([carrier, basis], axis=2), _LINES.swing_ppm**2 * left.reshape(2, -1).mean(axis=0)


class _Grouping:
    """Values and slopes are in standard deviations of their noise."""

    def __init__(self, where: Floats, seen: Floats, noise: Floats, alone: Floats) -> None:
        basis, lacking = _surfaces(where)
        spread = np.sqrt(noise + np.outer(lacking, [1, 0]))
        self._basis, self._seen = basis / spread[..., None], (seen - [np.median(seen[:, 0]), 0]) / spread
        self._alone = alone + np.log(spread).sum(axis=1)
        self._prior = np.diag(np.append(_FLAT, np.ones(basis.shape[2] - 1)))
        self._trust = np.ones(len(seen))  # less for a run that its trace predicts badly

    def _equations(self, members: Ints) -> tuple[Floats, Floats]:
        root = np.sqrt(self._trust[members])[:, None]
        design = (self._basis[members] * root[..., None]).reshape(-1, len(self._prior))
        return design.T @ design, (self._seen[members] * root).ravel() @ design

    def _evidence(self, matrix: Floats, pull: Floats, count: int) -> float:
        """Of one trace, but for what all groupings share. A run joins a trace in proportion to its size."""
        root, mean, _ = lapack.dposv(matrix + self._prior, pull, lower=True)
        fit = mean @ pull / 2 - np.log(root.diagonal()).sum()
        carrier = _LINES.join_price - math.log(_LINES.channel_ppm / math.sqrt(2 * math.pi))
        return float(fit + carrier + math.lgamma(count))

    def joined(self, groups: list[Ints]) -> list[Ints]:
        """Pair by pair, while that adds to the evidence."""
        members = dict(enumerate(groups))
        parts = {j: (*self._equations(each), len(each)) for j, each in members.items()}
        own = {j: self._evidence(*part) for j, part in parts.items()}

        def together(a: int, b: int) -> tuple[Floats, Floats, int]:
            return parts[a][0] + parts[b][0], parts[a][1] + parts[b][1], parts[a][2] + parts[b][2]

        gains = {(a, b): self._evidence(*together(a, b)) - own[a] - own[b] for a, b in combinations(own, 2)}
        while gains and gains[best := max(gains, key=gains.__getitem__)] > 0:
            a, b = best
            parts[a], own[a] = together(a, b), own[a] + own.pop(b) + gains[best]
            members[a] = np.append(members[a], members.pop(b))
            gains = {
                pair: self._evidence(*together(*pair)) - own[pair[0]] - own[pair[1]] if a in pair else gain
                for pair, gain in gains.items()
                if b not in pair
            }
        return list(members.values())

    def evidence(self, groups: list[Ints]) -> float:
        """The log odds of these traces against each run being alone, but for a constant."""
        misfit = (self._trust * (self._seen**2).sum(axis=1) - 2 * np.log(self._trust)) / 2
        misfit += _LINES.run_dof * (self._trust - 1 - np.log(self._trust)) / 2 + self._alone
        return float(
            sum(self._evidence(*self._equations(own), len(own)) - misfit[own].sum() for own in groups)
        )

    def _predicted(self, members: Ints) -> tuple[Floats, Floats]:
        """For every run: its log odds of being of this trace, and its chi-square, by the trace's others."""
        matrix, pull = self._equations(members)
        root, mean, _ = lapack.dposv(matrix + self._prior, pull, lower=True)
        flat = self._basis.reshape(-1, len(mean))
        lever = (flat @ np.tril(lapack.dtrtri(root, lower=True)[0]).T).reshape(self._basis.shape)
        doubt, error = lever @ lever.swapaxes(1, 2), self._seen - (flat @ mean).reshape(-1, 2)
        others = np.full(len(error), float(len(members)))
        if len(members) > 1:
            without = np.linalg.inv(np.eye(2) - self._trust[members, None, None] * doubt[members])
            doubt[members] = without @ doubt[members]
            error[members] = (without @ error[members, :, None])[..., 0]
            others[members] -= 1
        first, both, second = doubt[:, 0, 0] + 1, doubt[:, 0, 1], doubt[:, 1, 1] + 1
        determinant, (value, slope) = np.maximum(first * second - both**2, 1.0), error.T
        squares = np.abs(second * value**2 - 2 * both * value * slope + first * slope**2) / determinant
        misfit = (_LINES.run_dof + 2) * np.log1p(squares / _LINES.run_dof)
        odds = np.log(others) - (misfit + np.log(determinant)) / 2 - self._alone
        if len(members) == 1:
            odds[members] = 0.0
        return odds, squares

    def moved(self, groups: list[Ints]) -> list[Ints]:
        """Each run in its likeliest trace. One that leaves them all is in none."""
        odds, squares = np.array([self._predicted(each) for each in groups]).swapaxes(0, 1)
        best, runs = odds.argmax(axis=0), np.arange(len(self._seen))
        self._trust = np.minimum((_LINES.run_dof + 2) / (_LINES.run_dof + squares[best, runs]), 1)
        best[odds[best, runs] < 0] = -1
        return [each for j in range(len(groups)) if len(each := np.flatnonzero(best == j))]


def regrouped(
    where: Floats, seen: Floats, noise: Floats, alone: Floats, traces: Ints, rounds: int
) -> tuple[Ints, float]:
    """Each run's trace or -1, and the evidence. It takes `kernels.lines.cluster`'s arguments and result."""
    grouping = _Grouping(where, seen, noise, alone)
    groups = [np.flatnonzero(traces == j) for j in np.unique(traces[traces >= 0])]
    for _ in range(rounds):
        groups = groups and grouping.moved(grouping.joined(groups))
    found = np.full(len(traces), -1)
    for j, members in enumerate(groups):
        found[members] = j
    return found, grouping.evidence(groups)
