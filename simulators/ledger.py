"""What was sent, and so what an undisturbed service would publish and count, beside what it does publish."""

import time
from collections import Counter, deque
from typing import NamedTuple

from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, Report, Window
from streamrm.reports.windows import HELD, Windower
from streamrm.simulation.scoring import Score
from streamrm.simulation.truth import Truth
from streamrm.times import from_rfc3339


class Answer(NamedTuple):
    """A window whose update has appeared in Redis."""

    start_ns: int
    latency_s: float  # from sending the report that closed it
    score: Score
    failed: bool


class _Due(NamedTuple):
    start_ns: int
    stations: int
    closed_s: float


class Ledger:
    """One thread enters what is sent, and another what is published."""

    def __init__(self, feed: Feed) -> None:
        self.outcomes: Counter[str] = Counter()
        self.answers: list[Answer] = []
        self.closed = self.answered = 0  # windows; one that was skipped counts as answered
        self.mismatches: list[str] = []
        self._windower = Windower(feed)
        self._due: deque[_Due] = deque()
        self._truths: dict[int, Truth] = {}
        self._uncounted: set[tuple[str, int]] = set()  # held reports, by station and time

    @property
    def unanswered(self) -> int:
        return self.closed - self.answered

    def enter_truth(self, start_ns: int, truth: Truth) -> None:
        self._truths[start_ns] = truth

    def enter_report(self, report: Report, *, counted: bool = True) -> None:
        """Every report that the service will see belongs here: even a wrong clock votes on when to close."""
        outcome = self._windower.add(report)
        if outcome == HELD and not counted:
            self._uncounted.add((report.station, report.time_ns))
        elif outcome != HELD and counted:
            self.outcomes[outcome] += 1
        self._settle(self._windower.pop_closed())

    def enter_silence(self) -> None:
        self._settle(self._windower.flush())

    def _settle(self, windows: list[Window]) -> None:
        for report, outcome in self._windower.pop_settled():
            if (report.station, report.time_ns) in self._uncounted:
                self._uncounted.remove((report.station, report.time_ns))
            else:
                self.outcomes[outcome] += 1
        self.closed += len(windows)
        self._due.extend(_Due(each.start_ns, len(set(each.stations)), time.monotonic()) for each in windows)

    def enter_update(self, update: Update) -> None:
        seen_s, start_ns = time.monotonic(), from_rfc3339(update.window_start)
        while self._due and self._due[0].start_ns < start_ns:
            self._due.popleft()
            self.answered += 1
            self.mismatches.append(f"a window before {update.window_start} has no update")
        if not self._due or self._due[0].start_ns > start_ns:
            self.mismatches.append(f"{update.window_start} came twice, or before its window closed")
            return
        due, score = self._due[0], Score()
        if update.stations != due.stations:
            self.mismatches.append(f"{update.window_start} has {update.stations} of {due.stations} stations")
        score.add(self._truths.pop(start_ns), update)
        self.answers.append(Answer(start_ns, seen_s - due.closed_s, score, update.status == "failed"))
        self._due.popleft()
        self.answered += 1
