"""Gathers one feed's reports into windows, and closes them on the reports' own time."""

from collections import Counter
from heapq import heappop, heappush

import msgspec
import numpy as np
from msgspec.structs import replace

from streamrm.errors import InputError
from streamrm.limits import MAX_OPEN_REPORTS, MAX_OPEN_REPORTS_PER_STATION
from streamrm.reports.quorum import Ballot, Quorum
from streamrm.reports.records import Feed, Report, Station, StoredReport, Window
from streamrm.sky.geometry import to_ecef_m
from streamrm.versions import refuse_later

HELD = "held"  # not an outcome: `pop_settled` gives that later
CHECKPOINT_VERSION = 2
_CROWDED_SHARE = 0.2  # of the limits on waiting reports, beyond which a leap is believed at once

_Key = tuple[str, int]


class _Checkpoint(msgspec.Struct):
    version: int
    closed_ns: int = 0
    ballot: Ballot = msgspec.field(default_factory=Ballot)
    accepted: list[StoredReport] = []
    held: list[tuple[StoredReport, int]] = []
    skipped_ns: tuple[int, int] = (0, 0)
    # Of the accepted reports' stations, in case they leave the table.
    places: dict[str, tuple[float, float, float]] = {}


def _decode(checkpoint: bytes) -> _Checkpoint:
    try:
        stored = msgspec.msgpack.decode(checkpoint, type=_Checkpoint)
    except msgspec.DecodeError as error:
        raise InputError(f"the stored open windows are damaged: {error}") from None
    refuse_later("the stored checkpoint of the open windows", stored.version, CHECKPOINT_VERSION)
    return stored


