"""Seeded scenes around the world, and one run of the tracker over each."""

import time
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.tracking.kriging import best_kriging_rmse_db
from streamrm.pipeline.replay import replay, step_here
from streamrm.simulation.scenario import load_scenario
from streamrm.simulation.scene import Scene
from streamrm.simulation.scoring import Score, pair_beams

SCENARIOS = Path(__file__).parents[2] / "simulators"
KINDS = (
    *("steady", "sweep", "field", "crowded", "array", "quiet"),
    *("shaped", "lit", "unlisted", "jammer", "ground", "cells", "doppler", "sparse"),
)
# Latitude and longitude: Europe, across 180°, the Great Plains, Lapland, Australia, the equator.
PLACES = [(48.5, 7.0), (-17.0, 180.0), (38.0, -97.0), (68.0, 22.0), (-33.0, 147.0), (1.0, 33.0)]


def make_scene(kind, seed, changes=None, catalogue=None):
    lat_deg, lon_deg = PLACES[seed % len(PLACES)]
    place = {"seed": seed, "region.lat_deg": lat_deg, "region.lon_deg": lon_deg}
    sky = {"start": f"2026-06-20T{seed * 5 % 24:02d}:00:00Z"}
    if catalogue:
        sky["sky.catalogues"] = [str(catalogue.resolve())]
    return Scene(load_scenario(SCENARIOS / f"{kind}.toml", place | sky | (changes or {})))


@dataclass
class Outcome:
    score: Score = field(default_factory=Score)
    claims: list = field(default_factory=list)  # of (probability, whether it was right)
    unlisted_claims: list = field(default_factory=list)  # the same, of being unlisted
    kriging_rmse_db: float | None = None
    step_s: float = 0.0  # processor time, over all the windows
    faulty: int = 0
    faulty_flagged: int = 0
    healthy: int = 0
    healthy_flagged: int = 0


def play(kind, seed, changes=None, catalogue=None, kriging=False):
    scene, outcome = make_scene(kind, seed, changes, catalogue), Outcome()
    played = [each for each in scene if each.window]

    def timed_step(*arguments, cold):
        started_s = time.process_time()
        future = step_here(*arguments, cold=cold)
        outcome.step_s += time.process_time() - started_s
        return future

    results = replay(((scene.feed, each.window) for each in played), scene.catalogue, submit=timed_step)
    for each, (_, update, _) in zip(played, results, strict=True):
        if update.status == "failed":
            raise RuntimeError(f"{kind}, seed {seed}: the window at {update.window_start} failed")
        outcome.score.add(each.truth, update)
        pairs = pair_beams(each.truth.beams, update.beams)
        right = [claim for beam, claim in pairs if beam.norad_id == claim.norad_id]
        outcome.claims += [(claim.probability, claim in right) for claim in update.beams]
        right = [claim for beam, claim in pairs if beam.norad_id is None]
        outcome.unlisted_claims += [(claim.unlisted_probability, claim in right) for claim in update.beams]
    flagged = {suspect.station for suspect in update.suspect_stations}
    outcome.faulty, outcome.faulty_flagged = len(scene.faults), len(flagged & scene.faults.keys())
    outcome.healthy = len(scene.feed.stations) - outcome.faulty
    outcome.healthy_flagged = len(flagged) - outcome.faulty_flagged
    if kriging:
        outcome.kriging_rmse_db = best_kriging_rmse_db(scene.feed, played)
    return outcome
