"""Frequency as evidence for spot beams, on short simulated scenes."""

import dataclasses
from functools import partial

import numpy as np
import pytest

from streamrm.estimation.model.habits import Habits, Signs
from streamrm.estimation.tracker.history import unpacked
from streamrm.estimation.tracker.lines import oscillators
from streamrm.estimation.tracker.lines.traces import heard
from streamrm.estimation.tracker.origins import in_view
from tests.support.scenes import make_scene
from tests.support.tracking import ONE_BEAM, lasting, only, run, view, without


def one_beam(**changes):
    """Of unknown shape, over forty stations."""
    return make_scene("sparse", **{"duration_s": 10, "seed": 61} | ONE_BEAM | lasting(30) | changes)


def no_frequency(_, window):
    return dataclasses.replace(window, frequency_hz=np.full(len(window.stations), np.nan))


def assert_surely_named(played):
    (true,), (claim,) = played.truths[-1].beams, played.updates[-1].beams
    assert claim.norad_id == true.norad_id and claim.probability > 0.9
    assert not played.figures()["sure_wrong"] and not played.updates[-1].transmitters


@pytest.mark.parametrize("seed", [63, 67])
def test_frequency_names_a_beam_that_power_alone_cannot(seed):
    scene = partial(one_beam, seed=seed, duration_s=15)
    assert_surely_named(run(scene()))
    by_power = run(scene(), alter=no_frequency)
    assert max(beam.probability for beam in by_power.updates[-1].beams) < 0.9  # not sure
    assert by_power.state.beams.lines is None


def test_spurious_values_do_no_harm():
    assert_surely_named(run(one_beam(frequency__spurious_share=0.15)))


def test_spurious_values_alone_make_no_source():
    updates = run(one_beam(beams__most=0, stations__count=150, frequency__spurious_share=0.5)).updates
    assert not any(update.beams or update.transmitters for update in updates)


def test_a_spur_that_every_receiver_shares_makes_no_source():
    def with_spur(_, window):
        return dataclasses.replace(window, frequency_hz=np.full(len(window.stations), 2e9))

    updates = run(one_beam(beams__most=0), alter=with_spur).updates
    assert not any(update.beams or update.transmitters for update in updates)


@pytest.mark.parametrize("frequency_hz", [1.0, 3e11])
def test_a_wild_frequency_at_one_station_does_no_harm(frequency_hz):
    def wild(_, window):
        first = np.array(window.stations) == min(window.stations)
        return dataclasses.replace(window, frequency_hz=np.where(first, frequency_hz, window.frequency_hz))

    assert_surely_named(run(one_beam(), alter=wild))


def test_a_steady_frequency_is_a_ground_transmitter():
    changes = {"beams__most": 0, "transmitters__count": 1, "transmitters__gap_s": [2, 2], "seed": 64}
    played = run(one_beam(transmitters__reach_km=[130, 130], **changes))
    assert [(len(update.beams), len(update.transmitters)) for update in played.updates[-4:]] == [(0, 1)] * 4
    memory = played.state.beams
    (trace,) = heard(memory.lines, unpacked(memory.history), [], 25.0, 1)[1].traces
    assert trace.ground_price == 0 and trace.beam_price > 5


def test_a_sliding_frequency_is_no_ground_transmitter():
    memory, scene = run(one_beam(duration_s=5)).state.beams, one_beam(duration_s=5)
    sky = view(scene, list(scene)[-1].window)
    satellites = in_view(sky, np.arange(len(sky.norad_ids)))
    (trace,) = heard(memory.lines, unpacked(memory.history), satellites, 25.0, 1)[1].traces
    assert trace.beam_price == 0 and trace.ground_price > 20


def test_the_curve_of_an_unlisted_satellite_is_not_given_to_a_neighbour():
    (true,) = next(iter(one_beam())).truth.beams
    updates = run(one_beam(), sky=lambda scene, window: without(view(scene, window), [true.norad_id])).updates
    assert updates[-1].beams[0].unlisted_probability > 0.5
    assert max(beam.probability for update in updates for beam in update.beams) < 0.9


