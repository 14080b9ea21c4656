"""Processor time on one core, against the first release and PyKrige, on simulated scenes. Prints Markdown.

python -m benchmarks.tracking.speed kinds|scale [--kinds field crowded] [--scenes 2] [--first-seed 100]
    [--catalogue FILE]

`kinds` installs the release in a temporary environment, from this clone's history and the package index.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.tracking.kriging import pykrige_run, tuned_setting
from benchmarks.tracking.scenes import KINDS, make_scene
from streamrm.radiomap.update import decode_update
from streamrm.simulation.folder import CONFIG_NAME, REPORTS_NAME, recorded, write_setup
from streamrm.simulation.scenario import Sky
from streamrm.simulation.scoring import Score

RELEASE = "3ef5ed2"
_KRIGED_EVERY = 10  # kriged windows are independent, so a sample serves
_SCALE_WINDOWS = 40
# Stations; and the factors on the shells, their planes, and the satellites in each plane.
_SCALES = ((325, (1, 1, 1)), (3000, (1, 1, 1)), (30_000, (1, 1, 1)), (325, (2, 2.5, 2)))


class Version(NamedTuple):
    python: Path
    kernels: Path


class Replay(NamedTuple):
    windows_s: list
    all_s: float  # with the start and the reading
    peak_mb: float
    error_db: float


def _install_release(folder):
    source, python = folder / "source", folder / "venv/bin/python"
    source.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
    for what in (["-r", source / "requirements/runtime.lock"], [source]):
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--no-deps", *what], check=True)
    return Version(python, folder / "release-kernels")


def _recorded(scene, folder):
    write_setup(scene, folder)
    return [each for each in recorded(scene, scene, folder) if each.window]


def _replay(version, folder, played):
    times, updates = folder / "times.json", folder / "updates.jsonl"
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment = os.environ | threads | {"NUMBA_CACHE_DIR": str(version.kernels), "PYTHONPATH": ""}
    command = [version.python, "-P", Path(__file__).with_name("timed_replay.py"), times]
    command += [folder / REPORTS_NAME, "--config", folder / CONFIG_NAME, "--out", updates]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    score = Score()
    for each, line in zip(played, updates.read_bytes().splitlines(), strict=True):
        update = decode_update(line)  # the release's map is its beams
        score.add(each.truth, msgspec.structs.replace(update, watch_total=update.watch_total or update.watch))
    return Replay(**json.loads(times.read_text()), error_db=score.figures()["map_rmse_db"])


def _row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def _heading(*cells):
    _row(*cells)
    print("|---" * len(cells) + "|")


def _mean_ms(replays):
    return 1e3 * np.mean([each for replay in replays for each in replay.windows_s])


def _with_error(replays):
    return f"{_mean_ms(replays):.0f} ms, {np.mean([each.error_db for each in replays]):.2f} dB"


def _kinds(options, ours, folder):
    release, seeds = _install_release(folder), range(options.first_seed, options.first_seed + options.scenes)
    played = _recorded(make_scene("field", seeds[0], None, options.catalogue), folder / "scene")
    first_s, released_s = (_replay(each, folder / "scene", played).all_s for each in (ours, release))
    print(f"First replay of `field`: {first_s:.1f} s, {first_s / released_s:.2f} of {released_s:.1f} s.\n")
    _replay(ours, folder / "scene", _recorded(make_scene("sparse", 0, {"duration_s": 5}), folder / "scene"))
    _heading("Scene", "Now", "Release", "Times as fast", "Of `field`", "Longest", "Of its median", "PyKrige")
    field_ms = None
    for kind in dict.fromkeys(["field", *(options.kinds or KINDS)]):
        now, before, kriged = [], [], []
        for seed in seeds:
            scene = make_scene(kind, seed, None, options.catalogue)
            played = _recorded(scene, folder / "scene")
            now.append(_replay(ours, folder / "scene", played))
            before.append(_replay(release, folder / "scene", played))
            sample = played[_KRIGED_EVERY // 2 :: _KRIGED_EVERY]
            kriged.append(pykrige_run(scene.feed, sample, tuned_setting(scene.feed, sample)))
        field_ms, (kriged_db, kriged_s) = field_ms or _mean_ms(now), np.mean(kriged, axis=0)
        _row(
            f"`{kind}`",
            _with_error(now),
            _with_error(before),
            f"{_mean_ms(before) / _mean_ms(now):.1f}",
            f"{_mean_ms(now) / field_ms:.1f}",
            f"{1e3 * max(max(each.windows_s) for each in now):.0f} ms",
            f"{max(max(each.windows_s) / np.median(each.windows_s) for each in now):.1f}",
            f"{1e3 * kriged_s:.0f} ms, {kriged_db:.2f} dB",
        )


def _scale(options, ours, folder):
    _replay(ours, folder / "scene", _recorded(make_scene("field", 0, {"duration_s": 2}), folder / "scene"))
    _heading("Stations", "Catalogue", "A window", "Longest", "Memory")
    for stations, (copies, planes, per_plane) in _SCALES:
        shells = copies * [
            msgspec.to_builtins(shell)
            | {"planes": round(shell.planes * planes), "per_plane": shell.per_plane * per_plane}
            for shell in Sky().shells
        ]
        changes = {"stations.count": stations, "sky.shells": shells, "duration_s": _SCALE_WINDOWS}
        now = []
        for seed in range(options.first_seed, options.first_seed + options.scenes):
            played = _recorded(make_scene("field", seed, changes), folder / "scene")
            now.append(_replay(ours, folder / "scene", played))
        _row(
            f"{stations:,}",
            f"{sum(shell['planes'] * shell['per_plane'] for shell in shells):,}",
            _with_error(now),
            f"{max(max(each.windows_s) for each in now):.2f} s",
            f"{max(each.peak_mb for each in now):.0f} MB",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("kinds", "scale"))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, metavar="KIND", help="left out: all of them")
    parser.add_argument("--scenes", type=int, default=2, help="for each row")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--catalogue", type=Path, help="elements for June 2026; left out: a Walker sky")
    options = parser.parse_args()
    if options.scenes < 1:
        parser.error("--scenes must be at least 1")
    if options.table == "scale" and (options.kinds or options.catalogue):
        parser.error("`scale` plays `field` under a Walker sky, so it takes no --kinds or --catalogue")
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        table = _kinds if options.table == "kinds" else _scale
        table(options, Version(Path(sys.executable), Path(name) / "kernels"), Path(name))


if __name__ == "__main__":
    main()
