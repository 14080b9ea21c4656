import pytest

from streamrm.estimation.findings import Beam
from streamrm.radiomap.update import Update
from streamrm.simulation.scoring import Score, pair_beams
from streamrm.simulation.truth import TrueBeam, TrueTransmitter, Truth
from tests.support.alerts import transmitter

START = "2026-01-01T00:00:00Z"
SHAPE = {"lat_deg": 0.0, "width_deg": 10.0, "peak_dbm": -90.0}


def true_beam(norad_id, lon_deg, age_s=10.0):
    return TrueBeam(norad_id=norad_id, lon_deg=lon_deg, age_s=age_s, radius_km=50.0, **SHAPE)


def claim(norad_id, lon_deg, probability=0.95, **others):
    origin = {
        "track": "1",
        "name": "",
        "pattern": "airy",
        "satellite_ecef_m": (0, 0, 0),
        "element_epoch": START,
    }
    return Beam(norad_id=norad_id, lon_deg=lon_deg, probability=probability, **SHAPE, **origin, **others)


def update(*beams, **others):
    header = {
        "feed": "ku",
        "status": "ok",
        "start": "warm",
        "stations": 1,
        "bbox": (0, 0, 1, 1),
        "version": "",
    }
    return Update(window_start=START, window_end=START, beams=beams, **others, **header)


def test_pairing_finds_the_most_pairs_rather_than_the_nearest():
    pairs = pair_beams([true_beam(1, 0.0), true_beam(2, 0.5)], [claim(7, 0.1), claim(8, -0.4)])
    assert [(beam.norad_id, found.norad_id) for beam, found in pairs] == [(1, 8), (2, 7)]


def test_pairing_crosses_the_antimeridian_and_stops_at_the_radius():
    assert pair_beams([true_beam(1, 179.9)], [claim(1, -179.7)])
    assert not pair_beams([true_beam(1, 179.9)], [claim(1, -179.6)])


def test_figures_of_a_worked_example():
    beams = (true_beam(1, 0), true_beam(2, 10), true_beam(3, 20, age_s=1), true_beam(4, 30))
    truth = Truth(window_start=START, beams=beams, watch_with_floor_dbm=(-110.0, -106.99))
    claims = (claim(1, 0), claim(9, 10), claim(3, 20, probability=0.5), claim(4, 40))
    seen, missed = Score(), Score()
    seen.add(truth, update(*claims, watch={"a": None, "b": -110.0}))
    missed.add(truth, None)
    assert seen.figures() == {
        "missing_windows": 0,
        "found": 0.75,
        "ghosts": 1.0,
        "named": 0.333,
        "sure": 0.75,
        "sure_wrong": 0.667,
        "flagged": None,
        "located": None,
        "ground_ghosts": 0.0,
        "missed": None,
        "false_alarm": None,
        "map_rmse_db": 0.0,
    }
    both = (seen + missed).figures()
    assert (both["missing_windows"], both["found"], both["ghosts"]) == (1, 0.375, 0.5)
    assert both["map_rmse_db"] == pytest.approx(3.01 / 2, abs=0.001)


def figures(update, **truth):
    score = Score()
    score.add(Truth(window_start=START, **{"beams": (), "watch_with_floor_dbm": ()} | truth), update)
    return score.figures()


def test_overlapping_beams_are_paired_by_name_before_distance():
    pairs = pair_beams([true_beam(1, 0.0), true_beam(2, 0.3)], [claim(2, 0.0), claim(1, 0.3)])
    assert [(beam.norad_id, found.norad_id) for beam, found in pairs] == [(1, 1), (2, 2)]


def test_unlisted_beams_count_for_flagged_and_not_for_named():
    beams = (true_beam(1, 0), true_beam(None, 10), true_beam(None, 20), true_beam(None, 30, age_s=1))
    flagged = [claim(5, lon_deg, 0.1, unlisted_probability=0.5) for lon_deg in (10, 30)]
    found = figures(update(claim(1, 0), claim(6, 20), *flagged), beams=beams)
    assert (found["found"], found["named"], found["flagged"], found["sure_wrong"]) == (1, 1, 0.5, 0.5)


def test_transmitters_are_located_within_25_km_and_a_young_one_makes_no_ghost():
    places = [(179.9, 5), (10, 9), (20, 1)]
    sources = tuple(TrueTransmitter(lat_deg=0, lon_deg=lon_deg, age_s=age_s) for lon_deg, age_s in places)
    claims = tuple(transmitter(0, lon_deg) for lon_deg in (-179.9, 10.23, 20))
    found = figures(update(transmitters=claims), transmitters=sources)
    assert (found["located"], found["ground_ghosts"]) == (0.5, 1)


def test_the_total_is_scored_where_there_is_one_and_near_misses_are_forgiven():
    true_dbm = (-95.0, -95.0, -101.0, -105.0, -109.0)
    total_dbm = dict(zip("abcde", (-95.0, None, None, -95.0, -95.0), strict=True))
    dark = dict.fromkeys("abcde")
    total = figures(update(watch=dark, watch_total=total_dbm), watch_with_floor_dbm=true_dbm)
    assert (total["missed"], total["false_alarm"]) == (0.5, 0.333)
    assert figures(update(watch=total_dbm), watch_with_floor_dbm=true_dbm) == total


def test_nothing_to_judge_gives_no_figure():
    assert Score().figures()["found"] is None
