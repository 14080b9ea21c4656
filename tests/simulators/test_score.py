import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.tracking.kriging import best_kriging_rmse_db
from simulators.score import score_files
from streamrm.radiomap.update import Update, encode_update
from streamrm.simulation.folder import write_scene
from tests.support.alerts import beam, transmitter
from tests.support.scenes import make_scene

OTHER_SCORER = Path(__file__).parents[3] / "shared/tools/score.py"


def rough_update(scene, truth, rng):
    """The truth, spoiled enough that no figure is 0."""
    beams = [
        beam(
            true.lat_deg + rng.normal(0, 0.2),
            true.lon_deg,
            norad_id=(true.norad_id or 1) + int(rng.random() < 0.3),
            probability=rng.uniform(0.7, 1),
            unlisted_probability=rng.random(),
        )
        for true in truth.beams
    ]
    transmitters = [
        transmitter(t.lat_deg + float(rng.choice([0.1, 0.4])), t.lon_deg) for t in truth.transmitters
    ]
    total_dbm = rng.normal(truth.watch_with_floor_dbm, 6).tolist()
    return Update(
        feed=scene.feed.name,
        window_start=truth.window_start,
        window_end=truth.window_start,
        status="ok",
        start="warm",
        stations=1,
        beams=tuple(beams),
        transmitters=tuple(transmitters),
        watch_total={point.name: dbm for point, dbm in zip(scene.feed.watch, total_dbm, strict=True)},
        bbox=scene.feed.config.bbox,
        version="",
    )


@pytest.fixture(scope="module")
def scene():
    sources = {
        "beams__most": 6,
        "beams__unlisted_share": 0.4,
        "transmitters__gap_s": [1, 2],
        "beams__width_deg": [4, 6],
    }
    return make_scene("doppler", duration_s=20, stations__count=60, watch_points=40, **sources)


@pytest.fixture(scope="module")
def folder(scene, tmp_path_factory):
    """The scene with its updates, less those of the fourth window and the last."""
    folder, rng = tmp_path_factory.mktemp("scene"), np.random.default_rng(1)
    write_scene(scene, folder)
    lines = [encode_update(rough_update(scene, each.truth, rng)) for each in scene]
    (folder / "updates.jsonl").write_bytes(b"\n".join(lines[:3] + lines[4:-1]))
    return folder


def test_updates_meet_their_own_windows_across_a_gap(folder):
    score = score_files(folder, folder / "updates.jsonl")
    assert (score.windows, score.missing_windows) == (20, 2)
    assert score.found_beams > 0


@pytest.mark.skipif(not OTHER_SCORER.exists(), reason="the shared material is absent")
def test_an_independent_scorer_reads_the_scene_and_gives_the_same_figures(scene, folder):
    theirs = json.loads(
        subprocess.check_output([sys.executable, OTHER_SCORER, folder, folder / "updates.jsonl"])
    )
    ours = score_files(folder, folder / "updates.jsonl").figures()
    assert ours == {name: theirs[name] for name in ours}
    assert all(ours.values())
    assert best_kriging_rmse_db(scene.feed, list(scene)) == pytest.approx(
        theirs["kriging_rmse_db"], rel=0.005
    )
