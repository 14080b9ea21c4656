"""Removes a source that the history would do as well without."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from streamrm.estimation.model.objective import support
from streamrm.estimation.model.solver import survival_odds
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.judge import Judge


def deaths(judge: Judge) -> Iterator[list[Source]]:
    """Proposes the fit without each weakly supported source, the weakest first."""
    supports = {judge.fit.sources[index].key: support(judge.fit, index) for index in judge.fit.free}
    for key in sorted(supports, key=supports.__getitem__):
        if supports[key] < TUNING.doubted_evidence and judge.due(f"drop {key}"):
            yield [source for source in judge.fit.sources if source.key != key]


def _covers(judge: Judge, source: Source) -> list[Source]:
    """The live sources that began during this one's life, or at its end, and now hide it."""
    fit, readings = judge.fit, judge.problem.readings
    after_s = max(source.on_s, readings.edges_s[0, 0])
    born = [each for each in judge.live() if each.on_s > after_s and source.off_s in (each.on_s, math.inf)]
    if not born or source.FIELDS:
        return []
    own_mw = np.maximum(replace(source, off_s=math.inf).power(readings.take(slice(-1, None)))[0], 0)
    others_mw = fit.equations.total[-1] - source.power(readings)[-1]
    if own_mw @ (others_mw > TUNING.cover_share * own_mw) <= own_mw.sum() / 2:
        return []
    shared_mw = np.minimum([each.power(readings)[-1] for each in born], own_mw).sum(axis=1)
    return [each for each, mw in zip(born, shared_mw, strict=True) if mw > TUNING.overlap * own_mw.sum()]


def covered(judge: Judge) -> Iterator[list[Source]]:
    """Whether a source lives on under stronger ones that began later shows only when those are refitted."""
    for key in [source.key for source in judge.fit.sources]:
        source = next(each for each in judge.fit.sources if each.key == key)
        is_live = source.off_s == math.inf
        latest_s = max(each.on_s for each in judge.live()) if is_live else source.off_s
        if not judge.waited(name := f"covered {key} {latest_s}"):
            continue
        if not (covers := _covers(judge, source)) or not judge.due(name):
            continue
        switch_s, before = max(each.on_s for each in covers), judge.fit
        changed = {each: each.loosened(judge.setting) for each in covers if each.on_s == switch_s}
        off_s = switch_s if is_live else math.inf
        changed[source] = replace(source.loosened(judge.setting), off_s=off_s, settled=False)
        yield [changed.get(each, each) for each in before.sources]
        odds = abs(judge.lag)
        if is_live and judge.fit is before:
            # That fit starts without names and is given up early, so its lag overstates the evidence.
            instants_s, index = sorted({each.on_s for each in covers}), before.sources.index(source)
            each_odds = survival_odds(before, index, instants_s) + TUNING.event_price - TUNING.survival_price
            odds = min(odds, float(each_odds.min()))
            if odds < 0:
                ended = replace(source, off_s=instants_s[each_odds.argmin()])
                yield [ended if each is source else each for each in before.sources]
        judge.amend(key, survival=abs(odds) if judge.fit is not before else odds)
        judge.back_off(name, abs(odds))
