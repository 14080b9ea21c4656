"""Plays a long scene through a real broker, service and Redis, and writes a report with plots.

Example: python -m simulators.soak --skies --faults --duration 86400 --window 10 --speed 40
"""

import argparse
import math
import random
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from simulators.checks import (
    Check,
    check_no_failure,
    check_outcomes,
    check_sequence,
    empty_folder,
    exit_with_verdict,
)
from simulators.injections import FAULTS, RESTARTING, Injector
from simulators.options import add_scene_options, at_least, default_folder, scene_from
from simulators.run import Run, open_run
from simulators.skies import ROUNDS, Skies
from simulators.soak_limits import (
    check_accuracy,
    check_archive,
    check_latency,
    check_memory,
    check_redis,
    check_skies,
)
from simulators.soak_report import write_report
from simulators.stack import PATIENCE_S, open_stack
from streamrm.errors import InputError, StreamrmError
from streamrm.simulation.playing import check_speed
from streamrm.simulation.scene import Scene

_OUTAGE_S = 5.0
_FIRST_CALM_WINDOWS = 5  # so that there is a state to harm
_LAST_CALM_WINDOWS = 60  # for the longest fault to end
_RETAINED_SHARE = 1 / ROUNDS  # so that what is kept always has each sky once
_UNPACED_WINDOW_S = 0.1  # about what a window takes, to set the archive's retention by
_UNPACED_LEAD_WINDOWS = 5
_MOST_QUEUED_REPORTS = 50_000  # half of what the broker keeps for a service that is away
_PROGRESS_S = 60.0


def _settings(scene: Scene, windows: int, archive_s: float) -> list[str]:
    """Retention is reached a sixth of the way in. The stations' waits for the service are no silence."""
    kept = max(1, round(windows * _RETAINED_SHARE))
    reports = len(scene.feed.stations) * scene.scenario.stations.reports_per_window
    return [
        "alerts.stale_s = 86_400",
        "[service]",
        f"silence_s = {PATIENCE_S}",
        f"keep_updates = {kept}",
        f"keep_events = {max(1, kept // 20)}",
        f"keep_reports = {max(1, round(kept * reports * (1 - scene.scenario.delivery.lost_share)))}",
        "[archive]",
        f"keep_days = {archive_s / 86_400:.9f}",
    ]


def _timetable(windows: int, seed: int) -> list[tuple[int, str]]:
    """Each fault twice. Those that end a process come in the first sixth, or they would hide a leak."""
    chance, first = random.Random(seed), round(windows * _RETAINED_SHARE)
    last = max(windows - 2 * _LAST_CALM_WINDOWS, first + 1)
    spans = {name: (0, first // 2 + 1) if name in RESTARTING else (first, last) for name in FAULTS}
    return sorted((chance.randrange(*spans[name]), name) for name in [*FAULTS, *FAULTS])


def _inject(run: Run, windows: int) -> list[str]:
    seed = run.scene.scenario.seed
    injector, done = Injector(run, _OUTAGE_S, seed), []
    run.await_windows(_FIRST_CALM_WINDOWS)
    run.await_recovery()
    for window, name in _timetable(windows, seed):
        run.await_windows(max(window - run.ledger.closed, 2))
        if run.played.is_set() or run.ledger.closed > windows - _LAST_CALM_WINDOWS:
            break
        done.append(f"window {run.ledger.closed:,}, {name}: {FAULTS[name](injector)}")
        print(done[-1], flush=True)
        run.await_recovery()
    return done


def _show_progress(run: Run, windows: int) -> None:
    while not run.played.wait(_PROGRESS_S):
        print(f"{len(run.ledger.answers):,} of {windows:,} windows", flush=True)


def _play(run: Run, windows: int, with_faults: bool) -> list[str]:
    """Returns the faults that were injected."""
    reports = len(run.scene.feed.stations) * run.scene.scenario.stations.reports_per_window
    lead = _MOST_QUEUED_REPORTS // reports if run.speed else 0
    run.most_unanswered = max(lead, _UNPACED_LEAD_WINDOWS)
    with ThreadPoolExecutor(2) as threads:
        threads.submit(_show_progress, run, windows)
        injecting = threads.submit(_inject, run, windows) if with_faults else None
        run.play(run.windows())
    faults = injecting.result() if injecting else []
    run.await_recovery()
    if not run.ledger.answers:
        raise StreamrmError("the scene ended before any window closed: give a longer --duration")
    return faults


def run_soak(scene: Scene, folder: Path, *, speed: float, with_faults: bool) -> list[Check]:
    check_speed(scene, speed)
    if (windows := scene.window_count) is None:
        raise InputError("the scenario has no end: give --duration")
    window_s = scene.scenario.window_s
    # The archive keeps by the clock on the wall, so only a set speed makes its share exact.
    archive_s = windows * _RETAINED_SHARE * (window_s / speed if speed else _UNPACED_WINDOW_S)
    settings = _settings(scene, windows, archive_s)
    has_skies = isinstance(scene, Skies)
    with (
        open_stack(scene, folder, settings, relayed=with_faults) as stack,
        open_run(scene, stack, speed) as run,
    ):
        began_s = time.monotonic()
        faults = _play(run, windows, with_faults)
        summary = (
            f"{windows * window_s / 3600:.2f} simulated hours ({windows:,} windows of {window_s:g} s, "
            f"{len(scene.feed.stations):,} stations, seed {scene.scenario.seed}, "
            f"{run.sender.sent:,} messages) took {time.monotonic() - began_s:,.0f} s "
            f"on {stack.description()}, with {len(faults)} faults."
        )
        checks = [
            check_sequence(run),
            check_outcomes(run),
            check_no_failure(run),
            *(
                check_skies(run.ledger.answers, scene.kind_at)
                if has_skies
                else check_accuracy(run.ledger.answers)
            ),
            # Every sky must have been seen since the last restart: some load more code.
            check_memory(run.samples, windows, 2 * _RETAINED_SHARE if has_skies or with_faults else 0.1),
            check_redis(run.samples, math.ceil(1.25 * _RETAINED_SHARE * windows), windows),
            check_archive(run.samples, archive_s, windows),
            check_latency(run.ledger.answers, window_s, judged=speed > 0 and not with_faults),
        ]
    if with_faults:
        all_in = len(faults) == 2 * len(FAULTS) or None  # a slow or short run leaves some out
        checks.append(Check("each fault is injected twice", f"{len(faults)} of {2 * len(FAULTS)}", all_in))
    print(summary, f"Report: {write_report(run, summary, checks, faults, folder)}", sep="\n")
    return checks


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_scene_options(parser, "soak.toml", default_folder("soak"))
    parser.add_argument("--duration", type=at_least(1), help="simulated seconds; default: the scenario's")
    parser.add_argument(
        "--speed",
        type=at_least(0),
        default=0.0,
        help="times real time; default: 0, as fast as the service goes",
    )
    parser.add_argument("--faults", action="store_true", help="inject each fault twice, in a random order")
    parser.add_argument("--skies", action="store_true", help="play the sky of each kind in turn, six times")
    options = parser.parse_args()
    exit_with_verdict(
        lambda: run_soak(
            scene_from(options, options.duration, Skies if options.skies else Scene),
            empty_folder(options.out),
            speed=options.speed,
            with_faults=options.faults,
        )
    )


if __name__ == "__main__":
    main()
