"""MQTT messages to reports and back."""

import logging
import re
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple
from urllib.parse import quote, unquote

import msgspec

from streamrm.config.inputs import STATION_LEVEL
from streamrm.limits import MAX_PAYLOAD_BYTES
from streamrm.quoting import shown
from streamrm.reports.documents import DocumentReader
from streamrm.reports.outcomes import OUTCOMES, Rejection, Unusable
from streamrm.reports.records import Feed, Report
from streamrm.times import to_rfc3339

__all__ = ["OUTCOMES", "TOPIC_PREFIX", "MessageReader", "Rejection", "encode_message", "report_topic"]

TOPIC_PREFIX = "streamrm/reports/"
_USUAL_TOPICS = {"telegraf": "telegraf/{station}/+", "tinygs": "tinygs/+/{station}/tele/rx"}
_log = logging.getLogger(__name__)


class _Route(NamedTuple):
    topic_filter: str
    pattern: re.Pattern[str]
    reader: DocumentReader


def _route(topic: str, reader: DocumentReader) -> _Route:
    wild = {"+": "[^/]*", STATION_LEVEL: "(?P<station>[^/]*)", "#": ".*"}
    pattern = "/".join(wild.get(level) or re.escape(level) for level in topic.split("/"))
    pattern = pattern.removesuffix("/.*") + "(?:/.*)?" * topic.endswith("/#")
    return _Route(topic.replace(STATION_LEVEL, "+"), re.compile(pattern, re.DOTALL), reader)


def _covering(first: str, second: str) -> str | None:
    """One filter for two that overlap, or None if no topic matches both."""
    levels: list[str] = []
    for one, other in zip_longest(first.split("/"), second.split("/")):
        if "#" in (one, other):
            return "/".join([*levels, "#"])
        if one is None or other is None or (one != other and "+" not in (one, other)):
            return None
        levels.append(one if one == other else "+")
    return "/".join(levels)


def _disjoint(filters: list[str]) -> tuple[str, ...]:
    """A broker may deliver a message once for each filter that it matches."""
    kept: list[str] = []
    for candidate in dict.fromkeys(filters):
        while overlap := next(((old, both) for old in kept if (both := _covering(old, candidate))), None):
            kept.remove(overlap[0])
            candidate = overlap[1]
        kept.append(candidate)
    return tuple(kept)


class MessageReader:
    """Routes each MQTT message to its feeds' readers. Subscribe to its `topic_filters`."""

    def __init__(self, feeds: Mapping[str, Feed]) -> None:
        self._said: set[tuple[str, str]] = set()
        self._build(feeds)

    def follow(self, feeds: Mapping[str, Feed]) -> None:
        """Takes up tables that have been read anew."""
        if any(reader.feed is not feeds[name] for name, reader in self._readers.items()):
            self._build(feeds)

    def _build(self, feeds: Mapping[str, Feed]) -> None:
        self._readers = {
            name: DocumentReader(feed, partial(self._say_once, name), live=True)
            for name, feed in feeds.items()
        }
        self._routes = [
            _route(topic, self._readers[name])
            for name, feed in feeds.items()
            if (topic := feed.config.input.topic or _USUAL_TOPICS.get(feed.config.input.format))
        ]
        self.topic_filters = _disjoint([f"{TOPIC_PREFIX}#", *(route.topic_filter for route in self._routes)])

    def read(self, topic: str, payload: bytes, now_ns: int) -> list[Report | Rejection]:
        """Never raises: what is no usable report comes back as a Rejection."""
        if not topic.startswith(TOPIC_PREFIX):
            return self._read_mapped(topic, payload, now_ns)
        feed, _, station = topic[len(TOPIC_PREFIX) :].partition("/")
        reader = self._readers.get(feed)
        if reader is None:
            return [Rejection("", "unknown_feed", f"feed {shown(feed)} is not in the configuration")]
        if not station or "/" in station:
            return [Rejection(feed, "malformed", f"the topic is not {TOPIC_PREFIX}<feed>/<station>")]
        if "%" in station and station not in reader.feed.stations:
            station = unquote(station)
        return _read_payload(reader, payload, station, now_ns)

    def _say_once(self, feed: str, remark: str) -> None:
        if (feed, remark) not in self._said:
            self._said.add((feed, remark))
            _log.warning("%s", remark, extra={"feed": feed})

    def _read_mapped(self, topic: str, payload: bytes, now_ns: int) -> list[Report | Rejection]:
        results = [
            _read_payload(route.reader, payload, found.groupdict().get("station"), now_ns)
            for route in self._routes
            if (found := route.pattern.fullmatch(topic))
        ]
        if not results:
            return [Rejection("", "unknown_feed", f"no feed reads the topic {shown(topic)}")]
        return wanted_results(results)


def wanted_results(by_feed: Sequence[list[Report | Rejection]]) -> list[Report | Rejection]:
    """Where feeds share a source, what one ignores counts only if none of them takes anything."""
    if len(by_feed) == 1:
        return by_feed[0]
    wanted = [
        item for items in by_feed for item in items if isinstance(item, Report) or item.outcome != "ignored"
    ]
    return wanted or by_feed[0]


def _read_payload(
    reader: DocumentReader, payload: bytes, sender: str | None, now_ns: int
) -> list[Report | Rejection]:
    if len(payload) > MAX_PAYLOAD_BYTES:
        error = Unusable(f"{len(payload):,} bytes, and the limit is {MAX_PAYLOAD_BYTES:,}", "oversized")
        return [error.rejection(reader.feed.name, sender)]
    return reader.read_payload(payload, sender, now_ns)


def report_topic(feed: str, station: str) -> str:
    """A name that cannot be a topic level goes percent-encoded."""
    return f"{TOPIC_PREFIX}{feed}/{quote(station, safe='') if re.search('[/+#%]', station) else station}"


def report_fields(report: Report) -> dict[str, str | float]:
    """A report as a payload's JSON object. Its feed and station go in the topic."""
    fields: dict[str, str | float] = {"time": to_rfc3339(report.time_ns)}
    if report.rss_dbm is not None:
        fields["rss_dbm"] = report.rss_dbm
    if report.frequency_hz is not None:
        fields["frequency_hz"] = report.frequency_hz
    if report.position is not None:
        fields["lat_deg"], fields["lon_deg"], fields["alt_m"] = report.position
    return fields


def encode_message(reports: Sequence[Report]) -> tuple[str, bytes]:
    """The topic and payload for one station's reports to one feed."""
    records = [report_fields(report) for report in reports]
    payload = msgspec.json.encode(records[0] if len(records) == 1 else records)
    return report_topic(reports[0].feed, reports[0].station), payload
