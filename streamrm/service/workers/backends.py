"""The two places where steps can run: processes on this machine, and a Dask cluster."""

import logging
import os
import queue
import subprocess
import sys
import threading
from concurrent.futures import CancelledError
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import streamrm
from streamrm.errors import InputError, StreamrmError
from streamrm.service.connections import TIMEOUT_S
from streamrm.service.workers import process as worker

log = logging.getLogger(__name__)
compiler_log = log.getChild("compiler")  # of a first start's progress

_STEP_LIMIT_S = 300.0  # far beyond any step: the worker hangs
_STUCK_S = 4.0  # stopped, or with work to do and no use of the processor
_STUCK_LIMIT_S = 20.0  # a machine that swaps may keep it so for a while
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


class WorkerDied(Exception):
    """During a step, and so perhaps because of it."""


class WorkersDown(StreamrmError):
    """No step can run for now, through no fault of any window."""


class Backend(Protocol):
    """Every method blocks, and may be called from several threads."""

    def prepare(self) -> None:
        """Returns once the workers have loaded the compiled code."""

    def run(self, job: bytes) -> bytes:
        """Runs one pickled step. Raises WorkerDied or WorkersDown."""

    def close(self) -> None:
        """Ends or lets go of the workers."""


@runtime_checkable
class Tended(Protocol):
    """A backend that can tell when its workers are stuck."""

    def tend(self, passed_s: float) -> str | None:
        """Mends what it can, without blocking. Returns what would hold up a step now, in words for anyone."""


def _activity(pid: int) -> tuple[str, int]:
    """A process's state and its ticks on the processor, where the system shows them."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return fields[0], int(fields[11]) + int(fields[12])  # state, utime and stime of proc(5)
    except (OSError, IndexError, ValueError):
        return "", 0


class _Process:
    """Its own pipe, unlike a pool's, confines a death to the one step that it was running."""

    def __init__(self) -> None:
        self._connection: Connection
        self._connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", worker.__name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | _ONE_THREAD,
                start_new_session=True,
            )
        self._prepared = self._stepping = False
        self._ticks, self._stuck_s = 0, 0.0

    def is_stuck(self, passed_s: float) -> bool:
        """Kills it if that has lasted. Only time in which this process ran counts, so not a pause of both."""
        state, ticks = _activity(self._process.pid) if self.is_alive else ("", 0)
        idles = state in ("S", "D") and self._stepping and 0 < ticks == self._ticks
        self._ticks, self._stuck_s = ticks, self._stuck_s + passed_s if idles or state == "T" else 0.0
        if self._stuck_s >= _STUCK_LIMIT_S:
            log.error("ending a worker that is stopped or stuck", extra={"pid": self._process.pid})
            self._process.kill()
        return self._stuck_s >= _STUCK_S

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def _answer(self) -> bytes:
        while (message := self._connection.recv_bytes()).startswith(worker.PROGRESS):
            compiler_log.info("%s", message.removeprefix(worker.PROGRESS).decode())
        return message

    def prepare(self) -> None:
        try:
            self._prepared = self._prepared or bool(self._answer())
        except (EOFError, OSError):
            raise WorkersDown(f"a worker ended as it started, with status {self.kill()}") from None

    def run(self, job: bytes) -> bytes:
        self.prepare()
        watchdog = threading.Timer(_STEP_LIMIT_S, self.kill)
        watchdog.start()
        self._stepping = True
        try:
            self._connection.send_bytes(job)
            return self._answer()
        except (EOFError, OSError):
            raise WorkerDied(f"status {self.kill()}") from None
        finally:
            self._stepping = False
            watchdog.cancel()

    def kill(self) -> int:
        self._process.kill()
        if self._process.stdin:
            self._process.stdin.close()
        return self._process.wait()


class LocalBackend:
    """A fixed number of processes. A dead one is replaced when it is next needed."""

    def __init__(self, count: int) -> None:
        self._processes = [_Process() for _ in range(count)]
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for index in range(count):
            self._idle.put(index)
        self._lock = threading.Lock()
        self._closed = False

    def prepare(self) -> None:
        """Waits for each process in turn."""
        for index in range(len(self._processes)):
            self._living(index).prepare()

    def run(self, job: bytes) -> bytes:
        """On the process that has been idle longest, waiting for one if need be."""
        index = self._idle.get()
        try:
            return self._living(index).run(job)
        finally:
            self._idle.put(index)

    def tend(self, passed_s: float) -> str | None:
        """Kills a process that has been stuck for too long."""
        stuck = [process.is_stuck(passed_s) for process in self._processes]
        return "a worker is stopped or stuck" if any(stuck) else None

    def close(self) -> None:
        """Kills the processes, and with them any step under way."""
        with self._lock:
            self._closed = True
            for process in self._processes:
                process.kill()

    def _living(self, index: int) -> _Process:
        with self._lock:
            if self._closed:
                raise WorkersDown("the workers have been stopped")
            if not self._processes[index].is_alive:
                log.warning("replacing a dead worker", extra={"status": self._processes[index].kill()})
                self._processes[index] = _Process()
            return self._processes[index]


class DaskBackend:
    """Dask itself runs a step again when its worker dies."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError("a Dask scheduler needs the extra: pip install 'streamrm[dask]'") from None
        self._dask = distributed
        self._address = address
        self._client: Any = None
        self._prepared = False
        self._lock = threading.Lock()
        self._closed = False

    def prepare(self) -> None:
        """Also refuses workers that have another version of streamrm."""
        try:
            versions = set(self._connected().run(worker.prepare).values())
        except ImportError as error:
            raise InputError(f"the Dask workers need streamrm {streamrm.__version__}: {error}") from None
        except (OSError, CancelledError) as error:
            raise self._down(error) from None
        if not versions:
            raise self._down("it has no workers")
        if others := versions - {streamrm.__version__}:
            raise InputError(
                f"a Dask worker has streamrm {min(others)}: install {streamrm.__version__} there"
            )

        self._prepared = True

    def run(self, job: bytes) -> bytes:
        """On whichever worker the scheduler picks."""
        if not self._prepared:
            self.prepare()
        client = self._connected()
        try:
            return bytes(client.submit(worker.run_step, job, pure=False).result())
        except self._dask.KilledWorker as error:
            raise WorkerDied(str(error)) from None
        except Exception as error:  # the step's own errors come back as results
            raise self._down(error) from None

    def tend(self, passed_s: float) -> str | None:
        """Only tells: Dask's client reconnects by itself."""
        away = self._client is not None and self._client.status == "connecting"
        return "the Dask scheduler is away" if away else None

    def close(self) -> None:
        """Leaves the cluster running."""
        self._closed = True
        if self._client:
            self._client.close()

    def _connected(self) -> Any:
        with self._lock:
            if not self._closed and (self._client is None or self._client.status == "closed"):
                try:
                    self._client = self._dask.Client(self._address, timeout=TIMEOUT_S, set_as_default=False)
                except OSError as error:
                    raise self._down(error) from None
                except (ValueError, TypeError) as error:
                    raise InputError(
                        f"service.dask_scheduler must be like tcp://HOST:8786: {error}"
                    ) from None
            if self._closed:
                self.close()
                raise WorkersDown("the workers have been stopped")
            return self._client

    def _down(self, cause: object) -> WorkersDown:
        return WorkersDown(f"cannot use the Dask scheduler at {self._address}: {cause}")
