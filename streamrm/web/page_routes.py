"""The page, its files, and the data that only it uses. Nothing under /page is a public interface."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import msgspec
import numpy as np
from msgspec.structs import asdict
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles
from xstatic.pkg import leaflet

from streamrm.errors import InputError
from streamrm.estimation.model.patterns import WIDE
from streamrm.radiomap.alerts.wording import name_sighting
from streamrm.radiomap.geography import CREDIT, geography_of
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.pass_chart import chart_of
from streamrm.radiomap.picture import picture_of, view_of
from streamrm.radiomap.sightings import Sighting
from streamrm.radiomap.update import Update, decode_update, encode_update
from streamrm.reports.records import Feed
from streamrm.service.storage.committed import read_entries
from streamrm.service.storage.keys import FeedKeys, update_id
from streamrm.web.passes import read_passes
from streamrm.web.query import (
    context_of,
    count_of,
    feed_of,
    from_history,
    json_response,
    number_of,
    period_of,
    text_of,
    time_of,
    update_of,
)
from streamrm.web.trace import overview_of, recent_readings, trace_around, trace_of

TruthOf = Callable[[Update], object]  # a simulation's true beams, each with the track that found it

_FILES = Path(__file__).parent / "page"
_MOST_WINDOWS, _MOST_PASSES, _MOST_SIGHTINGS, _MOST_PIXELS = 1000, 1000, 100, 4000


@lru_cache(maxsize=32)  # every open page asks for the same window
def _picture_json(update_json: bytes, sure_probability: float) -> msgspec.Raw:
    return msgspec.Raw(msgspec.json.encode(picture_of(decode_update(update_json), sure_probability)))


def _watch_points(feed: Feed) -> list[dict[str, object]]:
    return [asdict(point) | {"threshold_dbm": point.alert_dbm(feed.config.alerts)} for point in feed.watch]


async def index(request: Request) -> Response:
    """The page itself."""
    return FileResponse(_FILES / "index.html")


async def setup(request: Request) -> Response:
    """For the feed that the query names, or else the first."""
    context = context_of(request)
    feed = context.feeds.get(request.query_params.get("feed", "")) or next(iter(context.feeds.values()))
    return json_response(
        {
            "feeds": list(context.feeds),
            "feed": feed.name,
            "bbox": feed.config.bbox,
            "wide": feed.config.pattern == WIDE,
            "view": view_of(feed.config.bbox, wide=feed.config.pattern == WIDE),
            "window_s": feed.config.window_s,
            "hotspot_dbm": feed.config.hotspot_dbm,
            "sure_probability": feed.config.alerts.sure_probability,
            "watch": _watch_points(feed),
            "tile_url": context.config.http.tile_url,
            "tile_attribution": context.config.http.tile_attribution,
            "geography_credit": CREDIT,
            "simulated": request.app.state.truth_of is not None,
        }
    )


async def frame(request: Request) -> Response:
    """One update, with all that the page draws of it."""
    feed, update = feed_of(request), await update_of(request)
    picture = await run_in_threadpool(
        _picture_json, encode_update(update), feed.config.alerts.sure_probability
    )
    lat_deg, lon_deg = np.reshape([(point.lat_deg, point.lon_deg) for point in feed.watch], (-1, 2)).T
    truth_of: TruthOf | None = request.app.state.truth_of
    return json_response(
        {
            "update": update,
            "picture": picture,
            "watch_known": RadioMap(update).known(lat_deg, lon_deg).tolist(),
            "truth": truth_of(update) if truth_of else None,
        }
    )


async def trace(request: Request) -> Response:
    """The windows around the time `at`. Else, from Redis alone: the newest, or the first that end `after`."""
    feed, at_ns, after_ns = feed_of(request), time_of(request, "at"), time_of(request, "after")
    limit, redis = count_of(request, "limit", _MOST_WINDOWS, _MOST_WINDOWS), context_of(request).redis
    if at_ns is not None:
        return json_response(await from_history(request, lambda past: trace_around(past, feed, at_ns, limit)))
    after = None if after_ns is None else update_id(max(after_ns, 0))
    entries = await read_entries(redis, FeedKeys(feed.name).updates, limit, after)
    updates = await run_in_threadpool(lambda: [decode_update(data) for _, data in entries])
    wide = updates and feed.config.pattern == WIDE
    readings = await recent_readings(redis, feed, updates[0].period.start_ns) if wide else []
    return json_response(await run_in_threadpool(trace_of, updates, feed, readings))


async def overview(request: Request) -> Response:
    """The timeline of a long period."""
    feed, period, watch = feed_of(request), period_of(request), text_of(request, "watch")
    return json_response(await from_history(request, lambda past: overview_of(past, feed, period, watch)))


def _sighting_row(sighting: Sighting, feed: Feed) -> dict[str, object]:
    lit = max(sighting.watch, key=sighting.watch.__getitem__, default=None)
    return {key: getattr(sighting, key) for key in ("id", "start", "first_window", "duration_s", "ended")} | {
        "source": name_sighting(sighting, feed.config.alerts.sure_probability),
        "lit": "" if lit is None else f" · {lit} {sighting.watch[lit]:.1f} dBm",
    }


async def sightings(request: Request) -> Response:
    """The newest first."""
    feed, period = feed_of(request), period_of(request)
    found = await from_history(request, lambda past: past.sightings(feed, period))
    rows = [_sighting_row(each, feed) for each in found[::-1][:_MOST_SIGHTINGS]]
    return json_response({"sightings": rows, "count": len(found)})


async def passes(request: Request) -> Response:
    """A wide feed's list of passes."""
    feed, limit = feed_of(request), count_of(request, "limit", _MOST_PASSES, _MOST_PASSES)
    return json_response(await from_history(request, lambda past: read_passes(past, feed, limit)))


async def chart(request: Request) -> Response:
    """Of the pass `track`, as the update at the time `at` lists it."""
    feed, update = feed_of(request), await update_of(request)
    for listed in update.passes:
        if listed.track == request.query_params.get("track"):
            return json_response(
                await run_in_threadpool(chart_of, listed, feed.config.alerts.sure_probability)
            )
    raise HTTPException(404, f"the update of {update.window_start} lists no such pass")


async def geography(request: Request) -> Response:
    """The coasts, borders and towns of a view, in as much detail as its `width` shows."""
    west, south, east, north = (number_of(request, side) for side in ("west", "south", "east", "north"))
    if not (-540 <= west < east <= 540 and -90 <= south < north <= 90):
        raise InputError("give west under east, within ±540, and south under north, within ±90")
    width_px = count_of(request, "width", 800, _MOST_PIXELS)
    return json_response(await run_in_threadpool(geography_of, (west, south, east, north), width_px))


ROUTES = [
    Route("/", index),
    Route("/page/setup", setup),
    Route("/page/frames/{feed}", frame),
    Route("/page/traces/{feed}", trace),
    Route("/page/overviews/{feed}", overview),
    Route("/page/sightings/{feed}", sightings),
    Route("/page/passes/{feed}", passes),
    Route("/page/charts/{feed}", chart),
    Route("/page/geography", geography),
    Mount("/page/files", StaticFiles(directory=_FILES)),
    Mount("/page/leaflet", StaticFiles(directory=leaflet.BASE_DIR, follow_symlink=True)),
]
