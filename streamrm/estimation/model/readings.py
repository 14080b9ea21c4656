"""The readings that a fit rests on: a row for each window, or run of alike windows, a column a station."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.kriging import correlations
from streamrm.estimation.model.tuning import NO_WEIGHT, TUNING

_LEAST_SPACING_KM = 1.0  # for stations that share one site
_BLOCK_RATIO = 5  # of the stations already ordered to the next block of them
_CACHED_NETWORKS = 16  # one worker may serve many feeds
_FULL_TRUST_RATIO = 2  # a reading within this factor of its station's most trusted one counts in full
_LEAST_TRUST = 1e-6  # so that a station with nothing but outliers still has a mean


def scattered(count: int) -> Floats:
    """A number from 0 to 1 for each index. Those under any limit are spread evenly (the golden sequence)."""
    return np.asarray(np.arange(count) * (5**0.5 - 1) / 2 % 1)


class Sites:
    """Where the stations stand, and who is near whom."""

    def __init__(self, ecef_km: Floats) -> None:
        self.network: Sites | None = None  # of which these are a sample
        self.ecef_km, self.tree = ecef_km, KDTree(ecef_km)
        distance_km, nearest = self.tree.query(ecef_km, k=min(max(TUNING.patch_stations), len(ecef_km)))
        self.nearest: Ints = nearest  # (M, k), from the station itself outwards
        # On a Poisson field, a disc of the k-th neighbour's distance holds k stations' shares of the area.
        share_km2 = np.pi * np.median(distance_km[:, -1]) ** 2 / (nearest.shape[1] - 1)
        self.spacing_km = max(float(np.sqrt(share_km2)), _LEAST_SPACING_KM)
        self.area_km2 = self.spacing_km**2 * len(ecef_km)
        self.tested = slice(None, None, -(-len(ecef_km) // TUNING.pace.field_stations))  # for a field
        self._correlations: dict[float, Floats] = {}
        self._axes_km, self._squares_km2 = -2 * ecef_km.T.copy(), (ecef_km**2).sum(axis=1)

    def squares_km2(self, place_km: Floats) -> Floats:
        """Of each station's distance from a place."""
        return np.asarray(np.maximum(place_km @ self._axes_km + (self._squares_km2 + place_km @ place_km), 0))

    def gap_km(self, place_km: Floats) -> float:
        """To the nearest station."""
        return math.sqrt(max((place_km @ self._axes_km + self._squares_km2).min() + place_km @ place_km, 0))

    @cached_property
    def patches(self) -> csr_array:
        """(sizes × M, M): sums over the patches about each station, scaled to keep a unit variance."""
        count, most = self.nearest.shape
        sizes = np.minimum(TUNING.patch_stations, most)
        members = np.concatenate([self.nearest[:, :size].ravel() for size in sizes])
        starts = np.append(0, sizes.repeat(count).cumsum())
        return csr_array(((sizes**-0.5).repeat(sizes * count), members, starts), (len(starts) - 1, count))

    @cached_property
    def earlier(self) -> Ints:
        """(n, k): each `tested` station's nearest among those before it in a scattered order, then -1. The
        product of each value's density given these approximates a field's joint density (Vecchia, 1988)."""
        count = len(self.ecef_km)
        order = np.argsort(scattered(count), kind="stable")
        earlier, start = np.full((count, TUNING.kriging_neighbours), -1), 1
        while start < count:  # each block looks at those before it, and is much smaller than they are
            block = order[start : start + max(start // _BLOCK_RATIO, 1)]
            most = min(start, TUNING.kriging_neighbours)
            _, rows = KDTree(self.ecef_km[order[:start]]).query(self.ecef_km[block], k=range(1, most + 1))
            earlier[block, :most], start = order[rows], start + len(block)
        return np.ascontiguousarray(earlier[self.tested])

    def correlations(self, range_km: float) -> Floats:
        """The Matérn correlations of each `tested` station with its `earlier` ones, cached by range."""
        if range_km not in self._correlations:
            tested_km = self.ecef_km[self.tested]
            self._correlations[range_km] = correlations(tested_km, self.earlier, self.ecef_km, range_km)
        return self._correlations[range_km]


@lru_cache(maxsize=_CACHED_NETWORKS)
def _sites(ecef_m: bytes) -> Sites:
    return Sites(np.frombuffer(ecef_m).reshape(-1, 3) / 1e3)


@dataclass(frozen=True)
class Readings:
    """T rows, oldest first, of M stations. Times are seconds since 1970."""

    edges_s: Floats  # (T, 2): each row's start and end
    row_s: Floats  # (T,): the mean of its windows' middles
    time_s: Floats  # (T, M): the mean of a station's reports' times
    level: Floats  # (T, M): the mean of the log of their power in mW
    count: Floats  # (T, M): how many windows that is worth; zero where there was no report
    stations_ecef_m: Floats  # (T, M, 3), or (1, M, 3) if none has moved
    cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)  # geometry, while these last
    sample: Sites | None = None  # if the stations are only some of a network

    @cached_property
    def sites(self) -> Sites:
        """The stations' newest places and neighbours, shared between windows while none moves."""
        return self.sample or _sites(self.stations_ecef_m[-1].tobytes())

    def rows_of(self, on_s: float, off_s: float) -> slice:
        """The rows that a life touches."""
        starts_s, ends_s = self._edges_s
        return slice(bisect_right(ends_s, on_s), bisect_left(starts_s, off_s))

    @cached_property
    def _edges_s(self) -> list[list[float]]:
        return list(self.edges_s.T.tolist())

    @cached_property
    def late_s(self) -> Floats:
        """(T, M): how long after its row's time each report came."""
        return np.asarray(self.time_s - self.row_s[:, None])

    @cached_property
    def _stations_km(self) -> Floats:
        return np.ascontiguousarray(self.stations_ecef_m.swapaxes(1, 2)) / 1e3

    def positions_km(self, rows: slice) -> Floats:
        """(rows or 1, 3, M): the stations' Earth-fixed places, as the kernels take them."""
        return self._stations_km if len(self._stations_km) == 1 else self._stations_km[rows]

    def positions_m(self, rows: slice) -> Floats:
        """(rows or 1, M, 3): the stations' Earth-fixed places."""
        return self.stations_ecef_m if len(self.stations_ecef_m) == 1 else self.stations_ecef_m[rows]

    def take(self, rows: slice) -> "Readings":
        """Only these rows, with an empty cache."""
        arrays = (self.edges_s, self.row_s, self.time_s, self.level, self.count)
        edges_s, row_s, time_s, level, count = (array[rows] for array in arrays)
        return Readings(edges_s, row_s, time_s, level, count, self.positions_m(rows), sample=self.sample)

    def of_stations(self, columns: Ints, densest_share: float) -> "Readings":
        """A sample, which has that share of the stations where it has most."""
        arrays = (self.time_s, self.level, self.count, self.stations_ecef_m)
        time_s, level, count, stations_m = (array.take(columns, axis=1) for array in arrays)
        sites = Sites(stations_m[-1] / 1e3)
        sites.network, sites.spacing_km = self.sites, self.sites.spacing_km / math.sqrt(densest_share)
        return Readings(self.edges_s, self.row_s, time_s, level, count, stations_m, sample=sites)

    def merged(self, rows: slice, trust: Floats) -> "Readings":
        """These rows as one. `trust` (T, M) discounts a station's outliers against its other readings."""
        part, trust = self.take(rows), np.where(self.count > 0, np.maximum(trust, _LEAST_TRUST), 0.0)[rows]
        most_trust = np.maximum(trust.max(axis=0), NO_WEIGHT)
        count = part.count * np.minimum(_FULL_TRUST_RATIO * trust / most_trust, 1)
        total, spans_s = count.sum(axis=0), np.diff(part.edges_s)[:, 0]
        shares = np.where(total > 0, count / np.maximum(total, NO_WEIGHT), 1 / len(count))
        first_s, stations_m = part.edges_s[0, 0], part.stations_ecef_m
        return Readings(
            np.array([[first_s, part.edges_s[-1, 1]]]),
            np.array([first_s + (part.row_s - first_s) @ spans_s / spans_s.sum()]),
            first_s + (shares * (part.time_s - first_s)).sum(axis=0, keepdims=True),
            (shares * part.level).sum(axis=0, keepdims=True),
            total[None],
            stations_m if len(stations_m) == 1 else (shares[..., None] * stations_m).sum(0, keepdims=True),
            sample=self.sample,
        )

    def differences(self, first: int | slice, second: int | slice, noise: float) -> Floats:
        """The mean chi-square between rows: 1 if only noise parts them (Ward's criterion for a merge)."""
        one, other = self.count[first], self.count[second]
        weight = one * other / np.maximum(one + other, NO_WEIGHT) / noise**2
        squares = np.minimum(
            weight * (self.level[first] - self.level[second]) ** 2, (2 * TUNING.clip_sigmas) ** 2
        )
        return np.asarray(squares.sum(axis=-1) / np.maximum((weight > 0).sum(axis=-1), 1))
