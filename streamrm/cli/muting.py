"""The work of `streamrm mutes`."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from streamrm.config.explain import nearest
from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.radiomap.period import parse_length_ns, parse_time
from streamrm.service.hooks.commands import check_hook_name
from streamrm.service.hooks.mutes import Mute, Mutes
from streamrm.service.past import load_feed
from streamrm.service.storage.operations import choose_feeds, service_redis
from streamrm.terminal import printable
from streamrm.times import NS_PER_S, to_rfc3339

_T = TypeVar("_T")
_LONGEST_NS = 366 * 86_400 * NS_PER_S
_MOST_REASON_CHARS = 500


def _for_each(
    config: Config, feeds: Iterable[str], action: Callable[[Mutes, str], Awaitable[_T]]
) -> list[_T]:
    async def run() -> list[_T]:
        async with service_redis(config) as redis:
            return [await action(Mutes(redis, feed), feed) for feed in feeds]

    return asyncio.run(run())


def _until(text: str) -> str:
    length_ns, now_ns = parse_length_ns(text), math.ceil(time.time()) * NS_PER_S
    until_ns = parse_time(text, "--until") if length_ns is None else now_ns + length_ns
    if not now_ns < until_ns <= now_ns + _LONGEST_NS:
        raise InputError(f"--until must be in the future, and within a year: it is now {to_rfc3339(now_ns)}")
    return to_rfc3339(until_ns)


def _describe(mute: Mute) -> str:
    scope = {"feed": mute.feed, "watch point": mute.watch, "satellite": mute.satellite, "hook": mute.hook}
    what = ", ".join(f"{name} {value}" for name, value in scope.items() if value is not None)
    return printable(f"{mute.id}  until {mute.until}  {what}: {mute.reason}")


def add_mute(
    path: Path,
    until: str,
    reason: str,
    *,
    feed: str | None,
    watch: str | None,
    satellite: str | None,
    hook: str | None,
) -> None:
    config = load_config(path)
    feeds = choose_feeds(config, [feed] if feed else None)
    check_hook_name(config, hook)
    if not 0 < len(reason.strip()) <= _MOST_REASON_CHARS:
        raise InputError(f"--reason must say why, in up to {_MOST_REASON_CHARS} characters")
    if satellite is not None and not satellite.strip():
        raise InputError("--satellite must be a catalogue number or a name: leave it out to mute them all")
    if watch is not None:
        points = {name: [point.name for point in load_feed(config, name, str(path)).watch] for name in feeds}
        if not (feeds := [name for name in feeds if watch in points[name]]):
            known = [point for names in points.values() for point in names]
            raise InputError(f"there is no watch point {watch!r}: {nearest(watch, known)}")
    scope = {"watch": watch, "satellite": satellite and printable(satellite), "hook": hook}
    mute = Mute(feed="", until=_until(until), reason=printable(reason.strip()), **scope)  # type: ignore[arg-type]
    _for_each(config, feeds, lambda mutes, name: mutes.add(replace(mute, feed=name)))
    print(*(f"Muted: {_describe(replace(mute, feed=name))}" for name in feeds), sep="\n")


def list_mutes(path: Path, *, as_json: bool) -> None:
    config = load_config(path)
    found = [
        mute for some in _for_each(config, config.feeds, lambda mutes, _: mutes.in_force()) for mute in some
    ]
    for mute in found:
        print(msgspec.json.encode(mute).decode() if as_json else _describe(mute))
    if not (found or as_json):
        print("No mutes.")


def end_mute(path: Path, mute_id: str) -> None:
    config = load_config(path)
    if not any(_for_each(config, config.feeds, lambda mutes, _: mutes.end(mute_id))):
        raise InputError(f"no mute in force has the id {mute_id!r}: `streamrm mutes list` lists them")
    print(f"Ended {mute_id}.")
