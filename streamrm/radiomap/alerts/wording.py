"""Sources and places in the words of an event's summary."""

import math

from streamrm.radiomap.alerts.events import RULED_OUT_PROBABILITY, Causes
from streamrm.radiomap.hotspot import (
    LIKELY_PROBABILITY,
    MOSTLY,
    Hotspot,
    SatelliteCause,
    TransmitterCause,
    is_unlisted,
)
from streamrm.radiomap.judgement import LEAST_RIVAL_PROBABILITY, UNLISTED, PassJudgement, percent
from streamrm.radiomap.sightings import GROUND, UNIDENTIFIED, Sighting

_SOURCES_IN_SUMMARY = 3
_LEAST_UNEXPLAINED_SHARE = 0.1


def name_place(lat_deg: float, lon_deg: float) -> str:
    """As in "48.50°N 7.00°E"."""
    return f"{abs(lat_deg):.2f}°{'NS'[lat_deg < 0]} {abs(lon_deg):.2f}°{'EW'[lon_deg < 0]}"


def name_vicinity(lat_deg: float, lon_deg: float, error_km: float) -> str:
    """As in "near 48.50°N 7.00°E (within 12 km)", with the error rounded up."""
    return f"near {name_place(lat_deg, lon_deg)} (within {math.ceil(error_km):,} km)"


def name_duration(duration_s: float) -> str:
    """In its two largest units, as in "4 min 5 s"."""
    left_s = max(round(duration_s), 0)
    parts: list[str] = []
    for unit, size_s in (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1)):
        count, left_s = divmod(left_s, size_s)
        if count or parts:
            parts.append(f"{count} {unit}" if count else "")
    return " ".join(parts[:2]).strip() or "under 1 s"


def name_source(source: SatelliteCause | TransmitterCause, sure_probability: float) -> str:
    """With "possibly" before one that is not sure. A name that is ruled out is not given."""
    doubt = "" if source.probability >= sure_probability else "possibly "
    if isinstance(source, TransmitterCause):
        return f"{doubt}a ground transmitter {name_vicinity(source.lat_deg, source.lon_deg, source.error_km)}"
    if is_unlisted(source):
        return f"{UNLISTED} ({percent(source.unlisted_probability)})"
    if source.probability < RULED_OUT_PROBABILITY:
        return "an unidentified satellite"
    return f"{doubt}{source.name or source.norad_id} ({percent(source.probability)})"


def name_pass(judgement: PassJudgement, sure_probability: float) -> str:
    """The likeliest satellite and its rivals. Names repeat in a catalogue, so each comes with its number."""
    odds = [each for each in judgement.odds if each.probability >= LEAST_RIVAL_PROBABILITY]
    if not odds:
        return "unidentified"
    first, *rivals = (
        f"{name}{'' if norad_id is None else f' ({norad_id})'} {percent(probability)}"
        for norad_id, name, probability in odds[: 1 + _SOURCES_IN_SUMMARY]
    )
    if odds[0].probability < LIKELY_PROBABILITY:
        first = f"unidentified, perhaps {first}"
    elif odds[0].probability < sure_probability:
        first = f"possibly {first}"
    return f"{first}; or {', '.join(rivals)}" if rivals else first


def name_sighting(sighting: Sighting, sure_probability: float) -> str:
    """As `name_source`, with the catalogue number."""
    doubt = "" if sighting.probability >= sure_probability else "possibly "
    if sighting.lat_deg is not None and sighting.lon_deg is not None and sighting.error_km is not None:
        return f"{doubt}{GROUND} {name_vicinity(sighting.lat_deg, sighting.lon_deg, sighting.error_km)}"
    if sighting.attribution == (None, UNLISTED):
        return f"{UNLISTED} {percent(sighting.unlisted_probability)}"
    if sighting.norad_id is None or sighting.probability < RULED_OUT_PROBABILITY:
        return UNIDENTIFIED
    doubt = doubt if sighting.probability >= LIKELY_PROBABILITY else f"{UNIDENTIFIED}, perhaps "
    return f"{doubt}{sighting.name or 'NORAD'} ({sighting.norad_id}) {percent(sighting.probability)}"


def name_causes(alert: Hotspot | Causes, sure_probability: float) -> str:
    """Strongest first, but unexplained power leads where it is most of the alert."""
    sources: list[SatelliteCause | TransmitterCause] = [*alert.satellites, *alert.transmitters]
    sources.sort(key=lambda source: -source.power_dbm)
    names = [name_source(source, sure_probability) for source in sources[:_SOURCES_IN_SUMMARY]]
    others = len(sources) - len(names)
    phrases = [", ".join(names) + (f" and {others} more" if others else "")] if names else []
    if alert.unexplained_share >= _LEAST_UNEXPLAINED_SHARE or not names:
        unexplained = f"unexplained power ({alert.unexplained_share:.0%} of it)"
        phrases.insert(0 if alert.unexplained_share >= MOSTLY else len(phrases), unexplained)
    return ", and ".join(phrases)
