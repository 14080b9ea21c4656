"""A real broker, a real Redis and `streamrm run`, all on free loopback ports."""

import sqlite3
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families
from redis import Redis

from simulators.relay import Relay
from streamrm.config.archive import FILE_NAME
from streamrm.errors import StreamrmError
from streamrm.service.embedded.children import LOOPBACK, ChildServer, free_port
from streamrm.service.storage.keys import FeedKeys
from streamrm.simulation.folder import CONFIG_NAME, write_setup
from streamrm.simulation.scene import Scene
from tests.support import programs, servers

PATIENCE_S = 300.0


def wait_until(condition: Callable[[], object], what: str, every_s: float = 0.05) -> None:
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline_s:
            raise StreamrmError(f"waited {PATIENCE_S:.0f} s in vain for {what}")
        time.sleep(every_s)


class Service(servers.Server):
    """`streamrm run`. service.log, beside its configuration, gathers the logs of all its lives."""

    def __init__(self, config_path: Path, *options: str) -> None:
        port = free_port()
        command = [sys.executable, "-m", "streamrm", "run", "--config", config_path.name]
        command += ["--listen", f"{LOOPBACK}:{port}", *options]
        super().__init__("http", ChildServer(f"service-{port}", command, port, config_path.parent))
        self._http = httpx.Client(base_url=self.url, trust_env=False, timeout=10)

    def stop(self) -> None:
        self._child.stop()
        if self.log_path.exists():
            with (self.folder / "service.log").open("ab") as log:
                log.write(self.log_path.read_bytes())
            self.log_path.unlink()

    def is_ready(self) -> bool:
        try:
            return self._http.get("/readyz").is_success
        except httpx.HTTPError:
            return False

    def readiness(self) -> str:
        """What `/readyz` says, on one line."""
        try:
            return "; ".join(self._http.get("/readyz").text.splitlines())
        except httpx.HTTPError:
            return ""

    def await_ready(self) -> None:
        wait_until(lambda: self.is_ready() or not self.is_alive, "the service to be ready", every_s=0.2)
        if not self.is_alive:
            raise StreamrmError(f"the service has ended: {self.log_path.read_text()[-2000:]}")

    def metric(self, name: str) -> float:
        """The sum of a metric's series."""
        lines = [line for line in self._http.get("/metrics").text.splitlines() if line.startswith(name)]
        families = text_string_to_metric_families("\n".join(lines))
        return sum(sample.value for family in families for sample in family.samples if sample.name == name)

    def workers(self) -> list[psutil.Process]:
        return psutil.Process(self.pid).children()

    def _processes(self) -> list[psutil.Process]:
        return [psutil.Process(self.pid), *self.workers()]

    def memory_bytes(self) -> int:
        """Resident, with the workers'. On Linux, less mapped files, whose pages the system drops at will."""
        usage = [process.memory_info() for process in self._processes()]
        return sum(used.rss - getattr(used, "shared", 0) for used in usage)

    def cpu_s(self) -> float:
        """With the workers'."""
        return sum(map(cpu_s, self._processes()))


def cpu_s(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


@dataclass(frozen=True)
class Stack:
    config_path: Path
    broker: servers.Server
    store: servers.Server
    redis: Redis
    relays: dict[str, Relay]  # between the service and each server, by scheme

    def description(self) -> str:
        names = {"mosquitto": "Mosquitto", "broker": "the embedded broker"}
        about = self.redis.info("server")
        store = f"Valkey {about['valkey_version']}" if "valkey_version" in about else None
        return f"{names[self.broker.name]} and {store or 'Redis ' + str(about['redis_version'])}"

    def outcomes(self, *feeds: str) -> Counter[str]:
        """What Redis says has become of these feeds' reports, and of those for no known feed."""
        total: Counter[str] = Counter()
        for feed in (*feeds, ""):
            total.update(
                {key.decode(): int(n) for key, n in self.redis.hgetall(FeedKeys(feed).counts).items()}
            )
        return total

    def stream(self, key: str) -> list[bytes]:
        return [fields[b"json"] for _, fields in self.redis.xrange(key)]

    def journalled(self, feed: str) -> int:
        newest = self.redis.xrevrange(FeedKeys(feed).journal, count=1)
        return int(newest[0][0].partition(b"-")[0]) if newest else 0

    def stored_bytes(self) -> int:
        return sum(self.redis.memory_usage(key, samples=0) or 0 for key in self.redis.scan_iter())

    def archived_bytes(self) -> int:
        """Of the SQLite file, once its log is written into it. It reuses the room of what expires."""
        path = self.config_path.parent / ".streamrm" / FILE_NAME
        if not path.exists():
            return 0
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
            query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            return database.execute(query).fetchone()[0]


def redis_in(folder: Path) -> servers.Server:
    return (servers.redis_server if programs.find("redis-server") else servers.any_redis)(folder)


def _servers(folder: Path) -> tuple[servers.Server, servers.Server]:
    """The system's under the shipped settings, or else the embedded ones."""
    broker = servers.mosquitto if programs.find("mosquitto") else servers.any_broker
    return broker(folder / "broker"), redis_in(folder / "redis")


@contextmanager
def open_stack(
    scene: Scene, folder: Path, settings: Sequence[str] = (), *, relayed: bool = False
) -> Iterator[Stack]:
    """Writes the scene's set-up into an empty folder, and runs the servers. `settings` are TOML lines."""
    write_setup(scene, folder)
    with ExitStack() as stack:
        broker, store = map(stack.enter_context, _servers(folder))
        ports = {"mqtt": broker.port, "redis": store.port}
        relays = {scheme: stack.enter_context(Relay(port)) for scheme, port in ports.items() if relayed}
        ports |= {scheme: relay.port for scheme, relay in relays.items()}
        urls = [f'[{scheme}]\nurl = "{scheme}://{LOOPBACK}:{port}"' for scheme, port in ports.items()]
        with (folder / CONFIG_NAME).open("a") as config:
            config.write("\n".join([*settings, *urls, ""]))
        redis = stack.enter_context(Redis.from_url(store.url, protocol=2, socket_timeout=30))
        yield Stack(folder / CONFIG_NAME, broker, store, redis, relays)
