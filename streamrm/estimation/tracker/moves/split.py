"""Looks for two beams where one is fitted. In one row they may pass for one, but they turn differently."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from streamrm.estimation.model.beam import PEAK, BeamSource
from streamrm.estimation.model.solver import screen
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.moves.birth import latest_switch_s
from streamrm.estimation.tracker.naming import is_odd
from streamrm.estimation.tracker.seeds import halves, surroundings


def _due(judge: Judge, name: str) -> Iterator[Source]:
    """Each live beam whose turn it is, as the judge holds it then."""
    for key in [each.key for each in judge.live() if isinstance(each, BeamSource)]:
        beam = next((each for each in judge.live() if each.key == key), None)
        if (
            beam
            and len(judge.live()) < judge.setting.config.max_beams
            and judge.due(f"{name} {key}", TUNING.split_wait)
        ):
            yield beam


def hidden_beams(judge: Judge) -> Iterator[list[Source]]:
    """A weaker beam under this one, since it began or since the latest switch."""
    for beam in _due(judge, "hidden"):
        fit, setting = judge.fit, judge.setting
        places = surroundings(beam, judge.problem.readings, setting)
        starts_s = sorted({beam.on_s, max(beam.on_s, latest_switch_s(judge))})
        templates = [replace(place, on_s=on_s) for on_s in starts_s for place in places]
        if not templates:
            return
        sigmas, factors = screen(fit, templates)
        best = int(sigmas.argmax())
        if sigmas[best] > TUNING.hidden_sigmas:
            seed = judge.keyed(templates[best]).loosened(setting)
            seed.values[PEAK] += math.log(np.clip(factors[best], *TUNING.hidden_shares))
            yield [*(each.loosened(setting) if each is beam else each for each in fit.sources), seed]


def splits(judge: Judge) -> Iterator[list[Source]]:
    """Two halves, for a beam that no usual origin would give."""
    for beam in _due(judge, "split"):
        if is_odd(beam, judge.setting) and (parts := halves(beam, judge.problem.readings, judge.setting)):
            yield [*(each for each in judge.fit.sources if each is not beam), *map(judge.keyed, parts)]
            judge.back_off(f"split {beam.key}", judge.lag)
