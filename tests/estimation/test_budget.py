"""A window's work is bounded, and what does not fit is done later."""

import dataclasses

import pytest

from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker import budget, step
from streamrm.pipeline.state import State, decode_state, encode_state
from streamrm.pipeline.step import step as pipeline_step
from tests.support.scenes import make_scene
from tests.support.tracking import lasting, run, view

_THREE_BEAMS = {"beams__pause_share": 0, "beams__peak_over_floor_db": [18, 22], "seed": 7} | lasting(60)
_SMALL = 25_000.0


@pytest.fixture
def small_budget(monkeypatch):
    pace = dataclasses.replace(TUNING.pace, budget=_SMALL, large_budget=(0.0, 0.0))
    monkeypatch.setattr(budget, "_PACE", pace)


def spending(monkeypatch):
    spent, conclude = [], step._conclude

    def noted(memory, network, judge, fit):
        spent.append(judge.problem.effort.spent)
        return conclude(memory, network, judge, fit)

    monkeypatch.setattr(step, "_conclude", noted)
    return spent


@pytest.mark.usefixtures("small_budget")
def test_a_busy_window_stops_near_its_budget_and_a_cold_one_does_not(monkeypatch):
    spent = spending(monkeypatch)
    run(make_scene("crowded", duration_s=1, seed=3))
    run(make_scene("crowded", duration_s=1, seed=3), cold=True)
    assert _SMALL / 2 < spent[0] < 3 * _SMALL < spent[1]


@pytest.mark.usefixtures("small_budget")
def test_what_does_not_fit_is_found_in_later_windows_and_mapped_meanwhile():
    scene, state, unfinished, updates = make_scene(duration_s=12, **_THREE_BEAMS), State(), [], []
    for each in scene:
        state, update, _ = pipeline_step(state, each.window, view(scene, each.window), scene.feed)
        state = decode_state(encode_state(state))
        unfinished.append(state.beams.unfinished)
        updates.append(update)
    assert any(unfinished) and unfinished[-1] is None
    assert {beam.norad_id for beam in updates[-1].beams} == {beam.norad_id for beam in each.truth.beams}
    assert run(make_scene(duration_s=1, **_THREE_BEAMS)).figures()["missed"] == 0


def test_a_settled_sky_costs_a_small_share_of_its_search(monkeypatch):
    spent = spending(monkeypatch)
    run(make_scene(duration_s=25, **_THREE_BEAMS))
    assert sum(spent[15:]) / 10 < spent[0] / 4


@pytest.mark.parametrize("kind", ["field", "doppler"])
def test_a_stored_state_goes_on_as_one_that_was_never_stored(kind, small_budget):
    stored, kept = (
        run(make_scene(kind, duration_s=8, seed=5), stored=each).updates for each in (True, False)
    )
    assert stored == kept
