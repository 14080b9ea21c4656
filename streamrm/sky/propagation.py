"""SGP4 for many satellites at once, in the Earth-fixed frame that Skyfield calls ITRS."""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
from sgp4.api import WGS72, Satrec, SatrecArray
from skyfield.api import load
from skyfield.sgp4lib import theta_GMST1982

from streamrm.arrays import Floats
from streamrm.sky.element_set import ElementSet
from streamrm.times import NS_PER_S

DAY_NS = 86_400 * NS_PER_S
_HOUR_NS = 3600 * NS_PER_S
_UNIX_EPOCH_JD = 2_440_587.5
_SGP4_EPOCH_NS = -7306 * DAY_NS  # 31 December 1949
_CACHED_HOURS = 64


def to_satrec(elements: ElementSet) -> Satrec:
    """The record holds no catalogue number, since sgp4 refuses those above 339999."""
    record = Satrec()
    record.sgp4init(
        WGS72,
        "i",
        0,
        (elements.epoch_ns - _SGP4_EPOCH_NS) / DAY_NS,
        elements.bstar,
        0.0,
        0.0,
        elements.eccentricity,
        math.radians(elements.perigee_argument_deg),
        math.radians(elements.inclination_deg),
        math.radians(elements.mean_anomaly_deg),
        elements.mean_motion_rev_day * math.tau / 1440,
        math.radians(elements.ascending_node_deg),
    )
    return record


@cache
def _timescale() -> Any:
    return load.timescale(builtin=True)


@lru_cache(maxsize=_CACHED_HOURS)
def _ut1_minus_utc_s(hour: int) -> float:
    """It drifts by under 0.1 ms an hour, which is 5 cm at a satellite, and leaps only between hours."""
    day, hour_of_day = divmod(hour, 24)
    return float(_timescale().utc(1970, 1, 1 + day, hour_of_day, 30).dut1)


def propagate(records: SatrecArray, time_ns: int) -> tuple[Floats, Floats]:
    """Earth-fixed positions (m) and velocities (m/s), each (N, 3), with NaN where SGP4 reports an error."""
    day, rest_ns = divmod(time_ns, DAY_NS)
    julian_day, fraction = _UNIX_EPOCH_JD + day, rest_ns / DAY_NS
    errors, position_km, velocity_km_s = records.sgp4(np.array([julian_day]), np.array([fraction]))
    ut1_fraction = fraction + _ut1_minus_utc_s(time_ns // _HOUR_NS) / 86_400
    angle_rad, spin_rad_day = theta_GMST1982(julian_day, ut1_fraction)
    position_m = _turned(position_km[:, 0] * 1e3, angle_rad)
    velocity_m_s = _turned(velocity_km_s[:, 0] * 1e3, angle_rad)
    velocity_m_s[:, 0] += spin_rad_day / 86_400 * position_m[:, 1]
    velocity_m_s[:, 1] -= spin_rad_day / 86_400 * position_m[:, 0]
    failed = errors[:, 0] != 0
    position_m[failed] = velocity_m_s[failed] = np.nan
    return position_m, velocity_m_s


def propagate_inertial(records: SatrecArray, time_s: Floats) -> Floats:
    """Positions (km) and velocities (km/s), (N, times, 6), in SGP4's own frame, which does not turn with the
    Earth. Times are seconds since 1970. NaN where SGP4 reports an error."""
    days, rest_s = np.divmod(time_s, 86_400)
    errors, position_km, velocity_km_s = records.sgp4(_UNIX_EPOCH_JD + days, rest_s / 86_400)
    return np.where(errors[..., None] == 0, np.concatenate([position_km, velocity_km_s], axis=-1), np.nan)


def to_inertial(earth_fixed: Floats, time_s: Floats) -> Floats:
    """Earth-fixed vectors (..., times, 3), each at its time, in the frame of `propagate_inertial`."""
    days, rest_s = np.divmod(time_s, 86_400)
    ut1_s = rest_s + _ut1_minus_utc_s(int(time_s[0] // 3600))
    angle_rad, _ = theta_GMST1982(_UNIX_EPOCH_JD + days, ut1_s / 86_400)
    across = (earth_fixed[..., 0] + 1j * earth_fixed[..., 1]) * np.exp(1j * angle_rad)
    return np.stack([across.real, across.imag, earth_fixed[..., 2]], axis=-1)


def _turned(vectors: Floats, angle_rad: float) -> Floats:
    # Not a matrix product, whose last bit would depend on how many rows there are.
    x, y, z = vectors.T
    cosine, sine = math.cos(angle_rad), math.sin(angle_rad)
    return np.stack([cosine * x + sine * y, cosine * y - sine * x, z], axis=-1)
