"""Naming passes from frequency, and what is remembered between them. All of it is simulated."""

import dataclasses

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from benchmarks.one_station.cases import CASES, simulate, to_window
from benchmarks.one_station.simulated import follow
from streamrm.estimation.passes.orbits import Geometry
from streamrm.estimation.passes.samples import SAMPLE
from streamrm.estimation.passes.step import track_passes
from streamrm.pipeline.state import State, decode_state, encode_state
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.geometry import elevation_deg, length
from streamrm.times import NS_PER_S
from tests.support.wide import CLEAN, beams_of, followed, last_passes, sure_ids

LINES = dataclasses.replace(CLEAN, reports="lines")
PACKETS = dataclasses.replace(CLEAN, reports="packets")
WORLD = (-180, -90, 180, 90)


@pytest.mark.parametrize(
    "changes",
    [
        {"reports": "lines"},
        {"reports": "frequency"},
        {"reports": "packets"},
        {"reports": "packets", "age_days": 15.0},
        {"reports": "packets", "stations": 3, "spread_deg": 8.0},
        {"reports": "lines", "joins_late": True},
        {"reports": "lines", "switching": True},
    ],
    ids=str,
)
def test_a_pass_is_named_whatever_the_receiver_reports(changes):
    _, steps = followed(dataclasses.replace(CLEAN, **changes))
    best = max(last_passes(steps), key=lambda each: each.probability)
    assert (best.norad_id, best.probability > 0.7) == (1, True)
    assert sure_ids(beam for _, _, findings in steps for beam in findings.beams) <= {1}


def test_frequency_tells_a_twin_apart_where_power_cannot():
    recording, _ = followed(LINES)
    sender = recording.catalogue.sets[0]
    twin = replace(sender, norad_id=9, epoch_ns=sender.epoch_ns + 15 * NS_PER_S)
    steps = follow(dataclasses.replace(recording, catalogue=Catalogue([*recording.catalogue.sets, twin])))
    assert sure_ids(last_passes(steps)) == {1}


def test_satellites_that_take_turns_are_a_pass_each():
    _, steps = followed(dataclasses.replace(PACKETS, transmitters=3, apart_s=(80, 200)))
    assert sorted(each.norad_id for each in last_passes(steps) if each.probability > 0.5) == [1, 2, 3]


def test_the_curve_follows_the_lines_and_leaves_spurious_values_out():
    recording = simulate(LINES, 1)
    for window in recording.windows[::7]:
        window.frequency_hz[:] *= 1 + 60e-6 * np.sin(window.start_ns / NS_PER_S)
    best = max(last_passes(follow(recording)), key=lambda each: each.probability)
    measured_hz, curve_hz = np.array([best.samples.frequency_hz, best.curves[0].frequency_hz], float)
    assert sure_ids([best]) == {1} and best.curves[0].norad_id == 1
    assert np.nanmax(np.abs(measured_hz / curve_hz - 1)) < 5e-6 < np.ptp(measured_hz) / best.carrier_hz / 4


def test_the_shift_along_the_track_is_found():
    recording, steps = followed(LINES)
    sender, *others = recording.catalogue.sets
    behind = Catalogue([replace(sender, epoch_ns=sender.epoch_ns + 3 * NS_PER_S), *others])
    (judged,), (again,) = (
        last_passes(each) for each in (steps, follow(dataclasses.replace(recording, catalogue=behind)))
    )
    assert again.time_shift_s - judged.time_shift_s == pytest.approx(3.0, abs=1.0)


@pytest.mark.parametrize("seed", range(3))
def test_packets_of_an_unlisted_satellite_are_a_pass_with_no_name(seed):
    _, steps = followed(CASES["packets-missing"], seed)
    longest = max(last_passes(steps), key=lambda each: len(each.samples.time_s))
    assert longest.unlisted_probability > 0.5
    assert not sure_ids(each for _, _, findings in steps for each in findings.passes)


def test_a_steady_carrier_is_no_satellite_and_no_all_clear():
    recording, steps = followed(CASES["carrier"])
    assert len(recording.windows) > 200  # more lines than one fit takes
    assert not sure_ids(each for _, _, findings in steps for each in findings.passes)
    assert {(findings.beams, findings.passes) for _, _, findings in steps[-120:]} == {((), ())}
    assert all(findings.healthy_ecef_m is None for _, _, findings in steps[-120:])


