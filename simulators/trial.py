"""A running service with an open hotspot and two webhooks, for one mishap to happen to."""

import json
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from simulators.checks import Check
from simulators.sender import Sender
from simulators.stack import Service, Stack, open_stack, wait_until
from streamrm.errors import StreamrmError
from streamrm.reports.records import Report
from streamrm.service.storage.keys import FeedKeys
from streamrm.simulation.scene import Scene
from tests.support.receivers import Receiver, webhook

_EXPECTING_S = 60.0
_MOST_WINDOWS_TO_A_HOTSPOT = 200


class Trial:
    def __init__(self, scene: Scene, stack: Stack, service: Service, sender: Sender, hook: Receiver) -> None:
        self.scene, self.stack, self.service, self.sender = scene, stack, service, sender
        self.feed, self.keys = scene.feed.name, FeedKeys(scene.feed.name)
        self.sent = 0
        self.hotspots: set[str] = set()  # open before the mishap
        self._hook, self._windows = hook, iter(scene)

    def send(self, windows: int, change: Callable[[Report], Report | None] = lambda report: report) -> None:
        for window in islice(self._windows, windows):
            reports = [replace(each, feed=self.feed) for each in filter(None, map(change, window.reports))]
            self.sender.send_reports(reports)
            self.sent += len(reports)
        self.sender.await_answers()

    def play(self, windows: int, change: Callable[[Report], Report | None] = lambda report: report) -> None:
        """Sends them, and waits until every report is counted."""
        self.send(windows, change)
        wait_until(lambda: self.counts().total() >= self.sent, "every report to be counted")

    def open_a_hotspot(self) -> None:
        for _ in range(_MOST_WINDOWS_TO_A_HOTSPOT // 5):
            self.play(5)
            if self.updates() and self.updates()[-1]["hotspots"]:
                self.hotspots = {each["id"] for each in self.updates()[-1]["hotspots"]}
                return wait_until(lambda: self.heard("hotspot.appeared"), "the hook to hear of the hotspot")
        raise StreamrmError("no hotspot appeared: choose a scenario with beams")

    @contextmanager
    def stopped(self) -> Iterator[None]:
        self.service.stop()
        yield
        self.service.start()
        self.service.await_ready()

    def edit_config(self, old: str, new: str) -> None:
        path = self.stack.config_path
        path.write_text(path.read_text().replace(old, new))

    def counts(self) -> Counter[str]:
        return self.stack.outcomes(self.feed)

    def updates(self) -> list[dict[str, Any]]:
        return [json.loads(each) for each in self.stack.stream(self.keys.updates)]

    def heard(self, kind: str, reason: str | None = None) -> list[str]:
        """The subjects of the events of that type which the first hook has got, each event once."""
        events = {each["id"]: each for each in self._hook.accepted}.values()
        return [
            each["subject"]
            for each in events
            if each["type"] == f"streamrm.{kind}" and reason in (None, *each["data"].get("reasons", ()))
        ]

    def expect(self, limit: str, measure: Callable[[], object], wanted: object) -> Check:
        deadline_s = time.monotonic() + _EXPECTING_S
        while (measured := measure()) != wanted and time.monotonic() < deadline_s:
            time.sleep(0.1)
        return Check(limit, str(measured), measured == wanted)

    def expect_told(self, kind: str, subject: str) -> Check:
        return self.expect(f"the hook is told {kind} once", lambda: self.heard(kind).count(subject), 1)

    def expect_logged(self, words: str) -> Check:
        return self.expect(
            f"the log says {words!r}", lambda: words in self.service.log_path.read_text(), True
        )

    def expect_hotspots(self, limit: str, ids: Callable[[], list[str]]) -> Check:
        return self.expect(limit, lambda: sorted(self.hotspots.intersection(ids())), sorted(self.hotspots))


@contextmanager
def open_trial(scene: Scene, folder: Path) -> Iterator[Trial]:
    with Receiver() as hook, Receiver() as other:
        hooks = [f'[[hooks]]\n{webhook(each)}events = ["*", "health.*"]' for each in (hook, other)]
        settings = ["alerts.stale_s = 3600", "[service]", "silence_s = 3600", *hooks]
        with (
            open_stack(scene, folder, settings) as stack,
            Service(stack.config_path) as service,
            Sender(stack.broker.port) as sender,
        ):
            service.await_ready()
            trial = Trial(scene, stack, service, sender, hook)
            trial.open_a_hotspot()
            yield trial
