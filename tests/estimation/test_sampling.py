"""In a large network the moves see a sample of the stations, and nothing is lost by the rest."""

import numpy as np
import pytest

from streamrm.estimation.tracker import step
from streamrm.sky.geometry import to_ecef_m, visible
from tests.support.scenes import make_scene
from tests.support.tracking import ONE_BEAM, lasting, run

STATIONS = 5000


@pytest.fixture
def samples(monkeypatch):
    """The stations that the moves saw in each window, and those that the conclusion did."""
    sizes, conclude = [], step._conclude

    def noted(memory, network, judge, fit):
        sizes.append((len(judge.problem.tied), len(fit.problem.tied)))
        return conclude(memory, network, judge, fit)

    monkeypatch.setattr(step, "_conclude", noted)
    return sizes


def test_a_dense_network_names_its_beam_from_a_sample_and_judges_every_station(samples):
    scene = make_scene("field", duration_s=8, stations__count=STATIONS, faults={"hot": 12}, **ONE_BEAM)
    played = run(scene)
    figures = played.figures(4)
    assert (figures["found"], figures["ghosts"], figures["named"]) == (1, 0, 1)
    assert figures["map_rmse_db"] < 0.4
    assert all(seen < 1200 and judged == STATIONS for seen, judged in samples)
    assert len({each.station for each in played.updates[-1].suspect_stations} & scene.faults.keys()) >= 10


def test_a_beam_over_a_few_stations_of_a_wide_network_is_found_in_its_first_window():
    narrow = ONE_BEAM | lasting(3) | {"beams__width_deg": [6, 6]}
    played = run(make_scene(duration_s=9, stations__count=STATIONS, region__side_km=1900, **narrow))
    assert len({truth.beams[0].lat_deg for truth in played.truths}) > 1
    assert played.figures()["found"] == 1 and played.figures()["ghosts"] == 0


def test_a_sample_keeps_the_frequencies_and_goes_on_from_a_stored_state_alike():
    changes = {"duration_s": 5, "stations__count": 1600, "transmitters__count": 0} | ONE_BEAM
    stored, kept = (run(make_scene("doppler", **changes), stored=each) for each in (True, False))
    assert stored.updates == kept.updates
    assert stored.state.beams.lines.verdicts and stored.figures(3)["found"] == 1


def test_every_station_counts_towards_a_satellite_being_in_view():
    stations_m = to_ecef_m(np.append(np.zeros(STATIONS), [60.0, 60.0]), 0.0)
    satellites_m = to_ecef_m([0.0, 60.0, -60.0], 0.0, 550e3)
    assert visible(satellites_m, stations_m, min_stations=2).tolist() == [True, True, False]
    assert visible(satellites_m, stations_m, min_stations=3).tolist() == [True, False, False]
