"""A feed's choice of antenna pattern can be undone."""

import dataclasses

import pytest

from streamrm.estimation.model import objective
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.judge import Judge
from tests.support.scenes import make_scene
from tests.support.tracking import run


@pytest.mark.parametrize("seed", [3, 4])
def test_a_crowded_feed_that_took_the_wrong_pattern_comes_back(seed, monkeypatch):
    misled = dataclasses.replace(TUNING, pattern_prices=(("array", -500.0),))

    def mislead_at_first(index, window):
        monkeypatch.undo()
        if index == 0:
            monkeypatch.setattr(objective, "TUNING", misled)
            monkeypatch.setattr(Judge, "postpone", lambda *_: None)  # or the false lead would put off a retry
        return window

    updates = run(make_scene("crowded", duration_s=3, seed=seed), alter=mislead_at_first).updates
    patterns = [{beam.pattern for beam in update.beams} for update in updates]
    assert (patterns[0], patterns[-1]) == ({"array"}, {"airy"})
