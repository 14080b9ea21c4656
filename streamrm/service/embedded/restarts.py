"""Keeps the embedded servers going: one that dies, or stops answering, is started again on its port."""

import asyncio
import logging
from collections.abc import Sequence
from typing import NoReturn

from streamrm.config.servers import MqttConfig
from streamrm.errors import StreamrmError
from streamrm.service.context import ServiceContext
from streamrm.service.embedded.children import LOOPBACK, ChildServer, full_disk
from streamrm.service.intake import probe
from streamrm.service.intake.subscription import Unavailable
from streamrm.service.logs import Throttle
from streamrm.service.tasks import until_first_ends

log = logging.getLogger(__name__)

_EVERY_S = 0.5
_WEDGED_AFTER = 3  # knocks in a row, each with all its patience: a slow disk is no reason for a restart


async def keep_running(servers: Sequence[ChildServer], context: ServiceContext) -> None:
    """Never returns."""
    keepers = [_Keeper(server) for server in servers]
    context.caveats["embedded servers"] = lambda: "; ".join({each.trouble for each in keepers} - {""})
    await until_first_ends(asyncio.Event().wait(), *(keeper.run() for keeper in keepers))


async def _ping_redis(port: int) -> None:
    async with asyncio.timeout(probe.PATIENCE_S):
        reader, writer = await asyncio.open_connection(LOOPBACK, port)
        try:
            writer.write(b"PING\r\n")
            answer = await reader.readline()
        finally:
            writer.transport.abort()
    if answer.startswith(b"-BUSY"):
        raise TimeoutError("a script does not end")


class _Keeper:
    def __init__(self, server: ChildServer) -> None:
        self.trouble = ""
        self._server = server
        self._throttle = Throttle()

    async def run(self) -> NoReturn:
        unanswered = 0
        while True:
            await asyncio.sleep(_EVERY_S)
            self.trouble = ""
            if not self._server.is_alive:
                await self._restart("an embedded server died: starting it again")
                continue
            unanswered = 0 if await self._answers() else unanswered + 1
            if unanswered >= _WEDGED_AFTER:
                unanswered = 0
                await self._restart("an embedded server does not answer: starting it again")
            elif not self.trouble and (full := full_disk(self._server.folder)):
                self._complain("an embedded server is out of room", full)

    async def _answers(self) -> bool:
        port = self._server.port
        try:
            if self._server.name == "redis":
                await _ping_redis(port)
            else:
                await probe.knock(MqttConfig(url=f"mqtt://{LOOPBACK}:{port}"), "streamrm/keeper")
        except Unavailable:  # a restart would not mend that
            self._complain("the embedded broker turns stations away", self._server.last_words(1))
        except OSError:
            return False
        return True

    async def _restart(self, why: str) -> None:
        self._complain(why, self._server.last_words(1))
        try:
            await asyncio.to_thread(self._stop_and_start)
        except StreamrmError as error:
            self._complain("an embedded server does not start", str(error))

    def _stop_and_start(self) -> None:
        self._server.stop(probe.PATIENCE_S)
        self._server.start()

    def _complain(self, what: str, cause: str) -> None:
        self.trouble = cause
        if self._throttle.allows(what):
            log.error(what, extra={"server": self._server.name, "cause": cause})
