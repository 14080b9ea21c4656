"""A file of reports in an order that can be replayed: its own, unless that is not the order of arrival."""

import heapq
import io
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Literal

import msgspec

from streamrm.errors import InputError
from streamrm.files.text import CutShort, open_input
from streamrm.limits import MAX_STATIONS
from streamrm.reports.cadence import Cadence
from streamrm.reports.fields import Advise
from streamrm.reports.files import Row, read_rows, with_lines
from streamrm.reports.outcomes import Rejection
from streamrm.reports.records import Feed, Report
from streamrm.reports.windows import Windower

Order = Literal["auto", "file", "time"]

_RUN_ROWS = 200_000  # sorted in memory at once
_BATCH_ROWS = 200  # read back at once from each sorted run
_SAMPLE_SIZE = 2_000  # of the reports' times, from which a typical one is taken
_MOST_LATE_IN_RUNS = 0.05  # of the reports: any more late ones in a row, and the file is sorted
_MOST_STEPS_BACK = 0.3  # of a station's own times; a shuffle has half


class _Trial:
    """Tells from one feed's reports whether the file's order can be the order in which they arrived."""

    def __init__(self, feed: Feed) -> None:
        self._windower = Windower(feed)
        self._last_ns: dict[str, int] = {}
        self._count = self._late_in_runs = self._steps_back = 0
        self._last: Report | None = None
        self._was_late = self._rewinds = self._station_returns = False

    def add(self, report: Report) -> None:
        late = self._windower.add(report) == "late"
        self._windower.discard()
        # A wrong clock's late reports come singly, between the other stations' good ones.
        self._late_in_runs += late and self._was_late
        self._steps_back += report.time_ns < self._last_ns.get(report.station, 0)
        if self._last and report.station != self._last.station:
            self._rewinds |= report.time_ns < self._last.time_ns
            self._station_returns |= report.station in self._last_ns
        if len(self._last_ns) < MAX_STATIONS or report.station in self._last_ns:
            self._last_ns[report.station] = report.time_ns
        self._last, self._was_late = report, late
        self._count += 1

    @property
    def went_back(self) -> bool:
        """Parts of a file that were joined in the wrong order look the same as clocks that jumped."""
        return self._windower.went_back

    @property
    def out_of_order(self) -> bool:
        by_station = self._rewinds and not self._station_returns
        backwards = self._steps_back > max(1, _MOST_STEPS_BACK * (self._count - len(self._last_ns)))
        too_late = self._late_in_runs > _MOST_LATE_IN_RUNS * self._count
        return by_station or backwards or too_late or self.went_back


