"""The tracker's beams: found, named and kept, on short simulated scenes."""

import dataclasses

import numpy as np
import pytest

from streamrm.pipeline.step import failed_step, step
from streamrm.radiomap.map import RadioMap
from streamrm.simulation.scoring import pair_beams
from tests.support.scenes import make_scene
from tests.support.tracking import ONE_BEAM, configure, lasting, only, run, view, without


@pytest.fixture(scope="module")
def field():
    scene = make_scene("field", duration_s=40, seed=21, faults__silent=2, region__lon_deg=180.0)
    return scene, run(scene)


def test_uncalibrated_stations_across_the_antimeridian_name_their_satellites(field):
    found = field[1].figures()
    assert found["found"] >= 0.85 and found["named"] >= 0.7
    assert found["ghosts"] <= 0.15 and found["sure_wrong"] <= 0.05 and found["ground_ghosts"] <= 0.05


def test_faulty_stations_are_listed_with_their_fault(field):
    scene, played = field
    flagged = {suspect.station: suspect.reason for suspect in played.updates[-1].suspect_stations}
    caught = {fault for station, fault in scene.faults.items() if flagged.get(station) == fault}
    assert caught == {"stuck", "hot", "bursts", "silent"}
    assert len(flagged.keys() - scene.faults.keys()) <= 3


def test_noise_and_floors_are_learned(field):
    scene, (_, updates, _, state) = field
    assert updates[-1].noise_db == pytest.approx(1.0, abs=0.1)
    assert updates[-1].floor_dbm == pytest.approx(-110, abs=1.0) and not updates[-1].floor_uncertain
    stations = state.beams.stations
    learned_dbm = updates[-1].floor_dbm + stations.calibration.sum(axis=0) * 10 / np.log(10)
    true_dbm = np.array([sum(scene.calibration[name]) for name in stations.names])
    assert np.median(np.abs(learned_dbm - true_dbm)) < 0.5


def test_error_bars_cover_the_truth_without_being_idle(field):
    scene, (truths, updates, _, _) = field
    lat_deg, lon_deg = np.array([(point.lat_deg, point.lon_deg) for point in scene.feed.watch]).T
    misses_db, errors_db = [], []
    for truth, update in zip(truths[5:], updates[5:], strict=True):
        lit, radio_map = np.array(truth.watch_with_floor_dbm) > -103, RadioMap(update)
        true_dbm = 10 * np.log10(10 ** (np.array(truth.watch_with_floor_dbm)[lit] / 10) - 1e-11)
        misses_db += list(np.abs(radio_map.power_dbm(lat_deg, lon_deg)[lit] - true_dbm))
        errors_db += list(radio_map.error_db(lat_deg, lon_deg)[lit])
    assert np.mean(np.array(misses_db) < 2 * np.array(errors_db)) > 0.85
    assert np.median(errors_db) < 1.0


def test_a_beam_that_ends_under_a_stronger_one_does_not_stay_sure():
    """Here two end out of sight, 456 and 477 s in. Their names could stay sure for a minute."""
    beams = {"beams__lifetime_s": [40, 80], "beams__switch_every_s": 0, "beams__unlisted_share": 1e-9}
    played = run(make_scene("soak", seed=21, window_s=10, duration_s=530, **beams), stored=False)
    sure_and_gone = [
        claim
        for truth, update in zip(played.truths[45:], played.updates[45:], strict=True)
        for claim in update.beams
        if claim.probability >= 0.9 and claim.norad_id not in {beam.norad_id for beam in truth.beams}
    ]
    assert len(sure_and_gone) <= 3
    assert played.figures(45)["sure"] > 0.3


def test_a_handover_between_like_beams_does_not_leave_the_old_name_sure():
    beams = {"most": 1, "pause_share": 0, "handover_share": 1, "peak_over_floor_db": [11, 12]}
    beams |= {"lifetime_s": [40, 80], "switch_every_s": 0}
    changes = {f"beams__{name}": value for name, value in beams.items()}
    figures = run(make_scene("soak", seed=1, window_s=10, duration_s=300, **changes), stored=False).figures(0)
    assert figures["sure_wrong"] == 0 and figures["named"] > 0.8


def test_stored_state_gives_the_same_updates_as_state_in_memory():
    scene = make_scene("ground", duration_s=6, seed=22, transmitters__gap_s=[1, 2])
    assert run(scene).updates == run(scene, stored=False).updates


