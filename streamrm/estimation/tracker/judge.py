"""Holds the best fit of the history so far, and judges every proposed change by the one objective."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec.structs import replace

from streamrm.estimation.model.beam import BeamSource, Satellite
from streamrm.estimation.model.objective import Estimate, Fit, Problem
from streamrm.estimation.model.solver import solve
from streamrm.estimation.model.source import Setting, Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.naming import review
from streamrm.estimation.tracker.state import Unfinished


@dataclass
class Judge:
    """The best fit so far in one step, and the schedule on which moves may try to better it."""

    fit: Fit
    predicted: Estimate  # as it was remembered, before the newest window could pull it
    setting: Setting
    satellites: list[Satellite]
    noise: float
    step: int
    next_key: int
    waits: dict[str, tuple[int, int]]
    unfinished: Unfinished | None = None
    asked: set[str] = field(default_factory=set)  # the waits that still matter
    cold: bool = False  # whether the search started from nothing
    allowance: float = math.inf  # the effort beyond which no more tries are due
    lag: float = 0.0  # by how much the last proposal was worse
    _renamed: list[int] = field(default_factory=list)  # the beams that were reviewed in weighing it

    @property
    def problem(self) -> Problem:
        """That of the best fit."""
        return self.fit.problem

    @property
    def now_s(self) -> float:
        """The middle of the newest window, in seconds since 1970."""
        return float(self.problem.readings.row_s[-1])

    def live(self) -> list[Source]:
        """The sources that have not ended."""
        return [source for source in self.fit.sources if source.off_s == math.inf]

    def keyed(self, source: Source) -> Source:
        """The source with a key that none has had."""
        self.next_key += 1
        return replace(source, key=self.next_key - 1)

    def waited(self, name: str) -> bool:
        """Whether a try of this name has waited long enough, and the budget has room for it."""
        self.asked.add(name)
        return self.step >= self.waits.get(name, (0, 1))[0] and self.problem.effort.spent < self.allowance

    def due(self, name: str, longest_wait: int = TUNING.longest_wait) -> bool:
        """Whether it has `waited`. If so it counts as tried, which doubles the next one's wait."""
        if waited := self.waited(name):
            wait = self.waits.get(name, (0, 1))[1]
            self.waits[name] = self.step + wait, min(2 * wait, longest_wait)
        return waited

    def back_off(self, name: str, lag: float, longest_wait: int = TUNING.refused_wait) -> None:
        """Leaves a try alone for the longer, the worse its proposal was; unless the budget cut it short."""
        if not self.problem.effort.exhausted():
            (step, wait), windows = self.waits[name], int(min(lag / TUNING.refusal_evidence, longest_wait))
            self.waits[name] = max(step, self.step + windows), wait

    def amend(self, key: int, **notes: float) -> None:
        """Notes something about a source that the objective does not depend on."""
        sources = tuple(replace(each, **notes) if each.key == key else each for each in self.fit.sources)
        self.fit = dataclasses.replace(self.fit, sources=sources)

    def named(self, fit: Fit, indices: list[int], problem: Problem, to_beat: float = math.inf) -> Fit:
        """The fit to a problem, with these beams reviewed first, unless `to_beat` proves out of reach."""
        for may_move in (True, False):
            sources = list(fit.sources)
            for index in indices:
                sources[index] = review(fit, index, self.satellites, self.setting, may_move=may_move)
            moved = [index for index in indices if not _reviewed(sources[index])]
            if indices or problem is not fit.problem:
                like = fit if problem is fit.problem and not moved else None
                start = Estimate(tuple(sources), fit.calibration, fit.floor)
                bar = to_beat + TUNING.naming_allowance * len(moved)
                if (fit := solve(problem, start, to_beat=bar, like=like)).score > bar:
                    break
            indices = moved
        return fit

    def beams(self, fit: Fit) -> list[int]:
        """The indices of the beams whose whole form is being fitted."""
        beams = (k for k in fit.free if isinstance(fit.sources[k], BeamSource))
        return [k for k in beams if len(fit.free[k][0]) > len(BeamSource.SETTLED)]

    def review_names(self, problem: Problem) -> None:
        """Reviews each beam the less often the older it is, and the surer; and refits under new priors."""
        due: list[int] = []
        room = self.problem.effort.limit - self.problem.effort.spent
        for index in self.beams(self.fit):
            beam = self.fit.sources[index]
            assert isinstance(beam, BeamSource)
            self.asked.add(name := f"review {beam.key}")
            unsettled = self.cold or problem is not self.problem
            waited = beam.is_on(self.now_s) and (unsettled or self.step >= self.waits.get(name, (0, 0))[0])
            if not beam.reviewed or (waited and room > TUNING.pace.review[0] * 2 * len(due)):
                due.append(index)
        self.fit = self.named(self.fit, due, problem)
        self._note_reviews(due)

    def _note_reviews(self, indices: list[int]) -> None:
        for beam in (self.fit.sources[index] for index in indices):
            assert isinstance(beam, BeamSource) and beam.name
            age = (self.now_s - beam.on_s) / self.problem.window_s
            settled = max(beam.name.probability, beam.name.unlisted) > TUNING.settled_probability
            wait = int(min(max(age * TUNING.review_shares[settled], 1), TUNING.review_windows[settled]))
            self.waits[f"review {beam.key}"] = self.step + wait, wait

    def name_the_nameless(self) -> None:
        """Beams stored in an earlier format have no name yet, and would lose to any proposal that has."""
        self.fit = self.named(self.fit, self._nameless(self.fit), self.problem)

    def _nameless(self, fit: Fit) -> list[int]:
        return [k for k in self.beams(fit) if not _reviewed(fit.sources[k])]

    def weigh(self, sources: Iterable[Source]) -> Fit:
        """The best fit of these sources, unless it is sure to be worse than the present one."""
        start = Estimate(tuple(sources), self.fit.calibration, self.fit.floor)
        nameless = sum(not _reviewed(each) for each in start.sources)
        to_beat = self.fit.score + TUNING.naming_allowance * nameless
        fit, self._renamed = solve(self.problem, start, to_beat=to_beat), []
        if fit.score > to_beat:
            return fit
        self._renamed = self._nameless(fit)
        return self.named(fit, self._renamed, self.problem, self.fit.score)

    def offer(self, fit: Fit) -> bool:
        """Takes the fit if it lowers the objective by `Tuning.least_gain`, and says whether it did."""
        self.lag = fit.score - self.fit.score
        better = self.lag < -TUNING.least_gain
        if better:
            self.fit = fit
            self._note_reviews(self._renamed)
            if beams := [each for each in self.live() if isinstance(each, BeamSource)]:
                expected = dataclasses.replace(self.setting.expected, pattern=beams[-1].pattern)
                self.setting = dataclasses.replace(self.setting, expected=expected)
        return better


def _reviewed(source: Source) -> bool:
    return not isinstance(source, BeamSource) or source.reviewed
