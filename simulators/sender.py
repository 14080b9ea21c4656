"""The stations' side of MQTT: QoS 1, and what the broker has not acknowledged is sent again."""

import threading
import time
from collections.abc import Iterable

import paho.mqtt.client as mqtt

from streamrm.errors import StreamrmError
from streamrm.reports.messages import encode_message
from streamrm.reports.records import Report
from streamrm.service.connections import NO_DELAY
from streamrm.service.embedded.children import LOOPBACK

IN_FLIGHT = 500
_PATIENCE_S = 120.0


class Sender:
    """Several threads may send. They wait while too many messages are unacknowledged."""

    def __init__(self, port: int, client_id: str = "") -> None:
        self.sent = self.acknowledged = 0
        self._lock = threading.Lock()
        self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id)
        self._client.max_inflight_messages_set(0)  # paho's own limit scans its queue at every answer
        self._client.reconnect_delay_set(0.1, 0.2)
        self._client.on_socket_open = lambda _client, _data, link: link.setsockopt(*NO_DELAY)
        self._client.on_publish = self._count_answer
        self._client.connect(LOOPBACK, port)
        self._client.loop_start()

    def __enter__(self) -> "Sender":
        return self

    def __exit__(self, *_: object) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _count_answer(self, *_: object) -> None:
        self.acknowledged += 1

    def send(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        with self._lock:
            self.await_answers(leaving=IN_FLIGHT)
            self._client.publish(topic, payload, qos=1, retain=retain)
            self.sent += 1

    def send_reports(self, reports: Iterable[Report]) -> None:
        for report in reports:
            self.send(*encode_message([report]))

    def await_answers(self, leaving: int = 0) -> None:
        deadline_s = time.monotonic() + _PATIENCE_S
        while self.sent - self.acknowledged > leaving:
            if time.monotonic() > deadline_s:
                raise StreamrmError(f"the broker acknowledged nothing for {_PATIENCE_S:.0f} s")
            time.sleep(0.005)
