"""Sources and places in the words of an event's summary."""

import math

from streamrm.estimation.findings import Pass
from streamrm.radiomap.alerts.events import RULED_OUT_PROBABILITY, Causes, PassJudgement
from streamrm.radiomap.hotspot import MOSTLY, GroundSource, Hotspot, Satellite, is_unlisted

_SOURCES_IN_SUMMARY = 3
_LEAST_UNEXPLAINED_SHARE = 0.1


def name_place(lat_deg: float, lon_deg: float) -> str:
    return f"{abs(lat_deg):.2f}°{'NS'[lat_deg < 0]} {abs(lon_deg):.2f}°{'EW'[lon_deg < 0]}"


def name_vicinity(lat_deg: float, lon_deg: float, error_km: float) -> str:
    return f"near {name_place(lat_deg, lon_deg)} (within {math.ceil(error_km):,} km)"


def _percent(probability: float) -> str:
    return f"{min(int(round(probability * 100, 6)), 99)}%"  # never rounded up to certainty


def name_duration(duration_s: float) -> str:
    """In its two largest units, as in "4 min 5 s"."""
    left_s = max(round(duration_s), 0)
    parts: list[str] = []
    for unit, size_s in (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1)):
        count, left_s = divmod(left_s, size_s)
        if count or parts:
            parts.append(f"{count} {unit}" if count else "")
    return " ".join(parts[:2]).strip() or "under 1 s"


def name_source(source: Satellite | GroundSource, sure_probability: float) -> str:
    if isinstance(source, GroundSource):
        doubt = "" if source.probability >= sure_probability else "possibly "
        return f"{doubt}a ground transmitter {name_vicinity(source.lat_deg, source.lon_deg, source.error_km)}"
    return _name_satellite(source, sure_probability)


def _name_satellite(source: Satellite | Pass | PassJudgement, sure_probability: float) -> str:
    if is_unlisted(source):
        return f"an unlisted satellite ({_percent(source.unlisted_probability)})"
    if source.norad_id is None or source.probability < RULED_OUT_PROBABILITY:
        return "an unidentified satellite"
    doubt = "" if source.probability >= sure_probability else "possibly "
    return f"{doubt}{source.name or source.norad_id} ({_percent(source.probability)})"


def name_pass(judged: Pass | PassJudgement, sure_probability: float) -> str:
    """The likeliest account of a pass, then the rivals that are not ruled out."""
    rivals = [(rival.probability, rival.name or str(rival.norad_id)) for rival in judged.alternatives]
    if not is_unlisted(judged):
        rivals.append((judged.unlisted_probability, "an unlisted satellite"))
    elif judged.norad_id is not None:
        rivals.append((judged.probability, judged.name or str(judged.norad_id)))
    likeliest = sorted(rivals, reverse=True)[:_SOURCES_IN_SUMMARY]
    others = [f"{name} ({_percent(chance)})" for chance, name in likeliest if chance >= RULED_OUT_PROBABILITY]
    return ", or ".join([_name_satellite(judged, sure_probability), *others])


def name_causes(alert: Hotspot | Causes, sure_probability: float) -> str:
    """Strongest first, but unexplained power leads where it is most of the alert."""
    sources: list[Satellite | GroundSource] = [*alert.satellites, *alert.transmitters]
    sources.sort(key=lambda source: -source.power_dbm)
    names = [name_source(source, sure_probability) for source in sources[:_SOURCES_IN_SUMMARY]]
    others = len(sources) - len(names)
    phrases = [", ".join(names) + (f" and {others} more" if others else "")] if names else []
    if alert.unexplained_share >= _LEAST_UNEXPLAINED_SHARE or not names:
        unexplained = f"unexplained power ({alert.unexplained_share:.0%} of it)"
        phrases.insert(0 if alert.unexplained_share >= MOSTLY else len(phrases), unexplained)
    return ", and ".join(phrases)
