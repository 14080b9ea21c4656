"""A true beam: where it points and what power it lays on the ground, at any instant of its life."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import jv

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.patterns import PATTERNS, Layout, Pattern, footprint
from streamrm.simulation.apertures import Aperture, elliptical_offset
from streamrm.simulation.truth import TrueBeam, true_carrier_hz
from streamrm.sky.geometry import (
    body_frame,
    ground_point_ecef_m,
    length,
    look_directions,
    to_lat_lon_deg,
    unit,
)
from streamrm.times import NS_PER_S

_ELLIPTICAL_AXIS_RATIO = 1.6
_TAPERED_HALF_POWER = 1.99442  # the x at which (8 J₂(x) / x²)² is a half


def _tapered(offset: Floats) -> Floats:
    """A round aperture whose field falls as 1 - r² to its rim: the first side lobe is 24.6 dB down."""
    x = np.maximum(_TAPERED_HALF_POWER * offset, 1e-4)
    return np.asarray((8 * jv(2, x) / x**2) ** 2)


# The last two are even: their own gain is applied over the footprint's range loss and horizon.
SIMULATED_PATTERNS = PATTERNS | {
    "tapered": Pattern(Layout.ROUND, _tapered),
    "elliptical": Pattern(Layout.ROUND, np.ones_like),
    "shaped": Pattern(Layout.ROUND, np.ones_like),
}


def aimed_ecef_m(satellite_ecef_m: Floats, direction: Floats) -> Floats:
    """Where a direction in the satellite's body frame meets the ground."""
    ray = np.einsum("...i,...ij->...j", direction, body_frame(satellite_ecef_m))
    return ground_point_ecef_m(satellite_ecef_m, ray)


@dataclass(frozen=True, kw_only=True)
class Transmission:
    """One simulated beam, from `start_ns` up to `end_ns`."""

    norad_id: int
    name: str
    listed: bool  # in the estimator's catalogue
    start_ns: int
    end_ns: int
    path_ecef_m: CubicHermiteSpline  # the satellite's position against the beam's age in seconds
    spot_ecef_m: Floats  # the centre at the start
    direction: Floats | None  # in the body frame; None for a beam held on its spot
    pattern: str
    aperture: Aperture | None  # of a `shaped` beam
    width_deg: float
    turn_rad: float
    peak_dbm: float
    drift_db: float
    drift_period_s: float
    range_loss: bool
    carrier_hz: float

    @property
    def _axis_ratio(self) -> float:
        if self.aperture:
            return self.aperture.axis_ratio
        return _ELLIPTICAL_AXIS_RATIO if self.pattern == "elliptical" else 1.0

    def _age_s(self, time_ns: Ints) -> Floats:
        return np.clip(time_ns - self.start_ns, 0, self.end_ns - self.start_ns) / NS_PER_S

    def _centre_ecef_m(self, satellite_ecef_m: Floats) -> Floats:
        return self.spot_ecef_m if self.direction is None else aimed_ecef_m(satellite_ecef_m, self.direction)

    def _peak_dbm(self, age_s: Floats) -> Floats:
        return self.peak_dbm + self.drift_db * np.sin(2 * np.pi * age_s / self.drift_period_s)

    def centre_ecef_m(self, time_ns: int) -> Floats:
        """Where it points. A time outside its life counts as the nearer end."""
        return self._centre_ecef_m(self.path_ecef_m(self._age_s(np.array(time_ns))))

    def satellite_ecef_m(self, time_ns: Ints) -> Floats:
        """Where the satellite truly is, which may be ahead of its elements."""
        return np.asarray(self.path_ecef_m(self._age_s(time_ns)))

    def range_rate_m_s(self, points_ecef_m: Floats, time_ns: Ints) -> Floats:
        """How fast the satellite recedes from each point, at that point's own time."""
        age_s = self._age_s(time_ns)
        return np.asarray(
            (unit(self.path_ecef_m(age_s) - points_ecef_m) * self.path_ecef_m(age_s, 1)).sum(-1)
        )

    def power_mw(self, points_ecef_m: Floats, time_ns: Ints) -> Floats:
        """The power at each point, at that point's own time."""
        age_s = self._age_s(time_ns)
        satellite_ecef_m = self.path_ecef_m(age_s)
        centre_ecef_m = self._centre_ecef_m(satellite_ecef_m)
        pattern = SIMULATED_PATTERNS[self.pattern]
        share = footprint(
            pattern,
            points_ecef_m,
            satellite_ecef_m,
            centre_ecef_m,
            self.width_deg,
            range_loss=self.range_loss,
        )
        if self.aperture or self.pattern == "elliptical":
            directions = look_directions(satellite_ecef_m, points_ecef_m)
            centre = look_directions(satellite_ecef_m, centre_ecef_m)
            offset = elliptical_offset(directions, centre, self.width_deg, self._axis_ratio, self.turn_rad)
            share = share * (
                self.aperture.gain(offset) if self.aperture else PATTERNS["airy"].profile(offset)
            )
        alive = (self.start_ns <= time_ns) & (time_ns < self.end_ns)
        return np.asarray(alive * share * 10 ** (self._peak_dbm(age_s) / 10))

    def truth(self, time_ns: int) -> TrueBeam:
        """The beam at that instant, as it is recorded for scoring."""
        age_s = self._age_s(np.array(time_ns))
        satellite_ecef_m = self.path_ecef_m(age_s)
        centre_ecef_m = self._centre_ecef_m(satellite_ecef_m)
        lat_deg, lon_deg = to_lat_lon_deg(centre_ecef_m)
        range_km = length(satellite_ecef_m - centre_ecef_m) / 1e3
        return TrueBeam(
            norad_id=self.norad_id if self.listed else None,
            name=self.name,
            age_s=round(float(age_s), 3),
            lat_deg=round(float(lat_deg), 4),
            lon_deg=round(float(lon_deg), 4),
            radius_km=round(float(range_km * np.tan(np.radians(self.width_deg) / 2)), 2),
            width_deg=round(self.width_deg, 2),
            peak_dbm=round(float(self._peak_dbm(age_s)), 2),
            motion="ground" if self.direction is None else "satellite",
            axis_ratio=round(self._axis_ratio, 2),
            illumination=self.aperture.illumination if self.aperture else "",
            carrier_hz=true_carrier_hz(self.carrier_hz),
        )
