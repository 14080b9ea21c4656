"""A beam fitted again to the readings under it, as if another satellite had sent it.

It is a plain check, and no part of the estimate: the other sources stay as they were.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.linalg import polar
from scipy.optimize import least_squares
from sgp4.api import SatrecArray

from streamrm.arrays import Floats, Ints
from streamrm.estimation.findings import Beam, Shape
from streamrm.estimation.model.patterns import half_width, pattern_named
from streamrm.estimation.model.power import beam_power_mw
from streamrm.radiomap.parts import floor_mw
from streamrm.radiomap.sightings import FinalNames
from streamrm.service.evidence.case import Case, source_in
from streamrm.service.evidence.readings import WindowReadings, readings_of
from streamrm.sky.element_set import ElementSet
from streamrm.sky.geometry import length, to_ecef_m
from streamrm.sky.propagation import propagate, to_satrec

_MOST_WINDOWS = 30  # spread over the sighting, for the footprint's turn
_LEAST_READINGS = 30  # a few for each parameter
_LEAST_SHARE = 0.2  # of a reading's power, for it to lie under the beam
_DARK_SHARE = 0.25  # of the floor: under less power than this, a station shows its own
_GAINS_OVER_NOISE = 1.5  # how far stations' gains spread, in units of one reading's noise
_ROUND_WITHIN = 1.15  # of one axis over the other
_OUTLIER_DB, _LEAST_NOISE_DB = 4.0, 0.01
# How far each parameter is likely to move: km east and north, nepers of width, dB, and two of an ellipse.
_STEPS = np.array([10.0, 10.0, 0.1, 1.0, 0.1, 0.1])
_SOLVER = {"bounds": (-20, 20), "ftol": 1e-4, "max_nfev": 25}


class _Window(NamedTuple):
    """The readings under the beam."""

    time_ns: int
    beam: Beam
    stations: list[str]
    stations_ecef_m: Floats
    reading_dbm: Floats
    rest_mw: Floats  # each station's floor, and the other sources


def _floor_ratios(windows: Sequence[WindowReadings]) -> dict[str, float]:
    """Each station's floor over the typical one, if it was ever dark."""
    ratios = defaultdict(list)
    for each in windows:
        typical_mw, sources_mw = floor_mw(each.update), each.sources_mw()
        over = 10 ** (each.reading_dbm / 10) / (typical_mw + sources_mw)
        for row in np.flatnonzero(sources_mw < _DARK_SHARE * typical_mw):
            ratios[each.stations[row]].append(over[row])
    return {station: float(np.median(values)) for station, values in ratios.items()}


def _under(beam: Beam, read: WindowReadings, floor_ratios: dict[str, float]) -> _Window:
    floors_mw = floor_mw(read.update) * np.array([floor_ratios.get(name, 1) for name in read.stations])
    stations_ecef_m, rest_mw = to_ecef_m(*read.places), floors_mw + read.sources_mw(without=beam.track)
    own_mw = beam_power_mw(beam, stations_ecef_m)
    rows = np.flatnonzero(read.healthy & (own_mw > _LEAST_SHARE * (own_mw + rest_mw)))
    columns = stations_ecef_m[rows], read.reading_dbm[rows], rest_mw[rows]
    return _Window(sum(read.update.period) // 2, beam, [read.stations[row] for row in rows], *columns)


def _windows_of(case: Case) -> list[_Window]:
    """The last first. Empty unless the case's sighting is a beam."""
    if case.sighting is None or case.sighting.kind != "beam":
        return []
    names, track, every = FinalNames([case.sighting]), case.sighting.track, readings_of(case, case.updates)
    own = [
        (beam, read)
        for read in reversed(every)
        if names.sighting_of(track, read.update) and isinstance(beam := source_in(read.update, track), Beam)
    ]
    floor_ratios = _floor_ratios(every)
    return [_under(*pair, floor_ratios) for pair in own[:: math.ceil(len(own) / _MOST_WINDOWS) or 1]]


def _shape_of(beam: Beam) -> Shape:
    scale = 1 / float(half_width(pattern_named(beam.pattern).layout, beam.width_deg))
    return beam.shape or Shape(
        origin_ecef_m=beam.satellite_ecef_m, matrix=(scale, 0, 0, scale), range_exponent=2.0 * beam.range_loss
    )


def _matrix_of(beam: Beam) -> Floats:
    return np.reshape(_shape_of(beam).matrix, (2, 2))


def _less_gains(residuals_db: Floats, station: Ints) -> Floats:
    """What a station's readings share may be its gain. As for random effects, this whitens them."""
    counts = np.bincount(station)
    shares = 1 - 1 / np.sqrt(1 + counts * _GAINS_OVER_NOISE**2)
    return np.asarray(residuals_db - (shares * np.bincount(station, residuals_db) / counts)[station])


class Refit:
    """Of a case's sighting. `count` is 0 where that is no beam, or too few of its readings are kept."""

    def __init__(self, case: Case) -> None:
        self._windows = _windows_of(case)
        stations = [name for each in self._windows for name in each.stations]
        self._station = np.unique(stations, return_inverse=True)[1]
        self.count = len(stations) if len(stations) >= _LEAST_READINGS else 0
        self.is_round = bool(self.count and np.linalg.cond(_matrix_of(self._windows[0].beam)) < _ROUND_WITHIN)

    def misfit_db(self, elements: ElementSet) -> float:
        """Root mean square, with the centre, width and peak free, and the ellipse unless it is round."""
        last, orbit = self._windows[0].beam, SatrecArray([to_satrec(elements)])
        origins_m = [propagate(orbit, each.time_ns)[0][0] for each in self._windows]
        shape, centre_m = replace(_shape_of(last), keystone=(0, 0)), to_ecef_m(last.lat_deg, last.lon_deg)
        further = float(length(origins_m[0] - centre_m) / length(shape.origin_ecef_m - centre_m))
        scale = math.sqrt(abs(np.linalg.det(_matrix_of(last)))) * further
        turns = [polar(_matrix_of(each.beam))[0] for each in self._windows]

        def residuals_db(steps: Floats) -> Floats:
            east_km, north_km, widening, gain_db, plus, cross = _STEPS * np.append(steps, [0, 0])[:6]
            ellipse = scale * math.exp(-widening) * np.array([[1 + plus, cross], [cross, 1 - plus]])
            parts = []
            for each, origin_m, turn in zip(self._windows, origins_m, turns, strict=True):
                aimed = each.beam if last.motion == "satellite" else last
                seen = replace(shape, origin_ecef_m=tuple(origin_m), matrix=tuple((ellipse @ turn).ravel()))
                beam = replace(last, lat_deg=aimed.lat_deg, lon_deg=aimed.lon_deg, shape=seen)
                own_mw = beam_power_mw(beam, each.stations_ecef_m, np.array([east_km, north_km, 0, gain_db]))
                parts.append(each.reading_dbm - 10 * np.log10(each.rest_mw + own_mw))
            return _less_gains(np.concatenate(parts), self._station)

        start = np.zeros(4 if self.is_round else 6)
        fit = least_squares(residuals_db, start, loss="huber", f_scale=_OUTLIER_DB, **_SOLVER)
        return math.sqrt(2 * fit.cost / self.count)

    def extra_chi_square(self, misfit_db: float, likeliest_db: float) -> int:
        """The likeliest satellite's misfit stands for the noise."""
        return round(self.count * ((misfit_db / max(likeliest_db, _LEAST_NOISE_DB)) ** 2 - 1))
