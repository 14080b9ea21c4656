"""The faults. Each does its harm while the stations go on reporting, ends it, and says what it did."""

import random
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice

import msgspec
from redis import Redis

from simulators.run import Run
from simulators.sender import IN_FLIGHT, Sender
from simulators.stack import redis_in, wait_until
from streamrm.limits import MAX_PAYLOAD_BYTES
from streamrm.reports.messages import report_topic
from streamrm.service.embedded.children import LOOPBACK
from streamrm.times import to_rfc3339

_BURST_WINDOWS = 30
_WRONG_CLOCK_WINDOWS = 10
_VERDICT_WINDOWS = 20  # the vote takes a few rounds to call a fast clock wrong
_JUNK_MESSAGES = 5000


class Injector:
    def __init__(self, run: Run, outage_s: float, seed: int) -> None:
        self._run, self._stack = run, run.stack
        self._outage_s = outage_s
        self._random = random.Random(seed)

    def _await_unready(self, words: str) -> str:
        """What `/readyz` says, once it names the cause."""
        service = self._run.service
        wait_until(
            lambda: (words in service.readiness() and not service.is_ready()) or self._run.played.is_set(),
            f"/readyz to say {words!r}",
            0.2,
        )
        return service.readiness()

    def kill(self) -> str:
        """Mostly while it works off the last kill's backlog, and one time in five while it starts."""
        service = self._run.service
        if self._random.random() < 0.8:
            service.await_ready()
        time.sleep(self._random.uniform(0, 1.5))
        state = "working" if service.is_ready() else "starting"
        service.kill()
        service.start()
        return f"SIGKILL while {state}"

    def redis_kill(self) -> str:
        self._stack.store.kill()
        time.sleep(self._outage_s)
        self._stack.store.start()
        return f"SIGKILL, and away for {self._outage_s:g} s"

    def redis_full(self) -> str:
        redis = self._stack.redis

        def refusals() -> int:
            return redis.info("errorstats").get("errorstat_OOM", {}).get("count", 0)

        before, limit = refusals(), redis.config_get("maxmemory")["maxmemory"]
        redis.config_set("maxmemory", 1)
        time.sleep(self._outage_s)
        wait_until(lambda: refusals() > before or self._run.played.is_set(), "Redis to refuse a write")
        self._await_unready("is full")
        redis.config_set("maxmemory", limit)
        return f"{refusals() - before} writes refused"

    def redis_failover(self) -> str:
        """To a new replica and back. Each time the address follows late, and old connections stay open."""
        folder = self._stack.config_path.with_name(f"replica-{time.monotonic_ns()}")
        with redis_in(folder) as second, Redis.from_url(second.url, protocol=2) as other:
            self._stack.redis.config_set("repl-diskless-sync-delay", 0)
            other.replicaof(LOOPBACK, self._stack.store.port)
            for old, new, port in (
                (self._stack.redis, other, second.port),
                (other, self._stack.redis, self._stack.store.port),
            ):
                wait_until(partial(_is_in_step, old, new), "the replica to catch up")
                old.execute_command("FAILOVER", "TO", LOOPBACK, port)
                self._await_unready("read-only replica")
                time.sleep(self._outage_s / 2)
                self._stack.relays["redis"].target_port = port
                self._run.service.await_ready()
                self._run.await_windows(2)
        return f"primary and replica swapped twice, read-only for {self._outage_s / 2:g} s each time"

    def broker_restart(self) -> str:
        self._run.resendable += IN_FLIGHT + 1
        self._stack.broker.stop()
        time.sleep(self._outage_s)
        self._stack.broker.start()
        return f"SIGTERM, and away for {self._outage_s:g} s"

    def stall(self, scheme: str) -> str:
        with self._stack.relays[scheme].frozen():
            time.sleep(self._outage_s)
        return f"open but frozen for {self._outage_s:g} s"

    def worker_kill(self) -> str:
        """It is stopped first, so that it dies with a step in its hands."""
        service = self._run.service
        service.await_ready()
        (worker,) = service.workers()
        worker.suspend()
        wait_until(
            lambda: service.metric("streamrm_lag_seconds") > 1 or self._run.played.is_set(), "lag to show"
        )
        worker.kill()
        return "SIGKILL during a step, once the lag showed"

    def worker_stop(self) -> str:
        self._run.service.await_ready()
        (worker,) = self._run.service.workers()
        worker.suspend()
        said = self._await_unready("a worker is stopped")
        wait_until(lambda: not worker.is_running() or self._run.played.is_set(), "the worker to be replaced")
        return f"SIGSTOP until it was replaced; {said}"

    def state_damage(self) -> str:
        service, redis, key = self._run.service, self._stack.redis, self._run.keys.state
        service.stop()
        state = redis.hget(key, "state")
        redis.hset(key, "state", state[: len(state) // 2])
        service.start()
        said = self._await_unready("damaged")
        wait_until(lambda: redis.hexists(self._run.keys.troubles, "service"), "the event")
        redis.hset(key, "state", state)
        return f"cut in half, and put back; {said}"

    def file_cut(self, name: str, metric: str, cut: Callable[[bytes], bytes]) -> str:
        path, service = self._stack.config_path.with_name(name), self._run.service
        whole = path.read_bytes()
        path.write_bytes(cut(whole))
        wait_until(lambda: service.metric(metric), f"{metric} to rise", 0.2)
        self._run.await_windows(5)
        path.write_bytes(whole)
        wait_until(lambda: not service.metric(metric), f"{metric} to fall", 0.2)
        return f"{name} was cut short for five windows"

    def odd_clients(self) -> str:
        for _ in range(2):
            with Sender(self._stack.broker.port, client_id="site/S001") as station:
                station.send("état/S000", b"on")
                station.await_answers()
        return "the id site/S001 twice, on the topic état/S000"

    def burst(self) -> str:
        usual = self._run.speed
        self._run.speed = 10 * usual
        self._run.await_windows(_BURST_WINDOWS)
        self._run.speed = usual
        return f"{_BURST_WINDOWS} windows at ten times the rate"

    def wrong_clock(self) -> str:
        fast, slow = self._random.sample(sorted(self._run.scene.feed.stations), 2)
        self._run.clock_errors_s = {fast: 3600, slow: -3600}
        self._run.await_windows(_WRONG_CLOCK_WINDOWS)
        self._run.clock_errors_s = {}
        self._run.await_windows(_VERDICT_WINDOWS)
        return f"{fast} an hour fast and {slow} an hour slow"

    def junk(self) -> str:
        topic = report_topic(self._run.scene.feed.name, min(self._run.scene.feed.stations))
        oversized = ("oversized", topic, b" " * (MAX_PAYLOAD_BYTES + 1))
        for outcome, *message in [oversized, *islice(cycle(self._junk_kinds(topic)), _JUNK_MESSAGES - 1)]:
            self._run.sender.send(*message)
            self._run.spoiled[outcome] += 1
        return f"{_JUNK_MESSAGES:,} unusable messages"

    def _junk_kinds(self, topic: str) -> list[tuple[str, str, bytes]]:
        report = {"time": to_rfc3339(self._run.scene.start_ns), "rss_dbm": -100}
        encode = msgspec.json.encode
        return [
            ("malformed", topic, self._random.randbytes(200)),
            ("malformed", topic, encode(report)[:-9]),
            ("malformed", topic, encode({"rss_dbm": -100, "time": "noon"})),
            ("not_finite", topic, encode(report).replace(b"-100", b"NaN")),
            ("out_of_range", topic, encode(report | {"rss_dbm": 5000})),
            ("unknown_station", f"{topic}-unlisted", encode(report)),
            ("unknown_feed", report_topic("no-such-feed", "S000"), encode(report)),
        ]


def _is_in_step(primary: Redis, replica: Redis) -> bool:
    online = primary.info("replication").get("slave0", {}).get("state") == "online"
    return online and replica.info("replication").get("master_link_status") == "up"


def _half_of_the_lines(data: bytes) -> bytes:
    return data[: data.index(b"\n", len(data) // 2) + 1]


def _within_a_row(data: bytes) -> bytes:
    return data[: data.index(b",", len(_half_of_the_lines(data))) + 1] + b"\n"


FAULTS: dict[str, Callable[[Injector], str]] = {
    "kill": Injector.kill,
    "redis-kill": Injector.redis_kill,
    "redis-full": Injector.redis_full,
    "redis-failover": Injector.redis_failover,
    "broker-restart": Injector.broker_restart,
    "broker-stall": partial(Injector.stall, scheme="mqtt"),
    "redis-stall": partial(Injector.stall, scheme="redis"),
    "worker-kill": Injector.worker_kill,
    "worker-stop": Injector.worker_stop,
    "state-damage": Injector.state_damage,
    "orbits-cut": partial(
        Injector.file_cut, name="walker.csv", metric="streamrm_orbit_sources_failing", cut=_half_of_the_lines
    ),
    "table-cut": partial(
        Injector.file_cut, name="stations.csv", metric="streamrm_tables_failing", cut=_within_a_row
    ),
    "odd-clients": Injector.odd_clients,
    "burst": Injector.burst,
    "wrong-clock": Injector.wrong_clock,
    "junk": Injector.junk,
}
RESTARTING = ("kill", "worker-kill", "worker-stop", "state-damage")  # a process starts anew, with its memory
