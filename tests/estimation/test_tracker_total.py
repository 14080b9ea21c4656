"""Power that is no listed satellite's beam: ground transmitters, the field, and what the floor could hide."""

import numpy as np
import pytest

from streamrm.radiomap.hotspot import MOSTLY
from streamrm.radiomap.map import RadioMap
from streamrm.simulation.scoring import LOCATED_KM, distances_km
from tests.support.scenes import make_scene
from tests.support.tracking import ONE_BEAM, louder, run, tabulate, view, without

TRANSMITTER = {"transmitters__count": 1, "transmitters__gap_s": [4, 4], "transmitters__reach_km": [110, 130]}


@pytest.fixture(scope="module")
def jammed():
    """On from window 4 to window 15."""
    return run(make_scene("jammer", duration_s=24, seed=44, transmitters__lifetime_s=12, **TRANSMITTER))


def test_a_transmitter_is_found_and_keeps_its_id(jammed):
    assert [len(update.transmitters) for update in jammed.updates[:4]] == [0] * 4
    assert len({each.track for update in jammed.updates[6:16] for each in update.transmitters}) == 1
    (claim,) = jammed.updates[15].transmitters
    assert distances_km(jammed.truths[15].transmitters, [claim]).item() <= LOCATED_KM
    assert claim.probability > 0.8


def test_transmitters_lie_within_their_error():
    """The radius holds 19 in 20, so one of these may lie a little outside."""
    in_radii = []
    for seed in range(44, 49):
        truths, updates, _, _ = run(make_scene("jammer", duration_s=9, seed=seed, **TRANSMITTER))
        assert (len(updates[-1].transmitters), len(updates[-1].beams)) == (1, 0), f"seed {seed}"
        (claim,) = updates[-1].transmitters
        assert claim.error_km < 2 * LOCATED_KM
        in_radii.append(distances_km(truths[-1].transmitters, [claim]).item() / claim.error_km)
    assert sorted(in_radii)[-2] <= 1 and max(in_radii) < 2


def test_no_satellite_is_blamed_for_a_transmitter(jammed):
    assert not any(update.beams for update in jammed.updates)
    assert not any(spot.satellites for update in jammed.updates for spot in update.hotspots)
    update = jammed.updates[15]
    strongest = max(update.hotspots, key=lambda spot: spot.peak_dbm)
    assert [each.track for each in strongest.transmitters] == [update.transmitters[0].track]


def test_a_transmitter_is_cleared_when_it_goes_off(jammed):
    assert not any(update.transmitters for update in jammed.updates[18:])
    assert any("hotspot.cleared" in types for types in jammed.events[16:])
    assert not jammed.updates[-1].hotspots


def test_a_transmitter_is_mapped_with_no_listed_satellite_in_view():
    def empty(scene, window):
        sky = view(scene, window)
        return without(sky, sky.norad_ids)

    played = run(make_scene("jammer", duration_s=12, seed=45, **TRANSMITTER), sky=empty)
    last, (true,) = played.updates[-1], played.truths[-1].transmitters
    assert last.status == "no_satellites" and last.hotspots and not last.beams
    assert played.figures()["located"] == 1
    assert RadioMap(last).at(true.lat_deg, true.lon_deg).known


def test_many_small_beams_are_hot_from_the_first_report_and_nobody_is_named():
    played = run(make_scene("cells", duration_s=5, seed=46))
    for truth, update in zip(played.truths, played.updates, strict=True):
        assert played._replace(truths=[truth], updates=[update]).figures()["missed"] < 0.3
    assert not played.figures()["sure_wrong"]
    largest = max(played.updates[-1].hotspots, key=lambda spot: spot.area_km2)
    assert largest.unexplained_share >= MOSTLY
    assert not largest.satellites and not largest.transmitters


def test_a_rise_of_all_stations_together_is_not_learned_as_a_floor():
    scene = make_scene("quiet", duration_s=60, seed=47, stations__count=100)
    updates = run(scene, alter=lambda index, window: louder(window, 12.0 * (index >= 10))).updates
    assert not updates[9].hotspots
    for update in updates[13:]:
        assert update.floor_dbm == pytest.approx(-110, abs=1.5)
        assert np.median(list(update.watch_total.values())) == pytest.approx(-98.3, abs=2)
        assert update.hotspots and not any(beam.probability > 0.5 for beam in update.beams)


def test_a_floor_that_no_station_has_seen_is_uncertain_until_the_table_gives_it():
    scene = make_scene(duration_s=4, seed=6, stations__count=40, region__side_km=100, **ONE_BEAM)
    guessed = run(scene)
    assert np.quantile(guessed.truths[-1].watch_with_floor_dbm, 0.05) > -107
    assert all(update.floor_uncertain for update in guessed.updates)
    mended = run(tabulate(scene, lambda name: {"floor_dbm": -110.0}))
    assert not any(update.floor_uncertain for update in mended.updates)
    assert mended.figures()["map_rmse_db"] < 1.0


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_many_small_beams_are_not_taken_for_a_ground_transmitter(seed):
    updates = run(make_scene("cells", duration_s=3, seed=seed)).updates
    assert [update.transmitters for update in updates] == [()] * 3
