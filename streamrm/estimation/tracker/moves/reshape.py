"""Tries the live beams with each of the other antenna patterns."""

import dataclasses
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.objective import Estimate, Problem
from streamrm.estimation.model.patterns import PATTERNS
from streamrm.estimation.model.solver import solve
from streamrm.estimation.model.source import Setting, Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.focus import focused
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.moves.birth import latest_switch_s, searched


def _score(focus: tuple[Problem, Estimate], sources: Iterable[Source], setting: Setting) -> float:
    """Of these sources on the newest rows, before any search."""
    problem, start = focus
    return solve(problem, Estimate(problem.loosened(sources, setting), start.calibration, start.floor)).score


def _setting(judge: Judge, pattern: str) -> Setting:
    return dataclasses.replace(
        judge.setting, expected=dataclasses.replace(judge.setting.expected, pattern=pattern)
    )


def other_patterns(judge: Judge) -> Iterator[list[Source]]:
    """Beams that patched the old pattern's misfit must be free to go, so each pattern gets a search: first
    the one that the present beams come closest to."""
    if judge.setting.config.pattern != "auto" or not judge.satellites:
        return
    before, beams = judge.fit, [each for each in judge.live() if isinstance(each, BeamSource)]
    waited = [name for name in PATTERNS if judge.waited(f"pattern {name}")]
    if not (names := [name for name in waited if any(beam.pattern != name for beam in beams)]):
        return
    readings, others = judge.problem.readings, [each for each in before.sources if each not in beams]
    plain = any(beam.name and beam.name.probability > TUNING.plain_probability for beam in beams)
    since_s, switch_s = min(beam.on_s for beam in beams), latest_switch_s(judge)
    focus = focused(before, judge.noise, since_s, switch_s)
    recast = {
        name: [*others, *(replace(beam.recast(readings, beam.aim, name), name=None) for beam in beams)]
        for name in names
    }
    present = _score(focus, before.sources, judge.setting)
    lags = {name: _score(focus, recast[name], _setting(judge, name)) - present for name in names}
    for name in sorted(names, key=lags.__getitem__):
        if judge.fit is not before or not judge.due(move := f"pattern {name}", TUNING.pattern_wait):
            return
        # The present beams are a start if they come close. If none is plainly named, they may be
        # patching this pattern's lobes, and only a start from none shows that.
        lag = lags[name]
        for start in [recast[name]] * (lag < TUNING.pattern_lag) + [others] * (not plain):
            if judge.fit is before and judge.problem.effort.may_search():
                yield searched(judge, since_s, switch_s, start, _setting(judge, name))
                lag = min(lag, judge.lag)
        judge.back_off(move, lag, TUNING.pattern_wait if plain else TUNING.odd_pattern_wait)
