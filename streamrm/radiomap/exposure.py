"""When, and how strongly, each satellite lit a watch point."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from streamrm.arrays import Floats
from streamrm.errors import InputError
from streamrm.estimation.findings import Beam
from streamrm.estimation.model.power import beam_power_mw
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, WatchPoint
from streamrm.sky.geometry import to_ecef_m
from streamrm.times import NS_PER_S, from_rfc3339

COLUMNS = (
    *("watch", "norad_id", "name", "probability", "start", "end", "duration_s"),
    *("peak_dbm", "peak_time", "mean_dbm", "known"),
)
_FORMULA_STARTS = ("=", "+", "-", "@")


@dataclass
class Exposure:
    """One satellite on one watch point, over windows that follow each other with no gap."""

    watch: str
    norad_id: int
    name: str
    start: str
    end: str = ""
    peak_time: str = ""
    peak_mw: float = 0.0
    windows: int = 0
    sum_mw: float = 0.0
    sum_probability: float = 0.0
    known: bool = True

    def extend(self, update: Update, power_mw: float, probability: float, known: bool) -> None:
        if power_mw > self.peak_mw:
            self.peak_mw, self.peak_time = power_mw, update.window_start
        self.end = update.window_end
        self.windows += 1
        self.sum_mw += power_mw
        self.sum_probability += probability
        self.known &= known

    def row(self) -> tuple[object, ...]:
        return (
            *(_as_text(self.watch), self.norad_id, _as_text(self.name)),
            round(self.sum_probability / self.windows, 3),
            *(self.start, self.end, (from_rfc3339(self.end) - from_rfc3339(self.start)) / NS_PER_S),
            *(_to_dbm(self.peak_mw), self.peak_time, _to_dbm(self.sum_mw / self.windows)),
            str(self.known).lower(),
        )


def _to_dbm(power_mw: float) -> float:
    return round(10 * math.log10(power_mw), 2)


def _as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) else cell


def _by_satellite(update: Update, points_ecef_m: Floats) -> Iterator[tuple[Beam, Floats, Floats]]:
    """A satellite's power at each point, and its beams' probability weighted by their share of that."""
    beams_of = defaultdict(list)
    for beam in update.beams:
        beams_of[beam.norad_id].append(beam)
    for beams in beams_of.values():
        each_mw = np.array([beam_power_mw(beam, points_ecef_m) for beam in beams])
        power_mw = each_mw.sum(axis=0)
        shares = each_mw / np.where(power_mw > 0, power_mw, 1)
        yield beams[0], power_mw, np.array([beam.probability for beam in beams]) @ shares


class ExposureReport:
    """Takes one feed's updates in order of time, and lists exposures by watch point, satellite and time.

    A point is lit from `min_dbm` up; without that, from the noise floor or its threshold, if that is lower.
    """

    def __init__(self, feed: Feed, min_dbm: float | None = None) -> None:
        if not feed.watch:
            raise InputError(
                f"feed {feed.name} has no watch points: list some in the table that `watch` names"
            )
        if min_dbm is not None and not -400 <= min_dbm <= 100:
            raise InputError(f"the least power must be from -400 to 100 dBm, not {min_dbm}")
        self._feed = feed
        self._min_dbm = min_dbm
        self._places = np.array([(point.lat_deg, point.lon_deg, point.alt_m) for point in feed.watch]).T
        self._found: dict[tuple[int, int], list[Exposure]] = defaultdict(list)

    def add(self, updates: Iterable[Update]) -> None:
        points_ecef_m = to_ecef_m(*self._places)
        for update in updates:
            known = RadioMap(update).known(*self._places[:2]).tolist()
            least_mw = [self._least_mw(point, update) for point in self._feed.watch]
            for beam, power_mw, probability in _by_satellite(update, points_ecef_m):
                for row in np.flatnonzero(power_mw > least_mw).tolist():
                    exposure = self._running(row, beam, update)
                    exposure.extend(update, float(power_mw[row]), float(probability[row]), known[row])

    def write(self, file: TextIO) -> None:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        writer.writerows(exposure.row() for key in sorted(self._found) for exposure in self._found[key])

    def _least_mw(self, point: WatchPoint, update: Update) -> float:
        usual_dbm = (update.floor_dbm, point.alert_dbm(self._feed.config.alerts))
        levels_dbm = usual_dbm if self._min_dbm is None else (self._min_dbm,)
        return min((10 ** (level / 10) for level in levels_dbm if level is not None), default=0.0)

    def _running(self, row: int, beam: Beam, update: Update) -> Exposure:
        series = self._found[row, beam.norad_id]
        if not series or series[-1].end != update.window_start:
            series.append(Exposure(self._feed.watch[row].name, beam.norad_id, beam.name, update.window_start))
        return series[-1]
