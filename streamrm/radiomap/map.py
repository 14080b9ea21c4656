"""The radio map of one update: power and its error bar at any point."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamrm.arrays import Bools, Floats
from streamrm.errors import InputError
from streamrm.estimation.findings import Beam
from streamrm.estimation.model.patterns import WIDE
from streamrm.estimation.model.power import beam_power_mw, transmitter_power_mw
from streamrm.radiomap.update import Update
from streamrm.sky.geometry import to_ecef_m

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


def _beam_variance_mw2(beam: Beam, points_ecef_m: Floats) -> Floats:
    """From one standard deviation each way along the covariance's axes, which also holds near a null."""
    power_mw = beam_power_mw(beam, points_ecef_m)
    doubt_mw = 0.0 if beam.pattern == WIDE else _PATTERN_DOUBT_OF_PEAK * 10 ** (beam.peak_dbm / 10)
    variance = np.full(power_mw.shape, doubt_mw**2)
    if beam.covariance:
        spreads, axes = np.linalg.eigh(np.reshape(beam.covariance, (4, 4)))
        for shift in (axes * np.sqrt(np.maximum(spreads, 0))).T:
            for sign in (1, -1):
                variance += (beam_power_mw(beam, points_ecef_m, sign * shift) - power_mw) ** 2 / 2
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

    def total_dbm(self, lat_deg: ArrayLike, lon_deg: ArrayLike, alt_m: ArrayLike = 0.0) -> Floats:
        """All power above the noise floor: beams, transmitters, and what no source explains."""
        update, points_ecef_m = self.update, to_ecef_m(lat_deg, lon_deg, alt_m)
        beams_mw = self.power_mw(points_ecef_m)
        rest_mw = sum(transmitter_power_mw(each, points_ecef_m) for each in update.transmitters)
        if update.field:
            floor_mw = 0.0 if update.floor_dbm is None else 10 ** (update.floor_dbm / 10)
            excess_db, _ = update.field.at(update.bbox, np.asarray(lat_deg), np.asarray(lon_deg))
            rest_mw = (floor_mw + beams_mw + rest_mw) * 10 ** (excess_db / 10) - floor_mw - beams_mw
        with np.errstate(divide="ignore"):
            return np.asarray(10 * np.log10(beams_mw + np.maximum(rest_mw, 0)))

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
