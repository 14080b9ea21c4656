"""A scenario: everything that decides a simulated scene. docs/simulator.md explains each key."""

import math
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from streamrm.config.load import convert_document, read_document
from streamrm.config.section import Section
from streamrm.errors import InputError

DEMO = Path(__file__).with_name("demo.toml")

Share = Annotated[float, Meta(ge=0, le=1)]
Count = Annotated[int, Meta(ge=0, le=100_000)]
Spread = Annotated[float, Meta(ge=0, le=30)]
Level = Annotated[float, Meta(ge=-60, le=60)]
Width = Annotated[float, Meta(ge=0.1, le=120)]
Lifetime = Annotated[float, Meta(ge=0.1, le=3600)]
AxisRatio = Annotated[float, Meta(ge=1, le=10)]
UnderPeak = Annotated[float, Meta(ge=-100, le=-10)]
Delay = Annotated[float, Meta(ge=0, le=1e9)]
Offset = Annotated[float, Meta(ge=0, le=5e6)]
Exponent = Annotated[float, Meta(ge=1, le=6)]
Distance = Annotated[float, Meta(ge=1, le=3000)]


def _check_ranges(section: Section, *keys: str) -> None:
    for key in keys:
        least, most = getattr(section, key)
        if least > most:
            raise ValueError(f"{key} must be [least, most]: swap its two numbers")


class Region(Section, frozen=True, kw_only=True):
    """`[region]`: the middle and the side of the square in which the scene plays."""

    lat_deg: Annotated[float, Meta(ge=-90, le=90)] = 48.5
    lon_deg: Annotated[float, Meta(ge=-180, le=180)] = 7.0
    side_km: Annotated[float, Meta(ge=1, le=3000)] = 500.0


class Shell(Section, frozen=True, kw_only=True):
    """A Walker delta pattern."""

    inclination_deg: Annotated[float, Meta(ge=0, le=180)]
    altitude_km: Annotated[float, Meta(ge=250, le=2000)]
    planes: Annotated[int, Meta(ge=1, le=200)]
    per_plane: Annotated[int, Meta(ge=1, le=200)]
    phasing: Count = 1


# About as many, as high and as inclined as Starlink in 2026.
_DENSE_SKY = (
    Shell(inclination_deg=43, altitude_km=485, planes=60, per_plane=58, phasing=17),
    Shell(inclination_deg=53.2, altitude_km=475, planes=72, per_plane=36, phasing=29),
    Shell(inclination_deg=53, altitude_km=545, planes=56, per_plane=20, phasing=11),
    Shell(inclination_deg=53, altitude_km=360, planes=24, per_plane=28, phasing=7),
    Shell(inclination_deg=70, altitude_km=575, planes=36, per_plane=20, phasing=13),
    Shell(inclination_deg=97.6, altitude_km=510, planes=24, per_plane=43, phasing=5),
)


class Sky(Section, frozen=True, kw_only=True):
    """`[sky]`: the satellites, from real catalogues or made-up shells."""

    catalogues: tuple[Path, ...] = ()  # where given, these replace the shells
    shells: Annotated[tuple[Shell, ...], Meta(min_length=1, max_length=20)] = _DENSE_SKY
    min_elevation_deg: Annotated[float, Meta(ge=0, lt=90)] = 25.0
    withheld_share: Annotated[float, Meta(gt=0, le=0.9)] = 0.1  # only where `beams.unlisted_share` is over 0
    lead_spread_s: Annotated[float, Meta(ge=0, le=5)] = 0.0  # how far satellites run ahead of their elements


class StationSettings(Section, frozen=True, kw_only=True):
    """`[stations]`: where the receivers stand, and how far each is from ideal."""

    table: Path | None = None  # where given, this replaces `count` and `layout`
    count: Annotated[int, Meta(ge=1, le=100_000)] = 325
    layout: Literal["uniform", "clustered"] = "uniform"
    reports_per_window: Annotated[int, Meta(ge=1, le=100)] = 1
    floor_dbm: Annotated[float, Meta(ge=-170, le=-30)] = -110.0
    floor_spread_db: Spread = 0.0
    gain_spread_db: Spread = 0.0
    fading_db: Spread = 0.5
    antenna_ripple_db: Spread = 0.0


class Beams(Section, frozen=True, kw_only=True):
    """`[beams]`: how many are on at once, and the ranges that each is drawn from."""

    most: Annotated[int, Meta(ge=0, le=64)] = 3
    pattern: str = "airy"
    motion: Literal["ground", "satellite", "mixed"] = "ground"
    width_deg: tuple[Width, Width] = (6.0, 14.0)
    axis_ratio: tuple[AxisRatio, AxisRatio] = (1.0, 1.5)  # this and the next are for the `shaped` pattern
    side_lobe_floor_db: tuple[UnderPeak, UnderPeak] = (-42.0, -28.0)
    peak_over_floor_db: tuple[Level, Level] = (10.0, 25.0)
    lifetime_s: tuple[Lifetime, Lifetime] = (15.0, 45.0)
    switch_every_s: Annotated[float, Meta(ge=0, le=3600)] = 15.0  # 0: at any instant
    pause_share: Share = 0.2
    handover_share: Share = 0.35
    same_satellite_share: Share = 0.0
    satellites: Annotated[int, Meta(ge=1, le=64)] = 64  # once so many transmit, new beams come from them
    unlisted_share: Share = 0.0
    share_of_side: Annotated[float, Meta(gt=0, le=1)] = 0.76  # most of a main lobe falls among the stations
    spacing_km: Annotated[float, Meta(ge=0, le=3000)] = 40.0
    drift_db: Spread = 0.0
    range_loss: bool = False

    def __post_init__(self) -> None:
        _check_ranges(
            self, "width_deg", "axis_ratio", "side_lobe_floor_db", "peak_over_floor_db", "lifetime_s"
        )
        if 0 < self.switch_every_s < 0.1:
            raise ValueError("switch_every_s must be at least 0.1, or 0 for any instant")


