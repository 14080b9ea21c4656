import numpy as np
import pytest
from scipy.signal import find_peaks
from scipy.special import j1

from streamrm.simulation.apertures import ILLUMINATIONS, draw_aperture, elliptical_offset, far_field
from streamrm.simulation.scenario import Beams


def test_a_uniform_aperture_gives_the_airy_pattern():
    offsets, gains = far_field(lambda radius, _: np.ones_like(radius), np.random.default_rng(0))
    x = 1.61634 * offsets[1:]
    assert gains[1:] == pytest.approx((2 * j1(x) / x) ** 2, abs=1e-4)


@pytest.mark.parametrize(
    "name, lowest_db, highest_db",
    [("parabolic", -25, -19), ("cosine", -45, -19), ("gaussian", -60, -24), ("taylor", -33, -22)],
)
def test_each_illumination_has_the_side_lobes_of_its_family(name, lowest_db, highest_db):
    for seed in range(5):
        _, gains = far_field(ILLUMINATIONS[name], np.random.default_rng(seed))
        assert lowest_db < 10 * np.log10(gains[find_peaks(gains)[0]].max()) < highest_db


def test_apertures_differ_but_keep_their_peak_and_width_and_end_on_their_floor():
    rng = np.random.default_rng(0)
    apertures = [draw_aperture(Beams(side_lobe_floor_db=(-30, -30)), rng) for _ in range(16)]
    assert {each.illumination for each in apertures} == set(ILLUMINATIONS)
    for each in apertures:
        assert each.gain(np.array([0, 1, 500])) == pytest.approx([1, 0.5, 0.001], rel=0.002)
        assert 1 <= each.axis_ratio <= 1.5


def test_an_ellipse_is_long_along_its_turn_and_has_no_lobe_behind_it():
    sine = np.sin(np.radians(5))
    cosine = np.sqrt(1 - sine**2)
    directions = np.array([[0, sine, cosine], [sine, 0, cosine], [0, 0, -1]])
    offsets = elliptical_offset(directions, np.array([0.0, 0, 1]), 10, 1.44, np.pi / 2)
    assert offsets == pytest.approx([1 / 1.2, 1.2, 1 / sine])
