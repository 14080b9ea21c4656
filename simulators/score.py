"""Scores a file of updates against a scene's truth. docs/simulator.md defines the figures.

Example: python -m simulators.score scene updates.jsonl
"""

import argparse
import json
from pathlib import Path

from streamrm.radiomap.update import decode_update
from streamrm.simulation.folder import TRUTH_NAME
from streamrm.simulation.scoring import Score
from streamrm.simulation.truth import read_truth
from streamrm.times import from_rfc3339


def score_files(scene: Path, updates_path: Path) -> Score:
    """Both files are in order of time, so neither is held in memory."""
    score = Score()
    with updates_path.open("rb") as lines:
        updates = map(decode_update, lines)
        update = next(updates, None)
        for truth in read_truth(scene / TRUTH_NAME):
            start_ns = from_rfc3339(truth.window_start)
            while update and from_rfc3339(update.window_start) < start_ns:
                update = next(updates, None)
            score.add(truth, update if update and from_rfc3339(update.window_start) == start_ns else None)
    return score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scene", type=Path, help="the folder that `streamrm simulate` wrote")
    parser.add_argument("updates", type=Path, help="what `streamrm replay` wrote")
    arguments = parser.parse_args()
    try:
        print(json.dumps(score_files(arguments.scene, arguments.updates).figures()))
    except (OSError, EOFError, ValueError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
