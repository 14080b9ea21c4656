"""Sources and places in the words of an event's summary."""

import math

from streamrm.radiomap.alerts.events import RULED_OUT_PROBABILITY, WatchReading
from streamrm.radiomap.hotspot import MOSTLY, GroundSource, Hotspot, Satellite, is_unlisted

_SOURCES_IN_SUMMARY = 3
_LEAST_UNEXPLAINED_SHARE = 0.1


def name_place(lat_deg: float, lon_deg: float) -> str:
    return f"{abs(lat_deg):.2f}°{'NS'[lat_deg < 0]} {abs(lon_deg):.2f}°{'EW'[lon_deg < 0]}"


def name_vicinity(lat_deg: float, lon_deg: float, error_km: float) -> str:
    return f"near {name_place(lat_deg, lon_deg)} (within {math.ceil(error_km):,} km)"


def _percent(probability: float) -> str:
    return f"{min(int(round(probability * 100, 6)), 99)}%"  # never rounded up to certainty


def _name(source: Satellite | GroundSource, sure_probability: float) -> str:
    doubt = "" if source.probability >= sure_probability else "possibly "
    if isinstance(source, GroundSource):
        return f"{doubt}a ground transmitter {name_vicinity(source.lat_deg, source.lon_deg, source.error_km)}"
    if is_unlisted(source):
        return f"an unlisted satellite ({_percent(source.unlisted_probability)})"
    if source.probability < RULED_OUT_PROBABILITY:
        return "an unidentified satellite"
    return f"{doubt}{source.name or source.norad_id} ({_percent(source.probability)})"


def name_causes(alert: Hotspot | WatchReading, sure_probability: float) -> str:
    """Strongest first, but unexplained power leads where it is most of the alert."""
    sources: list[Satellite | GroundSource] = [*alert.satellites, *alert.transmitters]
    sources.sort(key=lambda source: -source.power_dbm)
    names = [_name(source, sure_probability) for source in sources[:_SOURCES_IN_SUMMARY]]
    others = len(sources) - len(names)
    phrases = [", ".join(names) + (f" and {others} more" if others else "")] if names else []
    if alert.unexplained_share >= _LEAST_UNEXPLAINED_SHARE or not names:
        unexplained = f"unexplained power ({alert.unexplained_share:.0%} of it)"
        phrases.insert(0 if alert.unexplained_share >= MOSTLY else len(phrases), unexplained)
    return ", and ".join(phrases)
