"""The feeds that one core sustains, the gain from a second worker, and a sizing estimated from them.

Every feed is a copy of simulators/field.toml. Needs Linux, to hold the service to one core.

Example: python -m benchmarks.capacity
"""

import argparse
import asyncio
import math
import os
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import psutil
from msgspec.structs import replace

from simulators.options import SCENARIOS, at_least
from simulators.sender import Sender
from simulators.stack import Service, Stack, cpu_s, open_stack, wait_until
from streamrm.reports.records import Report
from streamrm.service.storage.keys import FeedKeys
from streamrm.simulation.playing import paced
from streamrm.simulation.scenario import load_scenario
from streamrm.simulation.scene import Scene

_PROBE_FEEDS = 4
_LOAD = 0.8  # of a core, which leaves room to work off a backlog
_OPEN_WINDOWS = 3  # the last ones wait for a silence
_SIZED_STATIONS = 100_000


class LiveCost(NamedTuple):
    """Cores in use while the feeds play in real time."""

    service: float  # intake, windows and commits
    worker: float
    broker: float
    redis: float
    peak_lag_s: float
    reports_per_s: float


@contextmanager
def _copies(scene: Scene, count: int, workers: int) -> Iterator[tuple[Stack, list[str]]]:
    feeds = [scene.feed.name, *(f"copy{number}" for number in range(1, count))]
    with tempfile.TemporaryDirectory() as folder, open_stack(scene, Path(folder)) as stack:
        text = stack.config_path.read_text()
        keys = text.partition(f"[feeds.{feeds[0]}]")[2].partition("\n#")[0]
        tables = [f"[feeds.{feed}]{keys}" for feed in feeds[1:]]
        stack.config_path.write_text("\n".join([text, *tables, "[service]", f"workers = {workers}", ""]))
        yield stack, feeds


def _send(sender: Sender, reports: Iterable[Report], feeds: list[str]) -> None:
    sender.send_reports(replace(report, feed=feed) for report in reports for feed in feeds)


def _updates(stack: Stack, feeds: list[str]) -> int:
    return sum(stack.redis.xlen(FeedKeys(feed).updates) for feed in feeds)


def _hold_to(cores: set[int], processes: Iterable[psutil.Process]) -> None:
    for thread in (thread for process in processes for thread in process.threads()):
        os.sched_setaffinity(thread.id, cores)


async def _play_live(scene: Scene, sender: Sender, service: Service, feeds: list[str]) -> float:
    """Returns the greatest mean lag of the feeds."""
    lags_s = {}
    async for window, reports in paced(scene):
        _send(sender, reports, feeds)
        if window.start_ns not in lags_s:
            lags_s[window.start_ns] = asyncio.create_task(
                asyncio.to_thread(service.metric, "streamrm_lag_seconds")
            )
    return max(await asyncio.gather(*lags_s.values())) / len(feeds)


def measure_live(scene: Scene, count: int) -> LiveCost:
    """The whole service, with its one worker, shares a single core."""
    with (
        _copies(scene, count, workers=1) as (stack, feeds),
        Service(stack.config_path) as service,
        Sender(stack.broker.port) as sender,
    ):
        service.await_ready()
        ours = [psutil.Process(service.pid), *service.workers()]
        _hold_to({max(os.sched_getaffinity(0))}, ours)
        processes = [*ours, psutil.Process(stack.broker.pid), psutil.Process(stack.store.pid)]
        before_s = [cpu_s(process) for process in processes]
        peak_lag_s = asyncio.run(_play_live(scene, sender, service, feeds))
        closed = count * (scene.window_count - _OPEN_WINDOWS)
        wait_until(lambda: _updates(stack, feeds) >= closed, "the last updates")
        length_s = scene.scenario.duration_s
        cores = [
            (cpu_s(process) - used_s) / length_s for process, used_s in zip(processes, before_s, strict=True)
        ]
        return LiveCost(*cores, peak_lag_s, sender.sent / length_s)


def measure_backlog(scene: Scene, workers: int) -> float:
    """Windows a second, from journals that are already full."""
    with _copies(scene, _PROBE_FEEDS, workers) as (stack, feeds):
        with Service(stack.config_path, "--role", "intake") as intake, Sender(stack.broker.port) as sender:
            intake.await_ready()
            for window in scene:
                _send(sender, window.reports, feeds)
                wait_until(lambda: sum(map(stack.journalled, feeds)) >= sender.sent, "intake", every_s=0.005)
        with Service(stack.config_path, "--role", "estimation"):
            wait_until(lambda: _updates(stack, feeds), "the first update")
            first, began_s = _updates(stack, feeds), time.monotonic()
            closed = len(feeds) * (scene.window_count - _OPEN_WINDOWS)
            wait_until(lambda: _updates(stack, feeds) >= closed, "the backlog to be worked off")
            return (closed - first) / (time.monotonic() - began_s)


def _show_live(count: int, cost: LiveCost) -> None:
    print(
        f"{count} feeds on one core: the service uses {cost.service:.0%} and its worker {cost.worker:.0%}; "
        f"lag at most {cost.peak_lag_s:.2f} s. "
        f"Beside it, the broker {cost.broker:.0%} and Redis {cost.redis:.0%}",
        flush=True,
    )


def _show_sizing(stations: int, count: int, cost: LiveCost, gain: float) -> None:
    feeds = math.ceil(_SIZED_STATIONS / stations)
    scale = feeds / count / _LOAD
    cores = (cost.service + cost.worker * max(2 / gain, 1)) * scale
    print(
        f"ESTIMATE, scaled and not measured, for {_SIZED_STATIONS:,} stations in {feeds} feeds "
        f"({cost.reports_per_s * feeds / count:,.0f} reports a second) at {_LOAD:.0%} load: "
        f"{math.ceil(cores)} cores for streamrm, in at least {math.ceil(cost.service * scale)} processes "
        f"besides the workers; {cost.broker * scale:.1f} for brokers; {cost.redis * scale:.1f} for Redis"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--duration", type=at_least(10, int), default=90, help="of each part; default: 90 s")
    options = parser.parse_args()
    scene = Scene(load_scenario(SCENARIOS / "field.toml", {"duration_s": options.duration}))
    cost = measure_live(scene, _PROBE_FEEDS)
    _show_live(_PROBE_FEEDS, cost)
    count = max(1, math.floor(_LOAD * _PROBE_FEEDS / (cost.service + cost.worker)))
    cost = measure_live(scene, count)
    _show_live(count, cost)
    one, two = (measure_backlog(scene, workers) for workers in (1, 2))
    print(
        f"A backlog of {_PROBE_FEEDS} feeds: {one:.1f} windows a second with one worker, {two:.1f} with two"
    )
    print(
        f"The second worker multiplies the rate by {two / one:.2f}, on {len(os.sched_getaffinity(0))} cores"
    )
    _show_sizing(len(scene.feed.stations), count, cost, two / one)


if __name__ == "__main__":
    main()
