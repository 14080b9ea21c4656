"""Runs the HTTP application as one task of the service."""

import asyncio
import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from streamrm.config.http import HttpConfig
from streamrm.config.servers import Address
from streamrm.errors import StreamrmError
from streamrm.service.context import ServiceContext
from streamrm.web.app import build_app
from streamrm.web.page_routes import TruthOf

log = logging.getLogger(__name__)

_SHUTDOWN_S = 3


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The service's runner handles signals."""
        yield


def listen(http: HttpConfig) -> socket.socket:
    """Binds `http.listen`, or raises StreamrmError with the reason."""
    host, port = http.address
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise StreamrmError(
            f"cannot listen on {http.listen}: {reason}: choose another address or port"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket) -> str:
    """The page's address, with the port that was really bound."""
    host, port = listener.getsockname()[:2]
    return f"http://{Address(host, port, tls=False)}/"


async def serve(
    context: ServiceContext, listener: socket.socket | None = None, truth_of: TruthOf | None = None
) -> None:
    """Until cancelled. `truth_of` marks the page's power as simulated, and shows the truth beside it."""
    app = build_app(context, truth_of)
    settings = uvicorn.Config(
        app,
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        timeout_graceful_shutdown=_SHUTDOWN_S,
    )
    server = _Server(settings)
    with listener or listen(context.config.http) as bound:
        log.info("listening for HTTP", extra={"url": url_of(bound)})
        serving = asyncio.create_task(server.serve([bound]))
        try:
            await asyncio.shield(serving)
        finally:
            app.state.closing.set()
            server.should_exit = True
            await serving
            app.state.stores.close()
