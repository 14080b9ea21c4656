"""Fits `Tuning.cap_weights` on simulated scenes, and prints them.

python -m benchmarks.tracking.confidence [--rounds 18] [--first-seed 12] [--catalogue FILE]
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
# In the last third of the rounds every kind has these, or the model would learn which kinds have none.
_UNLISTED = {"beams.unlisted_share": 0.25}


def _samples(kind, seed, mixed, catalogue):
    """For each claim that leads its rivals: whether it is of a name, its signs, and whether it was right."""
    changes = {"duration_s": 60} | (_UNLISTED if mixed and kind != "unlisted" else {})
    scene, samples, latest, signs = make_scene(kind, seed, changes, catalogue), [], [], confidence.signs

    def noted(fit, index, beam, expected):
        latest.append((beam, signs(fit, index, beam, expected)))
        return latest[-1][1]

    played = [each for each in scene if each.window]
    with mock.patch.object(confidence, "signs", noted):
        results = replay(((scene.feed, each.window) for each in played), scene.catalogue)
        for each, (_, update, _) in zip(played, results, strict=True):
            pairs = pair_beams(each.truth.beams, update.beams)
            true_ids = {claim.track: beam.norad_id for beam, claim in pairs}
            for beam, values in latest:
                name, true_id = beam.name, true_ids.get(str(beam.track), "no beam")
                if name.probability > 0.5:
                    samples.append((True, values, true_id == name.satellite.norad_id))
                elif name.unlisted > 0.5:
                    samples.append((False, values, true_id is None))
            latest.clear()
    return samples


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=18, help="through all the kinds")
    parser.add_argument("--first-seed", type=int, default=12)
    parser.add_argument("--catalogue", type=Path, help="elements for June 2026; left out: a Walker sky")
    options = parser.parse_args()
    load_kernels(frequency=True)
    with ProcessPoolExecutor() as pool:
        # Kinds draw the same beams from the same seed, so each gets seeds of its own. The seed also sets the
        # place, so each round shifts the kinds by one.
        count, jobs = len(_KINDS), []
        for place in range(options.rounds * count):
            seed, mixed = options.first_seed + place, 3 * place >= 2 * options.rounds * count
            kind = _KINDS[(seed + seed // count) % count]
            jobs.append(pool.submit(_samples, kind, seed, mixed, options.catalogue))
        samples = [sample for job in jobs for sample in job.result()]
    weights = []
    for named, what in ((True, "of a name"), (False, "of an unlisted satellite")):
        values, right = zip(*(sample[1:] for sample in samples if sample[0] is named), strict=True)
        model = LogisticRegression(C=10, fit_intercept=False, solver="newton-cholesky")
        model.fit(np.array([list(each.values()) for each in values]), right)
        weights.append(model.coef_[0].round(2).tolist())
        print(f"{len(right):,} claims {what}, of which {sum(right):,} were right")
    print(tuple(zip(values[0], *weights, strict=True)))


if __name__ == "__main__":
    main()
