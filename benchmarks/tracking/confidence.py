"""Fits `Tuning.soundness_weights` on simulated scenes, and prints them.

python -m benchmarks.tracking.confidence [--rounds 8] [--first-seed 12] [--catalogue FILE]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
from sklearn.linear_model import LogisticRegression

from benchmarks.tracking.scenes import make_scene
from streamrm.estimation.tracker import confidence
from streamrm.estimation.tracker.warmup import load_kernels
from streamrm.pipeline.replay import replay
from streamrm.simulation.scoring import pair_beams

_KINDS = (  # those in which names go wrong most come twice
    *("lit", "unlisted", "crowded", "shaped", "field", "doppler"),
    *("lit", "sparse", "array", "unlisted", "ground", "sweep"),
)


def _samples(kind, seed, catalogue):
    """For each claim of a name that leads its rivals: its signs, and whether it was right."""
    scene, samples, latest, signs = (
        make_scene(kind, seed, {"duration_s": 60}, catalogue),
        [],
        [],
        confidence.signs,
    )

    def noted(fit, index, beam, expected):
        latest.append((beam, signs(fit, index, beam, expected)))
        return latest[-1][1]

    played = [each for each in scene if each.window]
    with mock.patch.object(confidence, "signs", noted):
        results = replay(((scene.feed, each.window) for each in played), scene.catalogue)
        for each, (_, update, _) in zip(played, results, strict=True):
            pairs = pair_beams(each.truth.beams, update.beams)
            right = {claim.track for beam, claim in pairs if beam.norad_id == claim.norad_id}
            samples += [
                (values, str(beam.track) in right) for beam, values in latest if beam.name.probability > 0.5
            ]
            latest.clear()
    return samples


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=8, help="through all the kinds")
    parser.add_argument("--first-seed", type=int, default=12)
    parser.add_argument("--catalogue", type=Path, help="elements for June 2026; left out: a Walker sky")
    options = parser.parse_args()
    load_kernels(frequency=True)
    with ProcessPoolExecutor() as pool:
        # Kinds draw the same beams from the same seed, so each gets seeds of its own. The seed also sets the
        # place, so each round shifts the kinds by one.
        count = len(_KINDS)
        jobs = [
            pool.submit(_samples, _KINDS[(seed + seed // count) % count], seed, options.catalogue)
            for seed in range(options.first_seed, options.first_seed + options.rounds * count)
        ]
        values, right = zip(*(sample for job in jobs for sample in job.result()), strict=True)
    model = LogisticRegression(C=10, fit_intercept=False, max_iter=1000)
    model.fit(np.array([list(each.values()) for each in values]), right)
    print(f"{len(right):,} claims, of which {sum(right):,} were right")
    print(tuple(zip(values[0], model.coef_[0].round(2).tolist(), strict=True)))


if __name__ == "__main__":
    main()
