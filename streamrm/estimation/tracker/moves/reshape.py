"""Tries the live beams with each of the other antenna patterns."""

import dataclasses
import math
from collections.abc import Iterator

from msgspec.structs import replace

from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.patterns import PATTERNS
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.moves.birth import latest_switch_s, searched


def other_patterns(judge: Judge) -> Iterator[list[Source]]:
    """Beams that patched the old pattern's misfit must be free to go, so each pattern gets a search."""
    if judge.setting.config.pattern != "auto" or not judge.satellites:
        return
    for name in PATTERNS:
        setting, beams = judge.setting, [each for each in judge.live() if isinstance(each, BeamSource)]
        judge.asked.add(move := f"pattern {name}")
        if all(beam.pattern == name for beam in beams) or not judge.due(move, TUNING.pattern_wait):
            continue
        setting = dataclasses.replace(setting, expected=dataclasses.replace(setting.expected, pattern=name))
        readings, sources = judge.problem.readings, judge.fit.sources
        plain = all(beam.name and beam.name.probability > TUNING.plain_probability for beam in beams)
        others = [each for each in sources if each not in beams]
        # Plainly named beams are a better start than none. The way back to the likeliest pattern gets both
        # starts: a search from none seldom matches a crowd of beams that have long been refined.
        starts: list[list[Source]] = []
        if plain or name not in dict(TUNING.pattern_prices):
            starts.append([replace(beam.recast(readings, beam.aim, name), name=None) for beam in beams])
        if not plain:
            starts.append([])
        since_s, before, lag = min(beam.on_s for beam in beams), judge.fit, math.inf
        for start in starts:
            if judge.fit is before:
                yield searched(judge, since_s, latest_switch_s(judge), others + start, setting)
                lag = min(lag, judge.lag)
        longest = TUNING.pattern_wait if plain else TUNING.odd_pattern_wait
        judge.postpone(move, min(int(lag / TUNING.pattern_evidence), longest))