class Transmitters(Section, frozen=True, kw_only=True):
    """`[transmitters]`: sources on the ground, which come on one after another."""

    count: Annotated[int, Meta(ge=0, le=64)] = 0
    gap_s: tuple[Delay, Delay] = (15.0, 30.0)  # from the start to the first, and from each to the next
    lifetime_s: Annotated[float, Meta(gt=0)] = math.inf
    exponent: tuple[Exponent, Exponent] = (2.5, 3.5)
    reach_km: tuple[Distance, Distance] = (60.0, 130.0)
    shadowing_db: Spread = 3.0
    shadowing_km: Distance = 30.0

    def __post_init__(self) -> None:
        _check_ranges(self, "gap_s", "exponent", "reach_km")


class Frequency(Section, frozen=True, kw_only=True):
    """`[frequency]`: the carriers, and the errors with which stations measure them."""

    channel_hz: Annotated[float, Meta(ge=1e7, le=1e12)] = 2e9
    carrier_within_hz: Offset = 20e3
    oscillator_ppm: Annotated[float, Meta(ge=0, le=1000)] = 0.5
    noise_hz: Annotated[float, Meta(ge=0, le=1e5)] = 200.0
    spurious_share: Share = 0.02
    spurious_within_hz: Offset = 70e3


class Faults(Section, frozen=True, kw_only=True):
    """`[faults]`: how many stations have each fault, from `onset_s` on."""

    stuck: Count = 0
    hot: Count = 0
    bursts: Count = 0
    silent: Count = 0
    onset_s: Delay = 0.0


class Delivery(Section, frozen=True, kw_only=True):
    """`[delivery]`: what the way to the broker does to reports."""

    lost_share: Share = 0.0
    duplicate_share: Share = 0.0
    mean_delay_s: Annotated[float, Meta(ge=0, le=60)] = 0.0


class Rain(Section, frozen=True, kw_only=True):
    """`[rain]`: drifting cells that weaken the satellites' signal."""

    cells: Annotated[int, Meta(ge=0, le=100)] = 0
    radius_km: Annotated[float, Meta(ge=0.1, le=1000)] = 20.0
    depth_db: Spread = 6.0
    speed_m_s: Annotated[float, Meta(ge=0, le=1000)] = 15.0


class Scenario(Section, frozen=True, kw_only=True):
    """A whole scenario file. With a `start`, the same scenario always gives the same scene."""

    seed: Annotated[int, Meta(ge=0)] = 1
    start: Annotated[datetime, Meta(tz=True)] | None = None  # None: the present
    duration_s: Annotated[float, Meta(gt=0)] = math.inf
    feed: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_][A-Za-z0-9_-]{0,63}\Z")] = "ku"
    window_s: Annotated[float, Meta(ge=0.1, le=600)] = 1.0
    feed_width_deg: tuple[Width, Width] | None = None  # None: 4 to 20, widened to hold the beams
    watch_points: Annotated[int, Meta(ge=1, le=10_000)] = 200
    region: Region = Region()
    sky: Sky = Sky()
    stations: StationSettings = StationSettings()
    beams: Beams = Beams()
    transmitters: Transmitters = Transmitters()
    frequency: Frequency | None = None  # None: reports hold power only
    faults: Faults = Faults()
    delivery: Delivery = Delivery()
    rain: Rain = Rain()

    def __post_init__(self) -> None:
        if self.feed_width_deg:
            _check_ranges(self, "feed_width_deg")
        if self.start and not 1973 <= self.start.year <= 2099:
            raise ValueError("start must be from 1973 to 2099, as element sets end there")
        if math.isfinite(self.duration_s) and self.duration_s > 1e9:
            raise ValueError("duration_s must be at most 1e9, or inf for no end")


def _override(document: dict[str, Any], dotted_key: str, value: object) -> None:
    *tables, key = dotted_key.split(".")
    for table in tables:
        document = document.setdefault(table, {})
        if not isinstance(document, dict):
            raise InputError(f"cannot set {dotted_key}: {table} is not a table")
    document[key] = value


def load_scenario(path: Path, overrides: Mapping[str, object] | None = None) -> Scenario:
    """`overrides` replace the file's values, as in {"seed": 7, "beams.pattern": "tapered"}."""
    path = Path(path)
    document = read_document(path)
    for dotted_key, value in (overrides or {}).items():
        _override(document, dotted_key, value)
    if document.get("start") == "now":
        del document["start"]
    return convert_document(document, Scenario, path)
