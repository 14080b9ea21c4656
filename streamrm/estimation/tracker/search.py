"""Finds the sources of one focused row: a greedy start, and then whichever exchanges lower the objective."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import combinations, product

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats
from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.diffuse import DiffuseSource
from streamrm.estimation.model.kinds import KINDS
from streamrm.estimation.model.objective import Estimate, Fit, Problem
from streamrm.estimation.model.solver import solve
from streamrm.estimation.model.source import Patch, Setting, Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.diagnosis import Diagnosis
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.naming import from_likely_origins
from streamrm.estimation.tracker.seeds import around, bridge, halves, outline, patches
from streamrm.estimation.tracker.state import Unfinished

PLACED = [kind for kind in KINDS if kind is not DiffuseSource]
Exchange = tuple[str, Callable[[], Fit]]  # a name, so that it is tried once, and the trial


def _loss(residual: Floats, weight: Floats) -> float:
    """The misfit, in which readings over the fit count for less."""
    loss = (TUNING.tail_dof + 1) / 2 * np.log1p(residual**2 * weight / TUNING.tail_dof)
    return float(np.where(residual > 0, TUNING.over_weight * loss, loss).sum())


class Search:
    """Sources that the problem holds still can only end at `switch_s`, or come back if they ended then.
    The others can be removed, and new ones begin then."""

    def __init__(self, problem: Problem, setting: Setting, switch_s: float, judge: Judge) -> None:
        self._problem, self._setting, self._switch_s = problem, setting, switch_s
        self._keyed, self._satellites = judge.keyed, judge.satellites
        self._reports = reports = int(np.count_nonzero(problem.weight))
        self._most = min(setting.config.max_beams, max((reports - 2) // TUNING.reports_for_a_source, 1))
        self._fits = self._first_key = 0
        self._paused = False
        self.unfinished: Unfinished | None = None

    def run(self, start: Estimate, earlier: Unfinished | None = None) -> Fit:
        """`earlier` is where the same search stood when an earlier window ran out."""
        sources = self._problem.loosened(start.sources, self._setting)
        self._first_key = max((each.key for each in sources), default=0) + 1
        if earlier:
            self._first_key, self._fits = earlier.first_key, earlier.fits
        best = self._without_the_absent(self._solve(start, sources))
        if any(isinstance(each, DiffuseSource) and each.off_s == self._switch_s for each in best.sources):
            best = min(best, self._added(best, DiffuseSource), key=_score)
        best, tried = self._grown(best), list(earlier.tried if earlier else ())
        ran_out = False
        while not ran_out:
            name, trial = next(((n, t) for n, t in self._exchanges(best) if n not in tried), ("", None))
            if trial is None:
                break
            if self._fits >= TUNING.search_fits:
                ran_out = True
            elif self._problem.effort.exhausted(TUNING.pace.search_share):
                stood = self._first_key, self._fits, tuple(tried)
                ran_out, self.unfinished = True, Unfinished(self._problem.since_s, self._switch_s, *stood)
            else:
                tried.append(name)
                if (fit := trial()).score < best.score - TUNING.least_gain:
                    best = self._grown(fit)
        if self._paused and not self.unfinished:
            best = self._grown(best, patching=True)
        return self._or_diffuse(best, ran_out)

    def _or_diffuse(self, fit: Fit, ran_out: bool) -> Fit:
        """Power that no few sources can explain uses up the search, or passes for a shadowed transmitter."""
        free = [fit.sources[k] for k in fit.free if fit.sources[k].off_s == math.inf]
        shadowed = any(each.FIELDS and not isinstance(each, DiffuseSource) for each in free)
        if not free or not (shadowed or ran_out):
            return fit
        return min(fit, self._regrown(fit, free, DiffuseSource), key=_score)

    def _solve(
        self, start: Estimate, sources: Iterable[Source], to_beat: float = math.inf, probe: int | None = None
    ) -> Fit:
        self._fits += 1
        estimate = Estimate(tuple(sources), start.calibration, start.floor)
        return solve(self._problem, estimate, to_beat=to_beat, probe=probe)

    def _on(self, fit: Fit) -> list[Source]:
        return [source for source in fit.sources if source.off_s == math.inf]

    def _less(self, fit: Fit, gone: Iterable[Source]) -> list[Source]:
        keys = {source.key for source in gone}
        kept = (each for each in fit.sources if each.key not in keys or each.on_s < self._problem.since_s)
        return [replace(each, off_s=self._switch_s) if each.key in keys else each for each in kept]

    def _without_the_absent(self, fit: Fit) -> Fit:
        """A new source only adds power, so readings far under the fit show that an old one has ended."""
        readings, weight = self._problem.readings, self._problem.weight[0]
        total, level = fit.equations.total[0], fit.equations.residual[0] + np.log(fit.equations.total[0])
        powers, gone = {each: each.power(readings)[0] for each in self._on(fit)}, []
        while powers:
            losses = {
                each: _loss(level - np.log(np.maximum(total - power, 1e-3 * total)), weight)
                for each, power in powers.items()
            }
            worst = min(losses, key=losses.__getitem__)
            if losses[worst] > _loss(level - np.log(total), weight) - TUNING.ending_evidence:
                break
            total = np.maximum(total - powers.pop(worst), 1e-3 * total)
            gone.append(worst)
        return self._solve(fit, self._less(fit, gone)) if gone else fit

    def _is_absent(self, fit: Fit, source: Source) -> bool:
        """Whether the readings are far under what this source alone would give."""
        equations, power = fit.equations, np.maximum(source.power(self._problem.readings)[0], 1e-300)
        under = np.minimum(equations.residual[0] + np.log(equations.total[0] / power), 0)
        return _loss(under, self._problem.weight[0]) > TUNING.absent_evidence

    def _seeded(self, kind: type[Source], patch: Patch) -> Source | None:
        source = kind.seeded(patch, self._setting)
        return source and replace(self._keyed(source), on_s=self._switch_s)

    def _with(self, fit: Fit, kind: type[Source], starts: list[Patch], to_beat: float) -> Fit:
        """The fit with one more source: probed alone from each start, and then fitted with the rest."""
        seeds = [seed for patch in starts if (seed := self._seeded(kind, patch))]
        if not seeds or sum(isinstance(each, kind) for each in self._on(fit)) >= self._most:
            return fit
        index = len(fit.sources)
        probed = min((self._solve(fit, [*fit.sources, seed], probe=index) for seed in seeds), key=_score)
        if fit.equations.loss.sum() - probed.equations.loss.sum() < TUNING.probe_gain:
            return fit
        if kind.FIELDS and probed.score > to_beat + TUNING.probe_lag:  # its probe lacks no parameter
            return probed
        options = [probed.sources[index]]
        if kind is BeamSource:  # side lobes fall into place only from nearly the right origin
            options = [*from_likely_origins(probed, index, self._satellites, self._setting)]
        trials = [(*fit.sources, option.loosened(self._setting)) for option in options]
        if len(trials) > 1:
            trials = [min((self._solve(probed, each, probe=index) for each in trials), key=_score).sources]
        return self._solve(probed, trials[0], to_beat)

    def _added(self, fit: Fit, kind: type[Source], to_beat: float = math.inf, *, shaken: bool = False) -> Fit:
        found = [patch for patch, _ in patches(fit, np.zeros(len(self._problem.tied), bool), 1)]
        if found and shaken:
            found += around(found[0], self._problem.readings.sites.spacing_km)
        return self._with(fit, kind, found, to_beat)

    def _grown(self, fit: Fit, to_beat: float = math.inf, *, patching: bool = False) -> Fit:
        """Adds sources while they pay, and while at that rate they could reach `to_beat`. Diffuse power would
        always pay at first, so it is only exchanged. Unless `patching` is allowed, it leaves a misfit that
        new sources hardly mend to the exchanges."""
        barred, gain = np.zeros(len(self._problem.tied), bool), math.inf
        while fit.score - TUNING.hoped_sources * gain < to_beat and not self._problem.effort.exhausted():
            if not patching and gain < TUNING.patching_share * self._excess(fit):
                self._paused = True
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
        readings, newest = self._problem.readings, fit.sources[-1]
        own_mw = newest.power(readings)[0]
        for held in self._on(fit):
            held_mw = held.power(readings)[0]
            covered = np.minimum(own_mw, held_mw).sum() > TUNING.cover_share * held_mw.sum()
            if covered and held.on_s < self._problem.since_s:
                fit = min(fit, self._solve(fit, self._less(fit, [held]), fit.score), key=_score)
        return fit

    def _excess(self, fit: Fit) -> float:
        """The misfit that noise does not explain."""
        return float(fit.equations.loss.sum() - self._reports / 2)

    def _or_newest_alone(self, fit: Fit) -> Fit:
        """The strongest patch is seeded first. If a later beam outshines the earlier ones, they may have
        landed on its side lobes, and it must find its origin without them."""
        readings, newest = self._problem.readings, fit.sources[-1]
        new = [each for each in self._on(fit) if each.key >= self._first_key]
        if not isinstance(newest, BeamSource) or len(new) < 2:
            return fit
        *others_mw, own_mw = (each.power(readings).max() for each in new)
        if own_mw < TUNING.outshining * max(others_mw):
            return fit
        patch = dataclasses.replace(outline(newest, readings), length_km=None)
        return min(fit, self._merged(fit, new, patch), key=_score)

    def _bare(self, fit: Fit, gone: list[Source]) -> Fit:
        return solve(
            self._problem, Estimate(tuple(self._less(fit, gone)), fit.calibration, fit.floor), iterations=0
        )

    def _replaced(self, fit: Fit, source: Source, kind: type[Source]) -> Fit:
        """One of its own kind would land where it is, so that starts from all around."""
        return self._added(self._bare(fit, [source]), kind, fit.score, shaken=isinstance(source, kind))

    def _regrown(self, fit: Fit, gone: list[Source], kind: type[Source]) -> Fit:
        """Without some sources, then with one of this kind, and then with whatever more it takes."""
        again = self._added(self._bare(fit, gone), kind, shaken=kind is BeamSource)
        if kind is not BeamSource and again.score > fit.score + TUNING.naming_allowance * len(gone):
            return again
        return again if kind is DiffuseSource else self._grown(again, fit.score)

    def _merged(self, fit: Fit, gone: list[Source], patch: Patch) -> Fit:
        return self._with(self._bare(fit, gone), BeamSource, [patch], fit.score)

    def _split(self, fit: Fit, source: Source) -> Fit:
        parts = [
            replace(self._keyed(each), on_s=self._switch_s)
            for each in halves(source, self._problem.readings, self._setting)
        ]
        return self._solve(fit, [*self._less(fit, [source]), *parts], fit.score) if parts else fit

    def _exchanges(self, fit: Fit) -> Iterator[Exchange]:
        """Cheapest and likeliest first. The dear ones are tried only where the diagnosis asks for them."""
        if not fit.free:
            return
        found = Diagnosis(fit, self._setting)
        new = [each for each in found.free if each.key >= self._first_key]
        suspects = list(dict.fromkeys([*new, *found.troubled, *found.doubted]))
        yield from self._drops_and_revivals(fit, found)
        yield from self._merges(fit, found, suspects)
        yield from self._other_kinds(fit, found, suspects)
        yield from self._regrowths(fit, found)

    def _drops_and_revivals(self, fit: Fit, found: Diagnosis) -> Iterator[Exchange]:
        held = (pair for pair in found.pairs if pair[1] not in found.free)
        covered = (pair[1] for pair in held if found.overlap[pair] > TUNING.covered_overlap)
        for each in dict.fromkeys([*found.doubted, *found.troubled, *covered]):
            trial = partial(self._solve, fit, self._less(fit, [each]), fit.score)
            yield f"drop {each.key} of {len(found.on)}", trial
        for ended in (each for each in fit.sources if each.off_s == self._switch_s):
            revived = replace(ended, off_s=math.inf, settled=False)
            if self._is_absent(fit, revived):
                continue
            trial = partial(
                self._solve, fit, [revived if each is ended else each for each in fit.sources], fit.score
            )
            yield f"revive {ended.key} {[each.key for each in found.on]}", trial

    def _merges(self, fit: Fit, found: Diagnosis, suspects: list[Source]) -> Iterator[Exchange]:
        readings = self._problem.readings
        outlines = {each: outline(each, readings) for each in suspects}
        bridges = [(bridge(outlines[a], outlines[b]), a, b) for a, b in combinations(suspects, 2)]
        for patch, first, second in sorted(bridges, key=lambda each: each[0].level)[: TUNING.regrown_pairs]:
            between_mw = fit.equations.total[0, readings.sites.tree.query(patch.centre_km)[1]]
            if between_mw > math.exp(patch.level) / 2 or found.overlap[first, second] > TUNING.overlap:
                yield f"merge {first.key} {second.key}", partial(self._merged, fit, [first, second], patch)

    def _other_kinds(self, fit: Fit, found: Diagnosis, suspects: list[Source]) -> Iterator[Exchange]:
        if any(each.FIELDS for each in found.free):
            yield "all BeamSource", partial(self._regrown, fit, found.free, BeamSource)
        for kind in KINDS:  # several beams at once may be patching one source of another kind
            if kind is not BeamSource and len(suspects) > 1 and (found.troubled or found.doubted):
                gone = found.free if kind is DiffuseSource else suspects
                yield f"all {kind.__name__}", partial(self._regrown, fit, gone, kind)
        for each, kind in product(suspects, PLACED):
            new = each.key >= self._first_key
            if not isinstance(each, kind) and (each.FIELDS or new or each in found.doubted):
                yield f"exchange {each.key} {kind.__name__}", partial(self._replaced, fit, each, kind)

    def _regrowths(self, fit: Fit, found: Diagnosis) -> Iterator[Exchange]:
        for each in found.troubled:
            if not isinstance(each, DiffuseSource):
                yield f"again {each.key}", partial(self._replaced, fit, each, type(each))
            if isinstance(each, BeamSource) and len(found.on) < self._most:
                yield f"split {each.key}", partial(self._split, fit, each)
        troubled = set(found.troubled)
        pairs = [
            pair for pair in found.pairs if troubled & {*pair} or found.overlap[pair] > TUNING.twin_overlap
        ]
        for first, second in pairs[: TUNING.regrown_pairs]:
            yield f"regrow {first.key} {second.key}", partial(self._regrown, fit, [first, second], BeamSource)


def _score(fit: Fit) -> float:
    return fit.score
