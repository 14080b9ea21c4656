"""One window as the alerts see it, and whether its silence about a place means anything."""

from dataclasses import dataclass

import msgspec
import numpy as np

from streamrm.config.alerts import AlertsConfig
from streamrm.radiomap.coverage import Coverage
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.sky.geometry import BoundingBox
from streamrm.times import NS_PER_S, from_rfc3339

Place = tuple[float, float]  # lat_deg, lon_deg


class LastSeen(msgspec.Struct, frozen=True):
    """Where an open alert was last seen, and all that stations have covered since it opened."""

    places: tuple[Place, ...]  # the first matters most
    seen_ns: int
    bbox: BoundingBox
    coverage: Coverage | None

    def lasted_s(self, since: str, feed: Feed) -> float:
        """From the start of the alert's first window, which ended at `since`, to the end of its last."""
        return (self.seen_ns - from_rfc3339(since) + feed.config.window_ns) / NS_PER_S


@dataclass(frozen=True)
class AlertWindow:
    """One window's update, with the feed's rules for alerts."""

    update: Update
    end_ns: int
    rules: AlertsConfig

    def seconds_since(self, time_ns: int) -> float:
        """From that time to the window's end."""
        return (self.end_ns - time_ns) / NS_PER_S

    @property
    def estimated(self) -> bool:
        """An empty sky is an estimate, of no power, only where the estimator vouches for the stations."""
        status = self.update.status
        return status == "ok" or (status == "no_satellites" and self.update.coverage is not None)

    def evidence(self, places: tuple[Place, ...], earlier: LastSeen | None) -> LastSeen:
        """An alert seen at these places now. The earlier coverage is kept while the box is the same."""
        coverage = self.update.coverage
        if earlier and earlier.coverage and earlier.bbox == self.update.bbox:
            coverage = coverage.joined(earlier.coverage) if coverage else earlier.coverage
        return LastSeen(places, self.end_ns, self.update.bbox, coverage)

    def blind(self, evidence: LastSeen) -> bool:
        """Whether the data that would show the alert is missing.

        Places that no station ever covered do not count, or a beam that left over the sea would never clear.
        """
        if not self.estimated:
            return True
        if evidence.coverage is None:
            return False
        lat_deg, lon_deg = np.array(evidence.places).T
        covered = evidence.coverage.covers(evidence.bbox, lat_deg, lon_deg)
        if evidence.bbox != self.update.bbox:
            covered &= np.array([_is_inside(self.update.bbox, place) for place in evidence.places])
        lost = covered & ~RadioMap(self.update).known(lat_deg, lon_deg)
        return bool(lost[0] or 2 * lost.sum() >= max(covered.sum(), 1))

    def unwatched(self, places: tuple[Place, ...]) -> bool:
        """Whether no healthy station is near any of them."""
        return not RadioMap(self.update).known(*np.array(places).T).any()

    def left_out(self, evidence: LastSeen) -> bool:
        """Whether the feed's box has been moved off the alert."""
        if evidence.bbox == self.update.bbox:
            return False
        place = next(
            (each for each in evidence.places if _is_inside(evidence.bbox, each)), evidence.places[0]
        )
        return not _is_inside(self.update.bbox, place)

    def expired(self, evidence: LastSeen) -> bool:
        """Whether the alert has gone unseen for `expire_s`. Never, if that is not set."""
        expire_s = self.rules.expire_s
        return expire_s is not None and self.seconds_since(evidence.seen_ns) >= expire_s


def _is_inside(bbox: BoundingBox, place: Place) -> bool:
    (west, south, east, north), (lat_deg, lon_deg) = bbox, place
    return south <= lat_deg <= north and (lon_deg - west) % 360 <= east - west + 360 * (east < west)
