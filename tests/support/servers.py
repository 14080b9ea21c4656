"""Real servers on free loopback ports. Each has url, port, pid, start(), stop() and kill()."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

import psycopg

from streamrm.service.embedded.children import LOOPBACK, ChildServer, free_port
from streamrm.service.embedded.servers import embedded_broker, embedded_redis
from tests.support.programs import SYSTEM, require

DEPLOY = Path(__file__).parents[2] / "deploy"
PASSWORD = "c0rrect-h0rse"


class Server:
    """Runs inside `with`. It can be stopped or killed, and started again on the same port and data."""

    def __init__(self, scheme, child):
        self.url = f"{scheme}://{LOOPBACK}:{child.port}"
        self._child = child

    def __getattr__(self, name):
        return getattr(self._child, name)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def kill(self):
        os.kill(self.pid, signal.SIGKILL)
        self.stop()


class _Redis(Server):
    def start(self):
        """It listens while it still loads its data."""
        self._child.start()
        with suppress(OSError), socket.create_connection((LOOPBACK, self.port), timeout=60) as link:
            while link.sendall(b"PING\r\n") or link.recv(1000).startswith(b"-LOADING"):
                time.sleep(0.01)


def _write_settings(shipped, folder, changes):
    """Copies a shipped configuration into the folder, with some keys changed or added."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = [line for line in shipped.read_text().splitlines() if line.partition(" ")[0] not in changes]
    lines += [f"{key} {value}" for key, value in changes.items()]
    (folder / shipped.name).write_text("\n".join(lines) + "\n")
    return str(folder / shipped.name)


def mosquitto(folder, **settings):
    """The system's Mosquitto under the shipped configuration."""
    port = free_port()
    local = {
        "listener": f"{port} {LOOPBACK}",
        "persistence_location": f"{folder}/",
        "user": getpass.getuser(),
    }
    path = _write_settings(DEPLOY / "mosquitto/mosquitto.conf", folder, local | settings)
    return Server("mqtt", ChildServer("mosquitto", [require("mosquitto"), "-c", path], port, folder))


def redis_server(folder, *, tls=False, **settings):
    """The system's Redis under the shipped configuration. Write a key's hyphens as underscores."""
    port = free_port()
    local = {"dir": "."} | ({"port": 0, "tls-port": port} if tls else {"port": port})
    changes = local | {key.replace("_", "-"): value for key, value in settings.items()}
    path = _write_settings(DEPLOY / "redis/redis.conf", folder, changes)
    return _Redis("redis", ChildServer("redis", [require("redis-server"), path], port, folder))


def any_broker(folder):
    """The embedded broker, or Mosquitto if STREAMRM_TEST_SYSTEM=1."""
    folder.mkdir(parents=True, exist_ok=True)
    return mosquitto(folder) if SYSTEM else Server("mqtt", embedded_broker(folder, free_port(), "streamrm"))


def any_redis(folder):
    """The embedded store, or Redis if STREAMRM_TEST_SYSTEM=1."""
    folder.mkdir(parents=True, exist_ok=True)
    return redis_server(folder) if SYSTEM else _Redis("redis", embedded_redis(folder, free_port()))


class _PostgreSQL(Server):
    _databases = count()

    def start(self):
        self._child.start()
        for _ in range(600):  # it listens a little before it lets anyone in
            with suppress(psycopg.OperationalError):
                return psycopg.connect(f"{self.url}/postgres?user=streamrm&password={PASSWORD}").close()
            time.sleep(0.05)
        raise TimeoutError(self.log_path.read_text())

    def stop(self):
        if self.is_alive:
            os.kill(self.pid, signal.SIGINT)  # on SIGTERM it would wait for its clients to leave
        self._child.stop()

    def new_database(self):
        """The URL of an empty one, with its login."""
        name, server = f"test{next(self._databases)}", self.url.replace("//", f"//streamrm:{PASSWORD}@")
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"


@contextmanager
def postgresql():
    """The system's server, running. It refuses to be root, so it gets a folder that its user can reach."""
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/postgres"))
    programs = Path(installed[-1] if installed else require("postgres")).parent
    with tempfile.TemporaryDirectory(prefix="streamrm-postgresql-") as name:
        folder, port, user = Path(name), free_port(), []
        if os.getuid() == 0:
            shutil.chown(folder, "postgres")
            user = [require("setpriv"), "--reuid=postgres", "--regid=postgres", "--clear-groups"]
        (folder / "password").write_text(PASSWORD)
        options = ["-U", "streamrm", "--pwfile=password", "--auth=scram-sha-256", "--no-sync", "-E", "UTF8"]
        subprocess.run(
            [*user, programs / "initdb", *options, "data"], cwd=folder, check=True, capture_output=True
        )
        command = [
            *user,
            str(programs / "postgres"),
            "-D",
            "data",
            "-h",
            LOOPBACK,
            "-p",
            str(port),
            "-k",
            name,
        ]
        with _PostgreSQL("postgresql", ChildServer("postgresql", command, port, folder)) as server:
            yield server
