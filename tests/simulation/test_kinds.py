"""The scenarios that strain the estimator's model hold what they claim."""

from itertools import pairwise

import msgspec
import numpy as np
import pytest

from benchmarks.tracking.scenes import KINDS
from streamrm.errors import InputError
from streamrm.simulation.ripple import Ripples
from streamrm.simulation.scoring import distances_km
from tests.support.scenes import SCENARIOS, SMALL_SKY, make_scene

FEW = {"stations__count": 8, "watch_points": 2}
EXACT = {"stations__fading_db": 0, "faults": {}, "delivery": {}, "sky__shells": SMALL_SKY}
pytestmark = pytest.mark.slow


def signal_db(window):
    """Over the floor, at the watch points."""
    return 10 * np.log10(10 ** (np.array(window.truth.watch_with_floor_dbm) / 10 + 11) - 1)


def test_the_benchmark_covers_every_kind_and_all_give_the_estimator_the_same_settings():
    assert {path.stem for path in SCENARIOS.glob("*.toml")} == {*KINDS, "soak"}
    first, *others = (make_scene(kind, sky__shells=SMALL_SKY).feed.config for kind in KINDS)
    assert first.width_deg == (4, 20) and others == [first] * 13


def test_a_scene_with_every_kind_of_source_plays_the_same_each_time():
    scene = make_scene("doppler", duration_s=4, transmitters__gap_s=[1, 2], **FEW)
    assert [(w.truth, w.reports) for w in scene] == [(w.truth, w.reports) for w in scene]


def test_shaped_beams_lie_where_airy_ones_do_with_another_footprint():
    (shaped,), (airy,) = (make_scene(kind, duration_s=1) for kind in ("shaped", "field"))
    rounded = [msgspec.structs.replace(b, axis_ratio=1.0, illumination="") for b in shaped.truth.beams]
    assert tuple(rounded) == airy.truth.beams
    assert len({beam.axis_ratio for beam in shaped.truth.beams}) > 1
    assert np.ptp(np.subtract(shaped.truth.watch_with_floor_dbm, airy.truth.watch_with_floor_dbm)) > 2


def test_antennas_change_the_signal_smoothly_and_leave_the_floor_and_the_truth_alone():
    def played(ripple_db, **beams):
        return list(
            make_scene("shaped", duration_s=30, stations__antenna_ripple_db=ripple_db, beams=beams, **EXACT)
        )

    flood = {"most": 1, "pause_share": 0, "width_deg": [90, 90], "peak_over_floor_db": [50, 50]}
    even, uneven = (played(ripple_db, lifetime_s=[30, 30], **flood) for ripple_db in (0, 1.5))
    gain_db = np.array([b.window.rss_dbm - a.window.rss_dbm for a, b in zip(even, uneven, strict=True)])
    assert [w.truth for w in even] == [w.truth for w in uneven]
    assert gain_db.std() == pytest.approx(1.5, rel=0.12)
    assert np.diff(gain_db, axis=0).std() < 0.1 < 0.3 < (gain_db[-1] - gain_db[0]).std()
    assert played(0, most=0)[0].reports == played(1.5, most=0)[0].reports


def test_ripples_have_unit_variance_and_their_correlation_length():
    ripples, rows = Ripples(5000, 8, 30, np.random.default_rng(0)), np.arange(5000)
    here, there = (ripples.at(rows, np.tile([x, 0.0, 0.0], (5000, 1))) for x in (0, 30))
    assert np.cov(here, there) == pytest.approx(np.array([[1, 0.61], [0.61, 1]]), abs=0.05)


@pytest.mark.parametrize("lat_deg, lon_deg", [(48.5, 7), (-17, 180), (90, 0)])
def test_a_transmitter_follows_its_power_law_under_fixed_shadowing(lat_deg, lon_deg):
    def excess_db(shadowing_db):
        source = {"count": 1, "gap_s": [0, 0], "reach_km": [400, 400], "shadowing_db": shadowing_db}
        place = {"lat_deg": lat_deg, "lon_deg": lon_deg}
        scene = make_scene(
            "jammer", duration_s=2, watch_points=900, transmitters=source, region=place, **EXACT
        )
        first, second = scene
        assert first.truth.watch_with_floor_dbm == second.truth.watch_with_floor_dbm
        (true,) = first.truth.transmitters
        apart_km = np.maximum(distances_km([true], scene.feed.watch)[0], 2)
        return signal_db(first) - 10 * true.exponent * np.log10(400 / apart_km)

    assert np.abs(excess_db(0)).max() < 0.15
    assert excess_db(3).std() == pytest.approx(3, rel=0.25)


def test_transmitters_come_on_in_turn_and_stay_unless_given_a_lifetime():
    windows = list(make_scene("jammer", **EXACT))
    counts = [len(window.truth.transmitters) for window in windows]
    assert counts == sorted(counts) and 15 <= counts.count(0) <= 30 and 15 <= counts.count(1) <= 30
    assert (windows[-1].window.rss_dbm - windows[0].window.rss_dbm).max() > 15
    brief = list(make_scene("jammer", transmitters__lifetime_s=10, **EXACT))
    assert sum(len(window.truth.transmitters) for window in brief) == 20
    assert (brief[-1].window.rss_dbm == brief[0].window.rss_dbm).all()


def test_half_of_the_beams_are_of_satellites_that_the_catalogue_lacks():
    scene = make_scene("unlisted", **FEW)
    listed = {each.name for each in scene.catalogue.sets}
    beams = [beam for window in scene for beam in window.truth.beams if beam.age_s < 1]
    assert all((beam.norad_id is None) == (beam.name not in listed) for beam in beams)
    assert len(beams) >= 6 and abs(sum(beam.norad_id is None for beam in beams) - len(beams) / 2) <= 0.5


def test_a_lone_satellite_cannot_be_unlisted():
    with pytest.raises(InputError, match="two satellites or more"):
        make_scene("unlisted", sky__shells=[SMALL_SKY[0] | {"planes": 1, "per_plane": 1}])


def test_lit_has_five_beams_from_the_start_and_little_dark_ground():
    windows = list(make_scene("lit", duration_s=60, stations__count=8))
    assert all([beam.age_s for beam in w.truth.beams] == [index + 0.5] * 5 for index, w in enumerate(windows))
    assert np.mean([np.array(w.truth.watch_with_floor_dbm) > -107 for w in windows]) > 0.9


def test_cells_all_hop_together_over_the_whole_square():
    hops = [window.truth.beams for window in make_scene("cells", duration_s=45, window_s=15, **FEW)]
    for beams in hops:
        assert [beam.age_s for beam in beams] == [7.5] * 60
        assert 15 <= len({beam.norad_id for beam in beams}) <= 17
        assert np.ptp([beam.lat_deg for beam in beams]) > 4
    assert all(distances_km(before, after).min() > 0 for before, after in pairwise(hops))
