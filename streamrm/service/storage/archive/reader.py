"""Reads one feed's rows of the archive. No query is long, and none holds a transaction open."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import ColumnElement, Select, Table, func, select

from streamrm.radiomap.peaks import Peaks
from streamrm.radiomap.period import ALL_TIME, Period
from streamrm.radiomap.sightings import Sighting
from streamrm.reports.records import Report
from streamrm.service.storage.archive import blocks, columns
from streamrm.service.storage.archive.database import Database
from streamrm.service.storage.archive.provenance import Provenance, Settings, decode_elements
from streamrm.service.storage.archive.schema import (
    DOCUMENTS,
    EVENTS,
    GAPS,
    PEAKS,
    PROGRESS,
    PROVENANCE,
    REPORTS,
    SIGHTINGS,
    UPDATES,
)
from streamrm.service.storage.archive.writer import ArchiveProgress, EventHead
from streamrm.sky.element_set import ElementSet
from streamrm.times import from_rfc3339


class _UpdateHead(msgspec.Struct, gc=False):
    window_start: str
    window_end: str


_decode_head = msgspec.json.Decoder(_UpdateHead).decode
_decode_peaks = msgspec.msgpack.Decoder(Peaks).decode
_decode_sighting = msgspec.json.Decoder(Sighting).decode


class StoredUpdate(NamedTuple):
    """An update that has been decoded only as far as its window's times."""

    start_ns: int
    end_ns: int
    data: bytes  # its JSON, as it was published

    @classmethod
    def of(cls, data: bytes) -> "StoredUpdate":
        """From an update's JSON."""
        head = _decode_head(data)
        return cls(from_rfc3339(head.window_start), from_rfc3339(head.window_end), data)


class StoredEvent(NamedTuple):
    """An event's JSON, behind the fields that it is sorted and chosen by."""

    time_ns: int
    serial: int  # orders the events of one window
    id: str
    type: str
    data: bytes

    @classmethod
    def of(cls, data: bytes, serial: int) -> "StoredEvent":
        """From an event's JSON, and its number among the feed's events."""
        head = msgspec.json.decode(data, type=EventHead)
        return cls(from_rfc3339(head.time), serial, head.id, head.type, data)


