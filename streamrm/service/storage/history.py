"""A feed's past: the archive, and then whatever Redis holds that the archive does not have yet."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain, islice, takewhile
from typing import Any, NamedTuple

import msgspec

from streamrm.radiomap.alerts.wording import name_duration
from streamrm.radiomap.peaks import Peaks, estimated_ns
from streamrm.radiomap.period import ALL_TIME, Period
from streamrm.radiomap.sightings import Sighting, SightingLog, in_order
from streamrm.radiomap.update import Update, decode_update
from streamrm.reports.records import Feed, Report
from streamrm.service.storage.archive.backlog import Mark
from streamrm.service.storage.archive.database import ArchiveError, Database
from streamrm.service.storage.archive.reader import ArchiveReader, StoredEvent, StoredUpdate
from streamrm.service.storage.archive.writer import ArchiveProgress
from streamrm.service.storage.journal import Position, decode_entry
from streamrm.service.storage.keys import FeedKeys, update_id
from streamrm.times import NS_PER_S, to_rfc3339

_PAGE_SIZE = 200


class Shortfall(NamedTuple):
    """Why an answer may not cover all of its period."""

    missing: list[Period]
    problem: str | None  # with the archive

    def sentences(self, kind: str = "updates") -> list[str]:
        """For the user. `kind` says what is missing: updates, events or reports."""
        lacking = (f"no {kind} are kept {_in_words(each)}" for each in self.missing)
        return [*([self.problem] if self.problem else []), *lacking]


def blind_sentences(blind_ns: int) -> list[str]:
    """Without it, a list with no sighting in it would read as all clear."""
    length = name_duration(blind_ns / NS_PER_S)
    return [f"{length} of the period had no estimate, so nothing is known of that time"] * (blind_ns > 0)


def _in_words(period: Period) -> str:
    start = f"from {to_rfc3339(period.start_ns)} " if period.start_ns else "up "
    return start + ("on" if period.end_ns == ALL_TIME.end_ns else f"to {to_rfc3339(period.end_ns)}")


class FeedHistory:
    """For one question, from one thread. Either store may be None.

    An archive that cannot be opened is left out and named in `problem`, so that Redis can still answer.
    """

    def __init__(self, name: str, database: Database | None, redis: Any) -> None:
        self.name = name
        self._database, self._redis, self._keys = database, redis, FeedKeys(name)
        self.problem: str | None = None

    @cached_property
    def archive(self) -> ArchiveReader | None:
        """None if there is none, or it cannot be read."""
        try:
            if self._database is None or not self._database.exists():
                return None
            reader = ArchiveReader(self._database, self.name)
            reader.progress()
        except ArchiveError as error:
            self.problem = str(error)
            return None
        return reader

    def _entries(self, stream: str, after_id: str, count: int = _PAGE_SIZE) -> list[tuple[Position, Any]]:
        """Entries move from a stream to its overflow, so none is missed if that is read second."""
        if self._redis is None:
            return []
        keys = stream, self._keys.overflow(stream)
        found = dict(entry for key in keys for entry in self._redis.xrange(key, f"({after_id}", count=count))
        return sorted((Position.parse(entry_id), fields) for entry_id, fields in found.items())[:count]

    def _progress(self) -> ArchiveProgress:
        """With no marks where they are not of this Redis."""
        progress = self.archive.progress() if self.archive else ArchiveProgress()
        if self._redis is None or self._redis.hget(self._keys.archived, "epoch") == progress.epoch.encode():
            return progress
        return msgspec.structs.replace(progress, marks={})

    def _recent_updates(self, after_ns: int, count: int = _PAGE_SIZE) -> list[StoredUpdate]:
        # An id is cut to the millisecond, so the window before may share this time's.
        entries = self._entries(self._keys.updates, update_id(max(after_ns - 1_000_000, 0)), count + 1)
        found = (StoredUpdate.of(fields[b"json"]) for _, fields in entries)
        return [each for each in found if each.end_ns > after_ns]

    def _next_updates(self, after_ns: int) -> list[StoredUpdate]:
        if self.archive and (kept := self.archive.updates_after(after_ns)):
            return kept
        recent = self._recent_updates(after_ns)
        # The archive may have taken some, and Redis dropped them, between the two reads.
        return (self.archive.updates_after(after_ns) if self.archive else []) or recent

    def stored_updates(self, period: Period = ALL_TIME) -> Iterator[StoredUpdate]:
        """Those whose windows overlap the period, oldest first."""
        after_ns = period.start_ns
        while after_ns < period.end_ns and (page := self._next_updates(after_ns)):
            yield from takewhile(lambda each: each.start_ns < period.end_ns, page)
            after_ns = page[-1].end_ns

    def updates(self, period: Period = ALL_TIME) -> Iterator[Update]:
        """As `stored_updates`, decoded."""
        return (decode_update(each.data) for each in self.stored_updates(period))

    def newest_updates(self, count: int, before_ns: int = ALL_TIME.end_ns) -> list[StoredUpdate]:
        """The last that start before that time, oldest first."""
        entries = []
        if self._redis is not None:
            # One more, which may end after that time and yet start before it.
            entries = self._redis.xrange(self._keys.updates, f"({update_id(before_ns)}", count=1)
            entries += self._redis.xrevrange(self._keys.updates, update_id(before_ns), count=count)
            if len(entries) < count:
                overflow = self._keys.overflow(self._keys.updates)
                entries += self._redis.xrevrange(overflow, update_id(before_ns), count=count)
        stored = (StoredUpdate.of(fields[b"json"]) for _, fields in entries)
        found = sorted({each for each in stored if each.start_ns < before_ns})
        if len(found) < count and self.archive:
            found[:0] = self.archive.updates_before(
                found[0].start_ns if found else before_ns, count - len(found)
            )
        return found[-count:]

    def update_at(self, time_ns: int | None = None) -> Update | None:
        """The update whose window holds the time, or else the newest."""
        if time_ns is None:
            found = self.newest_updates(1)
        elif not ALL_TIME.holds(time_ns):
            return None
        else:
            found = [each for each in self._recent_updates(time_ns, 1) if each.start_ns <= time_ns]
            if not found and self.archive:
                found = [each for each in self.archive.updates_after(time_ns)[:1] if each.start_ns <= time_ns]
        if not found and self.problem:
            raise ArchiveError(self.problem)
        return decode_update(found[0].data) if found else None

    def _unarchived_events(self) -> Iterator[StoredEvent]:
        progress = self._progress()
        after_id, serial = progress.marks.get("events", Mark()).entry_id, progress.events
        while entries := self._entries(self._keys.events, after_id):
            for _, fields in entries:
                with suppress(KeyError, ValueError, TypeError):  # the archiver records it as a gap
                    yield StoredEvent.of(fields[b"json"], serial := serial + 1)
            after_id = str(entries[-1][0])

    def events(
        self, period: Period, count: int, *, newest: bool = False, types: Sequence[str] = ()
    ) -> list[StoredEvent]:
        """The first or the `newest` in the period, in order of time; of any type if none is given."""
        recent = [
            e for e in self._unarchived_events() if period.holds(e.time_ns) and e.type in (types or [e.type])
        ]
        kept = self.archive.events(period, count, newest, types) if self.archive else []
        found = sorted({each.id: each for each in (*recent, *kept)}.values())
        return found[-count:] if newest else found[:count]

    def newest_events(self, count: int) -> list[bytes]:
        """In the order of their commits, oldest first."""
        entries = self._redis.xrevrange(self._keys.events, count=count) if self._redis is not None else []
        if len(entries) < count and self.archive:
            return [each.data for each in self.events(ALL_TIME, count, newest=True)]
        return [fields[b"json"] for _, fields in reversed(entries)]

    def sightings(self, feed: Feed, period: Period = ALL_TIME) -> list[Sighting]:
        """Those on the air in the period or listed by its updates, as last judged, in order of start."""
        progress = self.archive.progress() if self.archive else ArchiveProgress()
        log = SightingLog(feed, progress.open_sightings)
        archived_ns = progress.marks.get("updates", Mark()).time_ns or 0
        # Beyond the period too, since that is where a name may be settled.
        while page := self._recent_updates(archived_ns):
            if (
                page[0].start_ns > archived_ns
                and self.archive
                and self.archive.progress().revision != progress.revision
            ):
                return self.sightings(feed, period)  # the archive has taken some meanwhile
            for each in page:
                log.add(decode_update(each.data))
            archived_ns = page[-1].end_ns
        found = {each.id: each for each in (self.archive.sightings(period) if self.archive else ())}
        return in_order(each for each in (found | log.changed).values() if each.touches(period))

    def sighting(self, feed: Feed, sighting_id: str) -> Sighting | None:
        """An id starts with the millisecond in which the sighting's first window does."""
        start_ms = sighting_id.partition("-")[0]
        if not (start_ms.isascii() and start_ms.isdecimal() and len(start_ms) <= 13):
            return None
        start_ns = min(int(start_ms) * 1_000_000, ALL_TIME.end_ns - 1_000_000)
        near = self.sightings(feed, Period(start_ns, start_ns + 1_000_000))
        return next((each for each in near if each.id == sighting_id), None)

    def peaks(self, period: Period, *, by_window: bool) -> list[Peaks]:
        """Of each window, or for a long period of each of the archive's blocks."""
        kept = self.archive.peaks(period) if self.archive and not by_window else []
        rest = Period(kept[-1].end_ns if kept else period.start_ns, period.end_ns)
        return [*kept, *map(Peaks.of, self.updates(rest))]

    def reports(self, period: Period = ALL_TIME) -> Iterator[list[Report]]:
        """In the order in which they were journalled, whatever became of them, some at a time."""
        progress, taken = self._progress(), 0
        while True:
            if self.archive:
                yield from self.archive.reports(period, taken, progress.reports)
            taken = max(taken, progress.reports)
            after = Position.parse(progress.marks.get("reports", Mark()).entry_id.encode())
            while entries := self._entries(self._keys.journal, str(after)):
                page = [decode_entry(self.name, (str(at).encode(), fields)) for at, fields in entries]
                if page[0].position.reports - len(page[0].reports) > after.reports:
                    if (newer := self._progress()).reports > taken:
                        progress = newer
                        break
                    if after.reports > 0:
                        self.problem = f"the journal of {self.name} lost reports before they could be read"
                reports = [report for entry in page for report in entry.reports]
                yield [report for report in reports if period.holds(report.time_ns)]
                after, taken = page[-1].position, taken + len(reports)
            else:
                return

    def extent(self) -> Period | None:
        """From the start of the oldest window kept to the end of the newest."""
        oldest = list(islice(self.stored_updates(), 1))
        ends_ns = [each.end_ns for each in chain(oldest, self.newest_updates(1))]
        if oldest and self.archive:  # Redis may be playing an earlier recording
            ends_ns.append(self.archive.newest_end_ns())
        return Period(oldest[0].start_ns, max(ends_ns)) if oldest else None

    def blind_ns(self, period: Period) -> int:
        """How much of the period, between the oldest window and the newest, has no update or no estimate."""
        period = period.within(self.extent() or Period(0, 0))
        blind_ns, done_ns = period.length_ns, period.start_ns
        for block in self.archive.peaks(period) if self.archive and blind_ns else ():
            part, done_ns = period.within(block.period), block.end_ns
            if part == block.period or not block.blind_ns:
                blind_ns -= part.length_ns - block.blind_ns
            else:
                blind_ns -= estimated_ns(self.updates(part), part)
        rest = Period(done_ns, period.end_ns)
        return blind_ns - estimated_ns(self.updates(rest), rest)

    def _unrecorded_gaps(self) -> list[Period]:
        """What Redis has dropped since the archive was last written, which it therefore knows nothing of."""
        archived = self.archive.progress().marks.get("updates") if self.archive else None
        if self._redis is None or archived is None or archived.time_ns is None:
            return []
        following = self._recent_updates(archived.time_ns, 1)
        if not following or following[0].start_ns == archived.time_ns:
            return []
        stream = self._redis.xinfo_stream(self._keys.updates)
        waiting = self._redis.xlen(self._keys.overflow(self._keys.updates))
        latest = self._progress().marks.get("updates", Mark(count=-1))
        silence = stream["entries-added"] - stream["length"] - waiting <= latest.count
        return [] if silence else [Period(archived.time_ns, following[0].start_ns)]

    def shortfall(self, period: Period, kind: str = "updates") -> Shortfall:
        """The parts of the period for which updates, events or reports are not kept.

        An edge that was left open asks for all that is kept, so nothing is missing beyond it.
        """
        extent = self.extent()
        if extent is None:
            return Shortfall([] if period == ALL_TIME else [period], self.problem)
        if kind == "reports" and (page := next(filter(None, self.reports()), None)):
            first_ns = min(report.time_ns for report in page) // NS_PER_S * NS_PER_S
            extent = Period(max(extent.start_ns, first_ns), extent.end_ns)
        gaps = [*self.archive.gaps(kind), *self._unrecorded_gaps()] if self.archive else []
        missing = [*period.outside(extent), *(each for each in map(period.within, gaps) if each.length_ns)]
        return Shortfall(sorted(missing), self.problem)
