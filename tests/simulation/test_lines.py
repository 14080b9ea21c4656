"""Simulated frequency, checked against ranges taken straight from the catalogue."""

import numpy as np
import pytest

from streamrm.reports.files import read_reports
from streamrm.simulation.folder import REPORTS_NAME, write_scene
from streamrm.sky.geometry import length
from tests.support.scenes import SMALL_SKY, make_scene

EXACT = {"oscillator_ppm": 0, "noise_hz": 0, "spurious_share": 0}
FLOOD = {"most": 1, "pause_share": 0, "width_deg": [90, 90], "peak_over_floor_db": [50, 50]}


def flooded(frequency, lead_s=0.0, **changes):
    sky = {"shells": SMALL_SKY, "lead_spread_s": lead_s}
    return make_scene(
        "sparse", duration_s=10, beams=FLOOD, sky=sky, frequency=frequency, delivery={}, **changes
    )


def lines_hz(scene):
    return np.array([each.window.frequency_hz for each in scene])


def doppler_hz(scene, played, lead_s=0.0):
    (beam,), window = played.truth.beams, played.window

    def range_m(time_ns, place_m):
        view = scene.catalogue.view(time_ns + round(lead_s * 1e9), scene.feed.config.bbox, 0.0)
        return length(view.position_ecef_m[view.norad_ids == beam.norad_id][0] - place_m)

    reports = zip(window.time_ns.tolist(), window.position_ecef_m, strict=True)
    rates_m_s = [(range_m(at + 10**8, place) - range_m(at - 10**8, place)) / 0.2 for at, place in reports]
    return beam.carrier_hz * (1 - np.array(rates_m_s) / 299_792_458)


def test_a_line_is_the_carrier_shifted_by_the_range_rate():
    scene = flooded(EXACT, stations__count=8)
    played = list(scene)[-1]
    assert played.window.frequency_hz == pytest.approx(doppler_hz(scene, played), abs=3)
    assert np.ptp(played.window.frequency_hz) > 3000


def test_a_satellite_runs_ahead_of_or_behind_its_elements():
    scene = flooded(EXACT, lead_s=2.0, stations__count=8)
    played = next(iter(scene))
    error_hz, slope_hz = (
        each - doppler_hz(scene, played)
        for each in (played.window.frequency_hz, doppler_hz(scene, played, 1.0))
    )
    lead_s = error_hz @ slope_hz / (slope_hz @ slope_hz)
    assert 0.1 < abs(lead_s) < 8
    assert np.abs(error_hz - lead_s * slope_hz).max() < 0.1 * np.abs(error_hz).max()


def test_offsets_are_fixed_and_noise_and_spurious_values_have_their_sizes():
    exact_hz, offset_hz, noisy_hz, spurious_hz = (
        lines_hz(flooded(EXACT | change, stations__count=300))
        for change in ({}, {"oscillator_ppm": 0.5}, {"noise_hz": 200}, {"spurious_share": 0.1})
    )
    assert (offset_hz - exact_hz).std() == pytest.approx(1000, rel=0.12)
    assert np.ptp(offset_hz - exact_hz, axis=0).max() <= 2
    assert (noisy_hz - exact_hz).std() == pytest.approx(200, rel=0.05)
    assert (spurious_hz != exact_hz).mean() == pytest.approx(0.1, abs=0.02)


def test_a_ground_transmitter_is_steady_and_heard_only_over_the_floor():
    stations, quiet = {"fading_db": 0}, {"beams": {"most": 0}, "faults": {}, "sky__shells": SMALL_SKY}
    settings = {"transmitters__gap_s": [0, 0], "frequency": EXACT, "stations": stations}
    (played,) = make_scene("doppler", duration_s=1, **settings, **quiet)
    window, (transmitter,) = played.window, played.truth.transmitters
    heard = np.isfinite(window.frequency_hz)
    assert window.frequency_hz[heard] == pytest.approx(transmitter.carrier_hz, abs=1)
    assert window.rss_dbm[heard].min() >= -107 >= window.rss_dbm[~heard].max() - 0.01


def test_the_written_reports_are_the_played_ones(tmp_path):
    scene = make_scene("sparse", duration_s=3, sky__shells=SMALL_SKY, frequency__spurious_share=0.3)
    write_scene(scene, tmp_path)
    reports = list(read_reports(tmp_path / REPORTS_NAME, {"ku": scene.feed}))
    assert reports == [report for each in scene for report in each.reports]
    assert {report.frequency_hz is None for report in reports} == {True, False}
