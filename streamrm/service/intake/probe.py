"""Whether a broker still takes new connections, which intake's own, long open, cannot show."""

import asyncio
import logging
import secrets
from collections.abc import Callable

from streamrm.config.servers import MqttConfig
from streamrm.service.intake.subscription import Unavailable, subscribe
from streamrm.service.intake.transport import Refused
from streamrm.service.logs import Throttle
from streamrm.service.secrets import describe

log = logging.getLogger(__name__)

PATIENCE_S = 5.0
EVERY_S = 5.0
_AGAIN_S = 0.5
_FAILURES = 2  # in a row, before it counts


async def knock(server: MqttConfig, client_id: str, *, clean: bool = True) -> bool:
    """Logs in and out, or raises OSError. Returns whether the broker had a session for the client."""
    async with asyncio.timeout(PATIENCE_S), subscribe(server, client_id, (), clean=clean) as visit:
        while not visit.connected:
            await visit.receive()
        visit.disconnect()
        return visit.resumed


class Probe:
    """Logs in beside intake every few seconds, as a station would."""

    def __init__(self, server: MqttConfig, connection: Callable[[], int]) -> None:
        """`connection` numbers intake's present one, and gives 0 while there is none."""
        self.trouble: str | None = None  # why no station can connect
        self._server, self._connection = server, connection
        self._client_id = ""
        self._tried_beside = 0  # intake's connection when the id proved to have a session of its own
        self._ever_admitted = False
        self._throttle = Throttle()

    async def run(self) -> None:
        """Never returns."""
        failures = 0
        while True:
            try:
                if self._connection() and not await self._visit():
                    break
                failures, self.trouble = 0, None
            except OSError as error:
                if (failures := failures + 1) >= _FAILURES:
                    self._note_failure(error)
            settled = self._connection() and not (self.trouble or 0 < failures < _FAILURES)
            await asyncio.sleep(EVERY_S if settled else _AGAIN_S)
        log.info("the broker names clients by their login, so no second connection can probe it")
        self.trouble = None
        await asyncio.Event().wait()

    async def _visit(self) -> bool:
        """False if the broker takes the probe for intake, whose queue a clean start would then empty."""
        if (connection := self._connection()) != self._tried_beside:
            self._client_id = f"{self._server.client_id}-{secrets.token_hex(4)}"
            if await knock(self._server, self._client_id, clean=False):
                return False
            self._tried_beside, self._ever_admitted = connection, True
        await knock(self._server, self._client_id)
        return True

    def _note_failure(self, error: OSError) -> None:
        """A broker that has never let the probe in may only dislike its id, and that is no outage."""
        unwelcome = isinstance(error, Refused) or not self._ever_admitted
        if unwelcome and not isinstance(error, Unavailable | TimeoutError):
            self.trouble = None
        else:
            self.trouble = f"it takes no new connection: {describe(error)}"
        if self._throttle.allows():
            level = logging.ERROR if self.trouble else logging.WARNING
            log.log(level, "the broker turns a new connection away", extra={"error": describe(error)})
