"""The record of a hotspot in an update or an event."""

from typing import Literal

import msgspec

from streamrm.estimation.findings import Alternative, Beam
from streamrm.radiomap.judgement import PassJudgement

Ring = tuple[tuple[float, float], ...]  # (lon_deg, lat_deg), closed
Outline = tuple[tuple[Ring, ...], ...]  # a GeoJSON MultiPolygon's coordinates: cut at 180°, holes clockwise

# fading: below the threshold or merging, but not yet cleared. unknown: as last seen, for lack of data.
HotspotState = Literal["active", "fading", "unknown"]

MOSTLY = 0.5  # the `unexplained_share` from which unexplained power is the main cause
LIKELY_PROBABILITY = 0.5  # from which a name, or "unlisted", is likelier than all else together


class SatelliteCause(msgspec.Struct, frozen=True, kw_only=True):
    """A satellite behind a hotspot or a watch point's power."""

    norad_id: int
    name: str
    probability: float
    unlisted_probability: float = 0.0
    alternatives: tuple[Alternative, ...] = ()
    power_dbm: float  # its strongest beam's, at the watch point or at that beam's best in the hotspot


class TransmitterCause(msgspec.Struct, frozen=True, kw_only=True):
    """A ground transmitter behind a hotspot or a watch point's power."""

    track: str
    lat_deg: float
    lon_deg: float
    error_km: float
    probability: float
    power_dbm: float  # at the watch point, or at its best in the hotspot


class Hotspot(msgspec.Struct, frozen=True, kw_only=True):
    """An area in which the total power reaches the feed's `hotspot_dbm`, and what causes it."""

    id: str
    state: HotspotState = "active"
    since: str
    peak_dbm: float
    lat_deg: float  # of the peak
    lon_deg: float
    area_km2: float
    satellites: tuple[SatelliteCause, ...]  # strongest first
    transmitters: tuple[TransmitterCause, ...] = ()  # strongest first
    unexplained_share: float = 0.0  # of the power that no source accounts for, averaged over the area
    outline: Outline


def is_unlisted(source: Beam | SatelliteCause | PassJudgement) -> bool:
    """Whether its `name` is only that of a listed neighbour, and so must not be given as the cause."""
    return source.unlisted_probability >= LIKELY_PROBABILITY
