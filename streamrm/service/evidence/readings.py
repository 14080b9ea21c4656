"""What the healthy and the suspect stations read in each of a case's windows."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Bools, Floats
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.update import Update
from streamrm.service.evidence.case import Case


class WindowReadings(NamedTuple):
    """Each station that read a power in the window."""

    update: Update  # without its field, which is made of these very readings' residuals
    stations: list[str]
    places: Floats  # (3, stations): latitude, longitude and height
    reading_dbm: Floats  # its mean, less any gain that its table gives
    healthy: Bools

    def sources_mw(self, without: str = "") -> Floats:
        """The fitted power at the stations, of all sources but that track's."""
        beams = tuple(each for each in self.update.beams if each.track != without)
        transmitters = tuple(each for each in self.update.transmitters if each.track != without)
        rest = RadioMap(replace(self.update, beams=beams, transmitters=transmitters))
        return np.asarray(10 ** (rest.total_dbm(*self.places) / 10))


def readings_of(case: Case, updates: Sequence[Update]) -> list[WindowReadings]:
    """Of those windows that have a floor and a healthy station's reading."""
    by_window, found = defaultdict(list), []
    for report in case.reports:
        by_window[report.time_ns // case.feed.config.window_ns].append(report)
    for update in updates:
        readings_dbm, places = defaultdict(list), {}
        for report in by_window[update.period.start_ns // case.feed.config.window_ns]:
            listed = case.feed.stations.get(report.station)
            place = report.position or (listed and (listed.lat_deg, listed.lon_deg, listed.alt_m))
            if report.rss_dbm is not None and place:
                readings_dbm[report.station].append(report.rss_dbm - ((listed and listed.gain_db) or 0.0))
                places[report.station] = place
        suspects = {each.station for each in update.suspect_stations}
        if update.floor_dbm is not None and places.keys() - suspects:
            found.append(
                WindowReadings(
                    replace(update, field=None),
                    list(places),
                    np.array(list(places.values())).T,
                    np.array([sum(values) / len(values) for values in readings_dbm.values()]),
                    np.array([name not in suspects for name in places]),
                )
            )
    return found
