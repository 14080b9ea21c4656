"""Writes a batch of a feed's streams, and how far they have been copied, in one transaction."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import msgspec
from msgspec.structs import replace
from sqlalchemy import Connection, Table, bindparam, delete, select, update

from streamrm.radiomap.peaks import Peaks, joined
from streamrm.radiomap.period import Period
from streamrm.radiomap.sightings import Sighting, SightingLog
from streamrm.radiomap.update import Update, decode_update
from streamrm.reports.records import Feed, StoredReport
from streamrm.service.storage.archive import blocks, columns
from streamrm.service.storage.archive.backlog import Mark, Page, Pages
from streamrm.service.storage.archive.database import Database, insert
from streamrm.service.storage.archive.provenance import Document, Provenance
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
from streamrm.times import from_rfc3339

_T = TypeVar("_T")
# Larger blocks compress better, and take longer to open for one moment.
BLOCK_WINDOWS = 120
_BLOCK_REPORTS, _MOST_PIECES = 40_000, 200

_decode_reports = msgspec.msgpack.Decoder(list[StoredReport]).decode
_CLAIM = update(PROGRESS).where(PROGRESS.c.feed == bindparam("of"), PROGRESS.c.revision == bindparam("was"))
_BLOCKS_AFTER = (
    select(UPDATES.c.start_ns, UPDATES.c.end_ns)
    .where(UPDATES.c.feed == bindparam("feed"), UPDATES.c.end_ns > bindparam("after_ns"))
    .order_by(UPDATES.c.end_ns)
)
_END_REPORTS = 5  # at each end of a page, whose median time is taken for that end


class Overtaken(Exception):
    """Another writer has moved the feed on. Nothing was written: load the progress again."""


class ArchiveProgress(msgspec.Struct, frozen=True, kw_only=True):
    """How far a feed has been copied, and what the next write needs to go on from there."""

    revision: int = 0
    epoch: str = ""
    marks: dict[str, Mark] = {}  # by stream
    open_sightings: list[Sighting] = []
    open_slot: Period | None = None  # the windows whose blocks are not yet sealed
    events: int = 0  # ever archived, as are `reports`
    reports: int = 0
    sealed_reports: int = 0
    report_pieces: int = 0  # the blocks since then


class Written(NamedTuple):
    """The outcome of one transaction."""

    progress: ArchiveProgress
    lost: Counter[str]  # entries or reports that were gone or unreadable, by stream
    repeated: int  # windows of a time that the archive already held


class EventHead(msgspec.Struct):
    """The fields of an event that the archive has columns for."""

    id: str
    type: str
    time: str


class _Window(NamedTuple):
    data: bytes
    update: Update
    peaks: Peaks


def load_progress(database: Database, feed: str) -> ArchiveProgress:
    """Creates the archive, and the feed's row in it, if they are missing."""
    with database.transaction() as connection:
        insert(connection, PROGRESS, [{"feed": feed, "revision": 0, "data": b"{}"}])
        stored = connection.scalar(select(PROGRESS.c.data).where(PROGRESS.c.feed == feed))
    return msgspec.json.decode(stored or b"", type=ArchiveProgress)


def write_batch(
    database: Database,
    feed: Feed,
    progress: ArchiveProgress,
    batch: Pages,
    documents: Iterable[Document] = (),
) -> Written:
    """All or nothing. Raises Overtaken unless `progress` is the stored one, so nothing is written twice."""
    with database.transaction() as connection:
        revision = progress.revision + 1
        claim = {"of": feed.name, "was": progress.revision, "revision": revision}
        if not connection.execute(_CLAIM, claim).rowcount:
            raise Overtaken
        writing = _Writing(connection, feed, replace(progress, revision=revision), batch.epoch)
        writing.add_documents(documents)
        writing.add_provenance(batch.pages["provenance"])
        writing.add_updates(batch.pages["updates"])
        writing.add_events(batch.pages["events"])
        writing.add_reports(batch.pages["reports"])
        stored = {"was": revision, "data": msgspec.json.encode(writing.progress)}
        connection.execute(_CLAIM, claim | stored)
    return Written(writing.progress, +writing.lost, writing.repeated)


def _place(peaks: Peaks, held: Sequence[Period]) -> tuple[Period, int]:
    """The slot whose windows will share a sealed block, and how many held blocks precede: none is spanned."""
    length_ns = BLOCK_WINDOWS * (peaks.end_ns - peaks.start_ns)
    start_ns = peaks.start_ns - peaks.start_ns % length_ns
    return Period(start_ns, start_ns + length_ns), sum(each.start_ns < peaks.start_ns for each in held)


