"""Accuracy and reliability over simulated scenes, and where the method stops working. Prints Markdown.

python -m benchmarks.tracking.accuracy kinds|limits [--kinds shaped lit] [--scenes 6] [--first-seed 100]
    [--catalogue FILE] [--workers 2]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.tracking.scenes import KINDS, play
from streamrm.estimation.tracker.warmup import load_kernels
from streamrm.simulation.scoring import SURE, Score

_FIELD_LIMITS = {
    "2° to 3° wide, narrower than `width_deg` allows": {"beams.width_deg": [2, 3], "feed_width_deg": [4, 20]},
    "4° to 5° wide, 60 stations 65 km apart": {"beams.width_deg": [4, 5], "stations.count": 60},
    "Peak 3 to 6 dB over the floor": {"beams.peak_over_floor_db": [3, 6]},
    "Peak 3 dB under the floor to level with it": {"beams.peak_over_floor_db": [-3, 0]},
    "Tapered aperture": {"beams.pattern": "tapered"},
    "Elliptical beam": {"beams.pattern": "elliptical"},
    "Three rain cells": {"rain.cells": 3},
    "Drifting power, range loss, switching at any instant": {
        "beams.drift_db": 2,
        "beams.range_loss": True,
        "beams.switch_every_s": 0,
    },
}
LIMITS = {name: ("field", changes | {"duration_s": 60}) for name, changes in _FIELD_LIMITS.items()}
FIGURES = (
    *("found", "ghosts", "named", "sure", "sure_wrong", "flagged"),
    *("located", "ground_ghosts", "missed", "false_alarm", "map_rmse_db"),
)
BINS = (0.0, 0.3, 0.5, 0.7, 0.9, 0.97, 1.0)


def _row(*cells):
    shown = ("" if cell is None else f"{cell:.3f}" if isinstance(cell, float) else cell for cell in cells)
    print("| " + " | ".join(map(str, shown)) + " |", flush=True)


def _heading(*cells):
    _row(*cells)
    print("|---" * len(cells) + "|")


def _print_reliability(claims):
    probability, right = np.array(claims, dtype=float).reshape(-1, 2).T
    bins = np.digitize(probability, BINS[1:-1])  # so that the last holds a probability of 1
    groups = {f"{low} to {high}": bins == index for index, (low, high) in enumerate(pairwise(BINS))}
    _heading("Probability", "Claims", "Their mean", "Right")
    for name, inside in (groups | {f"All from {SURE}": probability >= SURE}).items():
        if inside.any():
            _row(name, inside.sum(), probability[inside].mean(), right[inside].mean())


def _print_faults(outcomes):
    faulty, flagged, healthy, wronged = (
        sum(getattr(outcome, count) for outcome in outcomes if outcome.faulty)
        for count in ("faulty", "faulty_flagged", "healthy", "healthy_flagged")
    )
    print(f"Flagged at the end: {flagged} of {faulty} faulty stations, {wronged} of {healthy} healthy ones.")


def _cells(outcomes, with_kriging):
    score = sum((outcome.score for outcome in outcomes), Score())
    figures = score.figures()
    cells = [figures[figure] for figure in FIGURES]
    if with_kriging:
        ratios = [each.score.figures()["map_rmse_db"] / each.kriging_rmse_db for each in outcomes]
        cells.append(float(np.mean(ratios)))
    return [*cells, round(1e3 * sum(outcome.step_s for outcome in outcomes) / score.windows)]


def _start_worker():
    threadpool_limits(1)
    load_kernels(frequency=True)  # so that no step's time includes it


def _options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("kinds", "limits"))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, metavar="KIND", help="left out: all of them")
    parser.add_argument("--scenes", type=int, default=6, help="for each row")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--catalogue", type=Path, help="elements for June 2026; left out: a Walker sky")
    parser.add_argument("--workers", type=int, help="left out: one for each core")
    options = parser.parse_args()
    if options.kinds and options.table != "kinds":
        parser.error("--kinds picks rows of the `kinds` table only")
    if options.scenes < 1 or (options.workers is not None and options.workers < 1):
        parser.error("--scenes and --workers must be at least 1")
    return options


def main():
    options = _options()
    with_kriging = options.table == "kinds"
    rows = {f"`{kind}`": (kind, {}) for kind in options.kinds or KINDS} if with_kriging else LIMITS
    seeds, everything = range(options.first_seed, options.first_seed + options.scenes), []
    load_kernels(frequency=True)
    with ProcessPoolExecutor(options.workers, initializer=_start_worker) as pool:
        jobs = {
            name: [pool.submit(play, kind, seed, changes, options.catalogue, with_kriging) for seed in seeds]
            for name, (kind, changes) in rows.items()
        }
        _heading("Scene", *FIGURES, *["vs_kriging"] * with_kriging, "step_ms")
        for name, futures in jobs.items():
            outcomes = [future.result() for future in futures]
            _row(name, *_cells(outcomes, with_kriging))
            everything += outcomes
    print()
    _print_reliability([claim for outcome in everything for claim in outcome.claims])
    print("\nOf being unlisted:\n")
    _print_reliability([claim for outcome in everything for claim in outcome.unlisted_claims])
    print()
    _print_faults(everything)


if __name__ == "__main__":
    main()
