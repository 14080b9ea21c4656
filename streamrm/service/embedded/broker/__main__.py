"""Serves until SIGTERM, and then saves intake's queue in the working folder. Arguments: port, intake's id."""

import asyncio
import logging
import os
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path

from streamrm.service.embedded.broker.connection import Broker, Connection
from streamrm.service.embedded.broker.sessions import Router
from streamrm.service.embedded.children import LOOPBACK
from streamrm.service.logs import Throttle

log = logging.getLogger(__name__)

_SAVED = Path("broker.queue")
_MOST_FILES = 1 << 20  # Linux's own ceiling, where the hard limit says that there is none
_SPARE_FILES = 64  # for intake, and to tell the clients over the limit so
_BACKLOG = 1024  # connections: after a restart, all the stations come back at once


def _raise_open_files() -> int:
    """Returns the limit in force."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (_MOST_FILES if hard == resource.RLIM_INFINITY else hard, hard)
        )
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def _restore(router: Router) -> None:
    """The file goes once it is read: after a crash, what it holds would be delivered a second time."""
    try:
        router.restore(_SAVED.read_bytes())
    except FileNotFoundError:
        return
    except ValueError as error:
        log.warning("cannot read %s: %s", _SAVED, error)
    _SAVED.unlink()


def _save(router: Router) -> None:
    partial = _SAVED.with_suffix(".partial")
    with partial.open("wb") as file:
        file.write(router.save())
        file.flush()
        os.fsync(file.fileno())
    partial.replace(_SAVED)


async def _serve(port: int, intake_id: str) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, stop.set)
    broker = Broker(Router(intake_id), _raise_open_files() - _SPARE_FILES)
    server = await loop.create_server(lambda: Connection(broker), LOOPBACK, port, backlog=_BACKLOG)
    if intake_id:
        _restore(broker.router)
    while not stop.is_set():
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), 1)
        for connection in [each for each in broker.connections if each.is_overdue]:
            connection.close()
    server.close()
    for connection in list(broker.connections):
        connection.close()
    if intake_id:
        _save(broker.router)


if __name__ == "__main__":
    handler, throttle = logging.StreamHandler(), Throttle()
    handler.addFilter(lambda record: throttle.allows(record.pathname, record.lineno))
    logging.basicConfig(format="%(message)s", handlers=[handler])
    asyncio.run(_serve(int(sys.argv[1]), sys.argv[2]))