def _window(data: bytes) -> _Window:
    found = decode_update(data)
    peaks = Peaks.of(found)
    if b"\n" in data or peaks.end_ns <= peaks.start_ns:
        raise ValueError("not as the service writes an update")
    return _Window(data, found, peaks)


def _event(data: bytes) -> dict[str, Any]:
    head = msgspec.json.decode(data, type=EventHead)
    return {
        "id": head.id,
        "type": head.type,
        "time_ns": from_rfc3339(head.time),
        "data": columns.compress(data, 3),
    }


class _Writing:
    """One transaction's work."""

    def __init__(self, connection: Connection, feed: Feed, progress: ArchiveProgress, epoch: str) -> None:
        self._connection, self._feed = connection, feed
        self._stamp = {"feed": feed.name, "stored_s": int(time.time())}
        self.lost: Counter[str] = Counter()
        self.repeated = 0
        if epoch != progress.epoch:  # Redis has started afresh, and whatever it still held is gone
            marks = {name: Mark(count=-1, time_ns=old.time_ns) for name, old in progress.marks.items()}
            progress = replace(progress, epoch=epoch, marks=marks)
        self.progress = progress

    def _insert(self, table: Table, rows: Iterable[dict[str, Any]], *, replacing: bool = False) -> None:
        insert(self._connection, table, [self._stamp | row for row in rows], replacing=replacing)

    def _mark(self, stream: str) -> Mark:
        return self.progress.marks.get(stream, Mark())

    def _decoded(self, stream: str, page: Page, decode: Callable[[bytes], _T]) -> list[_T]:
        """An entry that cannot be read must not hold up those behind it."""
        items = []
        for _, data in page.entries:
            try:
                items.append(decode(data))
            except (ValueError, TypeError, msgspec.DecodeError):
                self.lost[stream] += 1
        return items

    def _advance(self, stream: str, page: Page, times: Period | None, *, missed: int | None = None) -> None:
        """Moves the mark past the page, whose entries span `times`, and records what fell between the two."""
        if not page.entries:
            return
        old, damaged = self._mark(stream), self.lost[stream]
        if missed is None:
            missed = max(page.dropped - max(old.count, 0), 0)
        if old.time_ns is None:  # the archive starts here: what went before was never its to keep
            missed = 0
        self.lost[stream] += missed
        before_ns = old.time_ns or (times.start_ns if times else None)
        if before_ns is not None:
            first_ns, last_ns = times or (before_ns, before_ns)
            if missed or damaged or (old.count < 0 and first_ns > before_ns):
                edges_ns = before_ns, last_ns if damaged else first_ns
                gap = {"start_ns": min(edges_ns), "end_ns": max(edges_ns)}
                self._insert(GAPS, [gap | {"kind": stream, "revision": self.progress.revision}])
        count = max(old.count, page.dropped) + len(page.entries) if page.more else page.added
        mark = Mark(page.entries[-1][0], count, times.end_ns if times else old.time_ns)
        self.progress = replace(self.progress, marks=self.progress.marks | {stream: mark})

    def add_documents(self, documents: Iterable[Document]) -> None:
        stamp = {"stored_s": self._stamp["stored_s"]}
        rows = [stamp | {"digest": digest, "data": columns.compress(data)} for digest, data in documents]
        insert(self._connection, DOCUMENTS, rows, replacing=True)

    def add_provenance(self, page: Page) -> None:
        rows = (
            msgspec.structs.asdict(msgspec.json.decode(data, type=Provenance))
            | {"end_ns": int(entry_id.partition("-")[0]) * 1_000_000}
            for entry_id, data in page.entries
        )
        self._insert(PROVENANCE, rows)
        self._advance("provenance", page, None)

    def add_events(self, page: Page) -> None:
        rows, before = self._decoded("events", page, _event), self.progress.events
        self._insert(EVENTS, (row | {"serial": serial} for serial, row in enumerate(rows, before)))
        self.progress = replace(self.progress, events=before + len(rows))
        self._advance("events", page, Period(rows[0]["time_ns"], rows[-1]["time_ns"]) if rows else None)

    def add_updates(self, page: Page) -> None:
        windows = self._decoded("updates", page, _window)
        times = Period(windows[0].peaks.start_ns, windows[-1].peaks.end_ns) if windows else None
        self._advance("updates", page, times)
        log = SightingLog(self._feed, self.progress.open_sightings)
        held = self._held(times) if times else []
        # A recording that is played again does not rewrite the past: the first windows of a time stand.
        new = [w for w in windows if not any(each.overlaps(*w.peaks.period) for each in held)]
        self.repeated = len(windows) - len(new)
        for (slot, _), group in groupby(new, lambda window: _place(window.peaks, held)):
            if slot != self.progress.open_slot:
                self._seal_updates()
                self.progress = replace(self.progress, open_slot=slot)
            piece = list(group)
            self._insert_updates([each.data for each in piece], [each.peaks for each in piece], columns.QUICK)
        for window in new:
            log.add(window.update)
        self._insert(SIGHTINGS, map(_sighting_row, log.changed.values()), replacing=True)
        self.progress = replace(self.progress, open_sightings=log.open)

    def _held(self, times: Period) -> list[Period]:
        rows = self._connection.execute(_BLOCKS_AFTER, {"feed": self._feed.name, "after_ns": times.start_ns})
        return [Period(*row) for row in rows if row.start_ns < times.end_ns]

    def _insert_updates(self, updates: Sequence[bytes], stretches: Sequence[Peaks], level: int) -> None:
        peaks = joined(stretches)
        row = {"start_ns": peaks.start_ns, "end_ns": peaks.end_ns}
        self._insert(UPDATES, [row | {"data": blocks.pack_updates(updates, level)}])
        self._insert(PEAKS, [row | {"data": msgspec.msgpack.encode(peaks)}])

    def _take_out(self, table: Table, slot: Period) -> Sequence[bytes]:
        chosen = (
            table.c.feed == self._feed.name,
            table.c.end_ns.between(*slot),
            table.c.start_ns >= slot.start_ns,
        )
        pieces = self._connection.scalars(select(table.c.data).where(*chosen).order_by(table.c.end_ns)).all()
        self._connection.execute(delete(table).where(*chosen))
        return pieces

    def _seal_updates(self) -> None:
        if (slot := self.progress.open_slot) is None:
            return
        updates = [data for piece in self._take_out(UPDATES, slot) for data in blocks.unpack_updates(piece)]
        peaks = [msgspec.msgpack.decode(piece, type=Peaks) for piece in self._take_out(PEAKS, slot)]
        if updates and peaks:  # or they have expired
            self._insert_updates(updates, peaks, columns.TIGHT)

    def add_reports(self, page: Page) -> None:
        entries = self._decoded("reports", page, lambda data: _decode_reports(data) if data else [])
        reports = [report for entry in entries for report in entry]
        # An entry's id counts the reports up to it.
        ids = (self._mark("reports").entry_id, page.entries[-1][0] if page.entries else "0-0")
        before, through = (int(entry_id.partition("-")[0]) for entry_id in ids)
        # The middle one's time places a gap, since the first or last may be of a wrong clock.
        ends = [
            sorted(each.time_ns for each in part)[len(part) // 2]
            for part in (reports[:_END_REPORTS], reports[-_END_REPORTS:])
            if part
        ]
        missed = max(through - before - len(reports) - self.lost["reports"], 0)
        self._advance("reports", page, Period(*ends) if ends else None, missed=missed)
        for start in range(0, len(reports), _BLOCK_REPORTS):
            self._add_piece(reports[start : start + _BLOCK_REPORTS])

    def _add_piece(self, reports: Sequence[StoredReport]) -> None:
        old = self.progress
        total, times_ns = old.reports + len(reports), [report.time_ns for report in reports]
        row = {"after": old.reports, "through": total, "start_ns": min(times_ns), "end_ns": max(times_ns) + 1}
        self._insert(REPORTS, [row | {"data": blocks.pack_reports(reports, columns.QUICK)}])
        self.progress = replace(old, reports=total, report_pieces=old.report_pieces + 1)
        if total - old.sealed_reports >= _BLOCK_REPORTS or old.report_pieces >= _MOST_PIECES:
            self._seal_reports()

    def _seal_reports(self) -> None:
        chosen = REPORTS.c.feed == self._feed.name, REPORTS.c.through > self.progress.sealed_reports
        pieces = self._connection.execute(select(REPORTS).where(*chosen).order_by(REPORTS.c.through)).all()
        reports = [report for piece in pieces for report in blocks.unpack_reports(piece.data, "")]
        row = {
            "after": pieces[0].after,
            "through": pieces[-1].through,
            "start_ns": min(piece.start_ns for piece in pieces),
            "end_ns": max(piece.end_ns for piece in pieces),
            "data": blocks.pack_reports(reports, columns.TIGHT),
        }
        self._connection.execute(delete(REPORTS).where(*chosen))
        self._insert(REPORTS, [row])
        self.progress = replace(self.progress, sealed_reports=self.progress.reports, report_pieces=0)


def _sighting_row(sighting: Sighting) -> dict[str, Any]:
    start_ns, end_ns = sighting.period
    return {
        "id": sighting.id,
        "start_ns": min(start_ns, from_rfc3339(sighting.first_window)),
        "end_ns": max(end_ns, from_rfc3339(sighting.last_window)) + 1,
        "data": msgspec.json.encode(sighting),
    }
