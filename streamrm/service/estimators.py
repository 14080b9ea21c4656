"""The estimation role: the sky, the workers, and an estimator for each of a replica's feeds."""

import asyncio
import logging
from functools import partial

from streamrm.reports.outcomes import OUTCOMES
from streamrm.service.context import ServiceContext
from streamrm.service.deployment import own_feeds
from streamrm.service.engines import EngineDown
from streamrm.service.estimation import FeedEstimator
from streamrm.service.keys import FeedKeys
from streamrm.service.observatory import Observatory
from streamrm.service.orbits import Orbits
from streamrm.service.storage.archiver import open_archiver
from streamrm.service.tasks import in_daemon_thread, until_first_ends
from streamrm.service.workers import Workers, open_workers

log = logging.getLogger(__name__)


class Estimators:
    def __init__(self, context: ServiceContext) -> None:
        self.ready = False
        self._context = context
        self._feeds = [context.feeds[name] for name in own_feeds(context.config, context.replica)]
        for feed in self._feeds:
            context.metrics.expect_reports([feed.name], [*OUTCOMES, "lost"])
            context.metrics.expect_updates(feed.name)

    async def run(self) -> None:
        context = self._context
        with (
            open_workers(context.config.service, len(self._feeds)) as workers,
            open_archiver(context) as archiver,
        ):
            workers.on_death = context.metrics.worker_deaths.inc
            orbits = await in_daemon_thread(partial(Orbits, context.config))
            observatory = Observatory(orbits, context.metrics)
            # No lease is taken before this, so a replica that is being replaced works on until then.
            await _prepare(workers)
            self.ready = True
            estimators = [
                FeedEstimator(context, feed, observatory, workers, archiver) for feed in self._feeds
            ]
            leased = [context.lease(FeedKeys(each.feed.name).lease).run(each.run) for each in estimators]
            await until_first_ends(observatory.run(), *leased, *([archiver.run()] if archiver else []))


async def _prepare(workers: Workers) -> None:
    log.info("loading the estimator, which compiles at its first start")
    while True:
        try:
            return await asyncio.wrap_future(workers.prepare())
        except EngineDown as error:
            log.error("waiting for workers", extra={"error": str(error)})
