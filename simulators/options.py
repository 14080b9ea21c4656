"""The command-line options that the drivers share."""

import argparse
import math
import time
from collections.abc import Callable
from pathlib import Path

from streamrm.simulation.scenario import load_scenario
from streamrm.simulation.scene import Scene

SCENARIOS = Path(__file__).parent


def at_least(least: float, kind: Callable[[str], float] = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be a number from {least:g} up")
        return kind(text)

    return number


def default_folder(kind: str) -> Path:
    return Path("build") / f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}"


def add_scene_options(parser: argparse.ArgumentParser, scenario: str, folder: Path) -> None:
    parser.add_argument("--scenario", type=Path, default=SCENARIOS / scenario, help=f"default: {scenario}")
    parser.add_argument("--window", type=float, help="seconds; default: the scenario's")
    parser.add_argument("--seed", type=int, help="of the scene and the faults; default: the scenario's")
    parser.add_argument(
        "--out", type=Path, default=folder, help="an empty folder; default: a new one in build/"
    )


def scene_from(options: argparse.Namespace, duration_s: float | None, kind: type[Scene] = Scene) -> Scene:
    changes = {"seed": options.seed, "window_s": options.window, "duration_s": duration_s}
    return kind(load_scenario(options.scenario, {key: v for key, v in changes.items() if v is not None}))