@pytest.mark.parametrize(("kind", "motion"), [("steady", "ground"), ("sweep", "satellite")])
def test_a_beam_keeps_its_id_and_a_handover_shows_at_once(kind, motion):
    played = run(make_scene(kind, duration_s=16, seed=23, beams__handover_share=1, **ONE_BEAM, **lasting(8)))
    truths, updates = played.truths, played.updates
    assert truths[7].beams[0].norad_id != truths[8].beams[0].norad_id
    assert played.tracks() == [["1"]] * 8 + [["2"]] * 8
    for last in (7, 15):
        (beam,) = updates[last].beams
        assert (beam.norad_id, beam.motion) == (truths[last].beams[0].norad_id, motion)
        rivals = sum(rival.probability for rival in beam.alternatives)
        assert 0.9 < beam.probability + beam.unlisted_probability + rivals <= 1
    assert [update.start for update in updates[:3]] == ["cold", "warm", "warm"]


@pytest.mark.parametrize("pattern", ["airy", "array", "s1528", "sinc2"])
def test_the_pattern_is_chosen_by_evidence(pattern):
    updates = run(make_scene(duration_s=6, seed=24, beams__pattern=pattern, **ONE_BEAM)).updates
    assert [beam.pattern for beam in updates[-1].beams] == [pattern]


@pytest.mark.parametrize("range_loss", [False, True])
def test_range_loss_is_chosen_by_evidence(range_loss):
    updates = run(make_scene(duration_s=6, seed=25, beams__range_loss=range_loss, **ONE_BEAM)).updates
    assert [beam.range_loss for beam in updates[-1].beams] == [range_loss]


@pytest.mark.parametrize("pattern", ["elliptical", "shaped"])
def test_a_beam_that_is_not_round_is_mapped_well_with_no_ghosts(pattern):
    found = run(make_scene(duration_s=12, seed=26, beams__pattern=pattern, **ONE_BEAM)).figures(first=2)
    assert (found["found"], found["ghosts"], found["ground_ghosts"]) == (1, 0, 0)
    # Where one beam's side lobes reach every station, some of the floor passes for them.
    assert found["map_rmse_db"] < 0.7 and not found["sure_wrong"]


def test_a_faint_beam_is_never_sure():
    changes = ONE_BEAM | {"beams__peak_over_floor_db": [1, 1]}
    updates = run(make_scene("field", duration_s=20, seed=38, **changes)).updates
    probabilities = [beam.probability for update in updates for beam in update.beams]
    assert probabilities and max(probabilities) < 0.9


def test_a_satellite_missing_from_the_catalogue_is_flagged_and_a_listed_one_is_not():
    scene = make_scene(duration_s=12, seed=27, **ONE_BEAM)
    listed = run(scene)
    (true,) = listed.truths[-1].beams
    unlisted = run(scene, sky=lambda scene, window: without(view(scene, window), [true.norad_id]))
    assert listed.updates[-1].beams[0].unlisted_probability < 0.1
    (claim,) = unlisted.updates[-1].beams
    assert pair_beams([true], [claim]) and claim.unlisted_probability > 0.5
    assert max(beam.probability for update in unlisted.updates for beam in update.beams) < 0.9
    assert unlisted.figures(first=2)["map_rmse_db"] < 0.5


@pytest.mark.parametrize("seed", [16, 20])
def test_a_blend_of_listed_beams_is_not_sure_to_be_an_unlisted_satellite(seed):
    updates = run(make_scene("lit", duration_s=20, seed=seed), stored=False).updates
    assert max(beam.unlisted_probability for update in updates for beam in update.beams) < 0.9


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_switch_inside_a_long_window_is_placed_in_that_window(seed):
    truths, updates, _, _ = run(make_scene(window_s=12, duration_s=48, seed=seed, **ONE_BEAM, **lasting(40)))
    (true,), (claim,) = truths[-1].beams, updates[-1].beams
    assert true.age_s == 2  # so a third of the window's reports are of the beam before
    assert pair_beams([true], [claim]) and claim.age_s == pytest.approx(2, abs=1)


def test_a_long_lived_beam_is_not_learned_away():
    truths, updates, _, _ = run(make_scene("field", duration_s=70, seed=28, **ONE_BEAM, **lasting(100)))
    ((true, claim),) = pair_beams(truths[-1].beams, updates[-1].beams)
    assert (claim.track, claim.norad_id) == ("1", true.norad_id)
    assert claim.peak_dbm == pytest.approx(true.peak_dbm, abs=1.0)


