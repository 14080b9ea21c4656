"""Plays reports into the broker, as their stations would: one message each, at QoS 1."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Sequence
from itertools import islice
from statistics import median_low

import aiomqtt

from streamrm.config.root import Config
from streamrm.errors import StreamrmError
from streamrm.reports.messages import encode_message
from streamrm.reports.records import Report
from streamrm.service.connections import mqtt_client, pauses_s
from streamrm.service.publishing.qos import Qos, disconnection
from streamrm.service.secrets import describe
from streamrm.service.tasks import until_first_ends
from streamrm.times import NS_PER_S

log = logging.getLogger(__name__)

_IN_FLIGHT = 200
_OUTAGE_LIMIT_S = 60.0
_PACE_REPORTS, _LEAST_PACE_REPORTS = 5, 3  # for a median that one wrong clock cannot move
_SHORTEST_SLEEP_S = 0.005


class _Pace:
    """Follows the median of the last few times, so that one wrong clock does not pause the playing."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._recent_ns: deque[int] = deque(maxlen=_PACE_REPORTS)
        self._origin: tuple[int, float] | None = None

    def due_s(self, time_ns: int) -> float:
        self._recent_ns.append(time_ns)
        if not self._speed or len(self._recent_ns) < _LEAST_PACE_REPORTS:
            return 0.0
        reached_ns = median_low(self._recent_ns)
        first_ns, first_s = self._origin = self._origin or (reached_ns, time.monotonic())
        return first_s + (reached_ns - first_ns) / NS_PER_S / self._speed


async def paced_batches(reports: Iterable[Report], speed: float) -> AsyncIterator[list[Report]]:
    """The reports as they fall due at `speed` times real time. 0 is at once."""
    pace = _Pace(speed)
    batch: list[Report] = []
    for report in reports:
        due_s = pace.due_s(report.time_ns)
        if due_s > time.monotonic() + _SHORTEST_SLEEP_S or len(batch) >= _IN_FLIGHT:
            yield batch
            batch = []
            await asyncio.sleep(due_s - time.monotonic())
        batch.append(report)
    yield batch


class _Publisher:
    def __init__(self, batches: AsyncIterable[Sequence[Report]]) -> None:
        self.published = 0
        self.connected_s: float | None = None
        self._qos = Qos(log.warning)
        self._batches = aiter(batches)
        self._unsent: dict[int, Report] = {}  # in order; outlives a connection

    async def play(self, client: aiomqtt.Client) -> None:
        client.pending_calls_threshold = 2 * _IN_FLIGHT
        published = self.published
        try:
            await self._qos.settle(client)
            await self._send(client)
            async for batch in self._batches:
                self._unsent = dict(enumerate(batch))
                await self._send(client)
        finally:
            # A broker that lets us in and then hangs up on every message is as good as away.
            if self.connected_s is None or self.published > published or not self._unsent:
                self.connected_s = time.monotonic()

    async def _send(self, client: aiomqtt.Client) -> None:
        while self._unsent:
            await until_first_ends(self._send_some(client), disconnection(client))

    async def _send_some(self, client: aiomqtt.Client) -> None:
        sends = [self._send_one(client, index) for index in islice(self._unsent, _IN_FLIGHT)]
        for error in filter(None, await asyncio.gather(*sends, return_exceptions=True)):
            raise error

    async def _send_one(self, client: aiomqtt.Client, index: int) -> None:
        await self._qos.publish(client, *encode_message([self._unsent[index]]))
        del self._unsent[index]
        self.published += 1


async def publish_batches(config: Config, batches: AsyncIterable[Sequence[Report]]) -> int:
    """Rides out a minute's outage, but not a broker that is away at first. Returns the reports sent."""
    publisher = _Publisher(batches)
    pauses = pauses_s()
    while True:
        try:
            async with mqtt_client(config, max_inflight_messages=2 * _IN_FLIGHT) as client:
                await publisher.play(client)
            return publisher.published
        except aiomqtt.MqttError as error:
            if publisher.connected_s is None or time.monotonic() - publisher.connected_s > _OUTAGE_LIMIT_S:
                raise StreamrmError(
                    f"cannot publish to the broker at {config.mqtt.address}, after {publisher.published:,} "
                    f"reports: {describe(error)}"
                ) from None
        await asyncio.sleep(next(pauses))
