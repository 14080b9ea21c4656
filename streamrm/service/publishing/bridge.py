"""Publishes one station's reports as they come, and keeps them while the broker is away."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable

import aiomqtt

from streamrm.config.root import Config
from streamrm.errors import StreamrmError
from streamrm.reports.messages import encode_message
from streamrm.reports.records import Report
from streamrm.service.connections import mqtt_client, pauses_s
from streamrm.service.publishing.qos import Qos, disconnection
from streamrm.service.secrets import describe
from streamrm.service.tasks import until_first_ends

BUFFER_REPORTS = 200_000  # over two days at one a second
_BATCH_REPORTS = 100  # under 20 kB, which any broker takes
_IDLE_S = 0.05
_REFUSED_LOGIN = (4, 5, 134, 135)  # the reason codes of MQTT 3 and 5


class Bridge:
    """A thread reads the reports, so that the program that makes them never waits for the broker."""

    def __init__(
        self, config: Config, warn: Callable[[str], None], *, wait_s: float, capacity: int = BUFFER_REPORTS
    ) -> None:
        self._config, self._warn, self._wait_s = config, warn, wait_s
        self._buffer: deque[Report] = deque(maxlen=capacity)
        self._sending: list[Report] = []
        self._qos = Qos(warn)
        self._ever_connected = self._away = False
        self._ended_s: float | None = None
        self._input_error: Exception | None = None
        self.published = self.dropped = 0

    async def run(self, reports: Iterable[Report]) -> None:
        """Returns once the reports have ended and the broker has acknowledged them all."""
        threading.Thread(target=self._take, args=(reports,), daemon=True).start()
        pauses = pauses_s()
        while not self._done:
            try:
                async with mqtt_client(self._config) as client:
                    pauses = pauses_s()
                    await self._qos.settle(client)
                    await until_first_ends(self._send(client), disconnection(client))
            except aiomqtt.MqttError as error:
                self._note_outage(error)
                await asyncio.sleep(next(pauses))
        if self._input_error:
            raise self._input_error

    def stop(self) -> None:
        """As if the reports had ended."""
        self._ended_s = self._ended_s or time.monotonic()

    @property
    def _done(self) -> bool:
        return self._ended_s is not None and not self._buffer and not self._sending

    def _take(self, reports: Iterable[Report]) -> None:
        try:
            for report in reports:
                if self._ended_s is not None:
                    break
                while len(self._buffer) == self._buffer.maxlen and not self._away:
                    time.sleep(_IDLE_S)  # a file is read faster than any broker takes it
                if len(self._buffer) == self._buffer.maxlen:
                    self.dropped += 1
                    if self.dropped == 1:
                        self._warn("the buffer is full: dropping the oldest reports")
                self._buffer.append(report)
        except Exception as error:
            self._input_error = error
        self.stop()

    async def _send(self, client: aiomqtt.Client) -> None:
        if self._away:
            self._warn(f"the broker is back: sending {len(self._buffer) + len(self._sending):,} reports")
        self._ever_connected, self._away = True, False
        while not self._done:
            while self._buffer and len(self._sending) < _BATCH_REPORTS:
                self._sending.append(self._buffer.popleft())
            if not self._sending:
                await asyncio.sleep(_IDLE_S)
                continue
            await self._send_batch(client)

    async def _send_batch(self, client: aiomqtt.Client) -> None:
        """A message has one topic, so each feed gets its own."""
        for feed in dict.fromkeys(report.feed for report in self._sending):
            reports = [report for report in self._sending if report.feed == feed]
            await self._qos.publish(client, *encode_message(reports))
            self.published += len(reports)
            self._sending = [report for report in self._sending if report.feed != feed]

    def _note_outage(self, error: aiomqtt.MqttError) -> None:
        broker = f"the broker at {self._config.mqtt.address}"
        code = getattr(error, "rc", None)
        if not self._ever_connected and getattr(code, "value", code) in _REFUSED_LOGIN:
            raise StreamrmError(f"{broker} refuses the login: check the user and password")
        if not self._away:
            self._warn(f"{broker} is away ({describe(error)}): keeping the reports until it is back")
        self._away = True
        if self._ended_s is not None and time.monotonic() > self._ended_s + self._wait_s and not self._done:
            unsent = len(self._buffer) + len(self._sending)
            raise StreamrmError(f"{broker} is still away, and {unsent:,} reports were not sent")
