"""The moves of the search: grow a beam, swap its satellite, drop it, and regrow a cluster.

They are plain Python over a few kernels. Compiled, each would carry its own copy of the solver.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from streamrm.arrays import Floats, Ints
from streamrm.estimation.exchange import tuning
from streamrm.estimation.exchange.beam_power import power_of
from streamrm.estimation.exchange.candidates import try_satellites, yielding
from streamrm.estimation.exchange.problem import (
    BEAM,
    NO_SATELLITE,
    WIDTH,
    Beams,
    BeamSet,
    PackedProblem,
    blurred_table,
    floor_of,
    onto_plane_km,
)
from streamrm.estimation.exchange.solver import Others, no_others, solve
from streamrm.estimation.snapshot_problem import SnapshotProblem

_NORMAL_MEDIAN_SQUARE = 0.455  # the median of chi-square with one degree of freedom
_MOST_EXPONENT = 600.0  # keeps `math.exp` from overflowing


def residuals(problem: PackedProblem, fit: BeamSet) -> tuple[Floats, Floats]:
    """What the fit leaves at each station: in the unit of the reading, and as a power."""
    total = power_of(problem, fit.beams) + floor_of(problem, fit)
    if problem.in_db:
        return problem.reading - np.log(total), np.exp(problem.reading) - total
    return problem.reading - total, problem.reading - total


def _without(beams: Beams, members: Collection[int]) -> Beams:
    return beams.take([k for k in range(len(beams)) if k not in members])


def _with(beams: Beams, beam: np.void) -> Beams:
    more = np.empty(len(beams) + 1, BEAM)  # `np.append` is slow over records
    more[:-1], more[-1] = beams, beam
    return more


def _cluster(beams: Beams, k: int, size: int) -> frozenset[int]:
    """Beam k and those nearest to it."""
    centres_km = beams["values"][:, :2].tolist()
    nearest = sorted(range(len(beams)), key=lambda i: (i != k, math.dist(centres_km[i], centres_km[k])))
    return frozenset(nearest[:size])


@dataclass(frozen=True)
class Search:
    """Lowers the `score` of a set of beams, one move at a time."""

    problem: PackedProblem
    no_others: Others
    blurred_table: Floats
    places_km: Floats  # (M, 2): the stations on the region's plane
    neighbours: Ints  # (M, n): each station's nearest others, nearest first
    expected_cost: float  # of a right model
    beam_price: float  # in nats
    max_beams: int

    @classmethod
    def of(cls, snapshot: SnapshotProblem, problem: PackedProblem) -> "Search":
        """The search for a snapshot, with a beam priced by the Bayesian information criterion."""
        stations_m, count = snapshot.stations_ecef_m, len(snapshot.power)
        nearest = KDTree(stations_m).query(stations_m, k=min(tuning.PATCH_NEIGHBOURS + 1, count))[1]
        # The Bayesian information criterion for four values, and the choice among the satellites.
        price = 2 * math.log(count) + math.log(len(snapshot.satellites_ecef_m))
        room = (count - tuning.SPARE_STATIONS) // tuning.STATIONS_PER_BEAM
        return cls(
            problem=problem,
            no_others=no_others(problem),
            blurred_table=blurred_table(snapshot.pattern),
            places_km=onto_plane_km(problem.plane_km, stations_m),
            neighbours=nearest[:, 1:],
            expected_cost=count / 2,
            beam_price=price + tuning.SMALL_NETWORK_NATS / count,
            max_beams=min(snapshot.max_beams, max(room, 1)),
        )

    def run(self, start: BeamSet, regrowths: int) -> BeamSet:
        """The best set of beams found from `start`, which may hold none."""
        fit, attempt = self._descend(start), 0
        tried: set[frozenset[int]] = set()
        while regrowths and attempt < tuning.LARGEST_REGROWTH * len(fit.beams):
            lap, k = divmod(attempt, len(fit.beams))
            members = _cluster(fit.beams, k, 1 + (1 + lap + k) % tuning.LARGEST_REGROWTH)
            attempt += 1
            if members in tried:
                continue
            tried.add(members)
            regrowths -= 1
            rest = BeamSet(_without(fit.beams, members), fit.floor_shift)
            # Without a bar on its satellite, the same beam would simply grow back.
            trial = self._descend(rest, settled=len(rest.beams), barred=int(fit.beams["satellite"][k]))
            if self.score(trial) < self.score(fit) - tuning.LEAST_REGROWTH_GAIN_NATS:
                fit, tried = self._descend(trial), set()
        return fit

    def score(self, fit: BeamSet) -> float:
        """The cost, with the noise level profiled out where it exceeds the expected one, plus the prices."""
        ratio = fit.cost / self.expected_cost
        level = ratio if ratio < 1 else 1 + math.log(ratio)
        return len(self.problem.reading) / 2 * level + self._price(fit.beams)

    def _price(self, beams: Beams) -> float:
        return self.beam_price * len(beams) + math.fsum(beams["surcharge"].tolist())

    def _cost_for(self, score: float, price: float) -> float:
        """The cost at which beams of this price would have this score."""
        level = (score - price) * 2 / len(self.problem.reading)
        return self.expected_cost * (level if level < 1 else math.exp(min(level - 1, _MOST_EXPONENT)))

    def _descend(self, fit: BeamSet, settled: int = 0, barred: int | None = None) -> BeamSet:
        """Makes rounds until one changes nothing. The first may not grow a beam of the `barred` satellite."""
        for _ in range(2 * self.max_beams + 2):
            search = self._lenient(fit)
            # A first refit would spread the other beams over the gap that a removal has left.
            limits = tuning.REFITTING if barred is None else tuning.COSTING
            before = solve(search.problem, fit, self.no_others, limits, math.inf)[0]
            fit, barred = search._round(before, settled, barred), None
            if fit is before:
                break
        return solve(self.problem, fit, self.no_others, tuning.REFITTING, math.inf)[0]

    def _lenient(self, fit: BeamSet) -> "Search":
        """While much is unexplained, a heavy-tailed loss would take every beam for outliers."""
        problem = self.problem
        if not problem.tail_dof:
            return self
        squares = np.sort((residuals(problem, fit)[0] / problem.noise) ** 2)
        misfit = max(squares[(len(squares) - 1) // 2] / _NORMAL_MEDIAN_SQUARE, 1.0)
        steps = int(min(math.log(misfit, tuning.LENIENCE_STEP), tuning.MOST_LENIENCE_STEPS))
        return replace(
            self, problem=problem._replace(tail_dof=problem.tail_dof * tuning.LENIENCE_STEP**steps)
        )

    def _round(self, start: BeamSet, settled: int, barred: int | None) -> BeamSet:
        """Adds a beam and lets its neighbours change satellite. If none can be added, lets all but the first
        `settled` change satellite, and drops what is not needed."""
        count = len(start.beams)
        fit = self._grown(start, barred) if count < self.max_beams else start
        grew = fit is not start
        swapping = _cluster(fit.beams, count, tuning.SWAPPED_CLUSTER) if grew else range(settled, count)
        for k in reversed(range(count)):  # a swapped beam goes to the end, which moves only those done
            if k in swapping:
                fit = self._swapped(fit, k)
        return fit if grew else self._pruned(fit)

    def _seeds(self, fit: BeamSet) -> list[Beams]:
        """Lone beams without a satellite, on the highest separate patches of unexplained power."""
        problem, (least, most) = self.problem, self.problem.bounds
        residual, power = residuals(problem, fit)
        sigmas = residual / problem.noise
        around = sigmas[self.neighbours[:, : tuning.CONFIRMING_NEIGHBOURS].T]
        if problem.tail_dof:
            confirmed = tuning.CONFIRMED_FACTOR * around.max(axis=0, initial=0.0)
            sigmas = np.minimum(sigmas, tuning.UNCONFIRMED_SIGMAS + confirmed)
        promise = np.where(power > 0, sigmas + tuning.NEIGHBOUR_SHARE * around.sum(axis=0), -np.inf)
        seeds: list[Beams] = []
        while len(seeds) < tuning.SEEDS and promise[m := promise.argmax()] > -np.inf:
            promise[m] = promise[self.neighbours[m]] = -np.inf
            values = np.array([*self.places_km[m], (least[WIDTH] + most[WIDTH]) / 2, math.log(power[m])])
            seeds.append(np.array([(NO_SATELLITE, 0.0, values.clip(least, most))], BEAM))
        return seeds

    def _grown(self, fit: BeamSet, barred: int | None) -> BeamSet:
        """Tries one more beam. A few satellites probe each seed, and then all try the best probe."""
        problem, count = self.problem, len(self.problem.satellites_km)
        others = yielding(problem, fit, fit.beams)
        options, costs = np.zeros(count, BEAM), np.full(count, math.inf)

        def offer(problem: PackedProblem, beam: Beams, satellites: Ints, limits: tuning.SolverLimits) -> None:
            start = BeamSet(beam, fit.floor_shift)
            try_satellites(problem, start, others, satellites, limits, self.expected_cost, options, costs)
            if barred is not None:
                costs[barred] = math.inf

        stride = math.ceil(count / tuning.PROBES)
        probing = problem._replace(table=self.blurred_table) if stride > 1 else problem
        for i, seed in enumerate(self._seeds(fit)):
            offer(probing, seed, np.arange(i % stride, count, stride), tuning.PROBING)
        if stride > 1:
            best, price = costs.argmin(), self._price(fit.beams) + self.beam_price
            if not costs[best] < self._cost_for(self.score(fit) + tuning.SLACK_NATS, price):
                return fit
            costs.fill(math.inf)
            offer(problem, options[[best]], np.arange(count), tuning.SWAPPING)
        return self._with_best(fit, fit.beams, options, costs)

    def _swapped(self, fit: BeamSet, k: int) -> BeamSet:
        """Tries every other satellite behind beam k."""
        problem, count, rest = self.problem, len(self.problem.satellites_km), _without(fit.beams, {k})
        start, others = BeamSet(fit.beams[k : k + 1], fit.floor_shift, fit.cost), yielding(problem, fit, rest)
        options, costs, satellites = np.zeros(count, BEAM), np.full(count, math.inf), np.arange(count)
        try_satellites(
            problem, start, others, satellites, tuning.SWAPPING, self.expected_cost, options, costs
        )
        costs[fit.beams["satellite"][k]] = math.inf
        return self._with_best(fit, rest, options, costs)

    def _with_best(self, fit: BeamSet, rest: Beams, options: Beams, costs: Floats) -> BeamSet:
        """`rest` and the best of the cheapest few options, if that beats `fit`."""
        best, target = fit, self.score(fit) - tuning.LEAST_GAIN_NATS
        price = self._price(rest) + self.beam_price
        for pick in costs.argsort(kind="stable")[: tuning.FINALISTS]:
            if not costs[pick] < self._cost_for(target + tuning.SLACK_NATS, price):
                break
            if trial := self._beating(target, _with(rest, options[pick]), fit.floor_shift):
                best, target = trial, self.score(trial)
        return best

    def _pruned(self, fit: BeamSet) -> BeamSet:
        for k in reversed(range(len(fit.beams))):
            fit = self._beating(self.score(fit), _without(fit.beams, {k}), fit.floor_shift) or fit
        return fit

    def _beating(self, score: float, beams: Beams, floor_shift: float) -> BeamSet | None:
        """The beams refitted together, if they then beat the score."""
        to_beat = self._cost_for(score, self._price(beams))
        fit = solve(self.problem, BeamSet(beams, floor_shift), self.no_others, tuning.REFITTING, to_beat)[0]
        return fit if fit.cost < to_beat else None
