"""Finds the sources of one focused row: a greedy start, and then whichever exchanges lower the objective."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, product

from msgspec.structs import replace

from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.diffuse import DiffuseSource
from streamrm.estimation.model.kinds import KINDS
from streamrm.estimation.model.objective import Estimate, Fit
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.diagnosis import Diagnosis
from streamrm.estimation.tracker.growth import PLACED, Growth, by_score
from streamrm.estimation.tracker.seeds import bridge, outline
from streamrm.estimation.tracker.state import Unfinished

Exchange = tuple[str, Callable[[], Fit]]  # a name, so that it is tried once, and the trial


def search(growth: Growth, start: Estimate, earlier: Unfinished | None) -> tuple[Fit, Unfinished | None]:
    """The best fit, and where the search stood if the budget ended it. It goes on from an `earlier` such."""
    sources = growth.problem.loosened(start.sources, growth.setting)
    growth.first_key = max((each.key for each in sources), default=0) + 1
    if earlier:
        growth.first_key, growth.fits = earlier.first_key, earlier.fits
    best = growth.without_the_absent(growth.solve(start, sources))
    if any(isinstance(each, DiffuseSource) and each.off_s == growth.switch_s for each in best.sources):
        best = min(best, growth.added(best, DiffuseSource), key=by_score)
    best, tried = growth.grown(best), list(earlier.tried if earlier else ())
    ran_out, unfinished = False, None
    while not ran_out:
        name, trial = next(((n, t) for n, t in _exchanges(growth, best) if n not in tried), ("", None))
        if trial is None:
            break
        if growth.fits >= TUNING.search_fits:
            ran_out = True
        elif not growth.problem.effort.may_search():
            stood = growth.first_key, growth.fits, tuple(tried)
            ran_out, unfinished = (True, Unfinished(growth.problem.since_s, growth.switch_s, *stood))
        else:
            tried.append(name)
            if (fit := trial()).score < best.score - TUNING.least_gain:
                best = growth.grown(fit)
    if growth.paused and not unfinished:
        best = growth.grown(best, patching=True)
    return _or_diffuse(growth, best, ran_out), unfinished


def _or_diffuse(growth: Growth, fit: Fit, ran_out: bool) -> Fit:
    """Power that no few sources can explain uses up the search, or passes for a shadowed transmitter."""
    free = [fit.sources[k] for k in fit.free if fit.sources[k].off_s == math.inf]
    shadowed = any(each.FIELDS and not isinstance(each, DiffuseSource) for each in free)
    if not free or not (shadowed or ran_out):
        return fit
    return min(fit, growth.regrown(fit, free, DiffuseSource), key=by_score)


def _exchanges(growth: Growth, fit: Fit) -> Iterator[Exchange]:
    """Cheapest and likeliest first. The dear ones are tried only where the diagnosis asks for them."""
    if not growth.on(fit):
        return
    found = Diagnosis(fit, growth.setting)
    new = [each for each in found.free if each.key >= growth.first_key]
    suspects = list(dict.fromkeys([*new, *found.troubled, *found.doubted]))
    yield from _drops_and_revivals(growth, fit, found)
    yield from _handovers(growth, fit, found)
    yield from _merges(growth, fit, found, suspects)
    yield from _other_kinds(growth, fit, found, suspects)
    yield from _regrowths(growth, fit, found)


def _drops_and_revivals(growth: Growth, fit: Fit, found: Diagnosis) -> Iterator[Exchange]:
    held = (pair for pair in found.pairs if pair[1] not in found.free)
    covered = (pair[1] for pair in held if found.overlap[pair] > TUNING.covered_overlap)
    for each in dict.fromkeys([*found.doubted, *found.troubled, *covered]):
        trial = partial(growth.solve, fit, growth.less(fit, [each]), fit.score)
        yield f"drop {each.key} of {len(found.on)}", trial
    for ended in (each for each in fit.sources if each.off_s == growth.switch_s):
        revived = replace(ended, off_s=math.inf, settled=False)
        if growth.is_absent(fit, revived):
            continue
        trial = partial(
            growth.solve, fit, [revived if each is ended else each for each in fit.sources], fit.score
        )
        yield f"revive {ended.key} {[each.key for each in found.on]}", trial


def _handovers(growth: Growth, fit: Fit, found: Diagnosis) -> Iterator[Exchange]:
    """Another satellite's beam on the same spot differs only at its edge, which weak beams can patch."""

    def peak_mw(source: Source) -> float:
        return float(source.power(growth.problem.readings).max())

    for held in found.on:
        if held in found.free or not isinstance(held, BeamSource) or held.on_s >= growth.switch_s:
            continue
        near = (each for each in found.free if found.overlap[each, held] > TUNING.overlap)
        patching = [each for each in near if each.on_s == growth.switch_s and peak_mw(each) < peak_mw(held)]
        if patching or held in found.held_badly:
            yield f"hand over {held.key}", partial(growth.succeeded, fit, held, patching)


def _merges(growth: Growth, fit: Fit, found: Diagnosis, suspects: list[Source]) -> Iterator[Exchange]:
    readings = growth.problem.readings
    outlines = {each: outline(each, readings) for each in suspects}
    bridges = [(bridge(outlines[a], outlines[b]), a, b) for a, b in combinations(suspects, 2)]
    for patch, first, second in sorted(bridges, key=lambda each: each[0].level)[: TUNING.regrown_pairs]:
        between_mw = fit.equations.total[0, readings.sites.tree.query(patch.centre_km)[1]]
        if between_mw > math.exp(patch.level) / 2 or found.overlap[first, second] > TUNING.overlap:
            yield (f"merge {first.key} {second.key}", partial(growth.merged, fit, [first, second], patch))


def _other_kinds(growth: Growth, fit: Fit, found: Diagnosis, suspects: list[Source]) -> Iterator[Exchange]:
    # An unfinished search stores these names. After a kind is renamed, it only makes those tries again.
    if any(each.FIELDS for each in found.free):
        yield "all BeamSource", partial(growth.regrown, fit, found.free, BeamSource)
    for kind in KINDS:  # several beams at once may be patching one source of another kind
        if kind is not BeamSource and len(suspects) > 1 and (found.troubled or found.doubted):
            gone = found.free if kind is DiffuseSource else suspects
            yield f"all {kind.__name__}", partial(growth.regrown, fit, gone, kind)
    for each, kind in product(suspects, PLACED):
        new = each.key >= growth.first_key
        if not isinstance(each, kind) and (each.FIELDS or new or each in found.doubted):
            yield f"exchange {each.key} {kind.__name__}", partial(growth.replaced, fit, each, kind)


def _regrowths(growth: Growth, fit: Fit, found: Diagnosis) -> Iterator[Exchange]:
    for each in found.troubled:
        if not isinstance(each, DiffuseSource):
            yield f"again {each.key}", partial(growth.replaced, fit, each, type(each))
        if isinstance(each, BeamSource) and len(found.on) < growth.most:
            yield f"split {each.key}", partial(growth.split, fit, each)
    troubled = set(found.troubled)
    pairs = [pair for pair in found.pairs if troubled & {*pair} or found.overlap[pair] > TUNING.twin_overlap]
    for first, second in pairs[: TUNING.regrown_pairs]:
        yield (f"regrow {first.key} {second.key}", partial(growth.regrown, fit, [first, second], BeamSource))
