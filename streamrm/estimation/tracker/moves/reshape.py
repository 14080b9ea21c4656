"""Tries the live beams with each of the other antenna patterns."""

import dataclasses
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
        start = [each for each in sources if each not in beams]
        if plain:  # their origins are probably right, so they are a better start than none
            start += [replace(beam.recast(readings, beam.aim, name), name=None) for beam in beams]
        yield searched(judge, min(beam.on_s for beam in beams), latest_switch_s(judge), start, setting)
        wait = min(
            int(judge.lag / TUNING.pattern_evidence),
            TUNING.pattern_wait if plain else TUNING.odd_pattern_wait,
        )
        judge.postpone(move, wait)
