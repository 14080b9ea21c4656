"""Events as MQTT messages."""

import logging

from msgspec.structs import replace

from streamrm.config.hooks import HookConfig
from streamrm.config.root import Config
from streamrm.radiomap.alerts import Event
from streamrm.service.connections import mqtt_client, tls_context
from streamrm.service.hooks.sender import Sender
from streamrm.service.publishing.qos import Qos, disconnection
from streamrm.service.secrets import read_secret
from streamrm.service.tasks import until_first_ends

log = logging.getLogger(__name__)

_TOPIC = "streamrm/events/{feed}"


class MqttSender(Sender):
    """Publishes to the hook's own broker, or else to the service's."""

    def __init__(self, hook: HookConfig, config: Config, key: str) -> None:
        if hook.url:
            read_secret(hook.secret_env, hook.secret_file, f"{key}.secret")
            broker = replace(hook.broker(), password_env=hook.secret_env, password_file=hook.secret_file)
            tls_context(broker)
            config = replace(config, mqtt=broker)
        super().__init__(hook, config, key)
        self._qos = Qos(log.warning)

    async def send(self, event: Event, body: bytes) -> None:
        """Events are rare, so each gets its own connection and none can have died unnoticed."""
        topic = (self.hook.topic or _TOPIC).replace("{feed}", event.data.feed).replace("{type}", event.type)
        async with mqtt_client(self.config, timeout=self.hook.timeout_s) as client:
            await self._qos.settle(client)
            await until_first_ends(self._qos.publish(client, topic, body), disconnection(client))
