"""The stored state: one of version 1 carries on, and one that cannot be read says why."""

import math

import msgspec
import numpy as np
import pytest

from streamrm.errors import InputError
from streamrm.estimation.model.tuning import DB
from streamrm.pipeline.state import STATE_VERSION, decode_state, encode_state
from streamrm.radiomap.update import decode_update
from tests.support.first_state import carried_on, load_sample


@pytest.fixture(scope="module")
def sample():
    return load_sample()


@pytest.fixture(scope="module")
def before(sample):
    return decode_update(sample.update)


@pytest.fixture(scope="module")
def after(sample):
    return carried_on(sample)


def test_the_sample_holds_a_held_a_swept_and_an_ended_beam(sample, before):
    assert msgspec.msgpack.decode(sample.state)["version"] == 1
    assert {beam.motion for beam in before.beams} == {"ground", "satellite"}
    assert any(source.off_s < math.inf for source in decode_state(sample.state).beams.sources)


def test_tracks_carry_on_warm_with_their_ids_and_names(before, after):
    def named(update):
        return {(beam.track, beam.norad_id, beam.name, beam.motion) for beam in update.beams}

    assert after.updates[0].window_start == before.window_end
    for update in after.updates:
        assert (update.status, update.start, named(update)) == ("ok", "warm", named(before))
        assert min(beam.probability for beam in update.beams) > 0.5 and not update.transmitters
    ages_s = {beam.track: beam.age_s + 1 for beam in before.beams}
    assert {beam.track: beam.age_s for beam in after.updates[0].beams} == pytest.approx(ages_s, abs=0.1)
    assert after.figures()["map_rmse_db"] < 0.5


def test_calibration_carries_on(sample, before, after):
    def learned_db(state):
        stations = state.beams.stations
        return (stations.calibration + np.array([[0], [stations.population.floor]])) / DB

    old = msgspec.msgpack.decode(sample.state)["beams"]["stations"]
    old_db = np.frombuffer(old["calibration"]).reshape(2, -1) / DB
    assert learned_db(decode_state(sample.state)) == pytest.approx(old_db)
    true_db = np.array([sample.calibration[name] for name in old["names"]]).T
    old_miss_db, miss_db = (
        np.median(np.abs(each - true_db), axis=1) for each in (old_db, learned_db(after.state))
    )
    assert (miss_db < old_miss_db + 0.15).all()  # of the gains, and of the floors
    first = after.updates[0]
    assert first.floor_dbm == pytest.approx(before.floor_dbm, abs=1.0) and not first.floor_uncertain
    assert first.noise_db == pytest.approx(before.noise_db, abs=0.1)


def test_suspects_carry_on(sample, before, after):
    rightly = {each for each in before.suspect_stations if sample.faults.get(each.station) == each.reason}
    assert len(rightly) >= 3
    for update in after.updates:
        assert rightly <= set(update.suspect_stations)
        assert len({each.station for each in update.suspect_stations} - sample.faults.keys()) <= 2


def test_open_hotspots_carry_on(before, after):
    def opened(update):
        return {(spot.id, spot.since, spot.state) for spot in update.hotspots}

    assert opened(before) and all(opened(update) == opened(before) for update in after.updates)
    assert not {"hotspot.appeared", "hotspot.cleared"} & {each for types in after.events for each in types}


def _edited(stored, path, value):
    document = inner = msgspec.msgpack.decode(stored)
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    return msgspec.msgpack.encode(document)


_DAMAGE = {
    "empty": lambda old, new: b"",
    "text": lambda old, new: b"not a state",
    "old, cut short": lambda old, new: old[: len(old) // 2],
    "new, cut short": lambda old, new: new[: len(new) // 2],
    "old array": lambda old, new: _edited(old, ("beams", "stations", "calibration"), b"12345"),
    "old settings": lambda old, new: _edited(old, ("beams", "settings"), "(("),
    "old settings of another type": lambda old, new: _edited(old, ("beams", "settings"), "7"),
    "new array": lambda old, new: _edited(new, ("beams", "stations", "calibration", 2), b"12345"),
    "new array's type": lambda old, new: _edited(new, ("beams", "stations", "calibration", 0), "nothing"),
    "new kind of source": lambda old, new: _edited(new, ("beams", "sources", 0, "kind"), "nothing"),
}


@pytest.mark.parametrize("damage", _DAMAGE)
def test_a_damaged_state_says_so(damage, sample, after):
    with pytest.raises(InputError, match="the stored state is damaged"):
        decode_state(_DAMAGE[damage](sample.state, encode_state(after.state)))


def test_a_later_version_asks_for_an_upgrade():
    later = msgspec.msgpack.encode({"version": STATE_VERSION + 1, "beams": "of a form not yet known"})
    with pytest.raises(InputError, match=f"version {STATE_VERSION + 1}.*reads {STATE_VERSION}: upgrade"):
        decode_state(later)
