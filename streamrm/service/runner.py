"""Puts one process's share of the service together, and takes it apart in the right order."""

import asyncio
import logging
import signal
import threading
from collections.abc import Callable, Collection, Coroutine, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from functools import partial
from typing import Any, NoReturn

import streamrm
from streamrm.config.root import Config
from streamrm.reports.tables import load_feeds
from streamrm.service.connections import connect_redis
from streamrm.service.context import ROLES, ServiceContext
from streamrm.service.deployment import check_deployment, with_shared_downloads
from streamrm.service.embedded.children import ChildServer
from streamrm.service.embedded.restarts import keep_running
from streamrm.service.embedded.servers import embedded_servers
from streamrm.service.feeds.tables import Tables
from streamrm.service.hooks import deliver_in_turn
from streamrm.service.intake.receiver import Intake
from streamrm.service.leases import Replica
from streamrm.service.storage.redis_watch import RedisWatch
from streamrm.service.tasks import until_first_ends

log = logging.getLogger(__name__)

Task = Callable[[ServiceContext], Coroutine[Any, Any, None]]
_Job = Callable[[], Coroutine[Any, Any, None]]
_READY_POLL_S, _UNREADY_POLL_S = 1.0, 0.1


async def run_service(
    config: Config,
    *,
    tasks: Sequence[Task] = (),
    roles: Collection[str] = ROLES,
    replica: Replica | None = None,
) -> None:
    """Runs until SIGINT or SIGTERM, or until one of `tasks` returns. Leaves no process behind."""
    replica = replica or Replica()
    check_deployment(config, roles, replica)
    config = with_shared_downloads(config)
    feeds = load_feeds(config)
    about = {"version": streamrm.__version__, "roles": " ".join(roles), "replica": replica.name}
    log.info("starting", extra=about)
    async with AsyncExitStack() as stack:
        stop = stack.enter_context(_stop_on_signal())
        servers: list[ChildServer] = []
        embedded_broker = config.mqtt.url is None
        if set(roles) == set(ROLES):
            config, servers = stack.enter_context(embedded_servers(config, replica.name))
        redis = connect_redis(config)
        stack.push_async_callback(redis.aclose)
        context = ServiceContext(
            config=config, feeds=feeds, redis=redis, roles=frozenset(roles), replica=replica
        )
        intake = Intake(context, embedded_broker=embedded_broker) if "intake" in roles else None
        jobs: list[_Job] = [partial(keep_running, servers, context), *_jobs(context, intake)]
        jobs += [partial(task, context) for task in tasks]
        stopping = _until_stopped(stop, intake if embedded_broker else None)
        await until_first_ends(stopping, *(job() for job in jobs))
    log.info("stopped")


def _jobs(context: ServiceContext, intake: Intake | None) -> Iterator[_Job]:
    """Each comes with its condition of readiness."""
    watch = RedisWatch(context)
    context.conditions["redis"] = lambda: watch.answers
    yield watch.run
    yield partial(_announce_readiness, context)
    yield Tables(context).run
    if intake:
        context.conditions["broker"], context.caveats["broker"] = intake.is_ready, intake.caveat
        yield intake.run
    if "estimation" in context.roles:
        from streamrm.service.feeds.role import EstimationRole  # the other roles do without the compiler

        estimation = EstimationRole(context)
        context.conditions["estimator"] = lambda: estimation.ready
        yield estimation.run
        if context.config.hooks:
            yield partial(deliver_in_turn, context)


async def _announce_readiness(context: ServiceContext) -> NoReturn:
    was_ready = False
    context.metrics.gauge("ready", "1 while /readyz answers 200.").set_function(context.ready)
    while True:
        await asyncio.sleep(_READY_POLL_S if was_ready else _UNREADY_POLL_S)
        if (ready := context.ready()) and not was_ready:
            log.info("ready")
        was_ready = ready


async def _until_stopped(stop: asyncio.Event, to_drain: Intake | None) -> None:
    await stop.wait()
    log.info("stopping")
    if to_drain:
        await to_drain.drain()  # the next start may be on another broker


@contextmanager
def _stop_on_signal() -> Iterator[asyncio.Event]:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    in_main_thread = threading.current_thread() is threading.main_thread()
    signals = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    for number in signals:
        loop.add_signal_handler(number, stop.set)
    try:
        yield stop
    finally:
        for number in signals:
            loop.remove_signal_handler(number)
