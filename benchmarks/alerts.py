"""How many events a scene gives, and how soon a new beam is announced. Power is simulated.

python -m benchmarks.alerts [--seeds 5] [--kinds steady field quiet] [FOLDER ...]
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

import shapely

from streamrm.config.load import load_config
from streamrm.pipeline.replay import replay, windows_of
from streamrm.radiomap.alerts import AlertState, advance_alerts
from streamrm.reports.files import read_reports
from streamrm.reports.tables import load_feeds
from streamrm.service.orbits.sources import OrbitSources
from streamrm.simulation.scenario import load_scenario
from streamrm.simulation.scene import Scene
from streamrm.simulation.truth import read_truth
from streamrm.times import from_rfc3339

SCENARIOS = Path(__file__).parents[1] / "simulators"
PLACES = [(48.5, 7.0), (-17.0, 180.0), (40.0, -100.0), (68.0, 20.0), (-33.0, 150.0)]
WITHIN_WINDOWS = 3
COLUMNS = ("scenes", "beams", "appeared", "changed", "cleared", "scenes over")


def recorded(folder):
    config = load_config(folder / "streamrm.toml")
    feeds = load_feeds(config)
    windows = windows_of(enumerate(read_reports(folder / "reports.csv.gz", feeds)), feeds, lambda *_: None)
    results = replay(windows, OrbitSources(config).catalogue)
    return next(iter(feeds.values())), list(read_truth(folder / "truth.jsonl.gz")), results


def simulated(kind, seed):
    lat_deg, lon_deg = PLACES[seed % len(PLACES)]
    changes = {"seed": seed, "region.lat_deg": lat_deg, "region.lon_deg": lon_deg}
    scene = Scene(load_scenario(SCENARIOS / f"{kind}.toml", changes))
    played = list(scene)
    results = replay(((scene.feed, each.window) for each in played if each.window), scene.catalogue)
    return scene.feed, [each.truth for each in played], results


def covers(hotspot, beam):
    outline = shapely.geometry.shape({"type": "MultiPolygon", "coordinates": hotspot.outline})
    return outline.intersects(shapely.Point(beam.lon_deg, beam.lat_deg))


def tally_birth(beam, before, after):
    """A beam inside an open hotspot, as at a handover, can only change it."""
    inside = before and any(covers(hotspot, beam) for hotspot in before[0].hotspots)
    kind = "inside" if inside else "outside"
    told = (event.data.hotspot for _, events in after for event in events if "cleared" not in event.type)
    return Counter({kind: 1, f"{kind} in time": any(hotspot and covers(hotspot, beam) for hotspot in told)})


def tally(feed, truths, results):
    by_start = {from_rfc3339(each.update.window_start): (each.update, each.events) for each in results}
    windows = [by_start[from_rfc3339(truth.window_start)] for truth in truths]
    counts = Counter(event.type.rpartition(".")[2] for _, events in windows for event in events)
    for index, truth in enumerate(truths):
        for beam in truth.beams:
            if index == 0 or beam.age_s < feed.config.window_s:
                counts["beams"] += 1
                if len(after := windows[index : index + WITHIN_WINDOWS]) == WITHIN_WINDOWS:
                    counts += tally_birth(beam, index and windows[index - 1], after)
    counts.update({"scenes": 1, "scenes over": counts["appeared"] > counts["beams"], "windows": len(windows)})
    state, started_s = AlertState(), time.process_time()
    for update, _ in windows:
        state, _, _ = advance_alerts(state, update, feed)
    counts["cpu_s"] = time.process_time() - started_s
    return counts


def print_row(name, counts):
    in_time = [f"{counts[f'{kind} in time']:d} of {counts[kind]}" for kind in ("outside", "inside")]
    cells = [name, *(f"{counts[column]:d}" for column in COLUMNS), *in_time]
    print("|", " | ".join(cells), f"| {1e3 * counts['cpu_s'] / counts['windows']:.1f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="recorded scenes, as `simulate` writes them")
    parser.add_argument("--seeds", type=int, default=5, help="simulated scenes of each kind")
    parser.add_argument("--kinds", nargs="+", default=["quiet", "steady", "field", "sweep"])
    arguments = parser.parse_args()
    headings = ["scene", *COLUMNS, "new place, in time", "open hotspot, in time", "ms a window"]
    print("|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|")
    rows = []
    for folder in arguments.folders:
        rows.append(tally(*recorded(folder)))
        print_row(f"recorded `{folder.name}`", rows[-1])
    for kind in arguments.kinds if arguments.seeds else ():
        rows.append(sum((tally(*simulated(kind, 500 + seed)) for seed in range(arguments.seeds)), Counter()))
        print_row(f"simulated `{kind}`", rows[-1])
    return any(row["scenes over"] or row["outside in time"] < row["outside"] for row in rows)


if __name__ == "__main__":
    sys.exit(main())
