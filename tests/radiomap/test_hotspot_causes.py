"""Whom a hotspot blames: unlisted satellites, ground transmitters, and nobody for unexplained power."""

import numpy as np
import pytest

from tests.support.alerts import Player, beam, bump_db, field, rough_db, transmitter


def opened(*sources, **settings):
    player = Player(**settings)
    player.play(*sources, windows=2)
    return player


def causes(player):
    return player.events[-1].data.summary.partition(" km², from ")[2]


def unlisted(chance, **others):
    return beam(probability=0.03, unlisted_probability=chance, **others)


def test_an_unlisted_satellites_neighbour_stays_out_of_the_summary():
    assert causes(opened(beam(probability=0.4, unlisted_probability=0.5))) == "an unlisted satellite (50%)"
    assert causes(opened(beam(probability=0.5, unlisted_probability=0.4))) == "possibly SAT-100 (50%)"


def test_an_unlisted_satellite_is_not_folded_into_its_neighbours_own_beam():
    player = opened(unlisted(0.9, peak_dbm=-88.0), beam(0.0, 4.3, track="2"))
    assert causes(player) == "an unlisted satellite (90%), SAT-100 (99%)"
    assert [satellite.power_dbm for satellite in player.hotspots[0].satellites] == [-88, -93]


@pytest.mark.parametrize(("named", "chance"), [(0.95, 0.7), (0.6, 0.95)])
def test_a_name_is_withdrawn_when_the_satellite_proves_unlisted(named, chance):
    player = opened(beam(probability=named))
    assert player.play(unlisted(chance), windows=20) == ["changed"]
    assert player.events[-1].data.reasons == ("satellite",)
    assert causes(player).startswith("an unlisted satellite")


def test_an_unlisted_satellites_changing_neighbours_are_no_news():
    player = opened(unlisted(0.95))
    for norad_id in (200, 300, 400):
        assert player.play(unlisted(0.95, norad_id=norad_id), windows=8) == []


def test_a_transmitter_is_one_hotspot_however_its_place_wavers():
    player = opened(transmitter())
    assert causes(player) == "a ground transmitter near 0.00°N 4.00°E (within 8 km)"
    for step, lon_deg in enumerate([4.1, 3.95] * 5):
        player.play(transmitter(0.0, lon_deg, track=f"g{step // 3}"), windows=5)
    player.play(windows=3)
    assert player.kinds == ["appeared", "cleared"]
    assert causes(opened(transmitter(probability=0.6))).startswith("possibly a ground transmitter")


def test_a_transmitters_shadowing_is_its_own():
    (hotspot,) = opened(transmitter(), field((rough_db(0) - 15) / 3)).hotspots
    assert [each.track for each in hotspot.transmitters] == ["g1"]
    assert hotspot.unexplained_share < 0.05


@pytest.mark.parametrize("cause", [transmitter(), field(bump_db())], ids=["transmitter", "field"])
@pytest.mark.parametrize("lon_deg", [4.0, 4.3, 4.6])
def test_a_weak_beam_that_overlaps_is_not_blamed(cause, lon_deg):
    (hotspot,) = opened(cause, beam(0.0, lon_deg, -108.0, width_deg=5.0)).hotspots
    assert hotspot.satellites == ()


def test_a_strong_beam_beside_a_transmitter_is_named_for_its_own_power():
    player = opened(transmitter(), beam(0.0, 4.5))
    assert causes(player) == "a ground transmitter near 0.00°N 4.00°E (within 8 km), SAT-100 (99%)"
    assert player.hotspots[0].satellites[0].power_dbm == -93


def test_a_beam_at_the_margin_of_blame_does_not_flap():
    player = opened(field(20.0), beam(peak_dbm=-104.5))
    for peak_dbm in (-105.5, -104.5) * 4:
        assert player.play(field(20.0), beam(peak_dbm=peak_dbm), windows=6) == []


def test_a_transmitter_that_comes_on_inside_a_hotspot_is_announced_at_once():
    player = opened(beam())
    assert player.play(beam(), transmitter(0.0, 4.4, -92.0), windows=2) == ["changed"]
    assert player.play(beam(), windows=10) == ["changed"]
    assert [event.data.reasons for event in player.events[1:]] == [("transmitter",)] * 2


@pytest.mark.parametrize("first", [beam(probability=0.6), field(bump_db())], ids=["beam", "field"])
def test_a_hotspot_keeps_its_id_when_its_cause_proves_to_be_a_transmitter(first):
    player = opened(first)
    assert player.play(transmitter(), windows=10) == ["changed"]
    assert player.events[0].subject == player.events[1].subject
    assert causes(player).startswith("a ground transmitter")


def test_unexplained_power_appears_fades_and_clears():
    player = opened(field(bump_db()))
    assert causes(player) == "unexplained power (100% of it)"
    assert player.play(field(bump_db(height_db=7.3)), windows=5) == []
    assert [hotspot.state for hotspot in player.hotspots] == ["fading"]
    assert player.play(field(bump_db(height_db=3.0)), windows=3) == ["cleared"]


def test_a_beam_that_is_lost_to_the_field_keeps_its_hotspot_and_loses_the_blame():
    player = opened(beam(probability=0.6), change_interval_s=5)
    assert player.play(field(bump_db(height_db=17.0)), windows=10) == ["changed"]
    assert player.events[-1].data.reasons == ("unexplained",)
    assert causes(player) == "unexplained power (100% of it)"


def test_a_misfit_joins_neither_two_beams_nor_a_far_unexplained_patch():
    excess_db = 1.0 + bump_db(-2.0, 4.0)
    hotspots = opened(beam(2.0, 1.0), beam(2.0, 7.0, track="2", norad_id=200), field(excess_db)).hotspots
    shares = sorted((len(hotspot.satellites), hotspot.unexplained_share) for hotspot in hotspots)
    assert np.ravel(shares) == pytest.approx([0, 1, 1, 0.24, 1, 0.24], abs=0.03)


def test_a_share_that_hovers_at_a_half_merges_once():
    player = Player()
    for excess_db in (2.25, 3.0) * 5:
        player.play(beam(2.0, 1.0), field(excess_db + bump_db(-2.0, 6.0)), windows=4)
    assert player.kinds.count("appeared") == 2 and player.kinds.count("cleared") == 1


@pytest.mark.slow
@pytest.mark.parametrize(("hotspot_dbm", "glimpsed"), [(-103.0, 0), (-103.0, 3), (-95.0, 0), (-89.0, 0)])
def test_many_hopping_cells_are_one_hotspot_with_few_events(hotspot_dbm, glimpsed):
    player, random = Player(hotspot_dbm=hotspot_dbm), np.random.default_rng(0)
    for hop in range(8):
        places = random.uniform((-2.5, 0.5), (2.5, 7.5), (glimpsed, 2)).tolist()
        beams = [
            beam(*place, -100.0 + 2 * n, track=f"{hop}-{n}", probability=0.3, width_deg=4.0)
            for n, place in enumerate(places)
        ]
        player.play(field(rough_db(hop)), *beams, windows=15)
        (hotspot,) = player.hotspots
        assert hotspot.unexplained_share > 0.8
    assert player.kinds in (["appeared", *["changed"] * count] for count in range(4))
