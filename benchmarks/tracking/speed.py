"""Warm against cold against PyKrige on a simulated `field` scene, on one core. Prints Markdown.

python -m benchmarks.tracking.speed [--stations 325 3000] [--duration-s 120] [--seed 102]
"""

import argparse
import multiprocessing
import resource
import time

from threadpoolctl import threadpool_limits

from benchmarks.tracking.kriging import pykrige_run, tuned_setting
from benchmarks.tracking.scenes import make_scene
from streamrm.estimation.tracker.warmup import load_kernels
from streamrm.pipeline.state import State
from streamrm.pipeline.step import step
from streamrm.simulation.scoring import Score

_SAMPLED_READINGS = 40_000  # cold and kriged windows are independent, so a large scene is sampled


def _timed_steps(scene, played, cold):
    state, score, times_s, config = State(), Score(), [], scene.feed.config
    for each in played:
        started_s = time.process_time()
        sky = scene.catalogue.view(each.window.middle_ns, config.bbox, config.min_elevation_deg)
        state, update, _ = step(state, each.window, sky, scene.feed, cold=cold)
        times_s.append(time.process_time() - started_s)
        score.add(each.truth, update)
    return sum(times_s) / len(times_s), max(times_s), score.figures()["map_rmse_db"]


def _measure(stations, duration_s, seed):
    threadpool_limits(1)
    load_kernels()
    scene = make_scene("field", seed, {"stations.count": stations, "duration_s": duration_s})
    played = list(scene)
    sample = played[:: max(stations * len(played) // _SAMPLED_READINGS, 1)]
    warm_s, longest_s, warm_db = _timed_steps(scene, played, cold=False)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    cold_s, _, cold_db = _timed_steps(scene, sample, cold=True)
    kriging_db, kriging_s = pykrige_run(scene.feed, sample, tuned_setting(scene.feed, sample[3::10]))
    print(
        f"| {stations:,} | {warm_s * 1e3:.0f} ms, {warm_db:.2f} dB | {1 / warm_s:.1f} | {longest_s:.2f} s"
        f" | {cold_s * 1e3:.0f} ms, {cold_db:.2f} dB | {cold_s / warm_s:.1f}"
        f" | {kriging_s * 1e3:.0f} ms, {kriging_db:.2f} dB | {peak_mb:.0f} MB |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stations", type=int, nargs="+", default=[325, 3000])
    parser.add_argument("--duration-s", type=float, default=120)
    parser.add_argument("--seed", type=int, default=102)
    options = parser.parse_args()
    print("| Stations | Warm | Times real time | Longest window | Cold | Cold over warm | PyKrige | Memory |")
    print("|---" * 8 + "|", flush=True)
    for stations in options.stations:  # a process each, so that each has its own peak of memory
        process = multiprocessing.Process(target=_measure, args=(stations, options.duration_s, options.seed))
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(process.exitcode)


if __name__ == "__main__":
    main()
