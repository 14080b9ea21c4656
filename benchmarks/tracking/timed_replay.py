"""`streamrm replay`, timed from inside. It runs under the first release too, so it imports nothing of ours
that the release lacks.

python timed_replay.py TIMES.json REPORTS --config FILE --out FILE
"""

import json
import resource
import sys
import time
from pathlib import Path

from streamrm.cli.app import main
from streamrm.pipeline import replay
from streamrm.sky.catalogue import Catalogue


def _timed(function, times_s):
    def call(*arguments, **options):
        started_s = time.process_time()
        result = function(*arguments, **options)
        times_s.append(time.process_time() - started_s)
        return result

    return call


if __name__ == "__main__":
    out, views_s, steps_s = Path(sys.argv[1]), [], []
    sys.argv[1] = "replay"
    Catalogue.view, replay.step = _timed(Catalogue.view, views_s), _timed(replay.step, steps_s)
    try:
        main()
    finally:
        windows_s = [sum(pair) for pair in zip(views_s[-len(steps_s) :], steps_s, strict=True)]
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        out.write_text(json.dumps({"windows_s": windows_s, "all_s": time.process_time(), "peak_mb": peak_mb}))
