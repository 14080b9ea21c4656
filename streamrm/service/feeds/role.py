"""The estimation role: the sky, the workers, and an estimator for each of a replica's feeds."""

import asyncio
import logging
from functools import partial
from typing import NoReturn

from streamrm.reports.outcomes import OUTCOMES
from streamrm.service.context import ServiceContext
from streamrm.service.deployment import own_feeds
from streamrm.service.feeds.estimator import FeedEstimator
from streamrm.service.feeds.retirement import retire_dropped_feeds
from streamrm.service.leases import Lease
from streamrm.service.orbits.provider import SkyProvider
from streamrm.service.orbits.sources import OrbitSources
from streamrm.service.storage.archive.archiver import open_archiver
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.tasks import in_daemon_thread, until_first_ends
from streamrm.service.workers.backends import WorkersDown
from streamrm.service.workers.pool import Workers, open_workers

log = logging.getLogger(__name__)

_TEND_S = 0.5


class EstimationRole:
    """Runs an estimator for each feed whose lease this replica holds."""

    def __init__(self, context: ServiceContext) -> None:
        self._workers: Workers | None = None
        self._leased: list[tuple[FeedEstimator, Lease]] = []
        context.caveats["estimator"] = self.trouble
        self._context = context
        self._feeds = [context.feeds[name] for name in own_feeds(context.config, context.replica)]
        for feed in self._feeds:
            context.metrics.expect_reports([feed.name], [*OUTCOMES, "lost"])
            context.metrics.expect_updates(feed.name)

    @property
    def ready(self) -> bool:
        """Every feed is estimated, here or by the replica that holds it."""
        loaded = (lease.held is False or each.supervisor.loaded for each, lease in self._leased)
        return bool(self._leased) and all(loaded) and self.trouble() is None

    def trouble(self) -> str | None:
        """Why some feed gives no updates, if one does not."""
        troubles = [
            f"feed {each.feed.name}: {why}"
            for each, lease in self._leased
            if lease.held and (why := each.supervisor.trouble())
        ]
        return "; ".join(troubles) or (self._workers.trouble if self._workers else None)

    async def run(self) -> None:
        """Loads the orbits and starts the workers, and only then claims the feeds."""
        context = self._context
        with (
            open_workers(context.config.service, len(self._feeds)) as workers,
            open_archiver(context) as archiver,
        ):
            self._workers = workers
            workers.on_death = context.metrics.worker_deaths.inc
            orbits = await in_daemon_thread(partial(OrbitSources, context.config))
            sky_provider = SkyProvider(orbits, context.metrics)
            # No lease is taken before this, so a replica that is being replaced works on until then.
            await until_first_ends(_prepare(workers), _tend(workers))
            self._leased = [
                (
                    FeedEstimator(context, feed, sky_provider, workers, archiver),
                    context.lease(FeedKeys(feed.name).lease),
                )
                for feed in self._feeds
            ]
            jobs = [lease.run(each.run) for each, lease in self._leased] + (
                [archiver.run()] if archiver else []
            )
            await until_first_ends(sky_provider.run(), _tend(workers), self._retire(), *jobs)

    async def _retire(self) -> None:
        await retire_dropped_feeds(self._context, [feed.name for feed in self._feeds])
        await asyncio.Event().wait()  # its end would end the others


async def _tend(workers: Workers) -> NoReturn:
    while True:
        await asyncio.sleep(_TEND_S)
        workers.tend(_TEND_S)


async def _prepare(workers: Workers) -> None:
    log.info("loading the estimator, which compiles at its first start")
    while True:
        try:
            return await asyncio.wrap_future(workers.prepare())
        except WorkersDown as error:
            log.error("waiting for workers", extra={"error": str(error)})
