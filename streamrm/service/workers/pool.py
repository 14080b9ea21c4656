"""Runs steps away from the caller, and outlasts a step that raises or a worker that dies."""

import logging
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from streamrm.config.servers import ServiceConfig
from streamrm.pipeline.state import State
from streamrm.pipeline.step import StepResult, failed_step
from streamrm.reports.records import Feed, Window
from streamrm.service.workers.backends import (
    Backend,
    DaskBackend,
    LocalBackend,
    Tended,
    WorkerDied,
    WorkersDown,
)
from streamrm.sky.view import SkyView
from streamrm.times import to_rfc3339

log = logging.getLogger(__name__)

_T = TypeVar("_T")
_DEATHS_PER_WINDOW = 3
_PATIENCE_S = 20.0
_RETRY_S = 0.5


class Workers:
    """A thread for each feed waits on the backend, so that the caller gets futures."""

    def __init__(self, backend: Backend, feed_count: int) -> None:
        self.on_death: Callable[[], None] = lambda: None
        self.trouble: str | None = None  # that would hold up a step, as of the last `tend`
        self._backend = backend
        self._threads = ThreadPoolExecutor(feed_count + 1, "step")
        self._closed = threading.Event()

    def prepare(self) -> Future[None]:
        """Done when the workers have loaded the compiled code. Call it before any step, or not at all."""
        return self._threads.submit(self._patiently, self._backend.prepare)

    def submit(
        self, state: State, window: Window, sky: SkyView, feed: Feed, *, cold: bool = False
    ) -> Future[StepResult]:
        """A window that breaks the step comes back as failed. WorkersDown means that it was not tried."""
        return self._threads.submit(self._step, state, window, sky, feed, cold)

    def tend(self, passed_s: float) -> None:
        """Call it every so many seconds, so that a stuck worker is noticed and replaced."""
        if isinstance(self._backend, Tended):
            self.trouble = self._backend.tend(passed_s)

    def close(self) -> None:
        """Steps that have not begun are cancelled."""
        self._closed.set()
        self._backend.close()
        self._threads.shutdown(cancel_futures=True)

    def _step(self, state: State, window: Window, sky: SkyView, feed: Feed, cold: bool) -> StepResult:
        job = pickle.dumps((state, window, sky, feed, cold))
        where = {"feed": feed.name, "window_start": to_rfc3339(window.start_ns)}
        result = self._despite_deaths(job, where)
        if isinstance(result, StepResult):
            return result
        log.error(
            "a window broke the estimator, and is published as failed", extra=where | {"traceback": result}
        )
        return failed_step(state, window, feed)

    def _despite_deaths(self, job: bytes, where: dict[str, str]) -> StepResult | str:
        for _ in range(_DEATHS_PER_WINDOW):
            try:
                result: StepResult | str = pickle.loads(self._patiently(lambda: self._backend.run(job)))
            except WorkerDied as error:
                if self._closed.is_set():
                    raise WorkersDown("the workers have been stopped") from None
                self.on_death()
                log.warning("a worker died during a step", extra=where | {"error": str(error)})
            else:
                return result
        return f"it ended {_DEATHS_PER_WINDOW} workers in a row"

    def _patiently(self, action: Callable[[], _T]) -> _T:
        deadline_s = time.monotonic() + _PATIENCE_S
        while True:
            try:
                return action()
            except WorkersDown:
                if time.monotonic() > deadline_s or self._closed.wait(_RETRY_S):
                    raise


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def open_workers(settings: ServiceConfig, feed_count: int) -> Iterator[Workers]:
    """A feed's steps follow one another, so more workers than feeds would only idle."""
    backend: Backend
    if settings.dask_scheduler:
        backend = DaskBackend(settings.dask_scheduler)
    else:
        backend = LocalBackend(min(settings.workers or _cores(), feed_count))
    workers = Workers(backend, feed_count)
    try:
        yield workers
    finally:
        workers.close()
