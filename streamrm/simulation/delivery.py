"""The way from the stations to the broker, on which reports are delayed, reordered and repeated."""

from bisect import bisect_left
from operator import itemgetter

import numpy as np

from streamrm.reports.records import Report
from streamrm.simulation.scenario import Delivery
from streamrm.times import NS_PER_S

_LONGEST_IN_MEANS = 6.0  # of a delay, so that some lateness allowance is always enough
_arrival_ns = itemgetter(0)


class Link:
    """Holds reports that are under way, each for an exponentially distributed delay."""

    def __init__(self, delivery: Delivery, rng: np.random.Generator) -> None:
        self._delivery = delivery
        self._rng = rng
        self._under_way: list[tuple[int, Report]] = []

    def send(self, reports: list[Report]) -> None:
        """Starts these reports on their way, and a share of them twice."""
        repeated = np.flatnonzero(self._rng.random(len(reports)) < self._delivery.duplicate_share)
        copies = reports + [reports[index] for index in repeated]
        means = np.minimum(self._rng.standard_exponential(len(copies)), _LONGEST_IN_MEANS)
        delays_ns = (means * self._delivery.mean_delay_s * NS_PER_S).astype(np.int64).tolist()
        self._under_way += [
            (copy.time_ns + delay, copy) for copy, delay in zip(copies, delays_ns, strict=True)
        ]
        self._under_way.sort(key=_arrival_ns)

    def arrived(self, before_ns: int | None) -> list[Report]:
        """Hands over what arrives before that time, in order of arrival; for None, all that is left."""
        count = len(self._under_way)
        if before_ns is not None:
            count = bisect_left(self._under_way, before_ns, key=_arrival_ns)
        arrivals, self._under_way = self._under_way[:count], self._under_way[count:]
        return [report for _, report in arrivals]
