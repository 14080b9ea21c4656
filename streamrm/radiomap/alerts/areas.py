"""The areas of one map that reach the threshold, each with the sources behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.findings import Beam, Transmitter
from streamrm.radiomap.alerts.outlines import Contour, trace
from streamrm.radiomap.alerts.sampling import MapGrid, sample_map
from streamrm.radiomap.alerts.sources import UNEXPLAINED_TRACK, AreaSource, satellite_of, transmitter_of
from streamrm.radiomap.alerts.window import AlertWindow, Place
from streamrm.radiomap.hotspot import MOSTLY

FASTEST_KM_S = 8.0  # no footprint outruns its satellite
_NEIGHBOURS = np.ones((3, 3), dtype=bool)
_LEAST_SHARE = 0.1  # of the release level, for a source to count as behind an area
_RELEASE_SHARE = MOSTLY / 2  # unexplained, under which a source's island parts from the unexplained ones
_PLACES = 12  # about so many points stand for an area when its coverage is checked


@dataclass(frozen=True)
class Area:
    """One group of sources in one window's map, and the ground on which they reach the level."""

    hot: bool  # False: it only reaches the release level, so it can keep a hotspot open but not open one
    peak_dbm: float
    places: tuple[Place, ...]  # the peak, then a spread of others
    contour: Contour
    sources: tuple[AreaSource, ...]
    unexplained_share: float


@dataclass(frozen=True)
class _Member:
    """A source and its islands. A beam or transmitter has the one under its crest, at each level."""

    row: int
    source: AreaSource
    hot_labels: frozenset[int]  # empty: its main lobe has no node at the threshold
    warm_labels: frozenset[int]


