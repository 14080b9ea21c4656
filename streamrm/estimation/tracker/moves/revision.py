"""Searches again, as the evidence grows, for sources that have already been found."""

import math
from collections.abc import Iterator

import numpy as np

from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.transmitter import GroundSource
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.diagnosis import overlaps, shares
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.moves.birth import latest_switch_s, proposals, searched


def second_thoughts(judge: Judge) -> Iterator[list[Source]]:
    """Searches again for what began at the latest switch, ever less often."""
    edges_s, switch_s = judge.problem.readings.edges_s, latest_switch_s(judge)
    if edges_s[0, 0] < switch_s < edges_s[-1, 0] and judge.due(f"search {switch_s}"):
        yield from proposals(judge, switch_s, switch_s)


def fresh_starts(judge: Judge) -> Iterator[list[Source]]:
    """Searches again for all that is on and not yet plain, ever less often."""
    edges_s, switch_s = judge.problem.readings.edges_s, latest_switch_s(judge)
    oldest_s = min([switch_s, *(each.on_s for each in judge.live())])
    switched = switch_s > edges_s[0, 0]  # within the history
    name = f"search all {switch_s}" if switched else "search"
    if switch_s < edges_s[-1, 0] and (oldest_s < switch_s or not switched) and judge.due(name):
        judge.lag = 0.0
        yield from proposals(judge, oldest_s, switch_s, held=_plain(judge, TUNING.held_probability))
        judge.back_off(name, judge.lag, TUNING.longest_wait)


def _plain(judge: Judge, probability: float) -> frozenset[int]:
    """The keys of the sources that are at least so likely to be what they seem: a listed satellite's beam,
    or else what their trace says. By power alone, an unlisted beam or a transmitter may be a patch."""
    fit, keys = judge.fit, set()
    for index in fit.free:
        source, trace, sure = fit.sources[index], fit.trace(index), 0.0
        if isinstance(source, BeamSource) and source.name:
            sure = max(source.name.probability, source.name.unlisted * bool(trace and trace.orbits))
        elif isinstance(source, GroundSource) and trace:
            sure = 1 / (1 + math.exp(trace.ground_price - trace.beam_price))
        if sure > probability:
            keys.add(source.key)
    return frozenset(keys)


def regrowths(judge: Judge) -> Iterator[list[Source]]:
    """Starts anew where no listed satellite would give a beam: it and the doubtful ones on the same ground
    may be patching each other. The rest are held still."""
    for key in [each.key for each in judge.live()]:
        fit, plain = judge.fit, _plain(judge, TUNING.plain_probability)
        doubtful = [each for each in judge.live() if isinstance(each, BeamSource) and each.key not in plain]
        beam = next((each for each in doubtful if each.key == key), None)
        odd = beam and beam.signs.traits.get("unlisted", 0.0) > TUNING.regrowth_evidence
        if not (beam and odd and judge.due(name := f"regrow {beam.track}")):
            continue
        shared = overlaps(shares(fit, doubtful))[doubtful.index(beam)]
        near = [doubtful[k] for k in np.argsort(-shared, kind="stable") if shared[k] > TUNING.overlap]
        others = [each for each in fit.sources if each not in near[: TUNING.regrown_beams]]
        held = frozenset(each.key for each in others if each not in near)
        since_s = min(each.on_s for each in doubtful)
        yield searched(judge, since_s, latest_switch_s(judge), others, held=held)
        judge.back_off(name, judge.lag)
