"""The service's task: one courier for each hook, and one lookout for each feed."""

import asyncio
from contextlib import closing
from typing import Any

from streamrm.service.connections import BLOCK_MS, REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.hooks.courier import Courier
from streamrm.service.hooks.gathering import GatheringCourier
from streamrm.service.hooks.hook import open_hooks
from streamrm.service.hooks.metrics import HookMetrics
from streamrm.service.keys import FeedKeys
from streamrm.service.tasks import until_first_ends

_RETRY_S = 0.5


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
    async with open_hooks(context.config) as hooks:
        with closing(HookMetrics(context.metrics.registry, (hook.name for hook in hooks))) as metrics:
            identities = {hook.identity for hook in hooks}
            kinds = (GatheringCourier if hook.config.type == "notify" else Courier for hook in hooks)
            couriers = [
                kind(hook, identities, context, metrics) for kind, hook in zip(kinds, hooks, strict=True)
            ]
            await until_first_ends(
                *(courier.run() for courier in couriers),
                *(_look_out(context.redis, feed, couriers) for feed in context.config.feeds),
            )
