"""What has changed at an exceeded watch point since its last event, and whether that is worth another."""

from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from streamrm.radiomap.alerts.events import RULED_OUT_PROBABILITY
from streamrm.radiomap.alerts.lighting import Lighting
from streamrm.radiomap.alerts.sources import chance_of, claim_of
from streamrm.radiomap.alerts.window import AlertWindow
from streamrm.radiomap.hotspot import LIKELY_PROBABILITY, SatelliteCause

_MOST_SURE_NAMES = 32  # remembered for one excess, which may last for days


class Told(msgspec.Struct, frozen=True):
    """What the events of one excess have said."""

    peak_dbm: float
    named: Lighting  # its beams as the last event named them
    sure_names: tuple[int | None, ...] = ()  # None stands for an unlisted satellite
    transmitter: bool = False
    changed_ns: int | None = None
    streaks: dict[str, int] = {}  # for how many windows in a row each reason has held


class News(NamedTuple):
    """Why a `watch.changed` event is due. With no reasons, none is."""

    reasons: tuple[str, ...] = ()
    corrections: tuple[tuple[SatelliteCause, SatelliteCause], ...] = ()  # as it was named, and as it is now


def tell(earlier: Told | None, peak_dbm: float, named: Lighting, window: AlertWindow) -> Told:
    """After an event that gave this peak and these names."""
    claims = [claim_of(satellite) for _, satellite in named.beams]
    sure = [name for name, probability in claims if probability >= window.rules.sure_probability]
    if earlier is None:
        return Told(peak_dbm, named, tuple(sure), bool(named.transmitters))
    names = tuple(dict.fromkeys((*earlier.sure_names, *sure)))[-_MOST_SURE_NAMES:]
    return Told(peak_dbm, named, names, earlier.transmitter or bool(named.transmitters), window.end_ns)


def _is_corrected(old: SatelliteCause, new: SatelliteCause, sure_probability: float) -> bool:
    (name, probability), (new_name, new_probability) = claim_of(old), claim_of(new)
    if new_name != name and new_probability >= sure_probability:
        return probability >= RULED_OUT_PROBABILITY
    return probability >= LIKELY_PROBABILITY and chance_of(name, new) < RULED_OUT_PROBABILITY


def review(told: Told, peak_dbm: float, named: Lighting, window: AlertWindow) -> tuple[Told, News]:
    """`named` is whom an event would name now. A change that the rate limit holds back waits."""
    rules, judged = window.rules, told.named.renamed(window.update)
    if window.update.start == "cold":
        told = replace(told, named=judged)
    corrections = tuple(
        (old, new)
        for (_, old), (_, new) in zip(told.named.beams, judged.beams, strict=True)
        if _is_corrected(old, new, rules.sure_probability)
    )
    known = {*told.sure_names, *(claim_of(new)[0] for _, new in corrections)}
    claims = (claim_of(satellite) for _, satellite in named.beams)
    holds = {
        "corrected": bool(corrections),
        "satellite": any(chance >= rules.sure_probability and name not in known for name, chance in claims),
        "transmitter": bool(named.transmitters) and not told.transmitter,
        "stronger": peak_dbm - told.peak_dbm >= rules.change_db,
    }
    streaks = {reason: told.streaks.get(reason, 0) + 1 for reason, held in holds.items() if held}
    confirmed = {reason for reason, streak in streaks.items() if streak >= rules.confirm_windows}
    interval_s = rules.change_interval_s if confirmed == {"stronger"} else rules.satellite_interval_s
    if not confirmed or (told.changed_ns is not None and window.seconds_since(told.changed_ns) < interval_s):
        return replace(told, streaks=streaks), News()
    return tell(told, peak_dbm, named, window), News(tuple(streaks), corrections)
