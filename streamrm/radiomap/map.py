"""The radio map of one update: power and its error bar at any point."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamrm.arrays import Bools, Floats
from streamrm.errors import InputError
from streamrm.estimation.findings import Beam
from streamrm.estimation.model.patterns import WIDE, footprint, pattern_named
from streamrm.radiomap.update import Update
from streamrm.sky.geometry import body_frame, elevation_deg, length, to_ecef_m

# No fit pins a real antenna's side lobes or a missed weak beam, so the error bar keeps these shares.
_PATTERN_DOUBT_OF_PEAK = 0.002
_MISSED_SHARE_OF_FLOOR = 0.03
_LEAST_ERROR_DB = 0.05
_MOST_ERROR_DB = 30.0


@dataclass(frozen=True)
class PointPower:
    power_dbm: float | None  # None where no satellite contributes
    error_db: float | None  # one standard deviation
    known: bool  # False where no sound station is near, or the window had no estimate


def _moved_power_mw(beam: Beam, points_ecef_m: Floats, shift: Floats) -> Floats:
    """The beam's power with its parameters moved by `shift`, in the order of `Beam.covariance`."""
    satellite_ecef_m = np.array(beam.satellite_ecef_m)
    centre_ecef_m = to_ecef_m(beam.lat_deg, beam.lon_deg)
    if beam.pattern == WIDE:  # the centre is the point under the satellite
        sine = np.sin(np.radians(elevation_deg(satellite_ecef_m, points_ecef_m)))
        spreading = (length(satellite_ecef_m - centre_ecef_m) / length(satellite_ecef_m - points_ecef_m)) ** 2
        share = np.where(sine > 0, np.maximum(sine, 1e-3) ** beam.elevation_exponent * spreading, 0.0)
    else:
        if shift[:2].any():
            north, east, _ = body_frame(centre_ecef_m)
            centre_ecef_m = centre_ecef_m + 1e3 * (shift[0] * east + shift[1] * north)
        width_deg = max(beam.width_deg + shift[2], 0.05)
        pattern = pattern_named(beam.pattern)
        share = footprint(
            pattern, points_ecef_m, satellite_ecef_m, centre_ecef_m, width_deg, range_loss=beam.range_loss
        )
    return np.asarray(10 ** ((beam.peak_dbm + shift[3]) / 10) * share)


def beam_power_mw(beam: Beam, points_ecef_m: Floats) -> Floats:
    return _moved_power_mw(beam, points_ecef_m, np.zeros(4))


def _beam_variance_mw2(beam: Beam, points_ecef_m: Floats) -> Floats:
    """From one standard deviation each way along the covariance's axes, which also holds near a null."""
    power_mw = beam_power_mw(beam, points_ecef_m)
    doubt_mw = 0.0 if beam.pattern == WIDE else _PATTERN_DOUBT_OF_PEAK * 10 ** (beam.peak_dbm / 10)
    variance = np.full(power_mw.shape, doubt_mw**2)
    if beam.covariance:
        spreads, axes = np.linalg.eigh(np.reshape(beam.covariance, (4, 4)))
        for shift in (axes * np.sqrt(np.maximum(spreads, 0))).T:
            for sign in (1, -1):
                variance += (_moved_power_mw(beam, points_ecef_m, sign * shift) - power_mw) ** 2 / 2
    return variance


class RadioMap:
    """The satellites' power on the ground, without any receiver's noise floor."""

    def __init__(self, update: Update) -> None:
        self.update = update

    def power_mw(self, points_ecef_m: Floats) -> Floats:
        total_mw = np.zeros(points_ecef_m.shape[:-1])
        for beam in self.update.beams:
            total_mw += beam_power_mw(beam, points_ecef_m)
        return total_mw

    def power_dbm(self, lat_deg: ArrayLike, lon_deg: ArrayLike, alt_m: ArrayLike = 0.0) -> Floats:
        """Arrays broadcast. Where no satellite contributes, the power is minus infinity."""
        with np.errstate(divide="ignore"):
            return np.asarray(10 * np.log10(self.power_mw(to_ecef_m(lat_deg, lon_deg, alt_m))))

    def error_db(self, lat_deg: ArrayLike, lon_deg: ArrayLike, alt_m: ArrayLike = 0.0) -> Floats:
        """One standard deviation of `power_dbm`."""
        points_ecef_m = to_ecef_m(lat_deg, lon_deg, alt_m)
        floor_mw = 0.0 if self.update.floor_dbm is None else 10 ** (self.update.floor_dbm / 10)
        variance = np.full(points_ecef_m.shape[:-1], (_MISSED_SHARE_OF_FLOOR * floor_mw) ** 2)
        for beam in self.update.beams:
            variance += _beam_variance_mw2(beam, points_ecef_m)
        relative = np.sqrt(variance) / np.maximum(self.power_mw(points_ecef_m), 1e-40)
        return np.asarray(np.clip(10 * np.log10(1 + relative), _LEAST_ERROR_DB, _MOST_ERROR_DB))

    def known(self, lat_deg: ArrayLike, lon_deg: ArrayLike) -> Bools:
        """Whether a sound station is near enough that a beam on this point would have been seen."""
        lat, lon = np.broadcast_arrays(np.asarray(lat_deg, np.float64), np.asarray(lon_deg, np.float64))
        if self.update.coverage is None:
            return np.zeros(lat.shape, dtype=bool)
        return self.update.coverage.covers(self.update.bbox, lat, lon)

    def at(self, lat_deg: float, lon_deg: float, alt_m: float = 0.0) -> PointPower:
        if not (abs(lat_deg) <= 90 and abs(lon_deg) <= 360 and abs(alt_m) <= 1e5):
            raise InputError(
                f"({lat_deg}, {lon_deg}, {alt_m}) is no place: give latitude from -90 to 90, "
                "longitude from -180 to 180, and a height in metres"
            )
        power_dbm = float(self.power_dbm(lat_deg, lon_deg, alt_m))
        known = bool(self.known(lat_deg, lon_deg))
        if not np.isfinite(power_dbm):
            return PointPower(None, None, known)
        return PointPower(round(power_dbm, 2), round(float(self.error_db(lat_deg, lon_deg, alt_m)), 2), known)
