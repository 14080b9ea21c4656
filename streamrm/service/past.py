"""A feed's past for a command or a program: from a file of updates, or from a service's archive and Redis."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import msgspec

from streamrm.config.root import Config
from streamrm.radiomap.peaks import estimated_ns
from streamrm.radiomap.period import ALL_TIME, Period
from streamrm.radiomap.sightings import Sighting, sightings_of
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.reports.tables import load_feeds
from streamrm.service.storage.history import FeedHistory, Shortfall
from streamrm.service.storage.loading import Source, choose_feed, file_updates, stored_history, stores_config


class FileHistory:
    """Answers as a `FeedHistory` does. The file is read once for each question."""

    def __init__(self, path: Path, feed: str | None) -> None:
        self._read: Callable[[], Iterator[Update]] = lambda: file_updates(path, feed)
        if not path.is_file():  # a pipe can be read only once
            self._read = list(self._read()).__iter__
        self.name = next(self._read()).feed

    def updates(self, period: Period = ALL_TIME) -> Iterator[Update]:
        return (each for each in self._read() if period.overlaps(*each.period))

    def sightings(self, feed: Feed, period: Period = ALL_TIME) -> list[Sighting]:
        return [each for each in sightings_of(self._read(), feed) if each.touches(period)]

    def shortfall(self, period: Period) -> Shortfall:
        return Shortfall([] if period == ALL_TIME else period.outside(self._extent), None)

    def blind_ns(self, period: Period) -> int:
        return period.within(self._extent).length_ns - estimated_ns(self._read(), period)

    @cached_property
    def _extent(self) -> Period:
        starts_ns, ends_ns = zip(*(each.period for each in self._read()), strict=True)
        return Period(min(starts_ns), max(ends_ns))


History = FeedHistory | FileHistory


@contextmanager
def open_history(source: Source, feed: str | None) -> Iterator[History]:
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
