"""Server processes that end with this one, however it ends."""

import os
import socket
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from streamrm.errors import StreamrmError

LOOPBACK = "127.0.0.1"
_START_S = 60.0
_STOP_S = 20.0
_FULL_BYTES = 1 << 20
_POLL_S, _CONNECT_S = 0.02, 1.0


def free_port(preferred: int = 0) -> int:
    """`preferred` if nothing listens on it, or else any free port."""
    try:
        with socket.create_server((LOOPBACK, preferred)) as probe:
            return int(probe.getsockname()[1])
    except OSError:
        if not preferred:
            raise
        return free_port()


def is_listening(port: int) -> bool:
    """Whether a connection to the loopback port is accepted."""
    try:
        socket.create_connection((LOOPBACK, port), timeout=_CONNECT_S).close()
    except OSError:
        return False
    return True


def full_disk(folder: Path) -> str | None:
    """A sentence, if the folder's disk has no room left, or no inodes."""
    folder = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    disk = os.statvfs(folder)
    if (disk.f_blocks and disk.f_bavail * disk.f_frsize < _FULL_BYTES) or (
        disk.f_files and not disk.f_favail
    ):
        return f"the disk that holds {folder} is full: make room, or move service.data_dir"
    return None


class ChildServer:
    """A program that listens on a loopback port, runs in `folder` and logs to `<name>.log` there."""

    def __init__(
        self, name: str, command: Sequence[str], port: int, folder: Path, inherit: Sequence[int] = ()
    ) -> None:
        self.name = name
        self.port = port
        self.folder = folder
        self.log_path = folder / f"{name}.log"
        self._command = command
        self._inherit = inherit
        self._running: tuple[subprocess.Popen[bytes], subprocess.Popen[bytes]] | None = None

    @property
    def pid(self) -> int:
        """Of the server, once it has been started."""
        assert self._running
        return self._running[0].pid

    @property
    def is_alive(self) -> bool:
        """Whether it was started and has not ended."""
        if self._running is None:
            return False
        server, guard = self._running
        if server.poll() is not None:
            guard.kill()  # the server's id may now pass to a stranger
        return server.returncode is None

    def start(self) -> None:
        """Returns once the port is open."""
        self.stop()
        # Own sessions keep Ctrl-C from the server, which has to outlast its clients' last writes.
        try:
            with self.log_path.open("wb") as log:
                server = subprocess.Popen(
                    self._command,
                    cwd=self.folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    pass_fds=self._inherit,
                    start_new_session=True,
                )
        except OSError as error:
            raise StreamrmError(f"{self.name} did not start: {full_disk(self.folder) or error}") from None
        # The guard's input closes when this process ends, even by SIGKILL.
        guard = subprocess.Popen(
            ["/bin/sh", "-c", f"read line; kill {server.pid}; kill -CONT {server.pid}"],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._running = server, guard
        self._await_port()

    def _await_port(self) -> None:
        deadline_s = time.monotonic() + _START_S
        while self.is_alive and time.monotonic() < deadline_s:
            if is_listening(self.port):
                return
            time.sleep(_POLL_S)
        self.stop()
        raise StreamrmError(f"{self.name} did not start on port {self.port}: {self.last_words()}")

    def last_words(self, lines: int = 3) -> str:
        """A full disk comes first, since it keeps the server from logging why it failed."""
        try:
            logged = self.log_path.read_text(errors="replace")
        except OSError as error:
            logged = str(error)
        return full_disk(self.folder) or " ".join(logged.splitlines()[-lines:])

    def stop(self, patience_s: float = _STOP_S) -> None:
        """Sends SIGTERM, and SIGKILL after `patience_s`."""
        if self._running is None:
            return
        (server, guard), self._running = self._running, None
        guard.communicate()
        try:
            server.wait(patience_s)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()
