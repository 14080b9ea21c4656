"""Adds and removes the sources of one focused row. Each operation takes a fit and gives another."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats
from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.diffuse import DiffuseSource
from streamrm.estimation.model.kinds import KINDS
from streamrm.estimation.model.objective import Estimate, Fit, Problem
from streamrm.estimation.model.solver import solve
from streamrm.estimation.model.source import Patch, Setting, Source
from streamrm.estimation.model.tuning import NO_POWER, TUNING
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.naming import from_likely_origins
from streamrm.estimation.tracker.seeds import around, halves, outline, patches

PLACED = [kind for kind in KINDS if kind is not DiffuseSource]
_LEAST_REMAINDER = 1e-3  # of the total power, when a source is taken out: its logarithm must be finite
_SPARE_REPORTS = 2  # for the floor and the noise


def by_score(fit: Fit) -> float:
    """The key under which the best fit is the least."""
    return fit.score


def _loss(residual: Floats, weight: Floats) -> float:
    """The misfit, in which readings over the fit count for less."""
    loss = (TUNING.tail_dof + 1) / 2 * np.log1p(residual**2 * weight / TUNING.tail_dof)
    return float(np.where(residual > 0, TUNING.over_weight * loss, loss).sum())


class Growth:
    """Sources that the problem holds still can only end at `switch_s`, or come back if they ended then.
    The others can be removed, and new ones begin then."""

    def __init__(self, problem: Problem, setting: Setting, switch_s: float, judge: Judge) -> None:
        self.problem, self.setting, self.switch_s = problem, setting, switch_s
        self._keyed, self._satellites = judge.keyed, judge.satellites
        self._reports = reports = int(np.count_nonzero(problem.weight))
        self.most = min(
            setting.config.max_beams, max((reports - _SPARE_REPORTS) // TUNING.reports_for_a_source, 1)
        )
        self.fits = 0  # made so far
        self.first_key = 0  # of the sources that are new to this search
        self.paused = False  # whether it has left a misfit that more sources could patch

    def solve(
        self, start: Estimate, sources: Iterable[Source], to_beat: float = math.inf, probe: int | None = None
    ) -> Fit:
        """The fit of these sources, from the stations of `start`."""
        self.fits += 1
        estimate = Estimate(tuple(sources), start.calibration, start.floor)
        return solve(self.problem, estimate, to_beat=to_beat, probe=probe)

    def on(self, fit: Fit) -> list[Source]:
        """The sources that have not ended."""
        return [source for source in fit.sources if source.off_s == math.inf]

    def less(self, fit: Fit, gone: Iterable[Source]) -> list[Source]:
        """The sources, with these ended or removed."""
        keys = {source.key for source in gone}
        ending = {each.key for each in fit.sources if self.problem.holds(each) and each.on_s < self.switch_s}
        kept = (each for each in fit.sources if each.key not in keys - ending)
        return [replace(each, off_s=self.switch_s) if each.key in keys else each for each in kept]

    def bare(self, fit: Fit, gone: list[Source]) -> Fit:
        """Without these sources, and not fitted again."""
        return solve(
            self.problem, Estimate(tuple(self.less(fit, gone)), fit.calibration, fit.floor), iterations=0
        )

    def without_the_absent(self, fit: Fit) -> Fit:
        """A new source only adds power, so readings far under the fit show that an old one has ended."""
        readings, weight = self.problem.readings, self.problem.weight[0]
        total, level = fit.equations.total[0], fit.equations.residual[0] + np.log(fit.equations.total[0])
        powers, gone = {each: each.power(readings)[0] for each in self.on(fit)}, []
        while powers:
            losses = {
                each: _loss(level - np.log(np.maximum(total - power, _LEAST_REMAINDER * total)), weight)
                for each, power in powers.items()
            }
            worst = min(losses, key=losses.__getitem__)
            if losses[worst] > _loss(level - np.log(total), weight) - TUNING.ending_evidence:
                break
            total = np.maximum(total - powers.pop(worst), _LEAST_REMAINDER * total)
            gone.append(worst)
        return self.solve(fit, self.less(fit, gone)) if gone else fit

    def is_absent(self, fit: Fit, source: Source) -> bool:
        """Whether the readings are far under what this source alone would give."""
        equations, power = fit.equations, np.maximum(source.power(self.problem.readings)[0], NO_POWER)
        under = np.minimum(equations.residual[0] + np.log(equations.total[0] / power), 0)
        return _loss(under, self.problem.weight[0]) > TUNING.absent_evidence

    def _seeded(self, kind: type[Source], patch: Patch) -> Source | None:
        source = kind.seeded(patch, self.setting)
        return source and replace(self._keyed(source), on_s=self.switch_s)

    def _with(self, fit: Fit, kind: type[Source], starts: list[Patch], to_beat: float) -> Fit:
        """The fit with one more source: probed alone from each start, and then fitted with the rest."""
        seeds = [seed for patch in starts if (seed := self._seeded(kind, patch))]
        if not seeds or sum(isinstance(each, kind) for each in self.on(fit)) >= self.most:
            return fit
        index = len(fit.sources)
        probed = min((self.solve(fit, [*fit.sources, seed], probe=index) for seed in seeds), key=by_score)
        if fit.equations.loss.sum() - probed.equations.loss.sum() < TUNING.probe_gain:
            return fit
        if kind.FIELDS and probed.score > to_beat + TUNING.probe_lag:  # its probe lacks no parameter
            return probed
        options = [probed.sources[index]]
        if kind is BeamSource:  # side lobes fall into place only from nearly the right origin
            options = [*from_likely_origins(probed, index, self._satellites, self.setting)]
        trials = [(*fit.sources, option.loosened(self.setting)) for option in options]
        if len(trials) > 1:
            trials = [min((self.solve(probed, each, probe=index) for each in trials), key=by_score).sources]
        return self.solve(probed, trials[0], to_beat)

    def added(self, fit: Fit, kind: type[Source], to_beat: float = math.inf, *, shaken: bool = False) -> Fit:
        """With one more of this kind, on the strongest patch, or `shaken` about it."""
        found = [patch for patch, _ in patches(fit, np.zeros(len(self.problem.tied), bool), 1)]
        if found and shaken:
            found += around(found[0], self.problem.readings.sites.spacing_km)
        return self._with(fit, kind, found, to_beat)

    def grown(self, fit: Fit, to_beat: float = math.inf, *, patching: bool = False) -> Fit:
        """Adds sources while they pay, and while at that rate they could reach `to_beat`. Diffuse power would
        always pay at first, so it is only exchanged. Unless `patching` is allowed, it leaves a misfit that
        new sources hardly mend to the exchanges."""
        barred, gain = np.zeros(len(self.problem.tied), bool), math.inf
        while fit.score - TUNING.hoped_sources * gain < to_beat and not self.problem.effort.exhausted():
            if not patching and gain < TUNING.patching_share * self._excess(fit):
                self.paused = True
                break
            trials = (
                (self._with(fit, kind, [patch], fit.score), near)
                for rank, (patch, near) in enumerate(patches(fit, barred, TUNING.seeds))
                for kind in PLACED
                if kind is BeamSource or not rank
            )
            for trial, near in trials:
                if trial.score < fit.score - TUNING.least_gain:
                    trial = self._or_newest_alone(self._or_handed_over(trial))
                    fit, gain, barred = trial, fit.score - trial.score, barred & ~near
                    break
                barred |= near
            else:
                break
        return fit

    def _or_handed_over(self, fit: Fit) -> Fit:
        """A held source under the newest one may have ended, and more sources would only patch that."""
        readings, newest = self.problem.readings, fit.sources[-1]
        own_mw = newest.power(readings)[0]
        for held in self.on(fit):
            held_mw = held.power(readings)[0]
            covered = np.minimum(own_mw, held_mw).sum() > TUNING.cover_share * held_mw.sum()
            if covered and self.problem.holds(held):
                fit = min(fit, self.solve(fit, self.less(fit, [held]), fit.score), key=by_score)
        return fit

    def _excess(self, fit: Fit) -> float:
        """The misfit that noise does not explain."""
        return float(fit.equations.loss.sum() - self._reports / 2)

    def _or_newest_alone(self, fit: Fit) -> Fit:
        """The strongest patch is seeded first. If a later beam outshines the earlier ones, they may have
        landed on its side lobes, and it must find its origin without them."""
        readings, newest = self.problem.readings, fit.sources[-1]
        new = [each for each in self.on(fit) if each.key >= self.first_key]
        if not isinstance(newest, BeamSource) or len(new) < 2:
            return fit
        *others_mw, own_mw = (each.power(readings).max() for each in new)
        if own_mw < TUNING.outshining * max(others_mw):
            return fit
        patch = dataclasses.replace(outline(newest, readings), length_km=None)
        return min(fit, self.merged(fit, new, patch), key=by_score)

    def replaced(self, fit: Fit, source: Source, kind: type[Source]) -> Fit:
        """One of its own kind would land where it is, so that starts from all around."""
        return self.added(self.bare(fit, [source]), kind, fit.score, shaken=isinstance(source, kind))

    def regrown(self, fit: Fit, gone: list[Source], kind: type[Source]) -> Fit:
        """Without some sources, then with one of this kind, and then with whatever more it takes."""
        again = self.added(self.bare(fit, gone), kind, shaken=kind is BeamSource)
        if kind is not BeamSource and again.score > fit.score + TUNING.regrowth_lag * len(gone):
            return again
        return again if kind is DiffuseSource else self.grown(again, fit.score)

    def merged(self, fit: Fit, gone: list[Source], patch: Patch) -> Fit:
        """With one beam on this patch for these sources."""
        return self._with(self.bare(fit, gone), BeamSource, [patch], fit.score)

    def succeeded(self, fit: Fit, held: Source, patching: list[Source]) -> Fit:
        """With a new beam on the spot of a held one, which ends, and without those that were patching it."""
        again = self.merged(fit, [held, *patching], outline(held, self.problem.readings))
        return self.grown(again, fit.score) if patching else again

    def split(self, fit: Fit, source: Source) -> Fit:
        """With two beams for this one."""
        parts = [
            replace(self._keyed(each), on_s=self.switch_s)
            for each in halves(source, self.problem.readings, self.setting)
        ]
        return self.solve(fit, [*self.less(fit, [source]), *parts], fit.score) if parts else fit
