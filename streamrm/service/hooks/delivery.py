"""The service's task: one courier for each hook, and one lookout for each feed."""

import asyncio
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from streamrm.service.connections import BLOCK_MS, REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.hooks.bookkeeping import despite_memory_limit
from streamrm.service.hooks.courier import Courier
from streamrm.service.hooks.firing import FiringCourier
from streamrm.service.hooks.gathering import GatheringCourier
from streamrm.service.hooks.hook import open_hooks
from streamrm.service.hooks.metrics import HookMetrics
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.tasks import until_first_ends

_RETRY_S = 0.5
_COURIERS: dict[str, type[Courier]] = {"notify": GatheringCourier, "alertmanager": FiringCourier}


async def _look_out(redis: Any, feed: str, couriers: list[Courier]) -> None:
    key = FeedKeys(feed).events
    while True:
        try:
            newest = await redis.xrevrange(key, count=1)
            for courier in couriers:
                courier.stir(feed)
            while not await redis.xread({key: newest[0][0] if newest else "0-0"}, count=1, block=BLOCK_MS):
                pass
        except REDIS_ERRORS:  # the couriers log it
            await asyncio.sleep(_RETRY_S)


async def deliver_events(context: ServiceContext) -> None:
    """Runs until cancelled. One process at a time should run it, or receivers get events twice."""
    own = replace(context, redis=despite_memory_limit(context.redis))
    async with open_hooks(context.config) as hooks:
        with closing(HookMetrics(context.metrics.registry, (hook.name for hook in hooks))) as metrics:
            identities = {hook.identity for hook in hooks}
            couriers = [
                _COURIERS.get(each.config.type, Courier)(each, identities, own, metrics) for each in hooks
            ]
            context.caveats["hooks"] = partial(_stopped, couriers)
            try:
                await until_first_ends(
                    *(courier.run() for courier in couriers),
                    *(_look_out(context.redis, feed, couriers) for feed in context.config.feeds),
                )
            finally:
                del context.caveats["hooks"]


def _stopped(couriers: list[Courier]) -> str:
    return "; ".join(
        f"{each.hook.name} has stopped: {each.stopped_by}" for each in couriers if each.stopped_by
    )


async def deliver_in_turn(context: ServiceContext) -> None:
    """Delivers while this process holds every feed's lease. All claim in one order, so none deadlock."""
    job = partial(deliver_events, context)
    for feed in sorted(context.config.feeds, reverse=True):
        job = partial(context.lease(FeedKeys(feed).named("lease:hooks")).run, job)
    await job()
