"""A feed's past for a command or a program: from a file of updates, or from a service's archive and Redis."""

import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property
from pathlib import Path

import msgspec
from redis import Redis

from streamrm.config.archive import ArchiveConfig
from streamrm.config.load import load_config
from streamrm.config.orbits import OrbitsConfig
from streamrm.config.root import Config
from streamrm.config.servers import RedisConfig
from streamrm.errors import InputError
from streamrm.files.text import open_input, read_text, stream_lines
from streamrm.limits import MAX_REPORT_FILE_BYTES, MAX_TABLE_BYTES
from streamrm.quoting import MOST_LISTED
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.peaks import estimated_ns
from streamrm.radiomap.period import ALL_TIME, Period, parse_time
from streamrm.radiomap.sightings import Sighting, sightings_of
from streamrm.radiomap.update import Update, decode_update
from streamrm.reports.records import Feed
from streamrm.reports.tables import load_feeds
from streamrm.service.storage.history import FeedHistory, Shortfall
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.storage.opening import open_stores
from streamrm.times import to_rfc3339

Location = str | os.PathLike[str]


def load_map(
    source: Location | bytes, *, feed: str | None = None, at: datetime | str | None = None
) -> RadioMap:
    """The map of the window that holds the time `at`, or else of the newest.

    `source` is a file of updates, a `redis://` URL, a service's `.toml` configuration (for its archive
    and its Redis), or one update's JSON as bytes. `feed` is needed if there are several.
    """
    time_ns = None if at is None else parse_time(str(at), "at")
    if isinstance(source, bytes):
        updates = _of_one_feed([_decode(source, "the JSON")], feed, "the JSON")
    elif config := stores_config(source):
        with stored_history(config, feed) as history:
            updates = filter(None, [history.update_at(time_ns)])
    else:
        updates = file_updates(Path(source), feed)
    if time_ns is None:
        return RadioMap(max(updates, key=lambda update: update.period))
    found = [update for update in updates if update.period.holds(time_ns)]
    if not found:
        raise InputError(f"no update's window holds {to_rfc3339(time_ns)}: leave the time out for the newest")
    return RadioMap(found[-1])


def file_updates(path: Path, feed: str | None = None) -> Iterator[Update]:
    """All of one feed's updates, in the order that they were written. There is at least one."""
    return _of_one_feed(_file_updates(path), feed, str(path))


def _of_one_feed(updates: Iterable[Update], feed: str | None, where: str) -> Iterator[Update]:
    """Reads to the end before it refuses, so that the message can list every feed."""
    seen: set[str] = set()
    for update in updates:
        seen.add(update.feed)
        if update.feed == feed or (feed is None and len(seen) == 1):
            yield update
    choose_feed(seen, feed, where)


def choose_feed(feeds: Collection[str], wanted: str | None, where: str) -> str:
    """The wanted feed, or the only one. Otherwise raises InputError, which lists those in `where`."""
    names = ", ".join(map(repr, sorted(feeds)[:MOST_LISTED]))
    if not feeds:
        raise InputError(f"{where} holds no updates")
    if wanted is None and len(feeds) > 1:
        raise InputError(f"{where} has several feeds: name one of {names}")
    if wanted is not None and wanted not in feeds:
        raise InputError(f"{where} has no feed {wanted!r}, only {names}")
    return wanted or next(iter(feeds))


def _file_updates(path: Path) -> Iterator[Update]:
    """JSON Lines, as `replay` writes them; or one object or array, as the API gives them."""
    with open_input(path) as file:
        lines = enumerate(stream_lines(file, str(path), MAX_REPORT_FILE_BYTES), 1)
        for index, (number, line) in enumerate(pair for pair in lines if pair[1].strip()):
            if index == 0 and (line.strip() == "{" or line.lstrip().startswith("[")):
                yield from _document_updates(path)
                return
            if "\ufffd" in line:  # Python shows a repeated warning once
                warnings.warn(f"{path}: some names are damaged: save the file as UTF-8", stacklevel=1)
            yield _decode(str(line), f"{path}, line {number}")  # the decoder takes no subclass


