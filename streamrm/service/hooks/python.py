"""Events as calls of a user's function, in a process of its own: it can hang, spin or crash alone."""

import asyncio
import json
import sys
from asyncio.subprocess import PIPE, Process
from contextlib import suppress
from pathlib import Path

from streamrm.radiomap.alerts import Event
from streamrm.service.hooks.sender import DeliveryError, Sender

_CALLER = Path(__file__).with_name("caller.py")
_IMPORT_S = 120.0


class PythonSender(Sender):
    """Talks to `caller.py`, a line at a time."""

    _process: Process | None = None

    async def start(self) -> None:
        """Starts the process, unless it is running, and waits for its import."""
        if self._process and self._process.returncode is None:
            return
        arguments = ("-P", _CALLER, self.hook.callable or "", self.config.directory.absolute())
        # Its own session keeps Ctrl-C from it: it ends when its input closes.
        self._process = await asyncio.create_subprocess_exec(
            sys.executable, *arguments, stdin=PIPE, stdout=PIPE, start_new_session=True
        )
        try:
            async with asyncio.timeout(_IMPORT_S):
                await self._ask(b"")
        except (DeliveryError, TimeoutError) as error:
            await self.close()
            why = str(error) or f"its import took over {_IMPORT_S:g} s"
            raise DeliveryError(f"{self.hook.callable} cannot be loaded: {why}") from None

    async def send(self, event: Event, body: bytes) -> None:
        """Returns when the function has. A cancellation kills its process."""
        await self._ask(body + b"\n")

    async def _ask(self, line: bytes) -> None:
        assert self._process and self._process.stdin and self._process.stdout
        try:
            self._process.stdin.write(line)
            answer = await self._process.stdout.readline()
        except asyncio.CancelledError:
            await self.close()
            raise
        if not answer:
            await self.close()
            raise DeliveryError("the callable's process ended")
        if failure := json.loads(answer):
            raise DeliveryError(failure["error"], refused=failure["refused"])

    async def close(self) -> None:
        """Kills the process."""
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError):
                process.kill()
            assert process.stdin
            process.stdin.close()
            await process.wait()