def test_a_satellite_that_runs_ahead_of_its_elements_is_still_named():
    assert_surely_named(run(one_beam(sky__lead_spread_s=0.8)))


def test_stations_that_give_only_frequency_name_the_beam():
    def divided(_, window):
        powerless = np.array([int(name[-1]) % 2 == 0 for name in window.stations])
        return dataclasses.replace(
            window,
            rss_dbm=np.where(powerless, np.nan, window.rss_dbm),
            frequency_hz=np.where(powerless, window.frequency_hz, np.nan),
        )

    played = run(one_beam(stations__count=80), alter=divided)
    assert_surely_named(played)
    assert not played.updates[-1].suspect_stations


def test_power_and_frequency_may_come_in_separate_reports():
    def separated(_, window):
        twice = only(window, np.arange(len(window.stations)).repeat(2))
        twice.rss_dbm[::2] = twice.frequency_hz[1::2] = np.nan
        return only(twice, ~(np.isnan(twice.rss_dbm) & np.isnan(twice.frequency_hz)))

    assert_surely_named(run(one_beam(), alter=separated))


def test_a_window_without_any_power_has_no_map_and_the_track_goes_on():
    def powerless(index, window):
        lined = only(window, ~np.isnan(window.frequency_hz))
        return dataclasses.replace(lined, rss_dbm=lined.rss_dbm * np.nan) if index in (0, 5) else window

    played = run(one_beam(), alter=powerless)
    assert [index for index, update in enumerate(played.updates) if update.status != "ok"] == [0, 5]
    assert played.tracks()[4] == played.tracks()[6]
    assert_surely_named(played)


@pytest.mark.parametrize("spread_ppm", [0.5, 3.0, 10.0])
def test_oscillators_are_learned(spread_ppm):
    scene = one_beam(duration_s=20, frequency__oscillator_ppm=spread_ppm)
    played = run(scene)
    assert_surely_named(played)
    lines = played.state.beams.lines
    belief = lines.retired + oscillators.by_station(lines.runs, lines.runs.key >= 0, len(lines.lined))
    learned_ppm = oscillators.moments(oscillators.with_prior(belief, lines.offset_ppm))[0][:, 0]
    errors_ppm = (learned_ppm - scene.oscillators.offset_ppm)[lines.lined]
    assert np.median(np.abs(errors_ppm - np.median(errors_ppm))) < 0.25 * spread_ppm


@pytest.mark.parametrize("threshold_db", [6, 10])
def test_receivers_that_report_only_strong_lines_do_not_shrink_the_beam(threshold_db):
    def deafer(_, window):
        strong = window.rss_dbm > -110 + threshold_db
        return dataclasses.replace(window, frequency_hz=np.where(strong, window.frequency_hz, np.nan))

    played, by_power = (run(one_beam(stations__count=150), alter=alter) for alter in (deafer, no_frequency))
    assert_surely_named(played)
    assert played.figures(first=3)["map_rmse_db"] < by_power.figures(first=3)["map_rmse_db"] + 0.2


def test_a_feed_expects_the_widths_of_the_beams_that_frequency_has_named():
    habits, allowed_deg = Habits().after(Signs()), (4.0, 20.0)
    assert habits.expectations([]).width_deg(allowed_deg) == allowed_deg
    for width_deg in (11, 14, 12, 16, 13):
        habits = habits.after(Signs(width_deg=width_deg))
    narrowest_deg, widest_deg = habits.expectations([]).width_deg(allowed_deg)
    assert 7 < narrowest_deg < 11 and 16 < widest_deg <= 20


def test_stored_state_with_frequencies_gives_the_same_updates_as_state_in_memory():
    scene = make_scene("sparse", duration_s=9, seed=65, transmitters__count=1, transmitters__gap_s=[3, 3])
    stored, kept = run(scene), run(scene, stored=False)
    assert len(stored.state.beams.lines.runs.key) > 10
    assert stored.updates == kept.updates
