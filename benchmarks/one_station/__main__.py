"""Prints the figures of docs/passes.md. Example: python -m benchmarks.one_station --recordings 5"""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.one_station.cases import CASES, simulate
from benchmarks.one_station.measured import CONTROLS, SURE, score_recording
from benchmarks.one_station.simulated import Tally

_BANDS = (0.0, 0.1, 0.3, 0.5, 0.7, SURE, 1.0)


def _row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _header(*cells):
    print()
    _row(*cells)
    print("|---" * len(cells) + "|")


def _title(config_path):
    return config_path.parent.name + config_path.stem.removeprefix("streamrm")


def _print_measured(config_paths):
    _header("Recording", "Objects", "Passes", "Named", "At 0.9", "Wrong at 0.9", "Cost", "Costliest pass")
    outcomes = []
    for path in config_paths:
        outcomes.append(outcome := score_recording(path))
        costliest = max(each.processor_s / each.length_s for each in outcome.verdicts)
        _row(
            _title(path),
            f"{outcome.objects:,}",
            len(outcome.listed),
            outcome.named(),
            outcome.named(SURE),
            outcome.sure_wrong,
            f"1/{1 / outcome.cost:.0f}",
            f"1/{1 / costliest:.0f}",
        )
    print(f"\nBeams on silent feeds: {sum(each.beams_on_silent_feeds for each in outcomes)}")
    print(f"Failed windows: {sum(each.failed_windows for each in outcomes)}")


def _print_controls(config_paths):
    _header("Recording", "Passes", *(f"Any name at 0.9, {control}" for control in CONTROLS))
    for path in config_paths:
        outcomes = [score_recording(path, control) for control in CONTROLS]
        _row(_title(path), len(outcomes[0].verdicts), *(each.sure_any for each in outcomes))


def _print_simulated(names, seeds):
    _header("Case", "Passes", "Named", "Named at 0.9", "Recordings with a beam", "With a wrong name at 0.9")
    claims = []
    for name in names:
        tally = Tally()
        for seed in seeds:
            tally.add(simulate(CASES[name], seed))
        _row(CASES[name].title, tally.passes, tally.named, tally.sure, tally.with_beams, tally.sure_and_wrong)
        claims += tally.claims
    probability, right = np.reshape(claims, (-1, 2)).T
    _header("Stated probability", "Beams", "Mean stated", "Right")
    for low, high in itertools.pairwise(_BANDS):
        if (band := (low <= probability) & (probability < high)).any():
            _row(
                f"{low} to {high}",
                f"{band.sum():,}",
                f"{probability[band].mean():.2f}",
                f"{right[band].mean():.3f}",
            )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.one_station", description=__doc__)
    parser.add_argument(
        "--measured", type=Path, help="holds a folder for each recording, with its passes.csv"
    )
    parser.add_argument("--controls", action="store_true", help="replay them too where every name is wrong")
    parser.add_argument("--recordings", type=int, default=10, help="simulated, for each case; 0 for none")
    parser.add_argument("--first-seed", type=int, default=1000, help="the estimator was tuned on those below")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    with threadpool_limits(1):
        if options.measured:
            folders = sorted(each.parent for each in options.measured.glob("*/passes.csv"))
            paths = [path for folder in folders for path in sorted(folder.glob("streamrm*.toml"), key=_title)]
            if not paths:
                parser.error(f"no folder in {options.measured} has a passes.csv and a streamrm.toml")
            _print_measured(paths)
            if options.controls:
                _print_controls(paths)
        if options.recordings:
            _print_simulated(
                options.cases, range(options.first_seed, options.first_seed + options.recordings)
            )
    print(f"\n{time.process_time():.0f} s of processor time")


if __name__ == "__main__":
    main()
