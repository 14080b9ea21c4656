"""How well a snapshot's fit explains its readings, and so how likely each pattern and satellite is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from streamrm.arrays import Floats
from streamrm.estimation.model.patterns import footprint
from streamrm.estimation.snapshot_problem import SnapshotBeam, SnapshotProblem

_TAIL_DOF = 4.0  # readings in dB have outliers, such as a faulty station's
_SIGMAS_PER_MEDIAN_DEVIATION = 1.4826
_LEAST_NOISE = 1e-4  # of the strongest reading, or in nepers: no real pattern is modelled better
_LEAST_POWER = 1e-12
_LEAST_WEIGHT = 0.01  # of a pattern, for its names to be weighed at all


@dataclass(frozen=True)
class Solution:
    """One pattern's fit, in the problem's own unit and numbering."""

    problem: SnapshotProblem
    beams: Sequence[SnapshotBeam]
    floor: float

    def _residuals(self) -> Floats:
        problem = self.problem
        total = np.full(len(problem.power), self.floor)
        for beam in self.beams:
            geometry = problem.stations_ecef_m, problem.satellites_ecef_m[beam.satellite], beam.centre_ecef_m
            total += beam.peak * footprint(
                problem.pattern, *geometry, beam.width_deg, range_loss=problem.range_loss
            )
        if problem.noise == "db":
            return np.asarray(
                np.log(np.maximum(problem.power, _LEAST_POWER) / np.maximum(total, _LEAST_POWER))
            )
        return np.asarray(problem.power - total)

    def cost_nats(self) -> float:
        """Minus the log likelihood at the noise level that suits it, and the Bayesian price of each beam."""
        residuals, count = self._residuals(), len(self.problem.power)
        price = len(self.beams) * (2 * math.log(count) + math.log(len(self.problem.satellites_ecef_m)))
        if self.problem.noise != "db":
            return price + count / 2 * math.log(max(float(np.mean(residuals**2)), _LEAST_NOISE**2))
        noise = max(_SIGMAS_PER_MEDIAN_DEVIATION * float(np.median(np.abs(residuals))), _LEAST_NOISE)
        for _ in range(10):  # towards the likeliest scale of a Student-t
            weights = (_TAIL_DOF + 1) / (_TAIL_DOF + (residuals / noise) ** 2)
            noise = max(math.sqrt(np.mean(weights * residuals**2)), _LEAST_NOISE)
        tails = (_TAIL_DOF + 1) / 2 * np.log1p((residuals / noise) ** 2 / _TAIL_DOF).sum()
        return price + count * math.log(noise) + float(tails)

    def _refitted(self, beams: Sequence[SnapshotBeam]) -> "Solution":
        from streamrm.estimation.exchange import refine

        return Solution(self.problem, *refine(self.problem, beams))

    def probabilities(self) -> Floats:
        """That each satellite sends a beam. Each beam is refitted as every satellite's, and left out."""
        count = len(self.problem.satellites_ecef_m)
        silent = np.ones(count)
        for k, beam in enumerate(self.beams):
            rest = [*self.beams[:k], *self.beams[k + 1 :]]
            accounts = [[*rest, replace(beam, satellite=satellite)] for satellite in range(count)]
            costs_nats = np.array([self._refitted(beams).cost_nats() for beams in (*accounts, rest)])
            silent *= 1 - softmax(-costs_nats)[:count]
        return 1 - silent


def pattern_weights(solutions: Sequence[Solution]) -> Floats:
    return np.asarray(softmax([-each.cost_nats() for each in solutions]))


def satellite_probabilities(solutions: Sequence[Solution]) -> Floats:
    """Averaged over the patterns, each by its own probability."""
    pairs = zip(pattern_weights(solutions), solutions, strict=True)
    return np.asarray(sum(weight * each.probabilities() for weight, each in pairs if weight >= _LEAST_WEIGHT))
