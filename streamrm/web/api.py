"""The routes under /api."""

from collections.abc import Callable
from typing import TypeVar

import anyio.to_thread
from msgspec.structs import asdict
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from streamrm.radiomap import geotiff
from streamrm.radiomap.geojson import hotspots_geojson, transmitters_geojson
from streamrm.radiomap.map import RadioMap
from streamrm.reports.records import Feed
from streamrm.service.hooks.mutes import Mutes
from streamrm.service.storage.committed import read_freshness, read_update
from streamrm.service.storage.keys import FeedKeys
from streamrm.web import past
from streamrm.web.live import live
from streamrm.web.query import (
    JSON,
    context_of,
    count_of,
    feed_of,
    file_response,
    json_response,
    number_of,
    update_of,
)
from streamrm.web.stations import station_health

_Result = TypeVar("_Result")


async def _export(request: Request, work: Callable[..., _Result], *arguments: object) -> _Result:
    """One at a time and off the event loop, so that downloads cannot crowd out the service."""
    return await anyio.to_thread.run_sync(work, *arguments, limiter=request.app.state.export_limiter)


def _describe(feed: Feed) -> dict[str, object]:
    return {
        "feed": feed.name,
        "bbox": feed.config.bbox,
        "window_s": feed.config.window_s,
        "hotspot_dbm": feed.config.hotspot_dbm,
    }


async def feeds(request: Request) -> Response:
    """Each feed's box and window, and how fresh its updates are."""
    context = context_of(request)
    return json_response(
        [
            _describe(feed) | asdict(await read_freshness(context.redis, feed))
            for feed in context.feeds.values()
        ]
    )


async def latest(request: Request) -> Response:
    """The newest update, as it is stored."""
    name = feed_of(request).name
    stored = await context_of(request).redis.get(FeedKeys(name).latest)
    if stored is None:
        raise HTTPException(404, f"feed {name} has no update yet")
    return Response(stored, media_type=JSON)


async def stations(request: Request) -> Response:
    """Each station's place, health and last report."""
    redis, feed = context_of(request).redis, feed_of(request)
    return json_response(await station_health(redis, feed, await read_update(redis, feed.name)))


async def mutes(request: Request) -> Response:
    """Those in force now."""
    return json_response(await Mutes(context_of(request).redis, feed_of(request).name).in_force())


async def power(request: Request) -> Response:
    """At the place `lat`, `lon` and `alt`, in the window of `at` or the newest."""
    feed = feed_of(request)
    place = {
        "lat_deg": number_of(request, "lat"),
        "lon_deg": number_of(request, "lon"),
        "alt_m": number_of(request, "alt", 0.0),
    }
    update = await update_of(request)
    window = {"feed": feed.name, "window_start": update.window_start, "window_end": update.window_end}
    freshness = await read_freshness(context_of(request).redis, feed)
    return json_response(window | place | vars(RadioMap(update).at(**place)) | {"stale": freshness.stale})


async def hotspots(request: Request) -> Response:
    """One update's, as GeoJSON."""
    return json_response(hotspots_geojson(await update_of(request)), "application/geo+json")


async def transmitters(request: Request) -> Response:
    """One update's ground transmitters, as GeoJSON."""
    return json_response(transmitters_geojson(await update_of(request)), "application/geo+json")


async def map_tiff(request: Request) -> Response:
    """One update's map, as a GeoTIFF."""
    size = count_of(request, "size", geotiff.DEFAULT_SIZE, geotiff.MAX_SIZE)
    update = await update_of(request)
    content = await _export(request, geotiff.encode_geotiff, update, size)
    return file_response(content, "image/tiff; application=geotiff", f"{update.feed}-map.tif")


ROUTES = [
    Route("/api/feeds", feeds),
    Route("/api/feeds/{feed}/latest", latest),
    Route("/api/feeds/{feed}/live", live),
    Route("/api/feeds/{feed}/stations", stations),
    Route("/api/feeds/{feed}/mutes", mutes),
    Route("/api/feeds/{feed}/power", power),
    Route("/api/feeds/{feed}/hotspots.geojson", hotspots),
    Route("/api/feeds/{feed}/transmitters.geojson", transmitters),
    Route("/api/feeds/{feed}/map.tif", map_tiff),
    *past.ROUTES,
]
