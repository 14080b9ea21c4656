"""Ends the alerts of a feed that has left the configuration, or been renamed."""

import asyncio
import hashlib
import logging
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.radiomap.alerts import end_alerts
from streamrm.reports.records import Feed
from streamrm.service.connections import REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.feeds.notices import Notices
from streamrm.service.storage.committed import read_update
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.storage.store import Commit, Store, Superseded

log = logging.getLogger(__name__)

_RETRY_S = 2.0


def deployment_of(config: Config) -> str:
    """Tells a feed that this deployment has dropped from one of another, on the same Redis."""
    marks = str(config.directory.absolute()), config.mqtt.address.host if config.mqtt.url else ""
    return hashlib.sha256(repr((*marks, config.mqtt.client_id)).encode()).hexdigest()[:16]


async def retire_dropped_feeds(context: ServiceContext, own_feeds: list[str]) -> None:
    """Returns when none is left. It waits for one that the replica before this still holds."""
    start, end = FeedKeys("*").state.split("*")
    left: set[str] | None = None
    while True:
        with suppress(*REDIS_ERRORS, Superseded):
            if left is None:
                keys = context.redis.scan_iter(f"{start}*{end}", count=1000)
                left = {key.decode(errors="replace")[len(start) : -len(end)] async for key in keys}
                left -= {*context.feeds, "#"}
            left = {name for name in left if not await _retire(context, name, own_feeds)}
            if not left:
                return
        await asyncio.sleep(_RETRY_S)


async def _retire(context: ServiceContext, name: str, own_feeds: list[str]) -> bool:
    """False while it must wait."""
    redis: Any = context.redis
    deployment = await redis.hget(FeedKeys(name).state, "deployment")
    if deployment not in (None, deployment_of(context.config).encode()):
        return True
    if await redis.exists(FeedKeys(name).lease):
        return deployment is None
    try:
        await _end_alerts(context, name, own_feeds, is_ours=deployment is not None)
    except InputError as error:
        log.warning("a feed in Redis is not in the configuration", extra={"feed": name, "error": str(error)})
    return True


async def _end_alerts(context: ServiceContext, name: str, own_feeds: list[str], *, is_ours: bool) -> None:
    latest = await read_update(context.redis, name)
    twins = [each for each in context.feeds.values() if latest and each.config.bbox == latest.bbox]
    heir = (twins or [*context.feeds.values()])[0]
    if heir.name not in own_feeds:
        return
    feed = Feed(name, heir.config, heir.stations)
    store = Store(context.redis, name, context.config.service, context.config.archive, deployment="retired")
    stored = await store.load(feed)
    alerts, events = end_alerts(stored.state.alerts, feed, stored.state.alerts.last_end_ns or 0, "disabled")
    waiting = stored.windower.waiting_reports + stored.backup.journal.reports - stored.position.reports
    fields = {"feed": name, "alerts": len(events), "reports_in_no_update": waiting}
    # Release 0.1.0 did not note whose a feed is. One with the box of a feed that has no past was renamed.
    if not is_ours and not (twins and await _is_new(context, heir.name, stored.updated_s)):
        if events:
            log.warning("a feed in Redis has open alerts, and is not in this configuration", extra=fields)
        return
    # Hooks follow only the configured feeds. They hear first, so that a crash repeats and never skips.
    await Notices(context.redis, heir.name).tell(events)
    await store.commit(Commit(state=replace(stored.state, alerts=alerts), events=events), after=stored.backup)
    log.warning("a feed has left the configuration: its alerts end as disabled", extra=fields)


async def _is_new(context: ServiceContext, name: str, since_s: float) -> bool:
    """Whether the feed was begun after that time, or not yet at all."""
    first_ms, token = await context.redis.hmget(FeedKeys(name).state, ["first_revision", "token"])
    return token is None or int(first_ms or 0) / 1e3 > since_s
