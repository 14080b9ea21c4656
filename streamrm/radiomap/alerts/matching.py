"""Which of the hotspots being followed each of a window's areas continues."""

import msgspec
import numpy as np
import scipy
import shapely

from streamrm.radiomap.alerts.areas import FASTEST_KM_S, Area
from streamrm.radiomap.alerts.changes import Announced
from streamrm.radiomap.alerts.outlines import distance_km
from streamrm.radiomap.alerts.sources import UNEXPLAINED_TRACK, AreaSource, located
from streamrm.radiomap.alerts.window import AlertWindow, LastSeen, Place
from streamrm.radiomap.hotspot import Hotspot, Outline

_SHARED_SCORE = 10  # for a shared source, which beats any overlap of outlines
_OPEN_SCORE = 1000  # more, if that hotspot is open
_OPEN_TRACK_SCORE = 100  # more again, if the source has the same track and not only the same place
_PENDING_TRACK_SCORE = 5  # the same, for a hotspot that is not open


class Followed(msgspec.Struct, frozen=True, kw_only=True):
    """A hotspot that is open, awaits confirmation, or has merged into another and may split off again."""

    hotspot: Hotspot  # as last seen; its id is empty until it is first announced
    sources: tuple[AreaSource, ...]
    evidence: LastSeen
    announced: Announced | None = None  # None: not open
    hot_windows: int = 0
    absent_windows: int = 0
    parent: str | None = None  # the open hotspot that it was last part of


def _contains(outline: Outline, place: Place) -> bool:
    """Holes count as inside: a beam in the null between two lobes is not somewhere else."""
    return any(shapely.intersects_xy(shapely.polygons(polygon[0]), place[1], place[0]) for polygon in outline)


def _overlaps(old: Followed, area: Area) -> bool:
    """Touching is not enough: a beam that starts beside one that ended is a new hotspot."""
    return _contains(old.hotspot.outline, area.places[0]) or _contains(
        area.contour.outline, old.evidence.places[0]
    )


class Matcher:
    """Pairs the followed hotspots with a window's areas, by their sources first and their outlines second."""

    def __init__(self, followed: tuple[Followed, ...], window: AlertWindow) -> None:
        self._followed, self._window = followed, window

    def _has_track(self, index: int, source: AreaSource) -> bool:
        """Track ids start again after a cold start, so the same id far away is another beam."""
        followed = self._followed[index]
        if source.track == UNEXPLAINED_TRACK:
            return any(old.track == UNEXPLAINED_TRACK for old in followed.sources)
        travel_km = FASTEST_KM_S * abs(self._window.seconds_since(followed.evidence.seen_ns))
        return any(
            old.track == source.track
            and distance_km(old.centre, source.centre) <= travel_km + source.radius_km
            for old in followed.sources
        )

    def _holds(self, index: int, source: AreaSource) -> bool:
        """The source is one of the hotspot's, or has taken the place of one."""
        if self._has_track(index, source):
            return True
        followed = self._followed[index]
        merged = followed.announced is None and followed.hot_windows == 0
        if merged or source.track == UNEXPLAINED_TRACK:
            return False
        return any(
            distance_km(old.crest, source.crest) <= max(old.radius_km, source.radius_km)
            for old in located(followed.sources)
        )

    def _open(self) -> list[int]:
        return [index for index, followed in enumerate(self._followed) if followed.announced]

    def were_one(self, a: AreaSource, b: AreaSource) -> bool:
        """Whether one open hotspot holds both sources."""
        return any(self._holds(index, a) and self._holds(index, b) for index in self._open())

    def continues(self, index: int, area: Area) -> bool:
        """Whether the area has any source of the followed hotspot at `index`."""
        return any(self._holds(index, source) for source in area.sources)

    def parent_of(self, area: Area) -> str | None:
        """The id of the oldest open hotspot that shares a source with the area, if any."""
        held = (index for index in self._open() if self.continues(index, area))
        return next((self._followed[index].hotspot.id for index in held), None)

    def _score(self, index: int, area: Area) -> float:
        """Shared sources count most, then being open, then age, then the larger part of a split."""
        followed = self._followed[index]
        size = area.contour.area_km2 / (area.contour.area_km2 + followed.hotspot.area_km2 + 1)
        if self.continues(index, area):
            tracked = any(self._has_track(index, source) for source in area.sources)
            rank = len(self._followed) - index
            if followed.announced:
                return _SHARED_SCORE + (_OPEN_SCORE + _OPEN_TRACK_SCORE * tracked + rank) + size
            return _SHARED_SCORE + _PENDING_TRACK_SCORE * tracked + size
        if followed.announced and area.hot and _overlaps(followed, area):
            return 1 + size
        return 0.0

    def match(self, areas: list[Area]) -> dict[int, int]:
        """From a followed hotspot's index to its area's: the assignment with the highest total score."""
        if not (areas and self._followed):
            return {}
        scores = np.array(
            [[self._score(index, area) for area in areas] for index in range(len(self._followed))]
        )
        rows, columns = scipy.optimize.linear_sum_assignment(scores, maximize=True)
        return {
            int(row): int(column) for row, column in zip(rows, columns, strict=True) if scores[row, column]
        }
