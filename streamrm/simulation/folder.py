"""Writes a scene as files: a configuration with its tables, the reports and the truth."""

import csv
import gzip
import io
import json
import textwrap
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec

from streamrm.errors import InputError
from streamrm.files.outputs import refuse_overwriting, replacing, write_whole
from streamrm.files.text import read_text
from streamrm.limits import MAX_CONFIG_BYTES
from streamrm.simulation.scene import Scene, SceneWindow
from streamrm.times import to_rfc3339

CONFIG_NAME = "streamrm.toml"
REPORTS_NAME = "reports.csv.gz"
TRUTH_NAME = "truth.jsonl.gz"
_WATCH_NAME = "watch.csv"
_STATIONS_NAME = "stations.csv"
_FAULTS_NAME = "faulty_stations.csv"
_WALKER_NAME = "walker.csv"
_MARK = "# `streamrm simulate` rewrites what is above this line, and keeps what is below.\n"
_FEED_KEYS = ("bbox", "window_s", "min_elevation_deg", "width_deg", "hotspot_dbm")
_GZIP_LEVEL = 3  # quick, since a scene may be recorded as it plays


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO(newline="")
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()


def _records(key: str, records: Sequence[msgspec.Struct]) -> bytes:
    """Leaves out the columns that no record fills."""
    fields = [f for f in records[0].__struct_fields__ if any(getattr(r, f) is not None for r in records)]
    return _table([key, *fields[1:]], ([getattr(r, field) for field in fields] for r in records))


def _config_text(scene: Scene) -> str:
    sources = [str(path.absolute()) for path in scene.scenario.sky.catalogues] or [_WALKER_NAME]
    settings = {"stations": _STATIONS_NAME, "watch": _WATCH_NAME}
    settings |= {key: getattr(scene.feed.config, key) for key in _FEED_KEYS}
    orbits = f"[orbits]\nsources = {json.dumps(sources, ensure_ascii=False)}\n"
    if len(scene.withheld_ids):
        numbers = textwrap.fill(", ".join(map(str, scene.withheld_ids)), 100)
        orbits += f"# The satellites that play the unlisted ones.\nexclude = [\n{numbers}\n]\n"
    feed = "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
    return f"{orbits}\n[feeds.{scene.feed.name}]\n{feed}"


def _earlier_config(folder: Path) -> str:
    path = folder / CONFIG_NAME
    return read_text(path, MAX_CONFIG_BYTES).replace("\r\n", "\n") if path.exists() else ""


def check_replaceable(folder: Path) -> None:
    """Refuses a folder in which a scene would overwrite files that the simulator did not write."""
    names = (CONFIG_NAME, _STATIONS_NAME, _WATCH_NAME, _FAULTS_NAME, _WALKER_NAME, REPORTS_NAME, TRUTH_NAME)
    present = [name for name in names if (folder / name).exists()]
    if present and _MARK not in _earlier_config(folder):
        raise InputError(f"{folder} has a {present[0]} that is not the simulator's: choose another folder")


def check_inputs_stay(scene: Scene, scenario_path: Path, folder: Path) -> None:
    """Refuses a scenario that reads one of the files that it would write."""
    names = (*_setup_files(scene, folder), REPORTS_NAME, TRUTH_NAME)
    inputs = (scenario_path, scene.scenario.stations.table, *scene.scenario.sky.catalogues)
    refuse_overwriting((folder / name for name in names), inputs)


def _setup_files(scene: Scene, folder: Path) -> dict[str, bytes]:
    """The configuration comes first, since its mark makes the folder the simulator's."""
    additions = _earlier_config(folder).partition(_MARK)[2]
    return {
        CONFIG_NAME: (_config_text(scene) + _MARK + additions).encode(),
        _STATIONS_NAME: _records("station", list(scene.feed.stations.values())),
        _WATCH_NAME: _records("name", scene.feed.watch),
        _FAULTS_NAME: _table(["station", "fault"], scene.faults.items()),
    } | ({_WALKER_NAME: scene.walker_csv} if scene.walker_csv else {})


def write_setup(scene: Scene, folder: Path) -> Path:
    """Writes all that a service needs to receive the scene, and returns the configuration's path.

    Each file is replaced in one move, since a running service may be reading it. An earlier recording goes
    only if it no longer matches.
    """
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in _setup_files(scene, folder).items():
        if not (folder / name).is_file() or (folder / name).read_bytes() != content:
            write_whole(folder / name, content)
            for recording in (REPORTS_NAME, TRUTH_NAME):
                (folder / recording).unlink(missing_ok=True)
    return folder / CONFIG_NAME


@contextmanager
def _gzip_text(path: Path) -> Iterator[io.TextIOWrapper]:
    """Without a time stamp, so that the same scene gives the same bytes."""
    with (
        replacing(path) as file,
        io.TextIOWrapper(
            gzip.GzipFile(path.name, "wb", _GZIP_LEVEL, file, mtime=0), "utf-8", newline=""
        ) as text,
    ):
        yield text


def recorded(
    scene: Scene, windows: Iterable[SceneWindow], folder: Path
) -> Generator[SceneWindow, None, None]:
    """Passes the scene's windows on, writing their reports and truth as they go by.

    The files take their places when the last window has passed, and not at all if it never does.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with _gzip_text(folder / REPORTS_NAME) as reports_file, _gzip_text(folder / TRUTH_NAME) as truth_file:
        table = csv.writer(reports_file, lineterminator="\n")
        columns = 4 if scene.scenario.frequency else 3
        table.writerow(["time", "station", "rss_dbm", "frequency_hz"][:columns])
        for window in windows:
            table.writerows(
                (to_rfc3339(r.time_ns), r.station, r.rss_dbm, r.frequency_hz and int(r.frequency_hz))[
                    :columns
                ]
                for r in window.reports
            )
            truth_file.write(msgspec.json.encode(window.truth).decode() + "\n")
            yield window


def write_scene(scene: Scene, folder: Path) -> Path:
    """Writes the whole scene, and returns the configuration's path."""
    config_path = write_setup(scene, folder)
    for _ in recorded(scene, scene, folder):
        pass
    return config_path
