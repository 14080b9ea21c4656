"""The work of `streamrm simulate`."""

import asyncio
import signal
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import takewhile
from pathlib import Path
from threading import Event

from rich.console import Console
from rich.progress import track

from streamrm.config.load import load_config
from streamrm.errors import InputError, StreamrmError
from streamrm.service.embedded.servers import locate_servers
from streamrm.service.publishing.playback import publish_batches
from streamrm.simulation.folder import (
    REPORTS_NAME,
    check_inputs_stay,
    check_replaceable,
    recorded,
    write_setup,
)
from streamrm.simulation.playing import check_speed, paced
from streamrm.simulation.scenario import load_scenario
from streamrm.simulation.scene import Scene, SceneWindow
from streamrm.times import to_rfc3339


class _Tally:
    def __init__(self) -> None:
        self.windows = self.reports = self.beams = self.transmitters = 0

    def counted(self, windows: Iterable[SceneWindow]) -> Iterator[SceneWindow]:
        for window in windows:
            self.windows += 1
            self.reports += len(window.reports)
            self.beams += len(window.truth.beams)
            self.transmitters = max(self.transmitters, len(window.truth.transmitters))
            yield window


@contextmanager
def _stop_on_signal() -> Iterator[Event]:
    """The first signal ends the scene after its current window, so that the files are whole."""
    stop = Event()
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def request_stop(*_: object) -> None:
        stop.set()
        restore()

    for number in usual:
        signal.signal(number, request_stop)
    try:
        yield stop
    finally:
        restore()


def _then_set_up(
    scene: Scene, windows: Iterable[SceneWindow], folder: Path, stop: Event
) -> Iterator[SceneWindow]:
    """An earlier scene stays whole until this one is."""
    yield from windows
    if stop.is_set() and (folder / REPORTS_NAME).exists():
        raise StreamrmError(f"stopped before the end, so the earlier scene in {folder} stays")
    write_setup(scene, folder)


def _play(scene: Scene, folder: Path, speed: float | None) -> _Tally:
    tally, console = _Tally(), Console(stderr=True)
    with _stop_on_signal() as stop:
        wanted = takewhile(lambda _: not stop.is_set(), scene)
        shown = track(
            wanted,
            "Simulating",
            scene.window_count,
            console=console,
            transient=True,
            disable=not console.is_terminal,
        )
        if speed is None:
            for _ in recorded(scene, _then_set_up(scene, tally.counted(shown), folder, stop), folder):
                pass
        else:
            config = load_config(write_setup(scene, folder))
            with closing(recorded(scene, tally.counted(shown), folder)) as windows:
                batches = (reports async for _, reports in paced(scene, speed, windows))
                asyncio.run(publish_batches(locate_servers(config, config.mqtt), batches))
    return tally


def run_simulation(
    path: Path, overrides: Mapping[str, object], folder: Path, *, speed: float | None, setup_only: bool
) -> None:
    """`speed` is None for no publishing."""
    scene = Scene(load_scenario(path, overrides))
    if speed is not None:
        check_speed(scene, speed)
    elif scene.window_count is None and not setup_only:
        raise InputError(f"{path}: the scene has no end: give --duration, or --publish")
    if scene.warning:
        print(scene.warning, file=sys.stderr)
    try:
        check_replaceable(folder)
        check_inputs_stay(scene, path, folder)
        if setup_only:
            print(f"Wrote {write_setup(scene, folder)}, with {len(scene.feed.stations):,} stations")
            return
        tally = _play(scene, folder, speed)
    except OSError as error:
        raise StreamrmError(f"cannot write the scene in {folder}: {error.strerror}") from None
    print(
        f"{'Wrote' if speed is None else 'Published and wrote'} {tally.reports:,} simulated reports of "
        f"{len(scene.feed.stations):,} stations to {folder}: {tally.windows:,} windows from "
        f"{to_rfc3339(scene.start_ns)}, with {tally.beams / max(tally.windows, 1):.1f} beams on average"
    )
    if scene.scenario.transmitters.count and not tally.transmitters:
        print("No ground transmitter came on: the scene is shorter than transmitters.gap_s", file=sys.stderr)
    if scene.scenario.beams.most and not tally.beams:
        print("No beam came up: no satellite may stay high enough over this place", file=sys.stderr)
