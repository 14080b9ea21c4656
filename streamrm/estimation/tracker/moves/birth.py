"""Searches the newest readings for other sources, when they surprise the fit."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from streamrm.estimation.model.objective import Estimate
from streamrm.estimation.model.source import Setting, Source
from streamrm.estimation.model.tuning import NO_POWER, TUNING
from streamrm.estimation.tracker.focus import focused, onset_s, surprise
from streamrm.estimation.tracker.growth import Growth
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.moves.flicker import jumped
from streamrm.estimation.tracker.search import search
from streamrm.estimation.tracker.state import Unfinished


def _lives(sources: list[Source] | tuple[Source, ...]) -> set[tuple[int, float, float]]:
    return {(source.key, source.on_s, source.off_s) for source in sources}


def latest_switch_s(judge: Judge) -> float:
    """When a source last started or stopped; or else the start of the history."""
    times_s = (
        time_s for each in judge.fit.sources for time_s in (each.on_s, each.off_s) if time_s < math.inf
    )
    return max([float(judge.problem.readings.edges_s[0, 0]), *times_s])


def searched(
    judge: Judge,
    since_s: float,
    switch_s: float,
    sources: list[Source] | None = None,
    setting: Setting | None = None,
    earlier: Unfinished | None = None,
    held: frozenset[int] = frozenset(),
) -> list[Source]:
    """The sources after a search of the rows since `switch_s`, in which those born since `since_s` are free.
    One that takes a removed source's place takes its birth too."""
    problem, start = focused(judge.fit, judge.noise, since_s, switch_s)
    start = Estimate(start.sources if sources is None else tuple(sources), start.calibration, start.floor)
    growth = Growth(dataclasses.replace(problem, held=held), setting or judge.setting, switch_s, judge)
    best, unfinished = search(growth, start, earlier)
    found, judge.unfinished = best.sources, unfinished or judge.unfinished
    before, keys = {each.key for each in start.sources}, {each.key for each in found}
    removed = [each for each in judge.fit.sources if each.key not in keys]
    row, proposal = problem.readings, []
    for source in found:
        if source.key not in before and removed:
            own = source.power(row)[0]
            likeness = [
                np.minimum(own, each.power(row)[0]).sum() / (own.sum() + NO_POWER) for each in removed
            ]
            if max(likeness) > TUNING.overlap:
                source = replace(source, on_s=removed[int(np.argmax(likeness))].on_s)
        proposal.append(source)
    return proposal


def proposals(
    judge: Judge, since_s: float, switch_s: float, anyway: bool = False, held: frozenset[int] = frozenset()
) -> Iterator[list[Source]]:
    """What a search finds, if that is new or wanted `anyway`; then the same, born at `since_s`."""
    before = judge.fit
    found = searched(judge, since_s, switch_s, held=held)
    if _lives(found) == _lives(before.sources) and not anyway:
        return
    yield found
    keys = {each.key for each in before.sources}
    earlier = [
        replace(each, on_s=since_s) if each.key not in keys and each.on_s == switch_s else each
        for each in found
    ]
    if _lives(earlier) != _lives(found) and not judge.problem.effort.exhausted():
        yield earlier


def unfinished_search(judge: Judge) -> Iterator[list[Source]]:
    """Goes on from where the last window's budget ended a search, before its mistakes can call for others."""
    if not judge.problem.effort.may_search():
        return
    earlier, judge.unfinished = judge.unfinished, None
    if earlier and earlier.switch_s >= latest_switch_s(judge):
        found = searched(judge, earlier.since_s, earlier.switch_s, earlier=earlier)
        if _lives(found) != _lives(judge.fit.sources):
            yield found


def births(judge: Judge) -> Iterator[list[Source]]:
    """Starts and ends, at the row from which the readings depart most from the fit."""
    starts_s = judge.problem.readings.edges_s[:, 0]
    for attempt in range(TUNING.searches):
        if not judge.problem.effort.may_search():
            return
        before, sigmas = judge.fit, surprise(judge.fit)
        sigmas[starts_s < min(latest_switch_s(judge), starts_s[-1])] = 0
        # The newest row alone cannot score more than its clipped residuals, so it has the first claim.
        row = -1 if sigmas[-1] > TUNING.shock_sigmas else int(sigmas.argmax())
        urgent = attempt or sigmas[-1] > TUNING.shock_sigmas
        # It has to wait its turn, or a misfit that no search removes would ask for one each window.
        name = f"surprise {latest_switch_s(judge)}"
        asked = sigmas[row] > TUNING.surprise_sigmas and (urgent or judge.due(name, TUNING.surprise_wait))
        if asked or (judge.cold and not attempt):
            switch_s = max(float(starts_s[row]), latest_switch_s(judge))
            if switch_s >= starts_s[-1] and not judge.cold:
                switch_s = onset_s(judge.fit, switch_s)
            yield from proposals(judge, switch_s, switch_s, bool(attempt))
            yield from jumped(judge) if not attempt else ()
        if judge.fit is before:
            return
