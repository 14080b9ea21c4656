"""What an update was made with, besides its reports: the feed's settings and the element sets."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec

import streamrm
from streamrm.config.feed import FeedConfig
from streamrm.config.root import Config
from streamrm.reports.records import Feed, Station, WatchPoint
from streamrm.sky.element_set import ElementSet

if TYPE_CHECKING:  # a reader of the archive needs no propagator
    from streamrm.sky.catalogue import Catalogue


class Document(NamedTuple):
    """JSON that the archive keeps once, however many feeds and days use it."""

    digest: str
    data: bytes

    @classmethod
    def of(cls, value: object) -> "Document":
        """The value's JSON, with a digest of it."""
        data = msgspec.json.encode(value, enc_hook=str)
        return cls(hashlib.sha256(data).hexdigest()[:32], data)


class Provenance(msgspec.Struct, frozen=True):
    """The digests of two documents. Each change is committed with the first window that it applies to."""

    settings: str
    elements: str


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """All of the configuration that bears on a feed's updates. It holds no address and no secret."""

    release: str
    feed: str
    config: dict[str, Any]  # as the file gave it, with the defaults filled in
    stations: tuple[Station, ...]
    watch: tuple[WatchPoint, ...]
    max_age_days: float

    @classmethod
    def of(cls, feed: Feed, config: Config) -> "Settings":
        """Files are given by name alone, since a report with these settings may be sent on."""
        return cls(
            release=streamrm.__version__,
            feed=feed.name,
            config=msgspec.to_builtins(feed.config, enc_hook=lambda path: path.name),
            stations=tuple(feed.stations.values()),
            watch=feed.watch,
            max_age_days=config.orbits.max_age_days,
        )

    def as_feed(self) -> Feed:
        """The feed as it was configured then."""
        config = msgspec.convert(self.config, FeedConfig, dec_hook=lambda _, name: Path(name))
        return Feed(self.feed, config, {station.name: station for station in self.stations}, self.watch)


def elements_document(catalogue: "Catalogue") -> Document:
    """The whole catalogue, since its size is part of each name's odds."""
    return Document.of(catalogue.sets)


def decode_elements(data: bytes) -> list[ElementSet]:
    """The sets in an `elements_document`."""
    return msgspec.json.decode(data, type=list[ElementSet])
