"""What an operator does to hooks by hand: check them, send a test event, list and re-send dead letters."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import msgspec

from streamrm.config.explain import nearest
from streamrm.config.root import Config
from streamrm.errors import InputError, StreamrmError
from streamrm.quoting import shown
from streamrm.radiomap.alerts.events import feed_event
from streamrm.reports.tables import load_feeds
from streamrm.service.connections import REDIS_ERRORS, connect_redis_sync
from streamrm.service.embedded.servers import locate_servers
from streamrm.service.hooks.hook import Hook, decode_event, hook_names, open_hooks
from streamrm.service.hooks.ledger import dead_letters_key
from streamrm.service.hooks.notify import NotifySender
from streamrm.service.hooks.sender import DeliveryError
from streamrm.service.secrets import describe
from streamrm.times import to_rfc3339


class DeadLetter(NamedTuple):
    """An event that a hook gave up on. `order` is its id in the feed's stream of them."""

    order: tuple[int, ...]
    feed: str
    hook: str
    identity: str
    error: str
    body: bytes


def _check_watch_points(config: Config) -> None:
    """A slip in a name would silence the hook."""
    feeds = load_feeds(config) if any(hook.watch for hook in config.hooks) else {}
    for index, hook in enumerate(config.hooks):
        known = [p.name for name, feed in feeds.items() if name in (hook.feeds or feeds) for p in feed.watch]
        for name in hook.watch:
            if name not in known:
                raise InputError(f"hooks[{index}].watch: {shown(name)} is unknown: {nearest(name, known)}")


def check_hooks(config: Config) -> list[str]:
    """Gives warnings. Raises InputError for an unknown feed, a missing secret or a callable that fails."""
    _check_watch_points(config)

    async def load() -> list[str]:
        async with open_hooks(config) as hooks:
            for hook in hooks:
                try:
                    await hook.sender.start()
                except DeliveryError as error:
                    raise InputError(f"{hook.sender.key}: {describe(error)}") from None
            return [doubt for hook in hooks for doubt in hook.sender.doubts]

    with ThreadPoolExecutor(1) as thread:  # the caller may have an event loop of its own
        return thread.submit(asyncio.run, load()).result()


def check_hook_name(config: Config, only: str | None) -> None:
    """Raises InputError, with the nearest name, if `only` is given and is no hook's."""
    if only is not None and only not in hook_names(config):
        raise InputError(f"no hook is named {only!r}: {nearest(only, hook_names(config))}")


async def _deliver_by_hand(hook: Hook, body: bytes) -> DeliveryError | None:
    if hook.config.type == "mqtt" and hook.sender.config.mqtt.url is None:
        return DeliveryError("the embedded broker is not running: start `streamrm run` first")
    return await hook.deliver(body)


async def send_test_event(
    config: Config, only: str | None, warn: Callable[[str], None]
) -> dict[str, DeliveryError | None]:
    """Sends past the filters and the queue, so it needs no running service."""

    def test_event(hook: Hook) -> bytes:
        now = to_rfc3339(time.time_ns() // 1000 * 1000)
        return msgspec.json.encode(feed_event("hook.test", hook.feeds[0], now, f"A test of hook {hook.name}"))

    if not config.hooks:
        raise InputError('the configuration has no hook: add [[hooks]] with type = "webhook" and url')
    check_hook_name(config, only)
    async with open_hooks(locate_servers(config), only) as hooks:
        for doubt in (doubt for hook in hooks for doubt in hook.sender.doubts):
            warn(doubt)
        errors = await asyncio.gather(*(_deliver_by_hand(hook, test_event(hook)) for hook in hooks))
        return {hook.name: error for hook, error in zip(hooks, errors, strict=True)}


def _ask_redis(config: Config, command: str, feeds: list[str], *arguments: str) -> list[Any]:
    """One command on the dead letters of each feed."""
    try:
        with connect_redis_sync(locate_servers(config, config.redis)) as redis:
            return [getattr(redis, command)(dead_letters_key(feed), *arguments) for feed in feeds]
    except REDIS_ERRORS as error:
        raise StreamrmError(f"Redis cannot be reached: {describe(error)}") from None


def dead_letters(config: Config, only: str | None = None) -> list[DeadLetter]:
    """Oldest first. `only` may name a hook that has since left the configuration."""
    feeds = list(config.feeds)
    letters = sorted(
        DeadLetter(
            tuple(map(int, entry_id.split(b"-"))),
            feed,
            fields[b"hook"].decode(),
            fields[b"identity"].decode(),
            fields[b"error"].decode(),
            fields[b"json"],
        )
        for feed, entries in zip(feeds, _ask_redis(config, "xrange", feeds), strict=True)
        for entry_id, fields in entries
    )
    if not any(letter.hook == only for letter in letters):
        check_hook_name(config, only)
    return [letter for letter in letters if only in (None, letter.hook)]


def _addressee(letter: DeadLetter, hooks: list[Hook]) -> Hook | None:
    """The same hook, or else its namesake with mended settings."""
    same = (hook for hook in hooks if hook.identity == letter.identity)
    return next(same, None) or next((hook for hook in hooks if hook.name == letter.hook), None)


async def resend_letters(
    config: Config, letters: list[DeadLetter]
) -> AsyncIterator[tuple[DeadLetter, DeliveryError | None]]:
    """A letter leaves the stream once it is delivered. A receiver that is down is tried only once."""
    down: dict[str, DeliveryError] = {}
    told: set[str] = set()  # people get all their letters in one message
    async with open_hooks(locate_servers(config)) as hooks:
        for letter in letters:
            hook = _addressee(letter, hooks)
            if hook is None:
                yield letter, DeliveryError("the hook is no longer in the configuration")
                continue
            error = down.get(hook.name)
            if isinstance(hook.sender, NotifySender) and decode_event(letter.body):
                if not error and hook.name not in told:
                    own = (decode_event(each.body) for each in letters if _addressee(each, hooks) is hook)
                    error = await hook.attempt(partial(hook.sender.send_all, filter(None, own)))
                    told.add(hook.name)
            else:
                error = error or await _deliver_by_hand(hook, letter.body)
            if error is None:
                _ask_redis(config, "xdel", [letter.feed], "-".join(map(str, letter.order)))
            elif not error.refused:
                down[hook.name] = error
            yield letter, error