def _document_updates(path: Path) -> Iterator[Update]:
    text = read_text(path, MAX_TABLE_BYTES).strip()
    try:
        items = msgspec.json.decode(text if text.startswith("[") else f"[{text}]", type=list[msgspec.Raw])
    except (msgspec.DecodeError, RecursionError):
        raise InputError(f"{path}: not JSON: give a file of updates, as `streamrm replay` writes") from None
    return (_decode(bytes(item), f"{path}, update {number}") for number, item in enumerate(items, 1))


def _decode(data: bytes | str, where: str) -> Update:
    try:
        update = decode_update(data)
        parse_time(update.window_start, "window_start")
        parse_time(update.window_end, "window_end")
    except (InputError, RecursionError) as error:
        raise InputError(f"{where}: {error}") from None
    return update


def stores_config(source: Location) -> Config | None:
    """None if the source is a file of updates."""
    text = os.fspath(source)
    if "://" not in text:
        return load_config(text) if text.lower().endswith(".toml") else None
    try:
        redis, archive = RedisConfig(url=text), ArchiveConfig(enabled=False)
    except ValueError as error:
        raise InputError(f"Redis's {error}") from None
    return Config(orbits=OrbitsConfig(sources=("unused",)), feeds={}, redis=redis, archive=archive)


@contextmanager
def stored_history(config: Config, feed: str | None) -> Iterator[FeedHistory]:
    """Of a feed that has at least one update."""
    where = "the service" if config.archive.enabled else "Redis"
    with open_stores(config) as stores:
        name = feed or choose_feed(config.feeds or _feeds_in(stores.redis), None, where)
        history = stores.history(name)
        if history.update_at() is None:
            choose_feed([each for each in _feeds_in(stores.redis) if each != name], name, where)
        yield history


def _feeds_in(redis: Redis | None) -> list[str]:
    start, end = FeedKeys("*").latest.split("*")
    keys = redis.scan_iter(f"{start}*{end}", count=1000) if redis else ()
    return [key.decode().removeprefix(start).removesuffix(end) for key in keys]


class FileHistory:
    """Answers as a `FeedHistory` does. The file is read once for each question."""

    def __init__(self, path: Path, feed: str | None) -> None:
        self._read: Callable[[], Iterator[Update]] = lambda: file_updates(path, feed)
        if not path.is_file():  # a pipe can be read only once
            self._read = list(self._read()).__iter__
        self.name = next(self._read()).feed

    def updates(self, period: Period = ALL_TIME) -> Iterator[Update]:
        """Those whose windows overlap the period."""
        return (each for each in self._read() if period.overlaps(*each.period))

    def sightings(self, feed: Feed, period: Period = ALL_TIME) -> list[Sighting]:
        """Those that touch the period, as the whole file judges them."""
        return [each for each in sightings_of(self._read(), feed) if each.touches(period)]

    def shortfall(self, period: Period) -> Shortfall:
        """The parts of the period before the file's first window and after its last."""
        return Shortfall([] if period == ALL_TIME else period.outside(self._extent), None)

    def blind_ns(self, period: Period) -> int:
        """How much of the period, within the file's times, has no update or no estimate."""
        return period.within(self._extent).length_ns - estimated_ns(self._read(), period)

    @cached_property
    def _extent(self) -> Period:
        starts_ns, ends_ns = zip(*(each.period for each in self._read()), strict=True)
        return Period(min(starts_ns), max(ends_ns))


History = FeedHistory | FileHistory


@contextmanager
def open_history(source: Location, feed: str | None) -> Iterator[History]:
    """`source` is a file of updates, a `redis://` URL or a configuration's path."""
    if config := stores_config(source):
        with stored_history(config, feed) as history:
            yield history
    else:
        yield FileHistory(Path(source), feed)


def load_feed(config: Config, name: str, where: str) -> Feed:
    """With its tables read, and no other feed's."""
    choose_feed(config.feeds, name, where)
    return load_feeds(msgspec.structs.replace(config, feeds={name: config.feeds[name]}))[name]
