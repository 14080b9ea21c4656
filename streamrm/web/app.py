"""The HTTP application: the probes, and the page and API for a process with the web role."""

import asyncio
from importlib import import_module

import anyio
from prometheus_client.exposition import choose_encoder
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route

from streamrm.errors import InputError
from streamrm.service.connections import REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.secrets import describe
from streamrm.service.storage.archive.database import ArchiveError
from streamrm.service.storage.opening import Stores
from streamrm.web import api, page_routes
from streamrm.web.access import Access, read_token
from streamrm.web.query import context_of

MAX_STREAMS = 200  # each holds two descriptors, and the service needs some of the usual 1,024 too
_HISTORY_THREADS = 4  # their own, so that a database that hangs cannot take those of the live map
# The map would load them on first use, in several threads at once, and keep the first visitor waiting.
_SCIPY_PARTS = ("special", "optimize", "ndimage", "spatial")


async def metrics(request: Request) -> Response:
    """For Prometheus, in the format that it asks for."""
    encode, content_type = choose_encoder(request.headers.get("accept", ""))
    return Response(encode(context_of(request).metrics.registry), headers={"Content-Type": content_type})


async def healthz(request: Request) -> Response:
    """Says only that the event loop turns: restarting this process would not mend a server that is down."""
    return PlainTextResponse("ok\n")


async def readyz(request: Request) -> Response:
    """200 if a report sent now would become an update, or else 503. The text says what is amiss."""
    context = context_of(request)
    caveats = "".join(f"{name}: {text}\n" for name, tell in context.caveats.items() if (text := tell()))
    if waiting_for := context.waiting_for():
        return PlainTextResponse(f"waiting for: {', '.join(waiting_for)}\n{caveats}", 503)
    return PlainTextResponse(f"ready\n{caveats}")


PROBES = [Route("/metrics", metrics), Route("/healthz", healthz), Route("/readyz", readyz)]


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)
    if isinstance(error, InputError):
        return JSONResponse({"error": str(error)}, 400)
    if isinstance(error, ArchiveError):
        return JSONResponse({"error": str(error)}, 503, {"Retry-After": "10"})
    return JSONResponse({"error": f"Redis does not answer: {describe(error)}"}, 503, {"Retry-After": "2"})


def build_app(context: ServiceContext, truth_of: page_routes.TruthOf | None = None) -> Starlette:
    """Set `app.state.closing` to end the live streams."""
    for part in _SCIPY_PARTS:
        import_module(f"scipy.{part}")
    http = context.config.http
    app = Starlette(
        routes=[*PROBES, *api.ROUTES, *page_routes.ROUTES] if "web" in context.roles else PROBES,
        middleware=[Middleware(Access, http, read_token(http)), Middleware(GZipMiddleware, compresslevel=1)],
        exception_handlers=dict.fromkeys((HTTPException, InputError, ArchiveError, *REDIS_ERRORS), _explain),
    )
    app.state.context = context
    app.state.stores = Stores(context.config)
    app.state.history_limiter = anyio.CapacityLimiter(_HISTORY_THREADS)
    app.state.truth_of = truth_of
    app.state.closing = asyncio.Event()
    app.state.stream_places = asyncio.Semaphore(MAX_STREAMS)
    app.state.export_limiter = anyio.CapacityLimiter(1)
    return app
