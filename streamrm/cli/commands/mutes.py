"""`streamrm mutes`: keep some alerts from the hooks for a while."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
import typer
from msgspec.structs import replace

from streamrm.config.explain import nearest
from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.quoting import printable
from streamrm.radiomap.period import parse_length_ns, parse_time
from streamrm.service.hooks.commands import check_hook_name
from streamrm.service.hooks.mutes import Mute, Mutes
from streamrm.service.storage.loading import load_feed
from streamrm.service.storage.operations import choose_feeds, service_redis
from streamrm.times import NS_PER_S, to_rfc3339

_T = TypeVar("_T")
_LONGEST_NS = 366 * 86_400 * NS_PER_S
_MOST_REASON_CHARS = 500


_Config = Annotated[Path, typer.Option(help="The configuration file.")]


def add(
    config: _Config,
    until: Annotated[str, typer.Option(metavar="TIME", help="As 2026-06-20T18:00Z, or how long, as 2h.")],
    reason: Annotated[str, typer.Option(help="Why. The page shows it.")],
    feed: Annotated[str | None, typer.Option(help="Only this feed.")] = None,
    watch: Annotated[str | None, typer.Option(help="Only this watch point.")] = None,
    satellite: Annotated[str | None, typer.Option(help="Only alerts that are all this satellite's.")] = None,
    hook: Annotated[str | None, typer.Option(help="Only for the hook of this name.")] = None,
) -> None:
    """Mute alerts from now on. They are still shown and archived.

    Example: streamrm mutes add --config streamrm.toml --watch Observatory --until 2h --reason maintenance
    """

    settings = load_config(config)
    feeds = choose_feeds(settings, [feed] if feed else None)
    check_hook_name(settings, hook)
    if not 0 < len(reason.strip()) <= _MOST_REASON_CHARS:
        raise InputError(f"--reason must say why, in up to {_MOST_REASON_CHARS} characters")
    if satellite is not None and not satellite.strip():
        raise InputError("--satellite must be a catalogue number or a name: leave it out to mute them all")
    if watch is not None:
        points = {
            name: [point.name for point in load_feed(settings, name, str(config)).watch] for name in feeds
        }
        if not (feeds := [name for name in feeds if watch in points[name]]):
            known = [point for names in points.values() for point in names]
            raise InputError(f"there is no watch point {watch!r}: {nearest(watch, known)}")
    scope = {"watch": watch, "satellite": satellite and printable(satellite), "hook": hook}
    mute = Mute(feed="", until=_until(until), reason=printable(reason.strip()), **scope)  # type: ignore[arg-type]
    _for_each(settings, feeds, lambda mutes, name: mutes.add(replace(mute, feed=name)))
    print(*(f"Muted: {_describe(replace(mute, feed=name))}" for name in feeds), sep="\n")


def list_(
    config: _Config, as_json: Annotated[bool, typer.Option("--json", help="JSON Lines.")] = False
) -> None:
    """List the mutes in force.

    Example: streamrm mutes list --config streamrm.toml
    """

    settings = load_config(config)
    found = [
        mute
        for some in _for_each(settings, settings.feeds, lambda mutes, _: mutes.in_force())
        for mute in some
    ]
    for mute in found:
        print(msgspec.json.encode(mute).decode() if as_json else _describe(mute))
    if not (found or as_json):
        print("No mutes.")


def end(mute: Annotated[str, typer.Argument(help="Its id.")], config: _Config) -> None:
    """End a mute early. The hooks then get the alerts that are still open.

    Example: streamrm mutes end 3f9a1c --config streamrm.toml
    """

    settings = load_config(config)
    if not any(_for_each(settings, settings.feeds, lambda mutes, _: mutes.end(mute))):
        raise InputError(f"no mute in force has the id {mute!r}: `streamrm mutes list` lists them")
    print(f"Ended {mute}.")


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


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    mutes = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Mute some alerts for a while.\n\nExample: streamrm mutes list --config streamrm.toml",
    )
    for name, command in {"add": add, "list": list_, "end": end}.items():
        mutes.command(name)(command)  # type: ignore[type-var]
    app.add_typer(mutes, name="mutes")
