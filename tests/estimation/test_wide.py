"""Naming passes. The power is simulated, except in the last test."""

import dataclasses
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from benchmarks.one_station.cases import CASES, EPOCH_NS, STEP_S, simulate, to_window
from benchmarks.one_station.embers import score_recording
from benchmarks.one_station.simulated import SURE, follow
from streamrm.estimation import wide
from streamrm.estimation.wide import WideMemory, track_passes
from streamrm.estimation.wide_history import HISTORY_S, MAX_STATIONS, current_episode, remember
from streamrm.estimation.wide_paths import Sighting, Strangers, coasted_ecef_m, looks_along
from streamrm.radiomap.map import beam_power_mw
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.geometry import elevation_deg, length, to_ecef_m
from streamrm.times import NS_PER_S

MEASURED = Path(__file__).parents[3] / "shared" / "measured"
WORLD = (-180, -90, 180, 90)
CLEAN = dataclasses.replace(CASES["clean"], objects=30, peak_snr_db=(25, 30))


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def seldom(monkeypatch):
    """Reviews once a minute, to save time."""
    monkeypatch.setattr(wide, "_REVIEW_NS", 60 * NS_PER_S)


@cache
def clean_pass():
    recording = simulate(CLEAN, 1)
    return recording, list(follow(recording))


def beams_of(recording):
    return [beam for _, _, findings in follow(recording) for beam in findings.beams]


def sure_ids(beams):
    return {beam.norad_id for beam in beams if beam.probability >= SURE}


def test_a_pass_is_named_on_one_track_and_is_sure_only_after_its_top():
    recording, steps = clean_pass()
    beams = [(index, beam) for index, (_, _, findings) in enumerate(steps) for beam in findings.beams]
    assert sure_ids(beam for _, beam in beams) == {1}
    assert min(index for index, beam in beams if beam.probability >= SURE) > recording.signal_dbm[0].argmax()
    assert len({beam.track for _, beam in beams if beam.norad_id == 1}) == 1
    assert all(beam.probability + sum(a.probability for a in beam.alternatives) <= 1.001 for _, beam in beams)
    assert [findings.start for _, _, findings in steps[:2]] == ["cold", "warm"]
    assert (steps[0][2].beams, steps[-1][2].beams, steps[-1][1].sightings) == ((), (), ())


def test_the_map_gives_the_signal_at_the_station():
    recording, steps = clean_pass()
    errors_db = [
        10 * np.log10(beam_power_mw(beam, window.position_ecef_m)[0]) - true_dbm
        for (_, _, findings), window, true_dbm in zip(
            steps, recording.windows, recording.signal_dbm[0], strict=True
        )
        for beam in findings.beams
        if beam.norad_id == 1 and true_dbm > findings.floor_dbm + 6
    ]
    assert len(errors_db) > 40
    assert np.median(np.abs(errors_db)) < 1.0


def test_stored_memory_continues_exactly():
    recording, steps = clean_pass()
    top = int(recording.signal_dbm[0].argmax())
    memory = steps[top][1]
    for index in range(top + 1, top + 8):
        stored = msgspec.msgpack.decode(msgspec.msgpack.encode(memory), type=WideMemory)
        memory, findings = track_passes(stored, recording.windows[index], steps[index][0], recording.feed)
        assert findings.beams
        assert (memory, findings.beams) == (steps[index][1], steps[index][2].beams)


def test_new_elements_or_an_outage_keep_the_track(seldom):
    recording, _ = clean_pass()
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


