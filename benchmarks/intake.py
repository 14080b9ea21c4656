"""Single reports a second into Redis: one intake process, beside bare paho-to-XADD loops.

Each contender is stopped while the broker queues the same QoS 1 messages for it, and timed as it drains them.

Example: python -m benchmarks.intake
"""

import argparse
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import islice
from multiprocessing.synchronize import Event
from pathlib import Path
from typing import NamedTuple

import paho.mqtt.client as mqtt
import psutil
from redis import Redis

from simulators.options import SCENARIOS, at_least
from simulators.sender import Sender
from simulators.stack import Service, Stack, cpu_s, open_stack, wait_until
from streamrm.reports.messages import TOPIC_PREFIX
from streamrm.service.embedded.children import LOOPBACK
from streamrm.simulation.scenario import load_scenario
from streamrm.simulation.scene import Scene

_BARE_STREAM = "bare"
_PIPELINE = 200
_MOST_QUEUED = 100_000  # by the broker, under the shipped settings


class Contender(NamedTuple):
    pid: int
    written: Callable[[], int]


class Rate(NamedTuple):
    per_s: float
    per_cpu_s: float


def _bare_loop(broker_port: int, redis_port: int, batch: int, subscribed: Event) -> None:
    """No validation, and each message is acknowledged whether or not it has been written."""
    redis = Redis(LOOPBACK, redis_port, protocol=2)
    target = redis.pipeline(transaction=False) if batch > 1 else redis

    def write(_client: mqtt.Client, _data: None, message: mqtt.MQTTMessage) -> None:
        target.xadd(_BARE_STREAM, {"topic": message.topic, "payload": message.payload})
        if batch > 1 and len(target) == batch:
            target.execute()

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_message = write
    client.on_subscribe = lambda *_: subscribed.set()
    client.connect(LOOPBACK, broker_port, keepalive=600)
    client.subscribe(f"{TOPIC_PREFIX}#", qos=1)
    client.loop_forever()


@contextmanager
def _bare(stack: Stack, batch: int) -> Iterator[Contender]:
    context = multiprocessing.get_context("spawn")
    subscribed = context.Event()
    process = context.Process(
        target=_bare_loop, args=(stack.broker.port, stack.store.port, batch, subscribed)
    )
    process.start()
    try:
        wait_until(subscribed.is_set, "the bare loop to subscribe")
        yield Contender(process.pid, partial(stack.redis.xlen, _BARE_STREAM))
    finally:
        process.kill()
        process.join()


@contextmanager
def _streamrm(stack: Stack) -> Iterator[Contender]:
    with Service(stack.config_path, "--role", "intake") as service:
        service.await_ready()
        yield Contender(service.pid, partial(stack.journalled, "ku"))


def measure(start: Callable[[Stack], AbstractContextManager[Contender]], scene: Scene, count: int) -> Rate:
    with (
        tempfile.TemporaryDirectory() as folder,
        open_stack(scene, Path(folder)) as stack,
        start(stack) as contender,
        Sender(stack.broker.port) as sender,
    ):
        process = psutil.Process(contender.pid)
        process.suspend()
        try:
            sender.send_reports(islice((report for window in scene for report in window.reports), count))
            sender.await_answers()
            began_s, began_cpu_s = time.monotonic(), cpu_s(process)
        finally:
            process.resume()
        wait_until(lambda: contender.written() >= count, "the queue to be drained", every_s=0.01)
        return Rate(count / (time.monotonic() - began_s), count / max(cpu_s(process) - began_cpu_s, 0.01))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--reports", type=at_least(_PIPELINE, int), default=60_000, help="default: 60000")
    parser.add_argument("--rounds", type=at_least(1, int), default=3, help="default: 3")
    options = parser.parse_args()
    count = min(options.reports, _MOST_QUEUED) // _PIPELINE * _PIPELINE
    scene = Scene(load_scenario(SCENARIOS / "field.toml", {"duration_s": 3600}))
    contenders = {
        "streamrm run --role intake": partial(measure, _streamrm, scene, count),
        # This one waits for the disk at every message, so it gets fewer.
        "bare loop, one XADD a message": partial(measure, partial(_bare, batch=1), scene, count // 20),
        f"bare loop, {_PIPELINE} XADDs a round trip": partial(
            measure, partial(_bare, batch=_PIPELINE), scene, count
        ),
    }
    rounds = [[trial() for trial in contenders.values()] for _ in range(options.rounds)]
    medians = [Rate(*map(statistics.median, zip(*rates, strict=True))) for rates in zip(*rounds, strict=True)]
    print(f"Medians of {options.rounds} rounds of {count:,} reports, every write synced to disk")
    for name, rate in zip(contenders, medians, strict=True):
        print(f"{name:<36}{rate.per_s:>9,.0f} a second{rate.per_cpu_s:>9,.0f} a CPU second")
    ours, *bare = medians
    print(
        f"streamrm takes {ours.per_s / max(rate.per_s for rate in bare):.0%} of the faster bare loop's rate"
    )


if __name__ == "__main__":
    main()
