"""`streamrm simulate`: a scenario in, a scene with its truth out."""

import asyncio
import signal
import sys
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import takewhile
from pathlib import Path
from threading import Event
from typing import Annotated

import typer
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


def _setting(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text!r}: write KEY=VALUE, as in beams.most=5")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def _place(text: str) -> dict[str, object]:
    try:
        lat_deg, lon_deg = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--place {text!r}: write LAT,LON in degrees, as in --place=-17.5,179") from None
    return {"region.lat_deg": lat_deg, "region.lon_deg": lon_deg}


def simulate(
    scenario: Annotated[Path, typer.Argument(help="A TOML scenario, such as simulators/field.toml.")],
    out: Annotated[Path, typer.Option(help="The folder for the configuration, reports and truth.")],
    publish: Annotated[
        bool, typer.Option("--publish", help="Also send the reports to the folder's configured broker.")
    ] = False,
    speed: Annotated[float, typer.Option(help="For --publish: times real time; 0 is no pauses.")] = 1.0,
    setup_only: Annotated[
        bool, typer.Option("--setup-only", help="Write only what `streamrm run` needs.")
    ] = False,
    seed: Annotated[int | None, typer.Option(help="In place of the scenario's.")] = None,
    place: Annotated[str | None, typer.Option(metavar="LAT,LON", help="The region's middle.")] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="RFC 3339, or now.")] = None,
    duration: Annotated[float | None, typer.Option(metavar="SECONDS", help="inf for no end.")] = None,
    catalogue: Annotated[
        list[Path] | None, typer.Option(help="Real element sets, in place of the made-up ones.")
    ] = None,
    stations: Annotated[Path | None, typer.Option(help="A station table, in place of random ones.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Any key, as in beams.most=5.")
    ] = None,
) -> None:
    """Simulate beams and the stations' reports, with the truth, to files or to MQTT.

    Example: streamrm simulate simulators/field.toml --out scene --seed 3
    """
    if publish and setup_only:
        raise InputError("give --publish or --setup-only, not both")
    named = {
        "seed": seed,
        "start": start,
        "duration_s": duration,
        "sky.catalogues": [str(path.absolute()) for path in catalogue] if catalogue else None,
        "stations.table": stations and str(stations.absolute()),
    }
    overrides = dict(map(_setting, settings or [])) | ({} if place is None else _place(place))
    overrides |= {key: value for key, value in named.items() if value is not None}

    _simulate(scenario, overrides, out, speed=speed if publish else None, setup_only=setup_only)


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


def _simulate(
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


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(simulate)
