"""Sends an hour of the demo's events through `notify` hooks, to an SMTP server and a JSON receiver.

Example: python -m simulators.messages --speed 20
"""

import argparse
import asyncio
import subprocess
import sys
import time
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from simulators.checks import Check, exit_with_verdict
from simulators.options import at_least, default_folder
from streamrm.cli.commands.demo import build_scene
from streamrm.config.hooks import HookConfig
from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.config.servers import RedisConfig
from streamrm.radiomap.alerts import Event
from streamrm.service.connections import connect_redis
from streamrm.service.context import ServiceContext
from streamrm.service.hooks import deliver_events
from streamrm.service.hooks.gathering import GATHER_S
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.tasks import until_first_ends
from streamrm.simulation.folder import CONFIG_NAME, REPORTS_NAME, recorded, write_setup
from streamrm.times import NS_PER_S, from_rfc3339, to_rfc3339
from tests.support.receivers import Mailbox, Receiver
from tests.support.servers import any_redis

_WINDOWS, _MOST_MESSAGES = 3600, 13


def _demo_events(folder: Path) -> list[Event]:
    """Estimating the hour takes minutes, so a folder that has its events is used again."""
    path = folder / "events.jsonl"
    if not path.exists():
        scene = build_scene()
        write_setup(scene, folder)
        for _ in recorded(scene, islice(scene, _WINDOWS), folder):
            pass
        command = [sys.executable, "-m", "streamrm", "replay", REPORTS_NAME, "--config", CONFIG_NAME]
        command += ["--out", "updates.jsonl", "--events", "events.partial"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        (folder / "events.partial").rename(path)
    return msgspec.json.Decoder(Event).decode_lines(path.read_bytes())


async def _play(config: Config, events: list[Event], speed: float) -> None:
    """Ends as a service does that is stopped after the hour."""

    async def commit() -> None:
        started_s, first_ns = time.monotonic(), from_rfc3339(events[0].time)
        for event in events:
            due_s = started_s + (from_rfc3339(event.time) - first_ns) / NS_PER_S / speed
            await asyncio.sleep(due_s - time.monotonic())
            await redis.xadd(FeedKeys(event.data.feed).events, {"json": msgspec.json.encode(event)})
        await asyncio.sleep(0.5)

    async with connect_redis(config) as redis:
        await until_first_ends(deliver_events(ServiceContext(config=config, feeds={}, redis=redis)), commit())


def _judge(where: str, bodies: list[str], events: list[Event]) -> list[Check]:
    lines = [line for body in bodies for line in body.splitlines()]
    excesses = [each for each in events if each.type == "streamrm.watch.exceeded"]

    def is_told(event: Event) -> bool:
        began = to_rfc3339(from_rfc3339(event.data.watch.since) - NS_PER_S)[:19].replace("T", " ")
        return any(f"{event.subject} over" in line and began in line for line in lines)

    told = sum(map(is_told, excesses))
    return [
        Check(
            f"{where} gets at most {_MOST_MESSAGES} messages",
            f"{len(bodies)} for {len(events)} events",
            len(bodies) <= _MOST_MESSAGES,
        ),
        Check(f"{where} is told of every excess", f"{told} of {len(excesses)}", 0 < told == len(excesses)),
    ]


def run_messages(folder: Path, speed: float) -> list[Check]:
    events = _demo_events(folder)
    with (
        TemporaryDirectory() as empty,
        any_redis(Path(empty)) as store,
        Mailbox() as mailbox,
        Receiver(lambda body: (200, {})) as receiver,
    ):
        gather_s = None if speed == 1 else GATHER_S / speed
        urls = mailbox.url, receiver.url.replace("http", "json")
        hooks = tuple(HookConfig(type="notify", url=url, gather_s=gather_s) for url in urls)
        config = msgspec.structs.replace(
            load_config(folder / CONFIG_NAME), hooks=hooks, redis=RedisConfig(url=store.url)
        )
        asyncio.run(_play(config, events, speed))
    mails = [each.get_content() for each in mailbox.messages]
    (folder / "messages.txt").write_text(
        "".join(f"=== {each['Subject']}\n{each.get_content()}\n" for each in mailbox.messages)
    )
    return _judge("the mailbox", mails, events) + _judge(
        "the JSON receiver", [each["message"] for each in receiver.accepted], events
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--speed", type=at_least(1), default=1.0, help="above 1, gather_s shrinks to match")
    parser.add_argument(
        "--out", type=Path, default=default_folder("messages"), help="default: a new one in build/"
    )
    options = parser.parse_args()
    exit_with_verdict(lambda: run_messages(options.out.absolute(), options.speed))


if __name__ == "__main__":
    main()
