"""What really happened in a window, as a line of truth.jsonl.gz."""

import gzip
import math
from collections.abc import Iterator
from pathlib import Path

import msgspec

HOTSPOT_OVER_FLOOR_DB = 7.0  # the level that a scene's feed is given, and that its map is scored at


class TrueBeam(msgspec.Struct, frozen=True, kw_only=True):
    """A beam as it really was, against which a claimed one is scored."""

    norad_id: int | None  # None: the estimator's catalogue lacks the satellite
    name: str = ""
    age_s: float
    lat_deg: float
    lon_deg: float
    radius_km: float  # half-power, across the line of sight
    width_deg: float
    peak_dbm: float
    motion: str = ""
    axis_ratio: float = 1.0
    illumination: str = ""  # of a `shaped` beam's aperture
    carrier_hz: float | msgspec.UnsetType = msgspec.UNSET  # only in a scene with frequency


class TrueTransmitter(msgspec.Struct, frozen=True, kw_only=True):
    """A ground transmitter as it really was."""

    lat_deg: float
    lon_deg: float
    age_s: float
    exponent: float | None = None
    reach_km: float | None = None  # where its power, without shadowing, equals the floor
    carrier_hz: float | msgspec.UnsetType = msgspec.UNSET


class Truth(msgspec.Struct, frozen=True, kw_only=True):
    """The state at the window's middle."""

    schema: int = 1
    window_start: str
    beams: tuple[TrueBeam, ...]
    transmitters: tuple[TrueTransmitter, ...] = ()
    watch_with_floor_dbm: tuple[float, ...]  # in the order of the watch table
    floor_dbm: float = -110.0


def true_carrier_hz(carrier_hz: float) -> float | msgspec.UnsetType:
    """Rounded for the record. NaN becomes unset, so that the key is left out."""
    return msgspec.UNSET if math.isnan(carrier_hz) else round(carrier_hz, 1)


def read_truth(path: Path) -> Iterator[Truth]:
    """Each window's truth, from a scene's gzipped JSON Lines."""
    with gzip.open(path) as lines:
        yield from map(msgspec.json.Decoder(Truth).decode, lines)
