"""The sky as the service needs it: off the event loop, kept current, and shown in metrics and logs."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor

from streamrm.errors import InputError
from streamrm.reports.records import Feed, Window
from streamrm.service.metrics import Metrics
from streamrm.service.orbits.sources import OrbitSources
from streamrm.service.tasks import in_daemon_thread
from streamrm.sky.catalogue import Catalogue, CatalogueHealth
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S

log = logging.getLogger(__name__)

_REFRESH_S = 2.0
_CHECK_NS = 600 * NS_PER_S


class SkyProvider:
    """Gives each window the satellites in view."""

    def __init__(self, orbits: OrbitSources, metrics: Metrics) -> None:
        self._orbits = orbits
        self._metrics = metrics
        self._threads = ThreadPoolExecutor(1, "sky")  # a catalogue serves one thread at a time
        self._checked: dict[str, tuple[int, int, bool, bool]] = {}
        self.served: dict[str, Catalogue] = {}  # by feed: the one behind its last view
        self._health: dict[str, CatalogueHealth] = {}
        for warning in orbits.warnings:
            log.warning("%s", warning)
        for name, meaning, read in (
            ("orbit_sources_failing", "Orbit sources that are not current.", lambda: orbits.failing_sources),
            ("element_sets_skipped", "Element sets that could not be read.", lambda: orbits.skipped_sets),
        ):
            metrics.gauge(name, meaning).set_function(read)
        if orbits.downloaded_s is not None:
            downloaded = metrics.gauge(
                "orbits_downloaded_timestamp_seconds", "When the oldest copy in use came."
            )
            downloaded.set_function(lambda: orbits.downloaded_s or 0.0)

    @property
    def catalogue(self) -> Catalogue:
        """The one now in use. A reload replaces it, and never changes it."""
        return self._orbits.catalogue

    async def run(self) -> None:
        """Refreshes the sources until it is cancelled."""
        try:
            while True:
                await asyncio.sleep(_REFRESH_S)
                await in_daemon_thread(self._orbits.refresh)
        finally:
            self._threads.shutdown(wait=False)

    async def view(self, feed: Feed, window: Window) -> SkyView:
        """The satellites over the feed's box, at the window's middle."""
        view = await asyncio.wrap_future(self._threads.submit(self._view, feed, window.middle_ns))
        health = self._health[feed.name]
        self._metrics.element_age.labels(feed.name).set(health.median_age_s)
        self._metrics.unusable_elements.labels(feed.name).set(health.too_old + health.failed)
        return view

    def _view(self, feed: Feed, time_ns: int) -> SkyView:
        catalogue = self.served[feed.name] = self._orbits.catalogue
        health = self._health[feed.name] = catalogue.health(time_ns)
        # Sets that came together expire together, and that is told at the first window.
        occasion = (
            self._orbits.reloads,
            time_ns // _CHECK_NS,
            not health.usable,
            2 * health.usable < len(catalogue),
        )
        if self._checked.get(feed.name) != occasion:
            self._checked[feed.name] = occasion
            _log_problems(catalogue, feed, time_ns)
        return catalogue.view(time_ns, feed.config.bbox, feed.config.min_elevation_deg)


def _log_problems(catalogue: Catalogue, feed: Feed, time_ns: int) -> None:
    try:
        if warning := catalogue.check(time_ns):
            log.warning("%s", warning, extra={"feed": feed.name})
    except InputError as error:
        log.error("%s", error, extra={"feed": feed.name})
