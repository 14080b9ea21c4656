"""The service's Prometheus series. No label holds a station or a satellite."""

import math
import time
from collections.abc import Collection, Iterable
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from streamrm.estimation.findings import Start, Status
from streamrm.radiomap.alerts.blindness import CAUSES, LOSSES
from streamrm.radiomap.update import Update
from streamrm.times import NS_PER_S, from_rfc3339

_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
    """Other modules add their own series to `registry`."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._feed_gauges: list[Gauge] = []
        self.reports = self.counter("reports", "Reports, each once, by outcome.", "feed", "outcome")
        self.updates = self.counter("updates", "Updates committed.", "feed", "status")
        self.starts = self.counter(
            "starts", "Windows estimated from a warm or a cold start.", "feed", "start"
        )
        self.events = self.counter("events", "Events committed.", "feed")
        self.feed_errors = self.counter("feed_errors", "Times a feed stopped on an error.", "feed")
        self.losses = self.counter(
            "losses", "Times Redis or the broker was found to have lost data.", "feed", "kind"
        )
        self._blind = self.gauge("feed_blind", "1 while the feed is blind for that cause.", "feed", "cause")
        self.worker_deaths = self.counter("worker_deaths", "Steps run again because their worker died.")
        self.step = self._histogram(
            "step_seconds", "Time to estimate a window, waiting for a worker included."
        )
        self.latency = self._histogram(
            "latency_seconds", "From the report that closed a window to its commit."
        )
        self.connected = self.gauge("connected", "1 while the server answers.", "server")
        self.feed_owned = self.gauge("feed_owned", "1 in the process that estimates the feed.", "feed")
        self.lag = self._feed_gauge("lag_seconds", "Time that the oldest unprocessed report has waited.")
        self.backlog = self._feed_gauge("backlog_reports", "Reports in the journal and not yet processed.")
        self.last_update = self._feed_gauge(
            "last_update_timestamp_seconds", "When an update was last committed."
        )
        self.window_end = self._feed_gauge(
            "window_end_timestamp_seconds", "End of the newest update's window."
        )
        self.beams = self._feed_gauge("beams", "Beams in the newest update.")
        self.transmitters = self._feed_gauge("transmitters", "Ground transmitters in the newest update.")
        self.hotspots = self._feed_gauge("hotspots", "Hotspots in the newest update.")
        self.stations = self._feed_gauge("stations", "Stations in the newest update.")
        self.suspects = self._feed_gauge("suspect_stations", "Suspect stations in the newest update.")
        self.residual = self._feed_gauge("residual_db", "Root mean square misfit of the newest update.")
        self.element_age = self._feed_gauge(
            "element_age_seconds", "Median time between the element sets' epochs and the reports."
        )
        self.unusable_elements = self._feed_gauge(
            "element_sets_unusable", "Too old, or failing to propagate."
        )

    def counter(self, name: str, meaning: str, *labels: str) -> Counter:
        """Registers `streamrm_<name>_total`."""
        return Counter(f"streamrm_{name}", meaning, labels, registry=self.registry)

    def _histogram(self, name: str, meaning: str) -> Histogram:
        return Histogram(f"streamrm_{name}", meaning, ["feed"], registry=self.registry, buckets=_BUCKETS_S)

    def gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        """Registers `streamrm_<name>`."""
        return Gauge(f"streamrm_{name}", meaning, labels, registry=self.registry)

    def _feed_gauge(self, name: str, meaning: str) -> Gauge:
        self._feed_gauges.append(self.gauge(name, meaning, "feed"))
        return self._feed_gauges[-1]

    def expect_reports(self, feeds: Iterable[str], outcomes: Iterable[str]) -> None:
        """Creates the series at zero, so that Prometheus sees their first rise."""
        for outcome in outcomes:
            for feed in feeds:
                self.reports.labels(feed, outcome)

    def expect_updates(self, feed: str) -> None:
        """As `expect_reports`, for the series of a feed's estimation."""
        for status in get_args(Status):
            self.updates.labels(feed, status)
        for start in get_args(Start):
            self.starts.labels(feed, start)
        for kind in LOSSES:
            self.losses.labels(feed, kind)
        for family in (self.events, self.feed_errors, self.step, self.latency, self.feed_owned):
            family.labels(feed)

    def own_feed(self, feed: str) -> None:
        """Creates the feed's gauges, which only the process that estimates it shows."""
        self.feed_owned.labels(feed).set(1)
        self.show_blindness(feed, ())
        for gauge in self._feed_gauges:
            gauge.labels(feed)

    def disown_feed(self, feed: str) -> None:
        """Drops the gauges, which would otherwise grow old beside the new owner's."""
        self.feed_owned.labels(feed).set(0)
        for gauge in self._feed_gauges:
            gauge.remove(feed)
        for cause in CAUSES:
            self._blind.remove(feed, cause)

    def show_blindness(self, feed: str, causes: Collection[str]) -> None:
        """Sets the gauge of each cause: 1 for these, and 0 for the rest."""
        for cause in CAUSES:
            self._blind.labels(feed, cause).set(cause in causes)

    def count_update(self, update: Update) -> None:
        """Counts and shows an update that has just been committed."""
        self.updates.labels(update.feed, update.status).inc()
        self.starts.labels(update.feed, update.start).inc()
        self.show_update(update, time.time())

    def show_update(self, update: Update, committed_s: float) -> None:
        """Sets the gauges of the feed's newest update."""
        for gauge, value in (
            (self.last_update, committed_s),
            (self.window_end, from_rfc3339(update.window_end) / NS_PER_S),
            (self.beams, len(update.beams)),
            (self.transmitters, len(update.transmitters)),
            (self.hotspots, len(update.hotspots)),
            (self.stations, update.stations),
            (self.suspects, len(update.suspect_stations)),
            (self.residual, math.nan if update.residual_db is None else update.residual_db),
        ):
            gauge.labels(update.feed).set(value)
