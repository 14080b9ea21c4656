"""Kills the service again and again while Redis keeps five updates, and compares the archive with a replay.

Example: python -m simulators.kills --kills 20 --database postgresql
"""

import argparse
import json
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from simulators.checks import Check, empty_folder, exit_with_verdict, judge_outcomes
from simulators.faults import compare
from simulators.ledger import Ledger
from simulators.options import add_scene_options, at_least, default_folder, scene_from
from simulators.run import of_windows
from simulators.sender import Sender
from simulators.stack import Service, Stack, open_stack, wait_until
from streamrm.config.load import load_config
from streamrm.radiomap.period import ALL_TIME
from streamrm.reports.records import Report
from streamrm.service.storage.archive.archiver import WRITE_EVERY_S
from streamrm.service.storage.archive.database import Database
from streamrm.service.storage.history import FeedHistory
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.storage.operations import encode_report_lines
from streamrm.simulation.folder import REPORTS_NAME, recorded
from streamrm.simulation.scene import Scene
from streamrm.times import to_rfc3339
from tests.support.servers import postgresql

_WINDOWS_A_LIFE = 12
_WHEN = ("working", "archiving", "working", "starting", "archiving")  # in turn
_WRITE_S = 0.06  # about how long the archive takes over a life's windows
# No silence may close a window, since a replay would not.
_SETTINGS = (
    "alerts.stale_s = 3600",
    "[service]",
    "silence_s = 3600",
    "keep_updates = 5",
    "keep_events = 2",
    "keep_reports = 1",
)


@contextmanager
def archive_settings(database: str) -> Iterator[list[str]]:
    """The configuration's lines, while the database runs."""
    if database == "sqlite":
        yield []
    else:
        with postgresql() as server:
            yield ["[archive]", f'url = "{server.new_database()}"']


def _reads_for_the_archive(stack: Stack) -> int:
    return stack.redis.info("commandstats").get("cmdstat_hsetnx", {}).get("calls", 0)


def _live_and_die(stack: Stack, sender: Sender, reports: list[Report], rng: random.Random, when: str) -> None:
    """The kill comes at a random moment of that time, while the stations go on sending."""
    with Service(stack.config_path) as service, ThreadPoolExecutor(1) as thread:
        if when != "starting":
            service.await_ready()
        sending = thread.submit(sender.send_reports, reports)
        if when == "archiving":  # just after the archive has read a batch from Redis, so about its write
            reads = _reads_for_the_archive(stack)
            wait_until(lambda: _reads_for_the_archive(stack) > reads, "the archive's next write", 0.002)
        time.sleep(rng.uniform(0, _WRITE_S if when == "archiving" else WRITE_EVERY_S / 2))
        service.kill()
        sending.result()


def _streamrm(folder: Path, *words: str) -> list[bytes]:
    command = [sys.executable, "-m", "streamrm", *words, "--config", "streamrm.toml"]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout.splitlines()


def run_kills(scene: Scene, folder: Path, kills: int, database: str) -> list[Check]:
    rng, feed = random.Random(scene.scenario.seed), scene.feed.name
    with archive_settings(database) as archive:
        with open_stack(scene, folder, [*_SETTINGS, *archive]) as stack, Sender(stack.broker.port) as sender:
            reports = [report for window in recorded(scene, scene, folder) for report in window.reports]
            for life in range(kills):
                share = reports[len(reports) * life // kills : len(reports) * (life + 1) // kills]
                _live_and_die(stack, sender, share, rng, _WHEN[life % len(_WHEN)])
                print(f"{life + 1} of {kills} kills", end="\r", file=sys.stderr)
            with Service(stack.config_path) as service:
                wait_until(lambda: stack.outcomes(feed).total() >= len(reports), "the last reports")
                service.await_ready()
            counted = stack.outcomes(feed)
            latest = stack.redis.get(FeedKeys(feed).latest)
        # With the service and Redis stopped, and the replay cut where the service's windows still stood open.
        replayed = _streamrm(
            folder, "replay", REPORTS_NAME, "--order", "file", "--out", "-", "--events", "events.jsonl"
        )
        replayed = replayed[: replayed.index(latest) + 1]
        (folder / "updates.jsonl").write_bytes(b"".join(line + b"\n" for line in replayed))
        history = FeedHistory(feed, Database(load_config(stack.config_path)), None)
        end = to_rfc3339(history.extent().end_ns)
        events = [
            line
            for line in (folder / "events.jsonl").read_bytes().splitlines()
            if json.loads(line)["time"] <= end
        ]
        ledger = Ledger(scene.feed)
        for report in reports:
            ledger.enter_report(report)
        return [
            judge_outcomes(ledger.outcomes, counted, resendable=0),
            compare("archive's updates", [each.data for each in history.stored_updates()], replayed),
            compare(
                "archive's events", of_windows(each.data for each in history.events(ALL_TIME, 10**9)), events
            ),
            compare(
                "exported reports",
                _streamrm(folder, "export", "--out", "-"),
                encode_report_lines(reports).splitlines(),
            ),
            *(
                compare(what, _streamrm(folder, *words), _streamrm(folder, *words, "updates.jsonl"))
                for what, words in (("sightings", ("sightings", "--json")), ("report's lines", ("report",)))
            ),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_scene_options(parser, "field.toml", default_folder("kills"))
    parser.add_argument("--kills", type=at_least(1, int), default=20, help="default: 20")
    parser.add_argument("--database", choices=("sqlite", "postgresql"), default="sqlite")
    options = parser.parse_args()
    scene = scene_from(options, options.kills * _WINDOWS_A_LIFE * (options.window or 1))
    exit_with_verdict(lambda: run_kills(scene, empty_folder(options.out), options.kills, options.database))


if __name__ == "__main__":
    main()