class Recording:
    """Reads the file through once on opening. Raises InputError if it has no usable report."""

    def __init__(self, file: io.BufferedReader, source: str, feeds: Mapping[str, Feed], order: Order) -> None:
        self._file, self._source, self._feeds = file, source, feeds
        self.row_count = self.feed_count = 0
        self.cut_short: CutShort | None = None
        self.advice: set[str] = set()
        trials = {name: _Trial(feed) for name, feed in feeds.items()} if order == "auto" else {}
        times_ns = self._survey(trials)
        self.sorts = order == "time" or any(trial.out_of_order for trial in trials.values())
        if any(trial.went_back for trial in trials.values()):
            self.advice.add(
                f"{source}: most stations' times leap ahead and come back: if their clocks were wrong, "
                "replay's --order file leaves those rows out"
            )
        self.typical_ns = times_ns[len(times_ns) // 2]
        # A simulation may lie ahead of the clock as a whole; then only what is far beyond it is "future".
        self._now_ns = max(time.time_ns(), 3 * self.typical_ns - 2 * times_ns[len(times_ns) // 10])

    def rows(self) -> Iterator[Row]:
        """From the start each time: in the file's order, or by time if `sorts`."""
        rows = self._read(self._now_ns)
        return _by_time(rows) if self.sorts else rows

    def _read(self, now_ns: int | None) -> Iterator[Row]:
        self._file.seek(0)
        try:
            yield from read_rows(self._file, self._source, self._feeds, now_ns, self.advice.add)
        except CutShort as error:
            self.cut_short = error

    def _survey(self, trials: dict[str, _Trial]) -> list[int]:
        """An even sample of the reports' times, sorted."""
        sample: list[int] = []
        stride, reports = 1, 0
        feeds_seen = set()
        cadences = {name: Cadence(feed.config) for name, feed in self._feeds.items()}
        rejected: Counter[str] = Counter()
        examples: dict[str, str] = {}
        for item in with_lines(self._read(None)):
            self.row_count += 1
            if isinstance(item, Rejection):
                rejected[item.outcome] += 1
                examples.setdefault(item.outcome, item.detail)
                continue
            feeds_seen.add(item.feed)
            if warning := cadences[item.feed].add(item.station, item.time_ns):
                self.advice.add(f"feed {item.feed}: {warning}")
            if trials:
                trials[item.feed].add(item)
            if reports % stride == 0:
                sample.append(item.time_ns)
            if len(sample) == 2 * _SAMPLE_SIZE:
                sample, stride = sample[::2], 2 * stride
            reports += 1
        if not sample:
            causes = "".join(
                f"\n  {count:,} {name}, such as {examples[name]}" for name, count in rejected.most_common()
            )
            raise self.cut_short or InputError(
                f"{self._source}: no usable report{causes or ': it has no rows'}"
            )
        self.feed_count = len(feeds_seen)
        return sorted(sample)


@contextmanager
def open_recording(path: Path, feeds: Mapping[str, Feed], order: Order = "auto") -> Iterator[Recording]:
    """A pipe is first copied to a temporary file, since a recording is read more than once."""
    with ExitStack() as stack:
        file = stack.enter_context(open_input(path))
        if not file.seekable():  # a pipe can be read only once
            copy = stack.enter_context(tempfile.TemporaryFile(buffering=0))
            shutil.copyfileobj(file, copy)
            file = io.BufferedReader(copy)
        yield Recording(file, str(path), feeds, order)


def ordered_reports(
    path: Path, feeds: Mapping[str, Feed], advise: Advise = lambda _: None
) -> Iterator[Report | Rejection]:
    """As `read_reports`, in the order that `replay` uses."""
    with open_recording(path, feeds) as recording:
        for remark in sorted(recording.advice):
            advise(remark)
        yield from with_lines(recording.rows())
        if recording.cut_short:
            raise recording.cut_short


def _time_and_line(row: tuple[int, Report]) -> tuple[int, int]:
    return row[1].time_ns, row[0]


def _by_time(rows: Iterable[Row]) -> Iterator[Row]:
    """An external merge sort, so that memory stays bounded. Rejections come first."""
    with tempfile.TemporaryFile() as spool:
        spooled = []
        run: list[tuple[int, Report]] = []
        for line, item in rows:
            if isinstance(item, Rejection):
                yield line, item
                continue
            run.append((line, item))
            if len(run) == _RUN_ROWS:
                spooled.append(_read_run(spool, _write_run(spool, sorted(run, key=_time_and_line))))
                run = []
        yield from heapq.merge(*spooled, sorted(run, key=_time_and_line), key=_time_and_line)


def _write_run(spool: IO[bytes], run: list[tuple[int, Report]]) -> list[tuple[int, int]]:
    """The offset and length of each batch."""
    rows, places = iter(run), []
    while batch := list(islice(rows, _BATCH_ROWS)):
        places.append((spool.tell(), spool.write(msgspec.msgpack.encode(batch))))
    return places


def _read_run(spool: IO[bytes], places: list[tuple[int, int]]) -> Iterator[tuple[int, Report]]:
    for offset, length in places:
        spool.seek(offset)
        yield from msgspec.msgpack.decode(spool.read(length), type=list[tuple[int, Report]])
