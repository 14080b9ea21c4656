"""Injects faults into a real stack on loopback, and compares the result with an undisturbed replay.

The mishaps, whose right result is another, follow one by one, each with its own checks.

Example: python -m simulators.faults --kills 50
"""

import argparse
import math
import subprocess
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import zip_longest
from pathlib import Path

from simulators.checks import (
    Check,
    check_no_failure,
    check_outcomes,
    check_sequence,
    empty_folder,
    exit_with_verdict,
)
from simulators.injections import FAULTS, Injector
from simulators.mishaps import MISHAPS
from simulators.options import add_scene_options, at_least, default_folder, scene_from
from simulators.run import Run, of_windows, open_run
from simulators.stack import open_stack
from simulators.trial import open_trial
from streamrm.errors import StreamrmError
from streamrm.simulation.folder import REPORTS_NAME, recorded
from streamrm.simulation.scene import Scene

_WARM_UP_WINDOWS = 10
_MOST_BACKLOG_AT_SPEED = 50  # windows; a slow machine would otherwise never catch up
_MOST_MEMORY_GROWTH = 1.25
# Nothing is trimmed, so that all can be compared. A long outage would rightly announce a stale feed.
_SETTINGS = ("alerts.stale_s = 3600", "[service]", "keep_updates = 10_000_000", "keep_events = 10_000_000")


def _inject(run: Run, injector: Injector, names: Sequence[str]) -> int:
    """Returns the memory in use before the first fault."""
    run.await_windows(_WARM_UP_WINDOWS)
    run.await_recovery()
    calm_bytes = run.service.memory_bytes()
    for name, following in zip_longest(names, names[1:]):
        if run.played.is_set():
            raise StreamrmError("the stations stopped before the faults did")
        line = f"{name:>17}  {FAULTS[name](injector)}"
        if not name == following == "kill":
            ended_s = time.monotonic()
            run.await_windows(2)
            run.await_recovery()
            line += f"; caught up after {time.monotonic() - ended_s:.1f} s"
        print(line, flush=True)
    return calm_bytes


def compare(what: str, published: Sequence[bytes], replayed: Sequence[bytes]) -> Check:
    pairs = enumerate(zip_longest(published, replayed), 1)
    different = [number for number, (ours, theirs) in pairs if ours != theirs]
    measured = f"{len(published):,} beside {len(replayed):,}"
    measured += f"; {len(different):,} differ, from number {different[0]}" if different else ""
    holds = not different if published or replayed else None
    return Check(f"the {what} equal an undisturbed replay's, byte for byte", measured, holds)


def _compare_with_replay(folder: Path, published: dict[str, list[bytes]]) -> list[Check]:
    command = [sys.executable, "-m", "streamrm", "replay", REPORTS_NAME, "--config", "streamrm.toml"]
    command += ["--order", "file", "--out", "replayed-updates.jsonl", "--events", "replayed-events.jsonl"]
    replay = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if replay.returncode:
        raise StreamrmError(f"the undisturbed replay failed: {replay.stderr}")
    checks = []
    for what, lines in published.items():
        (folder / f"published-{what}.jsonl").write_bytes(b"".join(line + b"\n" for line in lines))
        checks.append(compare(what, lines, (folder / f"replayed-{what}.jsonl").read_bytes().splitlines()))
    return checks


def _check_resources(run: Run, calm_bytes: int, names: Sequence[str]) -> list[Check]:
    peak_bytes = max(sample.memory_bytes for sample in run.samples)
    peak_lag_s, last_lag_s = max(s.lag_s for s in run.samples), run.service.metric("streamrm_lag_seconds")
    return [
        Check(
            f"memory stays within {_MOST_MEMORY_GROWTH} times that before the faults",
            f"{calm_bytes / 1e6:.0f} MB, and at most {peak_bytes / 1e6:.0f} MB",
            peak_bytes <= _MOST_MEMORY_GROWTH * calm_bytes,
        ),
        Check(
            "a backlog shows as lag, which returns to zero",
            f"at most {peak_lag_s:.1f} s, and {last_lag_s:.1f} s at the end",
            peak_lag_s > 0 and last_lag_s == 0 if "worker-kill" in names else None,
        ),
    ]


def run_faults(
    scene: Scene, folder: Path, names: Sequence[str], *, speed: float, outage_s: float
) -> list[Check]:
    """The scene must have no end: it plays for as long as the faults take."""
    with open_stack(scene, folder, _SETTINGS, relayed=True) as stack, open_run(scene, stack, speed) as run:
        print(f"On {stack.description()}, in {folder}", flush=True)
        run.most_at_speed = _MOST_BACKLOG_AT_SPEED
        with ThreadPoolExecutor(1) as thread:
            injecting = thread.submit(_inject, run, Injector(run, outage_s, scene.scenario.seed), names)
            run.play(recorded(run.scene, run.windows(until=injecting.done), folder))
        calm_bytes = injecting.result()
        run.ledger.enter_silence()
        run.await_recovery()
        time.sleep(1.5)  # for the lag's next reading
        checks = [check_sequence(run), check_outcomes(run), check_no_failure(run)]
        checks += _check_resources(run, calm_bytes, names)
        published = {
            "updates": stack.stream(run.keys.updates),
            "events": of_windows(stack.stream(run.keys.events)),
        }
    return checks + _compare_with_replay(folder, published)


def run_mishaps(scene: Scene, folder: Path, names: Sequence[str]) -> list[Check]:
    checks = []
    for name in names:
        with open_trial(scene, folder / name) as trial:
            found = [each._replace(limit=f"{name}: {each.limit}") for each in MISHAPS[name](trial)]
        print(
            f"{name:>17}  {sum(bool(each.holds) for each in found)} of {len(found)} checks hold", flush=True
        )
        checks += found
    return checks


def _run(options: argparse.Namespace) -> list[Check]:
    scene, folder = scene_from(options, math.inf), empty_folder(options.out)
    faults = [name for name in options.only if name in FAULTS]
    names = [name for name in faults for _ in range(options.kills if name == "kill" else 1)]
    checks = run_faults(scene, folder, names, speed=options.speed, outage_s=options.outage) if names else []
    return checks + run_mishaps(scene, folder, [name for name in options.only if name in MISHAPS])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_scene_options(parser, "field.toml", default_folder("faults"))
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*FAULTS, *MISHAPS],
        default=[*FAULTS, *MISHAPS],
        help="default: every fault",
    )
    parser.add_argument(
        "--kills", type=at_least(1, int), default=5, help="SIGKILLs of the service; default: 5"
    )
    parser.add_argument("--outage", type=at_least(0), default=12.0, help="seconds of each; default: 12")
    parser.add_argument("--speed", type=at_least(0.1), default=2.0, help="times real time; default: 2")
    options = parser.parse_args()
    exit_with_verdict(lambda: _run(options))


if __name__ == "__main__":
    main()
