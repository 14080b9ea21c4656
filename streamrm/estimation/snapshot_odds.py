"""How well a snapshot's fit explains its readings, and so how likely each pattern and satellite is."""

import math
from collections.abc import Iterator, Sequence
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
_REACH_NATS = 15.0  # a fit that is this much worse than the best has no neighbour that matters
# Costs are divided by it, since beams too weak to be found leave a misfit that is not independent noise.
_TEMPERATURE = 2.0
_SCALE_ITERATIONS = 10  # of expectation-maximisation, from a robust start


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
        for _ in range(_SCALE_ITERATIONS):  # towards the likeliest scale of a Student-t
            weights = (_TAIL_DOF + 1) / (_TAIL_DOF + (residuals / noise) ** 2)
            noise = max(math.sqrt(np.mean(weights * residuals**2)), _LEAST_NOISE)
        tails = (_TAIL_DOF + 1) / 2 * np.log1p((residuals / noise) ** 2 / _TAIL_DOF).sum()
        return price + count * math.log(noise) + float(tails)

    def _refitted(self, beams: Sequence[SnapshotBeam]) -> "Solution":
        from streamrm.estimation.exchange import refine

        return Solution(self.problem, *refine(self.problem, beams))

    def _neighbours(self) -> Iterator["Solution"]:
        """Each beam left out, and refitted as every satellite's."""
        for k, beam in enumerate(self.beams):
            rest = [*self.beams[:k], *self.beams[k + 1 :]]
            yield self._refitted(rest)
            for satellite in range(len(self.problem.satellites_ecef_m)):
                yield self._refitted([*rest, replace(beam, satellite=satellite)])

    def _searched_without(self, barred: int) -> "Solution":
        """Wrong names prop one another up, so only a fresh search shows whether a satellite is needed."""
        from streamrm.estimation.exchange import fit_exchange

        others_ecef_m = np.delete(self.problem.satellites_ecef_m, barred, axis=0)
        beams, floor = fit_exchange(replace(self.problem, satellites_ecef_m=others_ecef_m))
        renumbered = [replace(each, satellite=each.satellite + (each.satellite >= barred)) for each in beams]
        return Solution(self.problem, renumbered, floor)

    def hypotheses_nats(self) -> dict[tuple[int, ...], float]:
        """The least cost found for each set of beams' satellites: this one, and those that rival it."""
        named = {each.satellite for each in self.beams} if len(self.problem.satellites_ecef_m) > 1 else ()
        costs_nats: dict[tuple[int, ...], float] = {}
        for found in (self, *map(self._searched_without, sorted(named))):
            is_close = found.cost_nats() < self.cost_nats() + _REACH_NATS
            for hypothesis in (found, *(found._neighbours() if is_close else ())):
                key = tuple(sorted(each.satellite for each in hypothesis.beams))
                costs_nats[key] = min(hypothesis.cost_nats(), costs_nats.get(key, math.inf))
        return costs_nats


def satellite_probabilities(solutions: Sequence[Solution]) -> Floats:
    """That each satellite sends a beam, over all the hypotheses of the patterns that fit."""
    reach_nats = min(each.cost_nats() for each in solutions) + _REACH_NATS
    hypotheses = [
        hypothesis
        for each in solutions
        if each.cost_nats() < reach_nats
        for hypothesis in each.hypotheses_nats().items()
    ]
    weights = softmax([-cost_nats / _TEMPERATURE for _, cost_nats in hypotheses])
    satellites = np.arange(len(solutions[0].problem.satellites_ecef_m))
    return np.asarray(np.minimum(weights @ [np.isin(satellites, named) for named, _ in hypotheses], 1))
