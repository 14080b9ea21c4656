"""What an estimator concludes about one window."""

import dataclasses
from typing import Literal

import msgspec

from streamrm.arrays import Floats
from streamrm.estimation.model.field import Field

Status = Literal["ok", "too_few_stations", "no_satellites", "failed"]
Start = Literal["warm", "cold"]


class Alternative(msgspec.Struct, frozen=True):
    """A rival name for a beam or a pass, with the probability that it is the right one."""

    norad_id: int
    probability: float
    name: str = ""


class Shape(msgspec.Struct, frozen=True, kw_only=True):
    """A beam's fitted form. The map needs no more of the beam than this, its centre, peak and pattern."""

    origin_ecef_m: tuple[float, float, float]  # where it comes from: no listed satellite need be there
    matrix: tuple[float, float, float, float]  # by rows: from the pattern's two offsets to half-widths
    keystone: tuple[float, float] = (0.0, 0.0)  # the offsets are divided by 1 + this · the offsets
    taper: float = 0.0  # 0: a uniformly lit aperture; 1: a Gaussian beam
    side_lobes: float = 0.0  # the height, over the peak, of a skirt that fills the nulls
    range_exponent: float = 0.0  # power falls as this power of the range


class Beam(msgspec.Struct, frozen=True, kw_only=True):
    """One beam, with all that is needed to evaluate it anywhere."""

    track: str
    norad_id: int
    name: str
    probability: float  # that the beam exists and is this satellite's
    unlisted_probability: float = 0.0  # that it exists and its satellite is not in the catalogue
    alternatives: tuple[Alternative, ...] = ()
    lat_deg: float
    lon_deg: float
    width_deg: float
    peak_dbm: float  # at the centre
    pattern: str
    satellite_ecef_m: tuple[float, float, float]
    element_epoch: str
    range_loss: bool = False
    motion: Literal["ground", "satellite"] = "ground"  # what the beam is held to
    age_s: float = 0.0
    # Row-major 4 x 4, of the centre's shift east and north (km), the width (degrees) and the peak (dB).
    covariance: tuple[float, ...] = ()
    elevation_exponent: float = 0.0  # `wide` only: power goes as sin(elevation)^exponent / range²
    shape: Shape | None = None  # None: round and untapered, from `satellite_ecef_m`


class Transmitter(msgspec.Struct, frozen=True, kw_only=True):
    """A source on or near the ground, whose power falls as a power of the distance."""

    track: str  # no beam has the same
    lat_deg: float
    lon_deg: float
    error_km: float  # the radius that holds it 19 times in 20
    probability: float  # that it exists and is on the ground
    peak_dbm: float  # at its own place
    exponent: float  # power goes as (1 + distance² / core²) to minus half this power
    core_km: float
    age_s: float = 0.0


class Samples(msgspec.Struct, frozen=True, kw_only=True):
    """What the stations measured during a pass, thinned, in columns of one length and in order of time."""

    station: tuple[str, ...]
    time_s: tuple[float, ...]  # from the pass's start
    rss_dbm: tuple[float | None, ...]
    frequency_hz: tuple[float | None, ...]


class Curve(msgspec.Struct, frozen=True, kw_only=True):
    """What each sample would have read had this satellite sent it, floor, antenna and oscillator and all."""

    norad_id: int | None  # None: the best orbit that the catalogue lacks
    rss_dbm: tuple[float | None, ...]  # empty if no sample has a power; None: under the horizon
    frequency_hz: tuple[float | None, ...]  # likewise


class Pass(msgspec.Struct, frozen=True, kw_only=True):
    """One satellite's time on the air over a `wide` feed, as now judged. It is listed until it is over."""

    track: str  # its beam's, if it has one
    start: str  # first heard
    end: str  # last heard
    norad_id: int | None  # the likeliest listed satellite; None: no listed one fits at all
    name: str = ""
    probability: float
    unlisted_probability: float
    alternatives: tuple[Alternative, ...] = ()
    carrier_hz: float | None = None
    time_shift_s: float = 0.0  # how far the satellite runs ahead of its elements
    samples: Samples
    curves: tuple[Curve, ...] = ()  # the likeliest satellite's, then its nearest rivals'


class Suspect(msgspec.Struct, frozen=True):
    """A station whose readings are doubted, and why."""

    station: str
    reason: Literal["stuck", "hot", "deaf", "bursts", "silent"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Findings:
    """One window's sources, floor and station health, from which its update is made."""

    status: Status
    start: Start
    beams: tuple[Beam, ...] = ()
    transmitters: tuple[Transmitter, ...] = ()
    passes: tuple[Pass, ...] = ()
    field: Field | None = None  # None: the sources explain all that is correlated in space
    floor_uncertain: bool = False  # too few stations have been dark to tell the floor from signal
    suspects: tuple[Suspect, ...] = ()
    residual_db: float | None = None  # root mean square, over the healthy stations
    noise_db: float | None = None
    floor_dbm: float | None = None  # the typical station's
    # The stations that the map rests on.
    healthy_ecef_m: Floats | None = dataclasses.field(default=None, repr=False)
