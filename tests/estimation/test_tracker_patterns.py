"""A feed's choice of antenna pattern can be undone."""

import dataclasses

import pytest

from streamrm.estimation.model import objective
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.judge import Judge
from streamrm.pipeline.state import State
from streamrm.pipeline.step import step
from tests.support.scenes import make_scene
from tests.support.tracking import view


@pytest.mark.parametrize("seed", [3, 4])
def test_a_crowded_feed_that_took_the_wrong_pattern_comes_back(seed, monkeypatch):
    misled = dataclasses.replace(TUNING, pattern_prices=(("array", -500.0),))

    scene, state, patterns = make_scene("crowded", duration_s=10, seed=seed), State(), []
    monkeypatch.setattr(objective, "TUNING", misled)
    monkeypatch.setattr(Judge, "back_off", lambda *_: None)  # or the false lead would put off a retry
    for each in scene:
        state, update, _ = step(state, each.window, view(scene, each.window), scene.feed)
        patterns.append({beam.pattern for beam in update.beams})
        if patterns[-1] == {"array"}:
            monkeypatch.undo()
    assert {"array"} in patterns and patterns[-1] == {"airy"}
