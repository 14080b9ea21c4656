"""Removes a source that the history would do as well without."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from streamrm.estimation.model.objective import support
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.judge import Judge


def deaths(judge: Judge) -> Iterator[list[Source]]:
    """Proposes the fit without each weakly supported source, the weakest first."""
    supports = {judge.fit.sources[index].key: support(judge.fit, index) for index in judge.fit.free}
    for key in sorted(supports, key=supports.__getitem__):
        if supports[key] < TUNING.doubted_evidence and judge.due(f"drop {key}"):
            yield [source for source in judge.fit.sources if source.key != key]


def covered(judge: Judge) -> Iterator[list[Source]]:
    """Whether a source lives on under a stronger one that has just begun shows only when that is refitted."""
    for key in [source.key for source in judge.fit.sources]:
        fit, readings = judge.fit, judge.problem.readings
        source = next(each for each in fit.sources if each.key == key)
        switch_s = source.off_s if source.off_s < math.inf else max(each.on_s for each in judge.live())
        born = [each for each in judge.live() if each.on_s == switch_s]
        if not born or source.FIELDS or switch_s <= max(source.on_s, readings.edges_s[0, 0]):
            continue
        if not judge.waited(name := f"covered {key} {switch_s}"):
            continue
        own_mw = np.maximum(replace(source, off_s=math.inf).power(readings.take(slice(-1, None)))[0], 0)
        others_mw = fit.equations.total[-1] - source.power(readings)[-1]
        hidden = own_mw @ (others_mw > TUNING.cover_share * own_mw) > own_mw.sum() / 2
        shares = np.minimum([each.power(readings)[-1] for each in born], own_mw).sum(axis=1) / (
            own_mw.sum() + 1e-300
        )
        if hidden and shares.max() > TUNING.overlap and judge.due(name):
            changed = {
                each: each.loosened(judge.setting)
                for each, share in zip(born, shares, strict=True)
                if share > TUNING.overlap
            }
            off_s = switch_s if source.off_s == math.inf else math.inf
            changed[source] = replace(source.loosened(judge.setting), off_s=off_s, settled=False)
            yield [changed.get(each, each) for each in fit.sources]
            judge.amend(key, survival=abs(judge.lag))
            judge.back_off(name, abs(judge.lag))
