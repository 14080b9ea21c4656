"""Gives each trace a source that lives as long as it is heard, and where it is heard."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.hearings import Hearings
from streamrm.estimation.model.objective import Estimate
from streamrm.estimation.model.solver import solve
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.transmitter import GroundSource
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.naming import from_likely_origins
from streamrm.estimation.tracker.seeds import territory

_LINES = TUNING.lines
_LEAST_MISSES = 2  # hearings without a trace, for it to have ended: one may be chance


def _life_s(judge: Judge, hearings: Hearings, trace: int) -> tuple[float, float]:
    """From the first row to the last in which it has a fair share of its usual stations."""
    edges_s, own = judge.problem.readings.edges_s, hearings.trace == trace
    stations = np.bincount(hearings.cells[0, own], minlength=len(edges_s))
    rows = np.flatnonzero(stations >= _LINES.life_share * stations.max())
    late = np.unique(hearings.cells[1, own])
    missed = np.isin(hearings.cells[1], late) & (hearings.cells[0] > rows[-1]) & ~own
    ended = rows[-1] < len(edges_s) - 1 and missed.sum() >= max(stations.max(), _LEAST_MISSES)
    return float(edges_s[rows[0], 0]), float(edges_s[rows[-1], 1]) if ended else math.inf


def _with_source(judge: Judge, sources: list[Source], trace: int, like: Source | None = None) -> list[Source]:
    """With one more, for this trace; and with those free to give way that lit its stations. It takes the
    place and the life of the source that it is `like`."""
    fit, hearings, setting = judge.fit, judge.problem.hearings, judge.setting
    assert hearings
    verdict, (on_s, off_s) = hearings.traces[trace], _life_s(judge, hearings, trace)
    kind = GroundSource if verdict.ground_price < verdict.beam_price else BeamSource
    patch = territory(fit, hearings, trace)
    if like and (place_km := like.place_km(patch.at_s)) is not None:
        patch, on_s, off_s = dataclasses.replace(patch, centre_km=place_km), like.on_s, like.off_s
    seed: Source | None = kind.seeded(patch, setting)
    if seed is None or sum(each.off_s == math.inf for each in sources) >= setting.config.max_beams:
        return sources
    seed = replace(judge.keyed(seed), on_s=on_s, off_s=off_s)
    probed = solve(judge.problem, Estimate((*sources, seed), fit.calibration, fit.floor), probe=len(sources))
    seed = probed.sources[-1]
    if kind is BeamSource and len(sources) in probed.free:
        seed = from_likely_origins(probed, len(sources), judge.satellites, setting, verdict.orbits)[0]
    cells = tuple(hearings.cells[:, hearings.trace == trace])
    shares = [
        np.mean(each.power(fit.problem.readings)[cells] / fit.equations.total[cells]) for each in sources
    ]
    freed = (
        each.loosened(setting) if share > TUNING.overlap and not each.settled else each
        for each, share in zip(sources, shares, strict=True)
    )
    return [*freed, seed.loosened(setting)]


def _owners(judge: Judge, share: float) -> dict[int, Source]:
    """By trace, the source that wins most of it, if that is over this share."""
    deal, sources = judge.fit.deal, judge.fit.sources
    assert deal
    return {int(deal.groups[k]): sources[k] for k in np.argsort(deal.won) if deal.won[k] > share}


def stray_traces(judge: Judge) -> Iterator[list[Source]]:
    """A source for each trace that lacks one, after the others have been cut to the lives of their own."""
    if not (hearings := judge.problem.hearings):
        return
    for trace in np.argsort(-hearings.stray_prices, kind="stable").tolist():
        owners = _owners(judge, _LINES.owned_share)
        worth = hearings.stray_prices[trace] > _LINES.seeded_price
        if (
            trace in owners
            or not worth
            or not judge.due(f"trace {hearings.traces[trace].key}", TUNING.split_wait)
        ):
            continue
        before, on_s, lives = judge.fit, _life_s(judge, hearings, trace)[0], {}
        for own, source in owners.items():
            first_s, last_s = _life_s(judge, hearings, own)
            lives[source] = replace(
                source,
                on_s=first_s if source.on_s <= on_s < first_s else source.on_s,
                off_s=min(source.off_s, last_s) if source.on_s < last_s else source.off_s,
            )
        weak = _owners(judge, 0.0).get(trace)
        yield _with_source(
            judge, [lives.get(each, each) for each in before.sources if each is not weak], trace
        )


def other_kinds(judge: Judge) -> Iterator[list[Source]]:
    """A transmitter in place of a beam whose trace is steady, and a beam for one whose trace slides."""
    for key in [each.key for each in judge.live()]:
        fit = judge.fit
        index = [each.key for each in fit.sources].index(key)
        source, trace = fit.sources[index], fit.trace(index)
        if trace and trace.price(source) > TUNING.transmitter_price and judge.due(f"kind {key}"):
            assert fit.deal
            others = [each for each in fit.sources if each is not source]
            yield _with_source(judge, others, int(fit.deal.groups[index]), source)


def one_for_each_trace(judge: Judge) -> Iterator[list[Source]]:
    """Without the sources that own no trace, and with one for each trace that lacks it."""
    if not (hearings := judge.problem.hearings):
        return
    owners = _owners(judge, _LINES.owned_share)
    strays = [
        trace
        for trace, price in enumerate(hearings.stray_prices)
        if trace not in owners and price > _LINES.seeded_price
    ]
    idle = [each for each in judge.live() if each not in owners.values()]
    newest = max(each.key for each in hearings.traces)
    if (idle or len(strays) > 1) and judge.due(f"traces {newest}"):
        sources = [
            each if each.settled else each.loosened(judge.setting)
            for each in judge.fit.sources
            if each not in idle
        ]
        for trace in strays:
            sources = _with_source(judge, sources, trace)
        yield sources