class ArchiveReader:
    """Raises ArchiveError."""

    def __init__(self, database: Database, feed: str) -> None:
        self._rows, self._feed = database.rows, feed

    def _select(self, table: Table, *names: str) -> Select[*tuple[Any, ...]]:
        return select(*(table.c[name] for name in names)).where(table.c.feed == self._feed)

    def progress(self) -> ArchiveProgress:
        """How far the feed has been archived."""
        rows = self._rows(self._select(PROGRESS, "data"))
        return msgspec.json.decode(rows[0].data, type=ArchiveProgress) if rows else ArchiveProgress()

    def newest_end_ns(self) -> int:
        """The end of the newest window, or 0."""
        return int(
            self._rows(select(func.max(UPDATES.c.end_ns)).where(UPDATES.c.feed == self._feed))[0][0] or 0
        )

    def _first_block(self, *conditions: ColumnElement[bool], last: bool = False) -> list[StoredUpdate]:
        order = UPDATES.c.end_ns.desc() if last else UPDATES.c.end_ns
        rows = self._rows(self._select(UPDATES, "data").where(*conditions).order_by(order).limit(1))
        return [StoredUpdate.of(data) for row in rows for data in blocks.unpack_updates(row.data)]

    def updates_after(self, time_ns: int) -> list[StoredUpdate]:
        """The first block's worth of those that end after the time."""
        return [each for each in self._first_block(UPDATES.c.end_ns > time_ns) if each.end_ns > time_ns]

    def updates_before(self, time_ns: int, count: int) -> list[StoredUpdate]:
        """The last that start before the time, oldest first."""
        found = [each for each in self._first_block(UPDATES.c.end_ns > time_ns) if each.start_ns < time_ns]
        while len(found) < count:
            earlier = self._first_block(
                UPDATES.c.end_ns <= (found[0].start_ns if found else time_ns), last=True
            )
            if not earlier:
                break
            found[:0] = earlier
        return found[-count:]

    def peaks(self, period: Period) -> list[Peaks]:
        """Of each block that overlaps the period."""
        query = self._select(PEAKS, "data").order_by(PEAKS.c.end_ns)
        query = query.where(PEAKS.c.end_ns > period.start_ns, PEAKS.c.start_ns < period.end_ns)
        return [_decode_peaks(data) for (data,) in self._rows(query)]

    def events(self, period: Period, count: int, newest: bool, types: Sequence[str]) -> list[StoredEvent]:
        """The period's first `count`, or its `newest` from the last backwards. No `types` means all."""
        order = EVENTS.c.time_ns, EVENTS.c.serial
        query = (
            self._select(EVENTS, *StoredEvent._fields)
            .where(EVENTS.c.time_ns >= period.start_ns, EVENTS.c.time_ns < period.end_ns)
            .where(*([EVENTS.c.type.in_(types)] if types else []))
            .order_by(*(column.desc() if newest else column for column in order))
        )
        stored = map(StoredEvent._make, self._rows(query.limit(count)))
        return [each._replace(data=columns.decompress(each.data)) for each in stored]

    def sightings(self, period: Period) -> list[Sighting]:
        """Those on the air in the period, or listed by its updates, in no order."""
        query = self._select(SIGHTINGS, "data")
        query = query.where(SIGHTINGS.c.end_ns > period.start_ns, SIGHTINGS.c.start_ns < period.end_ns)
        return [_decode_sighting(data) for (data,) in self._rows(query)]

    def reports(self, period: Period, after: int, through: int) -> Iterator[list[Report]]:
        """Of those that follow the feed's first `after`, up to `through`."""
        overlapping = REPORTS.c.end_ns > period.start_ns, REPORTS.c.start_ns < period.end_ns
        spans = self._rows(self._select(REPORTS, "after", "through").where(*overlapping))
        # Small blocks may be sealed into one meanwhile, so each is asked for by a report that it holds.
        for first, last in sorted(map(tuple, spans)):
            if (after := max(after, first)) < min(last, through):
                query = self._select(REPORTS, "after", "through", "data").where(REPORTS.c.through > after)
                for row in self._rows(query.order_by(REPORTS.c.through).limit(1)):
                    among = range(after - row.after, through - row.after)
                    yield blocks.unpack_reports(row.data, self._feed, period, among)
                    after = row.through

    def gaps(self, kind: str) -> list[Period]:
        """The times for which updates, events or reports were lost before they were archived."""
        query = self._select(GAPS, "start_ns", "end_ns").where(GAPS.c.kind == kind).order_by(GAPS.c.start_ns)
        return [Period(start_ns, max(end_ns, start_ns + 1000)) for start_ns, end_ns in self._rows(query)]

    def provenance(self, period: Period = ALL_TIME) -> list[tuple[int, Provenance]]:
        """Those in force during the period, each with the end of its first window, cut to a millisecond."""
        query = self._select(PROVENANCE, "end_ns", "settings", "elements").order_by(PROVENANCE.c.end_ns)
        rows = self._rows(query.where(PROVENANCE.c.end_ns <= period.end_ns))
        first = max(sum(row.end_ns <= period.start_ns for row in rows) - 1, 0)
        return [(row.end_ns, Provenance(row.settings, row.elements)) for row in rows[first:]]

    def _document(self, digest: str) -> bytes | None:
        rows = self._rows(select(DOCUMENTS.c.data).where(DOCUMENTS.c.digest == digest))
        return columns.decompress(rows[0].data) if rows else None

    def settings(self, provenance: Provenance) -> Settings | None:
        """None if the service died before it could write them, and came back with others."""
        data = self._document(provenance.settings)
        return None if data is None else msgspec.json.decode(data, type=Settings)

    def elements(self, provenance: Provenance) -> list[ElementSet] | None:
        """None if they were never written, as for `settings`."""
        data = self._document(provenance.elements)
        return None if data is None else decode_elements(data)