class Windower:
    """The same calls in the same order give the same windows and outcomes, also across a checkpoint."""

    def __init__(self, feed: Feed, checkpoint: bytes | None = None) -> None:
        stored = _decode(checkpoint) if checkpoint else _Checkpoint(CHECKPOINT_VERSION)
        self._feed = feed
        self._window_ns = feed.config.window_ns
        self._quorum = Quorum(feed, stored.ballot)
        self._closed_ns = stored.closed_ns  # inside a window, if window_s has changed: that one starts here
        self._skipped_ns = stored.skipped_ns  # the last long gap between closed windows
        self._open: dict[int, dict[_Key, Report]] = {}
        self._starts_ns: list[int] = []  # a heap of the keys of _open
        self._held: dict[_Key, tuple[Report, int]] = {}  # with the round in which each came
        self._held_times: list[tuple[int, str]] = []  # a heap of the keys of _held
        self._waiting: Counter[str] = Counter()  # open and held reports, by station
        self._waiting_total = 0
        self._closed: list[tuple[int, list[Report]]] = []  # each with its start
        self._settled: list[tuple[Report, str]] = []
        self._judged_round = stored.ballot.rounds
        self._restore(stored)

    def add(self, report: Report, received_ns: int | None = None) -> str:
        """The report's outcome, or HELD while it is unclear whose clock is right.

        `received_ns` is the receiver's clock. It tells a live station from one that sends a backlog.
        """
        station, time_ns = report.station, report.time_ns
        quorum, ballot = self._quorum, self._quorum.ballot
        if not self._is_placed(report):
            return "unknown_station"  # it has left the table since the report was journalled
        window = self._open.get(time_ns - time_ns % self._window_ns)
        if (window is None or time_ns < self._closed_ns) and self._is_late(station, time_ns, received_ns):
            quorum.abstain()
            return "late"
        if (window is not None and (station, time_ns) in window) or (station, time_ns) in self._held:
            return "duplicate"
        started = ballot.started
        moved = quorum.vote(station, time_ns, received_ns)
        if self._waiting_total >= MAX_OPEN_REPORTS or self._waiting[station] >= MAX_OPEN_REPORTS_PER_STATION:
            outcome = "overflow"
        elif started and time_ns <= quorum.believed_ns + quorum.horizon_ns:
            outcome = "accepted"
            self._admit(report)
        else:
            outcome = HELD
            self._hold(report, ballot.rounds)
        if ballot.leap_ns and self._is_crowded(station):
            quorum.believe()
            moved = True
        if moved and ballot.started:
            if not started:
                self._refuse_slow_clocks()
            self._advance()
        return outcome

    @property
    def went_back(self) -> bool:
        """Whether most clocks have been far ahead and come back, since this object was made."""
        return self._quorum.went_back

    @property
    def leap_is_on_trial(self) -> bool:
        """Whether most clocks have jumped ahead, and windows wait to see if that lasts."""
        return self._quorum.ballot.leap_ns is not None

    @property
    def waiting_reports(self) -> int:
        """How many are in open windows or held."""
        return self._waiting_total

    def pop_closed(self) -> list[Window]:
        """The windows closed since the last call, in order."""
        closed, self._closed = self._closed, []
        return [self._window(*each) for each in closed]

    def discard(self) -> None:
        """In place of both pops, for a caller that wants only the outcomes that `add` gives."""
        self._closed.clear()
        self._settled.clear()

    def pop_settled(self) -> list[tuple[Report, str]]:
        """The outcomes of reports that were HELD."""
        settled, self._settled = self._settled, []
        return settled

    def flush(self, *, final: bool = False) -> list[Window]:
        """Closes what a silence allows. `final` is the end of the input, and settles every report."""
        if self._quorum.ballot.voters:
            reached_ns = self._quorum.reached_at_silence_ns(final=final)
            reached_ns = self._unbroken_until_ns(reached_ns) if final else reached_ns
            end_ns = reached_ns - reached_ns % self._window_ns + self._window_ns
            self._release(reached_ns + self._quorum.horizon_ns)
            self._close(max(self._open, default=0) + self._window_ns if final else end_ns)
        if final:
            self._refuse_held(list(self._held), "future")
        return self.pop_closed()

    def checkpoint(self) -> bytes:
        """Everything but the closed windows and settled reports, which the caller pops first."""
        accepted = [StoredReport.of(each) for window in self._open.values() for each in window.values()]
        held = [(StoredReport.of(report), since) for report, since in self._held.values()]
        ballot, stations = self._quorum.ballot, self._feed.stations
        places = {name: _place(stations[name]) for name in self._waiting if name in stations}
        return msgspec.msgpack.encode(
            _Checkpoint(CHECKPOINT_VERSION, self._closed_ns, ballot, accepted, held, self._skipped_ns, places)
        )

    def _restore(self, stored: _Checkpoint) -> None:
        """What was accepted reaches its window, whatever has become of the table or window_s."""
        for report in (row.in_feed(self._feed.name) for row in stored.accepted):
            if self._is_placed(report):
                self._admit(report)
            elif report.station in stored.places:
                self._admit(replace(report, position=stored.places[report.station]))
        for row, since_round in stored.held:
            report = row.in_feed(self._feed.name)
            if self._is_placed(report) and report.time_ns >= self._closed_ns:
                self._hold(report, since_round)
            else:
                self._settled.append((report, "late" if self._is_placed(report) else "unknown_station"))

    def _is_placed(self, report: Report) -> bool:
        return report.position is not None or report.station in self._feed.stations

    def _is_late(self, station: str, time_ns: int, received_ns: int | None) -> bool:
        quorum, ballot = self._quorum, self._quorum.ballot
        if time_ns < self._closed_ns:
            if quorum.undoes_leap(self._skipped_ns, time_ns, received_ns) and quorum.dissent(
                station, time_ns
            ):
                self._go_back()
            return time_ns < self._closed_ns
        outvoted = (
            ballot.started and len(ballot.voters) > 2 and time_ns < quorum.believed_ns - quorum.horizon_ns
        )
        return outvoted and not quorum.dissent(station, time_ns)

    def _go_back(self) -> None:
        """The windows that are open ahead close first, since their reports count as accepted."""
        skipped_from_ns = self._skipped_ns[0]
        self._close(max(self._open, default=0) + self._window_ns)
        self._refuse_held(list(self._held), "future")
        self._closed_ns, self._skipped_ns = skipped_from_ns, (0, 0)

    def _is_crowded(self, station: str) -> bool:
        """Waiting for a leap to last must not cost reports."""
        shares = self._waiting_total / MAX_OPEN_REPORTS, self._waiting[station] / MAX_OPEN_REPORTS_PER_STATION
        return max(shares) > _CROWDED_SHARE

    def _count_waiting(self, station: str, change: int) -> None:
        self._waiting_total += change
        self._waiting[station] += change
        if not self._waiting[station]:
            del self._waiting[station]

    def _admit(self, report: Report) -> None:
        start_ns = report.time_ns - report.time_ns % self._window_ns
        if start_ns not in self._open:
            self._open[start_ns] = {}
            heappush(self._starts_ns, start_ns)
        self._open[start_ns][report.station, report.time_ns] = report
        self._count_waiting(report.station, 1)

    def _hold(self, report: Report, since_round: int) -> None:
        self._held[report.station, report.time_ns] = report, since_round
        heappush(self._held_times, (report.time_ns, report.station))
        self._count_waiting(report.station, 1)

    def _advance(self) -> None:
        ballot = self._quorum.ballot
        self._release(self._quorum.believed_ns + self._quorum.horizon_ns)
        self._close(self._quorum.closable_ns)
        if ballot.rounds != self._judged_round:
            # Every voter has reported since these came, and most are still far behind them.
            self._judged_round = ballot.rounds
            old = [key for key, (_, since) in self._held.items() if since < ballot.rounds - 1]
            self._refuse_held([] if ballot.leap_ns else old, "future")

    def _unbroken_until_ns(self, reached_ns: int) -> int:
        """A station that simply outlasts the others gets far ahead of them without any leap."""
        reached_ns = max([reached_ns, *self._open])
        for time_ns, station in sorted(self._held_times):
            voter = self._quorum.ballot.voters.get(station)
            if voter and not voter.fast and time_ns <= reached_ns + self._quorum.horizon_ns:
                reached_ns = max(reached_ns, time_ns)
        return reached_ns

    def _refuse_slow_clocks(self) -> None:
        """At the start nothing has closed, so a slow clock's reports would get windows of their own.

        A station with several reports, all before the others', may simply have been the first to be on air.
        """
        slow, heard_later = self._quorum.slow_clocks()
        wrong = {station for station in slow if station in heard_later or self._waiting[station] == 1}
        shared = {time_ns // self._window_ns for station, time_ns in self._held if station not in wrong}
        alone = [key for key in self._held if key[1] // self._window_ns not in shared]
        self._refuse_held(alone, "late")

    def _release(self, until_ns: int) -> None:
        while self._held_times and self._held_times[0][0] <= until_ns:
            time_ns, station = heappop(self._held_times)
            report, _ = self._held.pop((station, time_ns))
            self._count_waiting(station, -1)
            self._admit(report)
            self._settled.append((report, "accepted"))

    def _refuse_held(self, keys: list[_Key], outcome: str) -> None:
        for key in keys:
            self._count_waiting(key[0], -1)
            self._settled.append((self._held.pop(key)[0], outcome))
        self._held_times = sorted((time_ns, station) for station, time_ns in self._held)

    def _close(self, until_ns: int) -> None:
        while self._starts_ns and self._starts_ns[0] + self._window_ns <= until_ns:
            start_ns = heappop(self._starts_ns)
            reports = self._open.pop(start_ns)
            for station, _ in reports:
                self._count_waiting(station, -1)
            if self._closed_ns and start_ns - self._closed_ns > self._quorum.horizon_ns:
                self._skipped_ns = self._closed_ns, start_ns
            self._closed.append((max(start_ns, self._closed_ns), [reports[key] for key in sorted(reports)]))
            self._closed_ns = start_ns + self._window_ns

    def _window(self, start_ns: int, reports: list[Report]) -> Window:
        return Window(
            start_ns=start_ns,
            end_ns=start_ns - start_ns % self._window_ns + self._window_ns,
            stations=tuple(report.station for report in reports),
            time_ns=np.array([report.time_ns for report in reports], dtype=np.int64),
            rss_dbm=np.array([report.rss_dbm for report in reports], dtype=np.float64),
            position_ecef_m=to_ecef_m(*np.array([self._position(report) for report in reports]).T),
            frequency_hz=np.array([report.frequency_hz for report in reports], dtype=np.float64),
        )

    def _position(self, report: Report) -> tuple[float, float, float]:
        return report.position or _place(self._feed.stations[report.station])


def _place(station: Station) -> tuple[float, float, float]:
    return station.lat_deg, station.lon_deg, station.alt_m
