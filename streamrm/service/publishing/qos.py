"""The QoS to publish at. Before MQTT 5, a broker that allows only QoS 0 just hangs up on any other."""

from collections.abc import Callable

import aiomqtt

_QUIET_TOPIC = "streamrm/qos"


class Qos:
    """Starts at 1, and falls to 0 if the broker grants no more."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._level = 1
        self._barren = 0  # connections in a row that published nothing

    async def settle(self, client: aiomqtt.Client) -> None:
        """On each new connection. It asks only on every other, since some brokers hang up on that too."""
        self._barren += 1
        if self._barren % 2 == 0:
            (granted,) = await client.subscribe(_QUIET_TOPIC, qos=1)
            if (level := int(getattr(granted, "value", granted) != 0)) < self._level:
                self._warn("the broker allows only QoS 0, so it does not confirm what it is sent")
            self._level = level

    async def publish(self, client: aiomqtt.Client, topic: str, payload: bytes) -> None:
        """At QoS 1, returns once the broker has acknowledged the message."""
        await client.publish(topic, payload, qos=self._level)
        self._barren = 0


async def disconnection(client: aiomqtt.Client) -> None:
    """Raises as soon as the connection ends, which a publication notices only by timing out."""
    async for _ in client.messages:
        pass