class _Levels:
    """A sampled map, labelled at the threshold (hot) and at the release level below it (warm)."""

    def __init__(self, grid: MapGrid, hot_mw: float, warm_mw: float) -> None:
        self.grid, self.hot_mw, self.warm_mw = grid, hot_mw, warm_mw
        parts = grid.parts
        self.hot, self.hot_count = scipy.ndimage.label(parts.total_mw >= hot_mw, _NEIGHBOURS)
        self.warm, _ = scipy.ndimage.label(parts.total_mw >= warm_mw, _NEIGHBOURS)
        answerable = parts.answerable(warm_mw, lambda share: self._island_means(self.warm, share)[self.warm])
        self.answerable_mw = parts.source_mw * answerable
        self.row_mw = np.concatenate([parts.source_mw, parts.unexplained_mw[None]])
        self.unexplained_row = len(parts.source_mw)
        self.unexplained_share = parts.share(parts.unexplained_mw)

    def _island_means(self, labels: Ints, values: Floats) -> Floats:
        """By area, for each label; zero for the ground between the islands."""
        weights, flat = self.grid.weights.ravel(), labels.ravel()
        sums = np.bincount(flat, weights * values.ravel())
        return np.append(0.0, sums[1:] / np.bincount(flat, weights)[1:])

    def place(self, node: int) -> Place:
        row, column = divmod(node, len(self.grid.lon_deg))
        lon_deg = float(self.grid.lon_deg[column])
        return float(self.grid.lat_deg[row]), round(lon_deg - 360 * (lon_deg > 180), 4)

    def member(self, row: int, cause: Beam | Transmitter) -> _Member | None:
        own_mw = self.answerable_mw[row]
        own_warm_mw, own_hot_mw = own_mw * (self.warm > 0), own_mw * (self.hot > 0)
        if own_warm_mw.max() < self.warm_mw * min(_LEAST_SHARE, 0.5 / len(self.answerable_mw)):
            return None
        hot = own_hot_mw.max() >= own_warm_mw.max() / 2
        node = int((own_hot_mw if hot else own_warm_mw).argmax())
        source = AreaSource(
            cause.track,
            (cause.lat_deg, cause.lon_deg),
            self.grid.radii_km[row],
            self.place(node),
            satellite_of(cause, own_mw.flat[node]) if isinstance(cause, Beam) else None,
            transmitter_of(cause, own_mw.flat[node]) if isinstance(cause, Transmitter) else None,
        )
        hot_labels = frozenset([self.hot.flat[node]] if hot else [])
        return _Member(row, source, hot_labels, frozenset([self.warm.flat[node]]))

    def owners(self, members: list[_Member]) -> Ints:
        """The row that each hot label belongs to. A side lobe's island goes to the beam that casts it."""
        owners = np.full(self.hot_count + 1, -1)
        for member in members:
            owners[list(member.hot_labels)] = member.row
        owners[self._island_means(self.hot, self.unexplained_share) >= MOSTLY] = self.unexplained_row
        rows = [*(member.row for member in members), self.unexplained_row]
        for label in np.flatnonzero(owners < 0)[1:]:
            owners[label] = rows[self.row_mw[:, self.hot == label][rows].sum(axis=1).argmax()]
        return owners

    def unexplained_member(self, owners: Ints) -> _Member | None:
        """One for all of its islands: they come and go too fast for each to be a hotspot."""
        hot_labels = np.flatnonzero(owners == self.unexplained_row)
        shares = self._island_means(self.warm, self.unexplained_share)
        if not (hot_labels.size or shares.max() >= MOSTLY):
            return None
        crest = self.place(int(self.row_mw[-1].argmax()))
        return _Member(
            self.unexplained_row,
            AreaSource(UNEXPLAINED_TRACK, crest, 0.0, crest),
            frozenset(hot_labels.tolist()),
            frozenset(np.flatnonzero(shares >= _RELEASE_SHARE).tolist()),
        )

    def area(self, group: list[_Member], owners: Ints) -> Area | None:
        rows = [member.row for member in group]
        inside = np.array([owner in rows for owner in owners.tolist()])[self.hot]
        hot = bool(inside.any())
        if not hot:
            warm_labels = [label for member in group for label in member.warm_labels]
            inside = np.isin(self.row_mw.argmax(axis=0), rows) & np.isin(self.warm, warm_labels)
        if not inside.any():
            return None
        contour = trace(self.grid, inside, self.hot_mw if hot else self.warm_mw)
        if not contour.outline:  # it grazes the threshold at one node
            contour, hot = trace(self.grid, inside, self.warm_mw), False
        return self._describe(inside, contour, hot, group) if contour.outline else None

    def _describe(self, inside: Bools, contour: Contour, hot: bool, group: list[_Member]) -> Area:
        total_mw = self.grid.parts.total_mw
        peak = int((total_mw * inside).argmax())
        nodes = np.flatnonzero(inside)
        spread = nodes[:: math.ceil(len(nodes) / _PLACES)].tolist()
        peak_dbm = round(10 * math.log10(total_mw.flat[peak]), 2)
        places = tuple(self.place(node) for node in [peak, *spread])
        share = float(np.average(self.unexplained_share[inside], weights=self.grid.weights[inside]))
        return Area(hot, peak_dbm, places, contour, tuple(member.source for member in group), round(share, 2))


def _group(members: list[_Member], were_one: Callable[[AreaSource, AreaSource], bool]) -> list[list[_Member]]:
    """Sources join when the map between them reaches the threshold, and part below the release level."""

    def joined(a: _Member, b: _Member) -> bool:
        if a.hot_labels & b.hot_labels:
            return True
        return bool(a.warm_labels & b.warm_labels) and were_one(a.source, b.source)

    groups: list[list[_Member]] = []
    for member in members:
        touching = [group for group in groups if any(joined(member, other) for other in group)]
        groups = [group for group in groups if group not in touching]
        groups.append([*(other for group in touching for other in group), member])
    return groups


def find_areas(
    window: AlertWindow, threshold_dbm: float, were_one: Callable[[AreaSource, AreaSource], bool]
) -> list[Area]:
    """Strongest first. `were_one` says whether two sources were in one hotspot in the last window."""
    update = window.update
    causes: list[Beam | Transmitter] = [*update.beams, *update.transmitters]
    if not ((causes or update.field) and window.estimated):
        return []
    release_dbm = threshold_dbm - window.rules.hysteresis_db
    levels = _Levels(sample_map(update, release_dbm), 10 ** (threshold_dbm / 10), 10 ** (release_dbm / 10))
    members = [member for row, cause in enumerate(causes) if (member := levels.member(row, cause))]
    owners = levels.owners(members)
    if unexplained := levels.unexplained_member(owners):
        members.append(unexplained)
    areas = [area for group in _group(members, were_one) if (area := levels.area(group, owners))]
    return sorted(areas, key=lambda area: -area.peak_dbm)