def _carried_on(memory, windows, recording):
    """With a restart before every window."""
    for window in windows:
        sky = recording.catalogue.view(window.middle_ns, recording.feed.config.bbox, 0.0)
        stored = decode_state(encode_state(State(passes=memory))).passes
        memory, findings = track_passes(stored, window, sky, recording.feed)
        yield sky, memory, findings


@pytest.mark.parametrize("case", [CLEAN, LINES], ids=["power", "lines"])
def test_stored_memory_continues_exactly(case):
    recording, steps = followed(case)
    top = int(recording.signal_dbm[0].argmax())
    again = _carried_on(steps[top - 1][1], recording.windows[top:], recording)
    for (_, memory, findings), (_, unbroken, expected) in zip(again, steps[top:], strict=True):
        assert (findings.beams, findings.passes) == (expected.beams, expected.passes)
        assert encode_state(State(passes=memory)) == encode_state(State(passes=unbroken))


def test_a_station_and_its_channel_are_remembered_and_make_a_short_arc_surer():
    recording, steps = followed(LINES)
    memory, (judged,) = steps[-1][1], last_passes(steps)
    (receiver,), regular = memory.receivers, memory.channel.regulars[0]
    assert (regular.norad_id, regular.passes) == (1, pytest.approx(judged.probability, abs=0.01))
    assert receiver.rest_hz == pytest.approx(judged.carrier_hz, abs=1.0) and receiver.antenna_db
    heard = np.flatnonzero([np.isfinite(window.frequency_hz[0]) for window in recording.windows])
    arc = recording.windows[: heard[0] + 20]
    fresh, taught = (last_passes(_carried_on(each, arc, recording))[0] for each in (None, memory))
    assert taught.norad_id == 1 and taught.probability > fresh.probability * (fresh.norad_id == 1) + 0.05


def test_a_listed_orbit_looks_as_the_catalogue_has_it():
    recording, _ = followed(CLEAN)
    catalogue, windows = Catalogue(recording.catalogue.sets[:1]), recording.windows[::20]
    samples, ground_m = np.zeros(len(windows), SAMPLE), windows[0].position_ecef_m[0]
    samples["time_s"], samples["place_m"] = [each.middle_ns / NS_PER_S for each in windows], ground_m
    geometry = Geometry(samples, catalogue.sets)
    looks = geometry.looks(geometry.listed, np.array([0]))
    views = [catalogue.view(each.middle_ns, WORLD, 0) for each in windows]
    away_m = np.vstack([each.position_ecef_m for each in views]) - ground_m
    rate_m_s = (away_m * np.vstack([each.velocity_ecef_m_s for each in views])).sum(axis=1) / length(away_m)
    assert np.degrees(np.arcsin(looks.sine[0])) == pytest.approx(
        elevation_deg(away_m + ground_m, ground_m), abs=0.01
    )
    assert 1e3 * looks.rate_km_s[0] == pytest.approx(rate_m_s, abs=0.5)


_READING = st.tuples(
    st.sampled_from([-250.0, -100.0, -99.0, -80.0, 100.0, np.nan]),
    st.sampled_from([np.nan, np.nan, 1.0, 137e6, 137.001e6, 137.0011e6, 3e11]),
).filter(lambda reading: not np.isnan(reading).all())


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(
    st.lists(
        st.tuples(st.sampled_from([5, 5, 5, 20, 65, 400, -30]), st.lists(_READING, min_size=1, max_size=3)),
        min_size=20,
        max_size=30,
    )
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_readings_give_finite_findings_and_no_sure_name(readings):
    recording = followed(CLEAN)[0]
    grounds_m = recording.windows[0].position_ecef_m * [[1], [1], [-1]]
    times_s = 400 + np.cumsum([step_s for step_s, _ in readings])
    windows = [
        to_window(time_s, np.array(each)[:, 0], grounds_m[: len(each)], np.array(each)[:, 1])
        for time_s, (_, each) in zip(times_s, readings, strict=True)
    ]
    beams = beams_of(dataclasses.replace(recording, windows=windows))
    # NaN and infinity would be written as null. A wide beam has no shape.
    assert b"null" not in msgspec.json.encode(beams).replace(b'"shape":null', b"")
    assert not sure_ids(beams)


@pytest.mark.parametrize("reports", ["frequency", "packets"])
def test_a_receiver_that_gives_no_floor_is_not_asked_for_one(reports):
    _, steps = followed(dataclasses.replace(CLEAN, reports=reports))
    assert not any(findings.floor_uncertain for _, _, findings in steps)