@pytest.mark.parametrize(
    "change_db",
    [[0] * 6 + [3] * 6, [0] * 6 + [-3] * 6, [0, 2, 0, -1, 2, -1, 0, -1, 2, 2, -1, 0]],
    ids=["steps up", "steps down", "flickers"],
)
def test_a_beam_whose_power_changes_keeps_its_track(change_db):
    common = {"duration_s": len(change_db), "seed": 39} | ONE_BEAM | lasting(30)
    # These differ only in the beam's power.
    scenes = {
        db: make_scene(**common | {"beams__peak_over_floor_db": [20 + db] * 2}) for db in set(change_db)
    }
    windows = {db: [each.window for each in scene] for db, scene in scenes.items()}
    played = run(scenes[0], alter=lambda index, _: windows[change_db[index]][index])
    assert played.tracks() == [["1"]] * len(change_db)
    assert not any(update.transmitters for update in played.updates)
    assert played.updates[-1].beams[0].norad_id == played.truths[-1].beams[0].norad_id
    peaks_dbm = [update.beams[0].peak_dbm for update in played.updates]
    assert np.median(np.abs(np.subtract(peaks_dbm, change_db) + 90)) < 0.7


@pytest.mark.parametrize(("window_s", "windows"), [(5, 6), (60, 2)])
def test_long_windows_keep_the_track_and_the_map(window_s, windows):
    duration_s = window_s * windows
    played = run(
        make_scene(duration_s=duration_s, window_s=window_s, seed=40, **ONE_BEAM, **lasting(duration_s))
    )
    assert [len(truth.beams) for truth in played.truths] == [1] * windows
    assert played.tracks() == [["1"]] * windows
    assert [update.start for update in played.updates] == ["cold"] + ["warm"] * (windows - 1)
    found = played.figures()
    assert found["found"] == 1 and found["map_rmse_db"] < 1.0 and not found["sure_wrong"]


@pytest.mark.parametrize("lat_deg", [86.0, -90.0])
def test_a_feed_near_a_pole_names_its_satellite(lat_deg):
    polar = [{"inclination_deg": 88, "altitude_km": 550, "planes": 12, "per_plane": 30}]
    played = run(make_scene(duration_s=8, seed=41, region__lat_deg=lat_deg, sky__shells=polar, **ONE_BEAM))
    found = played.figures(first=2)
    assert (found["found"], found["named"], found["ghosts"]) == (1, 1, 0) and found["map_rmse_db"] < 0.5
    assert played.updates[-1].hotspots


def test_without_usable_elements_the_map_is_unknown_and_clears_nothing():
    scene = make_scene(duration_s=5, seed=37, **ONE_BEAM)
    _, updates, _, state = run(scene)
    assert updates[-1].hotspots
    window, year_ns = next(iter(scene)).window, 365 * 86_400 * 10**9
    for index in range(30):
        times = {
            name: getattr(window, name) + year_ns + index * 10**9
            for name in ("start_ns", "end_ns", "time_ns")
        }
        later = dataclasses.replace(window, **times)
        state, update, events = step(state, later, view(scene, later), scene.feed)
        assert update.status == "no_satellites" and not RadioMap(update).at(48.5, 7.0).known
        assert not any(event.type.endswith("cleared") for event in events)


def test_a_thin_window_says_so_and_the_track_goes_on():
    def thinned(index, window):
        return only(window, slice(3)) if index == 3 else window

    updates = run(make_scene(duration_s=5, seed=33, **ONE_BEAM), alter=thinned).updates
    assert [update.status for update in updates] == ["ok", "ok", "ok", "too_few_stations", "ok"]
    assert not RadioMap(updates[3]).at(48.5, 7.0).known and RadioMap(updates[4]).at(48.5, 7.0).known
    assert updates[4].beams[0].track == updates[2].beams[0].track


def test_an_empty_sky_says_so():
    scene = configure(make_scene(duration_s=1, seed=34), min_visible_stations=1000)
    assert run(scene).updates[0].status == "no_satellites"


def test_cold_runs_and_failures_start_cold_with_new_ids():
    scene = make_scene(duration_s=2, seed=35, **ONE_BEAM)
    _, updates, _, state = run(scene, cold=True)
    assert [(update.start, update.beams[0].track) for update in updates] == [("cold", "1"), ("cold", "2")]
    failing, following = (each.window for each in list(make_scene(duration_s=4, seed=35, **ONE_BEAM))[2:])
    state, update, _ = failed_step(state, failing, scene.feed)
    assert (update.status, state.beams.stations is None) == ("failed", False)
    assert step(state, following, view(scene, following), scene.feed).update.start == "cold"
