"""Naming passes from power alone. All of it is simulated."""

import dataclasses

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks.one_station.cases import CASES, STEP_S, simulate, to_window
from benchmarks.one_station.simulated import follow
from streamrm.estimation.findings import Suspect
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.passes.step import track_passes
from streamrm.estimation.tracker.history import unpacked
from streamrm.radiomap.map import beam_power_mw
from streamrm.sky.catalogue import Catalogue
from streamrm.times import NS_PER_S
from tests.support.wide import CLEAN, beams_of, followed, last_passes, sure_ids


def test_a_pass_is_named_on_one_track_and_is_not_sure_before_its_top():
    recording, steps = followed(CLEAN)
    beams = [beam for _, _, findings in steps for beam in findings.beams]
    (judged,) = last_passes(steps)
    assert (judged.norad_id, judged.probability > 0.7, judged.carrier_hz) == (1, True, None)
    assert {beam.track for beam in beams} == {judged.track}
    assert not sure_ids(last_passes(steps[: recording.signal_dbm[0].argmax()]))
    for beam in beams:
        rivals = sum(each.probability for each in beam.alternatives)
        assert beam.probability + beam.unlisted_probability + rivals <= 1.001
    assert [findings.start for _, _, findings in steps[:2]] == ["cold", "warm"]
    assert (steps[0][2].beams, steps[-1][2].beams, steps[-1][1].tracks) == ((), (), ())


def test_the_map_gives_the_signal_at_the_station():
    recording, steps = followed(CLEAN)
    errors_db = [
        10 * np.log10(beam_power_mw(beam, window.position_ecef_m)[0]) - true_dbm
        for (_, _, findings), window, true_dbm in zip(
            steps, recording.windows, recording.signal_dbm[0], strict=True
        )
        for beam in findings.beams
        if true_dbm > findings.floor_dbm + 6
    ]
    assert len(errors_db) > 40
    assert np.median(np.abs(errors_db)) < 1.0


def test_new_elements_or_an_outage_keep_the_track():
    recording, _ = followed(CLEAN)
    top = int(recording.signal_dbm[0].argmax())
    renewed = Catalogue(replace(each, epoch_ns=each.epoch_ns + NS_PER_S) for each in recording.catalogue.sets)
    memory, tracks = None, {}
    for index, window in enumerate(recording.windows):
        if not top < index < top + 90 // STEP_S:
            catalogue = recording.catalogue if index < top else renewed
            sky = catalogue.view(window.middle_ns, recording.feed.config.bbox, 0.0)
            memory, findings = track_passes(memory, window, sky, recording.feed)
            tracks |= {beam.element_epoch: beam.track for beam in findings.beams if beam.norad_id == 1}
    assert (len(tracks), len(set(tracks.values()))) == (2, 1)


def test_a_twin_shares_the_probability():
    recording, _ = followed(CLEAN)
    sender = recording.catalogue.sets[0]
    twin = replace(sender, norad_id=9, epoch_ns=sender.epoch_ns + 2 * NS_PER_S)
    beams = beams_of(dataclasses.replace(recording, catalogue=Catalogue([*recording.catalogue.sets, twin])))
    late = beams[-len(beams) // 4]
    assert not sure_ids(beams)
    assert {late.norad_id, late.alternatives[0].norad_id} == {1, 9}
    assert late.alternatives[0].probability > 0.25


def test_two_passes_back_to_back_are_two_tracks():
    _, steps = followed(dataclasses.replace(CLEAN, transmitters=2, apart_s=(750, 800)))
    assert [each.norad_id for each in last_passes(steps)] == [1, 2]


def test_a_dozen_stations_with_unknown_gains_agree_and_a_hot_one_is_reported():
    recording = simulate(dataclasses.replace(CLEAN, stations=12), 1)
    for window in recording.windows:
        window.rss_dbm[3] = -60.0
    steps = list(follow(recording))
    (judged,) = last_passes(steps)
    assert (judged.norad_id, judged.probability > 0.7) == (1, True)
    assert len(set(judged.samples.station)) == 11
    assert steps[-1][2].suspects == (Suspect("S003", "hot"),)


def test_a_station_that_misses_pass_after_pass_is_deaf():
    case = dataclasses.replace(CLEAN, stations=3, spread_deg=0.5, transmitters=2, apart_s=(1500, 1600))
    recording, rng = simulate(case, 1), np.random.default_rng(0)
    floor_dbm = recording.windows[0].rss_dbm[2]
    for window in recording.windows:
        window.rss_dbm[2] = floor_dbm + rng.normal(0, 0.2)
    steps = list(follow(recording))
    assert steps[len(steps) // 2][2].suspects == ()
    assert steps[-1][2].suspects == (Suspect("S002", "deaf"),)


@pytest.mark.parametrize(("case", "seeds"), [("missing", 3), ("drift", 3), ("burst", 5), ("crowded", 1)])
def test_no_sure_name_without_good_cause(case, seeds):
    assert not sure_ids(beam for seed in range(seeds) for beam in beams_of(simulate(CASES[case], seed)))


@pytest.mark.parametrize("seed", range(3))
def test_a_steady_floor_has_no_beam(seed):
    assert beams_of(simulate(CASES["steady"], seed)) == []


def test_power_with_no_satellite_leaves_the_map_unknown():
    recording, steps = followed(CLEAN)
    empty = Catalogue(recording.catalogue.sets[-1:]).view(recording.windows[0].middle_ns, (0, 0, 1, 1), 89)
    memory, known = None, []
    for window in recording.windows[: recording.signal_dbm[0].argmax()]:
        memory, findings = track_passes(memory, window, empty, recording.feed)
        known.append(findings.healthy_ecef_m is not None)
    assert (findings.status, findings.beams, known[12], known[-1]) == ("no_satellites", (), True, False)
    assert steps[len(known)][2].healthy_ecef_m is not None


def test_the_history_is_bounded():
    recording, _ = followed(CLEAN)
    ground_m, span_s = recording.windows[0].position_ecef_m, TUNING.passes.span_s
    windows = [to_window(time_s, np.array([-100.0]), ground_m) for time_s in np.arange(0, 2 * span_s, 20)]
    *_, (_, memory, _) = follow(dataclasses.replace(recording, windows=windows))
    assert np.ptp(unpacked(memory.history).edges_s) == pytest.approx(span_s, abs=30)