def test_a_twin_shares_the_probability(seldom):
    recording, _ = clean_pass()
    sender = recording.catalogue.sets[0]
    twin = replace(sender, norad_id=9, epoch_ns=sender.epoch_ns + 2 * NS_PER_S)
    beams = beams_of(dataclasses.replace(recording, catalogue=Catalogue([*recording.catalogue.sets, twin])))
    late = beams[-len(beams) // 4]
    assert not sure_ids(beams)
    assert {late.norad_id, late.alternatives[0].norad_id} == {1, 9}
    assert late.alternatives[0].probability > 0.25


def test_two_passes_back_to_back_are_two_tracks(seldom):
    beams = beams_of(simulate(dataclasses.replace(CLEAN, transmitters=2, apart_s=(550, 600)), 1))
    first = max((beam for beam in beams if beam.norad_id == 1), key=lambda beam: beam.probability)
    second = beams[-1]
    assert first.probability > 0.8
    assert 2 in [name.norad_id for name in (second, *second.alternatives) if name.probability > 0.25]
    assert {beam.track for beam in beams} == {first.track, second.track} != {first.track}


def test_stations_with_unknown_gains_agree_despite_a_deaf_one(seldom):
    recording = simulate(dataclasses.replace(CLEAN, stations=4), 1)
    for window in recording.windows:
        window.rss_dbm[3] = -90.0
    assert sure_ids(beams_of(recording)) == {1}


@pytest.mark.parametrize(("case", "seeds"), [("missing", 3), ("drift", 3), ("burst", 5), ("crowded", 1)])
def test_no_sure_name_without_good_cause(seldom, case, seeds):
    assert not sure_ids(beam for seed in range(seeds) for beam in beams_of(simulate(CASES[case], seed)))


@pytest.mark.parametrize("seed", range(3))
def test_a_steady_floor_has_no_beam(seldom, seed):
    assert beams_of(simulate(CASES["steady"], seed)) == []


def test_power_with_no_satellite_leaves_the_map_unknown():
    recording, steps = clean_pass()
    empty = recording.catalogue.view(0, WORLD, 0)
    memory, known = None, []
    for window in recording.windows[: recording.signal_dbm[0].argmax()]:
        memory, findings = track_passes(memory, window, empty, recording.feed)
        known.append(findings.sound_ecef_m is not None)
    assert (findings.status, findings.beams, known[0], known[-1]) == ("no_satellites", (), True, False)
    assert steps[len(known)][2].sound_ecef_m is not None


def test_history_is_bounded_and_follows_stations_that_are_far_apart():
    grounds_m = to_ecef_m([10.0] * 30 + [14.0], np.linspace(20, 20.1, 31))
    traces = {}
    for time_s in np.arange(0, 2 * HISTORY_S, 20):
        traces = remember(traces, to_window(time_s, np.full(31, -100.0), grounds_m), {})
    assert len(traces) == MAX_STATIONS
    assert "S030" in traces
    assert all(trace.time_s[-1] - trace.time_s[0] <= HISTORY_S for trace in traces.values())


def test_paths_rebuilt_from_one_sighting_follow_sgp4():
    catalogue = clean_pass()[0].catalogue
    now, before = catalogue.view(EPOCH_NS, WORLD, 0), catalogue.view(EPOCH_NS - 900 * NS_PER_S, WORLD, 0)
    states = np.hstack([now.position_ecef_m, now.velocity_ecef_m_s])
    rebuilt_m = coasted_ecef_m([Sighting(0, "", 0.0, tuple(each)) for each in states], np.array([-900.0]))
    assert length(rebuilt_m[:, 0] - before.position_ecef_m).max() < 15e3  # two seconds of flight


def test_a_stranger_can_stand_in_for_a_real_satellite():
    recording, steps = clean_pass()
    memory = steps[recording.signal_dbm[0].argmax() + 20][1]
    episode = current_episode(memory.traces)
    paths_m = coasted_ecef_m([each for each in memory.sightings if each.norad_id == 1], episode.time_s)
    real, strangers = looks_along(paths_m, episode), Strangers(episode)
    assert np.degrees(np.arcsin(real.sine)) == pytest.approx(elevation_deg(paths_m, episode.position_ecef_m))
    stranger = strangers.looks(strangers.resembling(paths_m[0]))
    assert np.abs(np.array(stranger[:3]) - np.array(real[:3])[:, 0]).max() < 0.1


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([5, 5, 5, 20, 65, 400, -30]),
            st.lists(st.sampled_from([-250.0, -100.0, -99.0, -80.0, 100.0]), min_size=1, max_size=3),
        ),
        min_size=20,
        max_size=30,
    )
)
def test_any_readings_give_finite_findings(readings):
    recording = clean_pass()[0]
    grounds_m = recording.windows[0].position_ecef_m * [[1], [1], [-1]]
    times_s = 400 + np.cumsum([step_s for step_s, _ in readings])
    windows = [
        to_window(time_s, np.array(powers), grounds_m[: len(powers)])
        for time_s, (_, powers) in zip(times_s, readings, strict=True)
    ]
    for _, _, findings in follow(dataclasses.replace(recording, windows=windows)):
        assert np.isfinite([findings.floor_dbm, findings.noise_db]).all()
        # NaN and infinity would be written as null. A wide beam has no shape.
        assert b"null" not in msgspec.json.encode(findings.beams).replace(b'"shape":null', b"")
        assert not sure_ids(findings.beams)


@pytest.mark.skipif(not MEASURED.exists(), reason="../shared/measured is absent")
def test_the_embers_recordings():
    outcomes = [score_recording(folder) for folder in sorted(MEASURED.glob("embers-*"))]
    passes = [each for outcome in outcomes for each in outcome.passes]
    assert len(passes) == 9
    assert all(each.place in (1, 2) for each in passes)
    assert len({each.norad_id for each in passes if each.place == 2}) <= 2
    assert all(each.most_for_another < SURE and not each.beams_on_silent_feeds for each in outcomes)
