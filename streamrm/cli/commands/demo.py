"""`streamrm demo`: servers, simulator and service in one command."""

import asyncio
import logging
import math
import os
import socket
import sys
import threading
import time
import webbrowser
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

import msgspec
import typer

from streamrm.cli.demo_display import Display, compare
from streamrm.config.http import HttpConfig
from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.errors import InputError, StreamrmError
from streamrm.radiomap.update import Update, decode_update
from streamrm.reports.records import Report
from streamrm.service.connections import BLOCK_MS, REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.logs import configure_logs
from streamrm.service.publishing.playback import publish_batches
from streamrm.service.runner import Task, run_service
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.workers.backends import compiler_log
from streamrm.simulation.folder import write_setup
from streamrm.simulation.playing import paced
from streamrm.simulation.scenario import DEMO, load_scenario
from streamrm.simulation.scene import Scene
from streamrm.simulation.truth import Truth
from streamrm.times import NS_PER_S
from streamrm.web.server import listen, serve, url_of

_WATCH_NAMES = ("Observatory", "Earth station", "Radar site")
_WATCH_OVER_FLOOR_DB = 7.0
_WINDOWS_KEPT = 600
# One wide beam from a low satellite would fill the whole map.
_LEGIBLE_BEAMS = {"beams.width_deg": [6, 8], "sky.min_elevation_deg": 40}
_SETTINGS = f"""
[mqtt]
embedded_port = 0
[redis]
embedded_port = 0
[service]
keep_updates = {_WINDOWS_KEPT}
keep_reports = 20_000
"""
_POLL_S = 0.1


def demo(
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop after this long. Left out: until Ctrl-C.")
    ] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="For the map. Left out: 8470, or a free one.")
    ] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Do not open the map.")] = False,
) -> None:
    """Watch the service name satellites from simulated power. Needs no network and no set-up.

    Example: streamrm demo --duration 60 --no-browser
    """
    if duration is not None and not 0 < duration < 1e9:
        raise InputError(f"--duration must be a number of seconds above 0, not {duration:g}")

    with _listen(port) as listener, TemporaryDirectory(prefix="streamrm-demo-") as folder:
        scene, url = build_scene(), url_of(listener)
        with Display(scene, url) as display:
            configure_logs(as_json=False)
            # The simulated link's duplicates are no news.
            logging.getLogger("streamrm").setLevel(logging.ERROR)
            _show_compiling(display)
            demo = _Demo(scene, display, url if not no_browser and _has_browser() else None)
            page = partial(serve, listener=listener, truth_of=demo.truth_of)
            tasks: list[Task] = [page, demo.transmit, demo.watch, partial(demo.wait, duration)]
            asyncio.run(run_service(_write_config(scene, Path(folder)), tasks=tasks))


class _Demo:
    def __init__(self, scene: Scene, display: Display, url: str | None) -> None:
        self._scene = scene
        self._display = display
        self._url = url  # to open in a browser
        self._truths: OrderedDict[str, Truth] = OrderedDict()
        self._playing = asyncio.Event()

    def truth_of(self, update: Update) -> object:
        truth = self._truths.get(update.window_start)
        return truth and [
            {"beam": beam, "track": found and found.track} for beam, found in compare(truth, update) if beam
        ]

    async def transmit(self, context: ServiceContext) -> None:
        """The stations. They start once the service is ready, so that it begins with no backlog."""
        while not context.ready():  # noqa: ASYNC110 - readiness is a set of conditions, with no event
            await asyncio.sleep(_POLL_S)
        window_ns = self._scene.feed.config.window_ns
        self._scene.start_ns = math.ceil(time.time() * NS_PER_S / window_ns) * window_ns
        self._playing.set()
        await publish_batches(context.config, self._batches())

    async def watch(self, context: ServiceContext) -> None:
        """Shows each update beside its truth."""
        stream, position = FeedKeys(self._scene.feed.name).updates, b"0-0"
        while True:
            try:
                streams: Any = await context.redis.xread({stream: position}, block=BLOCK_MS)
            except REDIS_ERRORS as error:
                raise StreamrmError(f"the demo lost its Redis server: {error}") from None
            for position, fields in streams[0][1] if streams else ():  # noqa: B007
                self._show(decode_update(fields[b"json"]))

    async def wait(self, duration_s: float | None, context: ServiceContext) -> None:
        await self._playing.wait()
        self._display.started()
        if self._url:
            # Some browsers' commands do not return until the browser is closed.
            threading.Thread(target=webbrowser.open, args=[self._url], daemon=True).start()
        await asyncio.sleep(duration_s or math.inf)

    async def _batches(self) -> AsyncIterator[list[Report]]:
        async for window, reports in paced(self._scene):
            self._truths[window.truth.window_start] = window.truth
            if len(self._truths) > _WINDOWS_KEPT:
                self._truths.popitem(last=False)
            yield reports

    def _show(self, update: Update) -> None:
        if truth := self._truths.get(update.window_start):
            self._display.show(truth, update)


def build_scene() -> Scene:
    """The demo's scenario, with named watch points that its beams will set off."""
    scene = Scene(load_scenario(DEMO, {"watch_points": len(_WATCH_NAMES)} | _LEGIBLE_BEAMS))
    threshold_dbm = scene.scenario.stations.floor_dbm + _WATCH_OVER_FLOOR_DB
    watch = (
        msgspec.structs.replace(point, name=name, threshold_dbm=threshold_dbm)
        for point, name in zip(scene.feed.watch, _WATCH_NAMES, strict=True)
    )
    scene.feed = replace(scene.feed, watch=tuple(watch))
    return scene


def _write_config(scene: Scene, folder: Path) -> Config:
    path = write_setup(scene, folder)
    with path.open("a", encoding="utf-8") as file:
        file.write(_SETTINGS)
    return load_config(path)


def _listen(port: int | None) -> socket.socket:
    if port is None:
        with suppress(StreamrmError):
            return listen(HttpConfig())
    return listen(HttpConfig(listen=f"127.0.0.1:{port or 0}"))


def _has_browser() -> bool:
    """With no screen, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))


def _show_compiling(display: Display) -> None:
    def shown(record: logging.LogRecord) -> bool:
        display.compiling(record.getMessage())
        return False  # a line in the log would break the display

    compiler_log.setLevel(logging.INFO)
    compiler_log.addFilter(shown)


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(demo)
