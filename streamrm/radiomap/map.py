"""The radio map of one update: power and its error bar at any point."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamrm.arrays import Bools, Floats
from streamrm.errors import InputError
from streamrm.estimation.findings import Beam, Transmitter
from streamrm.estimation.model.patterns import WIDE
from streamrm.estimation.model.power import beam_power_mw, transmitter_power_mw
from streamrm.radiomap.parts import above_beams_mw, field_db, floor_mw
from streamrm.radiomap.update import Update
from streamrm.sky.geometry import body_frame, to_ecef_m

# No fit pins a real antenna's side lobes or a missed weak beam, so the error bar keeps these shares.
_PATTERN_DOUBT_OF_PEAK = 0.002
_MISSED_SHARE_OF_FLOOR = 0.03
_LEAST_ERROR_DB = 0.05
_MOST_ERROR_DB = 30.0
_DEVIATIONS_IN_ERROR_RADIUS = 2.45  # a round normal spread holds 95% within this many
_MOST_HEIGHT_M = 1e5  # the edge of space: any more is a mistake
_NO_POWER_MW = 1e-40  # in place of a zero divisor


@dataclass(frozen=True)
class PointPower:
    """The map at one place: the beams' power, and the total with transmitters and the field."""

    power_dbm: float | None  # None where no satellite contributes
    error_db: float | None  # one standard deviation
    known: bool  # False where no healthy station is near, or the window had no estimate
    total_dbm: float | None = None  # None where nothing is above the noise floor
    total_error_db: float | None = None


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


def _transmitter_variance_mw2(transmitter: Transmitter, points_ecef_m: Floats) -> Floats:
    """From one standard deviation of its place, each way north and east."""
    power_mw = transmitter_power_mw(transmitter, points_ecef_m)
    north_and_east = body_frame(to_ecef_m(transmitter.lat_deg, transmitter.lon_deg))[:2]
    steps_m = north_and_east * 1e3 * transmitter.error_km / _DEVIATIONS_IN_ERROR_RADIUS
    moved_mw = (transmitter_power_mw(transmitter, points_ecef_m + step_m) for step_m in (*steps_m, *-steps_m))
    return np.asarray(sum((each_mw - power_mw) ** 2 / 2 for each_mw in moved_mw))


def _to_dbm(power_mw: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(10 * np.log10(power_mw))


def _to_error_db(variance_mw2: Floats, power_mw: Floats) -> Floats:
    relative = np.sqrt(variance_mw2) / np.maximum(power_mw, _NO_POWER_MW)
    return np.asarray(np.clip(10 * np.log10(1 + relative), _LEAST_ERROR_DB, _MOST_ERROR_DB))


def _rounded(power_dbm: Floats, error_db: Floats) -> tuple[float | None, float | None]:
    return (round(float(power_dbm), 2), round(float(error_db), 2)) if np.isfinite(power_dbm) else (None, None)


class RadioMap:
    """The power on the ground, without any receiver's noise floor: the satellites' beams, and the total."""

    def __init__(self, update: Update) -> None:
        self.update = update

    def power_mw(self, points_ecef_m: Floats) -> Floats:
        """The beams' summed power at Earth-fixed points (..., 3)."""
        total_mw = np.zeros(points_ecef_m.shape[:-1])
        for beam in self.update.beams:
            total_mw += beam_power_mw(beam, points_ecef_m)
        return total_mw

    def power_dbm(self, lat_deg: ArrayLike, lon_deg: ArrayLike, alt_m: ArrayLike = 0.0) -> Floats:
        """Arrays broadcast. Where no satellite contributes, the power is minus infinity."""
        return _to_dbm(self.power_mw(to_ecef_m(lat_deg, lon_deg, alt_m)))

    def error_db(self, lat_deg: ArrayLike, lon_deg: ArrayLike, alt_m: ArrayLike = 0.0) -> Floats:
        """One standard deviation of `power_dbm`."""
        points_ecef_m = to_ecef_m(lat_deg, lon_deg, alt_m)
        return _to_error_db(self._beams_variance_mw2(points_ecef_m), self.power_mw(points_ecef_m))

    def total_dbm(self, lat_deg: ArrayLike, lon_deg: ArrayLike, alt_m: ArrayLike = 0.0) -> Floats:
        """All power above the noise floor: beams, transmitters, and what no source explains."""
        excess_db, _ = field_db(self.update, lat_deg, lon_deg)
        return _to_dbm(self._total_mw(to_ecef_m(lat_deg, lon_deg, alt_m), excess_db))

    def total_error_db(self, lat_deg: ArrayLike, lon_deg: ArrayLike, alt_m: ArrayLike = 0.0) -> Floats:
        """One standard deviation of `total_dbm`."""
        points_ecef_m = to_ecef_m(lat_deg, lon_deg, alt_m)
        excess_db, excess_error_db = field_db(self.update, lat_deg, lon_deg)
        total_mw = self._total_mw(points_ecef_m, excess_db)
        variance = self._beams_variance_mw2(points_ecef_m)
        for transmitter in self.update.transmitters:
            variance += _transmitter_variance_mw2(transmitter, points_ecef_m)
        field_doubt_mw = (floor_mw(self.update) + total_mw) * (10 ** (excess_error_db / 10) - 1)
        # A field that raises the sources' power raises their errors with it.
        return _to_error_db(variance * 10 ** (np.maximum(excess_db, 0) / 5) + field_doubt_mw**2, total_mw)

    def _total_mw(self, points_ecef_m: Floats, excess_db: Floats) -> Floats:
        beams_mw, transmitters_mw = self.power_mw(points_ecef_m), np.zeros(points_ecef_m.shape[:-1])
        for transmitter in self.update.transmitters:
            transmitters_mw += transmitter_power_mw(transmitter, points_ecef_m)
        return beams_mw + above_beams_mw(self.update, beams_mw, transmitters_mw, excess_db)

    def _beams_variance_mw2(self, points_ecef_m: Floats) -> Floats:
        variance = np.full(points_ecef_m.shape[:-1], (_MISSED_SHARE_OF_FLOOR * floor_mw(self.update)) ** 2)
        for beam in self.update.beams:
            variance += _beam_variance_mw2(beam, points_ecef_m)
        return variance

    def known(self, lat_deg: ArrayLike, lon_deg: ArrayLike) -> Bools:
        """Whether a healthy station is near enough that a beam on this point would have been seen."""
        lat, lon = np.broadcast_arrays(np.asarray(lat_deg, np.float64), np.asarray(lon_deg, np.float64))
        if self.update.coverage is None:
            return np.zeros(lat.shape, dtype=bool)
        return self.update.coverage.covers(self.update.bbox, lat, lon)

    def at(self, lat_deg: float, lon_deg: float, alt_m: float = 0.0) -> PointPower:
        """All that the map says of one place, rounded to 0.01 dB. Raises InputError if it is no place."""
        if not (abs(lat_deg) <= 90 and abs(lon_deg) <= 360 and abs(alt_m) <= _MOST_HEIGHT_M):
            raise InputError(
                f"({lat_deg}, {lon_deg}, {alt_m}) is no place: give latitude from -90 to 90, "
                "longitude from -180 to 180, and a height in metres"
            )
        place = lat_deg, lon_deg, alt_m
        return PointPower(
            *_rounded(self.power_dbm(*place), self.error_db(*place)),
            bool(self.known(lat_deg, lon_deg)),
            *_rounded(self.total_dbm(*place), self.total_error_db(*place)),
        )
