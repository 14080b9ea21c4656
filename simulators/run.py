"""Plays a scene into a running stack, and watches what comes out."""

import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import httpx
import msgspec
import psutil
from redis import RedisError

from simulators.ledger import Ledger
from simulators.sender import Sender
from simulators.stack import Service, Stack, wait_until
from streamrm.radiomap.alerts import Event
from streamrm.radiomap.update import decode_update
from streamrm.service.storage.keys import FeedKeys
from streamrm.simulation.scene import Scene, SceneWindow
from streamrm.times import NS_PER_S, from_rfc3339

_BATCH_S = 0.02
_SAMPLE_S = 0.25
_MOST_SAMPLES = 4000


class Sample(NamedTuple):
    windows: int  # published so far
    lag_s: float
    memory_bytes: int
    redis_bytes: int
    archive_bytes: int = 0
    at_s: float = 0.0  # since the first


def of_windows(events: Iterable[bytes]) -> list[bytes]:
    """Without those in which the service tells that it is held up, which a replay cannot have."""
    return [each for each in events if msgspec.json.decode(each, type=Event).data.reasons != ("service",)]


class Run:
    def __init__(self, scene: Scene, stack: Stack, service: Service, sender: Sender, speed: float) -> None:
        self.scene, self.stack, self.service, self.sender = scene, stack, service, sender
        self.keys = FeedKeys(scene.feed.name)
        self.ledger = Ledger(scene.feed)
        self.speed = speed  # 0: no pauses
        self.most_unanswered = float("inf")  # windows by which the stations may get ahead of the service
        self.most_at_speed = float("inf")  # and beyond which they slow to real time, without falling silent
        self.clock_errors_s: dict[str, int] = {}  # by station
        self.spoiled: Counter[str] = Counter()  # reports sent to be refused, by the outcome that they deserve
        self.resendable = 0  # messages that the sender may have had to send twice
        self.samples: list[Sample] = []
        self.events: list[tuple[int, str]] = []  # time_ns and type
        self.played = threading.Event()
        self._watched = threading.Event()

    def windows(self, until: Callable[[], bool] = lambda: False) -> Iterator[SceneWindow]:
        """The scene, less the reports of stations with wrong clocks, which are sent on the side."""
        for window in self.scene:
            if until():
                return
            errors_s = self.clock_errors_s
            for report in (report for report in window.reports if report.station in errors_s):
                error_ns = errors_s[report.station] * NS_PER_S
                misdated = msgspec.structs.replace(report, time_ns=report.time_ns + error_ns)
                self.ledger.enter_report(misdated, counted=False)
                self.sender.send_reports([misdated])
                self.spoiled["future" if error_ns > 0 else "late"] += 1
            yield replace(window, reports=[r for r in window.reports if r.station not in errors_s])

    def play(self, windows: Iterable[SceneWindow]) -> None:
        due_s = time.monotonic()
        try:
            for window in windows:
                wait_until(
                    lambda: self.ledger.unanswered < self.most_unanswered, "the service to catch up", 0.01
                )
                self.ledger.enter_truth(window.start_ns, window.truth)
                due_s = self._send(window, due_s)
            self.sender.await_answers()
        finally:
            self.played.set()

    def _send(self, window: SceneWindow, due_s: float) -> float:
        speed = self.speed if self.ledger.unanswered < self.most_at_speed else min(self.speed, 1)
        length_s = self.scene.scenario.window_s / speed if speed else 0.0
        batches = max(1, round(length_s / _BATCH_S))
        for first, last in pairwise(len(window.reports) * batch // batches for batch in range(batches + 1)):
            due_s += length_s / batches
            time.sleep(max(due_s - time.monotonic(), 0))
            for report in window.reports[first:last]:
                self.ledger.enter_report(report)
                self.sender.send_reports([report])
        return due_s

    def await_windows(self, count: int) -> None:
        """Until so many more windows have closed at the stations' end, or the scene is over."""
        wanted = self.ledger.closed + count
        while self.ledger.closed < wanted and not self.played.wait(0.02):
            pass

    def await_recovery(self) -> None:
        """Until the service has published every window that is closed by the time it is ready."""
        self.service.await_ready()
        wanted = self.ledger.closed
        while (answered := self.ledger.answered) < wanted:  # patient for as long as it gets on
            wait_until(lambda: self.ledger.answered > answered, "the next update")

    @contextmanager
    def watched(self) -> Iterator[None]:
        with ThreadPoolExecutor(2) as threads:
            watchers = [threads.submit(self._follow_streams), threads.submit(self._take_samples)]
            try:
                yield
            finally:
                self._watched.set()
                for watcher in watchers:
                    watcher.result()

    def _follow_streams(self) -> None:
        positions = {self.keys.updates: b"0", self.keys.events: b"0"}
        while not self._watched.is_set():
            try:
                streams = self.stack.redis.xread(positions, block=200)
            except RedisError:
                time.sleep(0.1)
                continue
            for key, entries in streams:
                positions[key.decode()] = entries[-1][0]
                for _, fields in entries:
                    self._enter(key.decode(), fields[b"json"])

    def _enter(self, key: str, data: bytes) -> None:
        if key == self.keys.updates:
            self.ledger.enter_update(decode_update(data))
        elif of_windows([data]):  # the others bear the time on the wall
            event = msgspec.json.decode(data, type=Event)
            self.events.append((from_rfc3339(event.time), event.type))

    def _take_samples(self) -> None:
        every_s, began_s = _SAMPLE_S, time.monotonic()
        while not self._watched.wait(every_s):
            # A fault may take the service or Redis away at any point of this.
            with suppress(httpx.HTTPError, psutil.Error, RedisError, sqlite3.Error, AssertionError):
                if self.service.is_ready():
                    figures = (
                        self.service.memory_bytes(),
                        self.stack.stored_bytes(),
                        self.stack.archived_bytes(),
                    )
                    lag_s = self.service.metric("streamrm_lag_seconds")
                    self.samples.append(
                        Sample(len(self.ledger.answers), lag_s, *figures, time.monotonic() - began_s)
                    )
            if len(self.samples) > _MOST_SAMPLES:
                self.samples, every_s = self.samples[::2], 2 * every_s


@contextmanager
def open_run(scene: Scene, stack: Stack, speed: float) -> Iterator[Run]:
    with Service(stack.config_path) as service, Sender(stack.broker.port) as sender:
        service.await_ready()
        run = Run(scene, stack, service, sender, speed)
        with run.watched():
            yield run
