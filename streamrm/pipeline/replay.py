"""Plays rows of a file through the same windows and the same step as the service."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Protocol

from streamrm.pipeline.state import State
from streamrm.pipeline.step import StepResult, failed_step, step
from streamrm.quoting import shown
from streamrm.radiomap.alerts import AlertState, mark_passes_over
from streamrm.reports.files import Row
from streamrm.reports.outcomes import Rejection
from streamrm.reports.records import Feed, Report, Window
from streamrm.reports.windows import HELD, Windower
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.view import SkyView
from streamrm.times import to_rfc3339

_WINDOWS_AHEAD = 256  # read before their turn, so that every worker has a feed to step
_WHY = {
    "duplicate": "repeats an earlier report",
    "late": "came after its window had closed: a slow clock, or too small a lateness_s",
    "future": "is in the future, by the other stations' clocks",
    "overflow": "finds too many reports waiting for their windows to close",
}
_log = logging.getLogger(__name__)


class Submit(Protocol):
    """Where a replay's steps run: here, or in a pool of workers."""

    def __call__(
        self, state: State, window: Window, sky: SkyView, feed: Feed, /, *, cold: bool
    ) -> Future[StepResult]:
        """Starts one `step`."""


def step_here(state: State, window: Window, sky: SkyView, feed: Feed, *, cold: bool) -> Future[StepResult]:
    """Runs the step at once, in this thread. One that raises is logged, and gives a failed update."""
    future: Future[StepResult] = Future()
    try:
        future.set_result(step(state, window, sky, feed, cold=cold))
    except Exception:
        _log.exception("feed %s: the window at %s failed", feed.name, to_rfc3339(window.start_ns))
        future.set_result(failed_step(state, window, feed))
    return future


def _rejection(report: Report, outcome: str) -> Rejection:
    detail = f"{shown(report.station)} at {to_rfc3339(report.time_ns)} {_WHY[outcome]}"
    return Rejection(report.feed, outcome, detail)


def windows_of(
    rows: Iterable[Row], feeds: Mapping[str, Feed], skipped: Callable[[int, Rejection], None]
) -> Iterator[tuple[Feed, Window]]:
    """Windows in the order in which they close. `skipped` gets each row that is in none, with its line."""
    windowers = {name: Windower(feed) for name, feed in feeds.items()}
    held_lines: dict[Report, int] = {}

    def settle(windower: Windower) -> None:
        for report, outcome in windower.pop_settled():
            line = held_lines.pop(report)
            if outcome != "accepted":
                skipped(line, _rejection(report, outcome))

    for line, item in rows:
        if isinstance(item, Rejection):
            skipped(line, item)
            continue
        windower = windowers[item.feed]
        outcome = windower.add(item)
        if outcome == HELD:
            held_lines[item] = line
        elif outcome != "accepted":
            skipped(line, _rejection(item, outcome))
        if held_lines:
            settle(windower)
        for window in windower.pop_closed():
            yield feeds[item.feed], window
    for name, windower in windowers.items():
        yield from ((feeds[name], window) for window in windower.flush(final=True))
        settle(windower)


@dataclass(slots=True)
class _Job:
    feed: Feed
    window: Window
    future: Future[StepResult] | None = None


class _Lanes:
    """Each feed's windows wait in a lane of their own, because a step needs the state of the one before."""

    def __init__(self, catalogue: Catalogue, submit: Submit, cold: bool) -> None:
        self._catalogue, self._submit, self._cold = catalogue, submit, cold
        self._states: dict[str, State] = {}
        self._waiting: dict[str, deque[_Job]] = {}
        self._running: dict[Future[StepResult], str] = {}

    def add(self, job: _Job) -> None:
        lane = self._waiting.setdefault(job.feed.name, deque())
        lane.append(job)
        if len(lane) == 1:
            self._start(job)

    def finish(self, job: _Job) -> StepResult:
        while job.future is None or job.future in self._running:
            for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                name = self._running.pop(future)
                self._states[name] = future.result().state
                lane = self._waiting[name]
                lane.popleft()
                if lane:
                    self._start(lane[0])
        return job.future.result()

    def _start(self, job: _Job) -> None:
        feed, config = job.feed, job.feed.config
        sky = self._catalogue.view(job.window.middle_ns, config.bbox, config.min_elevation_deg)
        state = self._states.get(feed.name) or State()
        job.future = self._submit(state, job.window, sky, feed, cold=self._cold)
        self._running[job.future] = feed.name


def replay(
    windows: Iterable[tuple[Feed, Window]],
    catalogue: Catalogue,
    *,
    cold: bool = False,
    submit: Submit | None = None,
) -> Iterator[StepResult]:
    """Results come in the windows' order, wherever `submit` runs the steps."""
    lanes = _Lanes(catalogue, submit or step_here, cold)
    jobs: deque[_Job] = deque()
    for feed, window in windows:
        jobs.append(_Job(feed, window))
        lanes.add(jobs[-1])
        if len(jobs) > (_WINDOWS_AHEAD if submit else 0):
            yield lanes.finish(jobs.popleft())
    while jobs:
        yield lanes.finish(jobs.popleft())


def with_last_passes(results: Iterable[StepResult], feeds: Mapping[str, Feed]) -> Iterator[StepResult]:
    """The same results, but the end of the input ends each feed's open passes, as a silence would.

    Those events go with the very last result.
    """
    states: dict[str, AlertState] = {}
    held = None
    for result in results:
        if held:
            yield held
        held, states[result.update.feed] = result, result.state.alerts
    if held:
        ends = (event for name, state in states.items() for event in mark_passes_over(state, feeds[name])[1])
        yield held._replace(events=(*held.events, *ends))
