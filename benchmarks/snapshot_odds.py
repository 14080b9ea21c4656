"""How often `estimate_snapshot`'s probabilities come true, on the paper's trials with simulated power.

Example: python -m benchmarks.snapshot_odds --trials 100
"""

import argparse
import time
from itertools import pairwise

import numpy as np

import streamrm
from benchmarks.study.trials import WIDTH_DEG, Point, draw_trial

_POINTS = (Point(snr_db=5), Point(snr_db=15), Point(snr_db=25), Point(snr_db=15, candidates=12, active=5))
_EDGES = (0, 0.1, 0.5, 0.9, 0.99, 1.0001)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--trials", type=int, default=100, help="at each operating point")
    parser.add_argument("--pattern", default="auto", help="the true one is sinc2")
    options = parser.parse_args()
    trials = options.trials
    print(
        "| point | pattern right | "
        + " | ".join(f"{a:g} to {min(b, 1):g}" for a, b in pairwise(_EDGES))
        + " | time, over the fit's |"
    )
    for point in _POINTS:
        stated, true, right, fit_s, odds_s = [], [], 0, 0.0, 0.0
        for trial in (draw_trial(point, 1, index) for index in range(trials)):
            started_s = time.process_time()
            readings = trial.stations_ecef_m, trial.power, trial.satellites_ecef_m
            fit = streamrm.estimate_snapshot(*readings, pattern=options.pattern, width_deg=WIDTH_DEG)
            fitted_s = time.process_time()
            stated += fit.probabilities.tolist()
            fit_s, odds_s = fit_s + fitted_s - started_s, odds_s + time.process_time() - fitted_s
            true += [satellite in trial.active for satellite in range(point.candidates)]
            right += fit.pattern == "sinc2"
        band = np.digitize(stated, _EDGES) - 1
        cells = (f"{np.sum(true, where=band == k)} of {np.sum(band == k)}" for k in range(len(_EDGES) - 1))
        print(f"| {point} | {right / trials:.0%} | {' | '.join(cells)} | {odds_s / fit_s:.1f} |", flush=True)


if __name__ == "__main__":
    main()
