"""What a request asks for, checked; and the forms of an answer."""

import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import anyio.to_thread
import msgspec
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from streamrm.errors import InputError
from streamrm.quoting import shown
from streamrm.radiomap.period import Period, parse_period, parse_time
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.service.context import ServiceContext
from streamrm.service.storage.archive.database import ArchiveError
from streamrm.service.storage.committed import read_update
from streamrm.service.storage.history import FeedHistory
from streamrm.times import to_rfc3339

JSON = "application/json"
_PATIENCE_S = 30
_Answer = TypeVar("_Answer")


def context_of(request: Request) -> ServiceContext:
    """The running service's."""
    context: ServiceContext = request.app.state.context
    return context


def feed_of(request: Request) -> Feed:
    """The feed that the path names, or a 404."""
    feeds = context_of(request).feeds
    name = request.path_params["feed"]
    if name not in feeds:
        raise HTTPException(404, f"there is no feed {shown(name)}: /api/feeds lists them")
    return feeds[name]


async def from_history(
    request: Request, question: Callable[[FeedHistory], _Answer], *, heavy: bool = False
) -> _Answer:
    """Off the event loop. The `heavy` ones take turns with the other downloads."""
    state, name = request.app.state, feed_of(request).name
    with anyio.move_on_after(None if heavy else _PATIENCE_S):
        return await anyio.to_thread.run_sync(
            lambda: question(state.stores.history(name)),
            abandon_on_cancel=True,
            limiter=state.export_limiter if heavy else state.history_limiter,
        )
    raise ArchiveError(f"the archive gave no answer within {_PATIENCE_S} s")


async def update_of(request: Request) -> Update:
    """The feed's update at the time `at`, or else its newest."""
    feed = feed_of(request)
    time_ns = time_of(request, "at")
    update = await read_update(context_of(request).redis, feed.name, time_ns)
    if update is None and time_ns is not None:
        update = await from_history(request, lambda past: past.update_at(time_ns))
    if update is None:
        when = "yet" if time_ns is None else f"kept for {to_rfc3339(time_ns)}"
        raise HTTPException(404, f"feed {feed.name} has no update {when}")
    return update


def text_of(request: Request, name: str) -> str | None:
    """A query parameter, if it is given."""
    return request.query_params.get(name)


def _time_text(request: Request, name: str) -> str | None:
    text = request.query_params.get(name)
    # An offset's + arrives as a space unless the client escapes it.
    return None if text is None else text[:11] + text[11:].replace(" ", "+")


def time_of(request: Request, name: str) -> int | None:
    """A query parameter in Unix nanoseconds, if it is given."""
    text = _time_text(request, name)
    return None if text is None else parse_time(text, name)


def period_of(request: Request) -> Period:
    """From the query's `from` and `to`."""
    return parse_period(_time_text(request, "from"), _time_text(request, "to"), ("from", "to"))


def number_of(request: Request, name: str, default: float | None = None) -> float:
    """A query parameter that must be a finite number. Without a default, it must be given."""
    text = request.query_params.get(name)
    if text is None:
        if default is None:
            raise InputError(f"{name} is missing: add it to the query")
        return default
    try:
        number = float(text.replace("−", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a number such as 48.5, not {shown(text)}")
    return number


def count_of(request: Request, name: str, default: int, most: int) -> int:
    """A query parameter that must be a whole number from 1 to `most`."""
    number = number_of(request, name, default)
    if not (1 <= number <= most and number % 1 == 0):
        raise InputError(f"{name} must be a whole number from 1 to {most}, not {number:g}")
    return int(number)


def json_response(value: object, media_type: str = JSON) -> Response:
    """Encoded by msgspec, which writes records, and null for what is not finite."""
    return Response(msgspec.json.encode(value), media_type=media_type)


def json_list_response(items: Iterable[bytes]) -> Response:
    """From items that are JSON already."""
    return Response(b"[" + b",".join(items) + b"]", media_type=JSON)


def file_response(content: bytes | str, media_type: str, name: str) -> Response:
    """A download, to be saved under that name."""
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, media_type=media_type, headers=headers)
