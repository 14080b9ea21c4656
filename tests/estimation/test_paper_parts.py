"""The pieces of the paper's estimator, against its equations."""

import numpy as np
import pytest

from streamrm.estimation.paper.fit import AMPLITUDES, LOSSES, shape_penalty, weighted_amplitude
from streamrm.estimation.paper.order import accepts


def test_the_amplitude_is_weighted_least_squares():
    residual, gains, weights = np.random.default_rng(0).uniform(0.1, 1, (3, 40))
    (expected,), *_ = np.linalg.lstsq((gains * np.sqrt(weights))[:, None], residual * np.sqrt(weights))
    assert weighted_amplitude(residual, gains, weights) == pytest.approx(expected)


@pytest.mark.parametrize(("residual", "bound"), [(-1.0, AMPLITUDES[0]), (1e3, AMPLITUDES[1])])
def test_the_amplitude_is_projected_onto_its_bounds(residual, bound):
    assert weighted_amplitude(np.full(5, residual), np.ones(5), np.ones(5)) == bound


@pytest.mark.parametrize(
    ("loss", "expected"),
    [("squared", [0.5, 8]), ("huber", [0.5, 4.475488]), ("student", [0.557859, 4.023595])],
)
def test_losses(loss, expected):
    assert LOSSES[loss](np.array([1.0, -4.0])) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("criterion", "candidates", "least_ratio"),
    [
        ("bic", 1, 123 ** (3 / 123)),
        ("bic", 10, (123**3 * 10**2) ** (1 / 123)),
        ("aic", 1, np.exp(6 / 123)),
        ("aic", 10, (np.exp(6) * 10**2) ** (1 / 123)),
        ("glrt", 1, 1 + 3 * 3.949 / 120),  # F(3, 120) at 1%, from tables
        ("glrt", 10, 1 + 3 * 5.781 / 120),  # and at 0.1%
    ],
)
def test_the_threshold_of_each_criterion(criterion, candidates, least_ratio):
    counts = {"samples": 123, "parameters": 0, "candidates": candidates}
    assert accepts(criterion, least_ratio + 2e-4, 1.0, **counts)
    assert not accepts(criterion, least_ratio - 2e-4, 1.0, **counts)


@pytest.mark.parametrize(
    ("shape_deg", "greedy_deg", "expected"),
    [
        ([90, 30, 10], [90, 30, 10], 0),
        ([93, 34, 10], [90, 30, 10], 0.25),
        ([90, 30, 20], [90, 30, 20], 1),
        ([90, 30, 4.8], [90, 30, 4.8], 0.25),
    ],
)
def test_joint_refinement_charges_for_straying_and_for_extreme_widths(shape_deg, greedy_deg, expected):
    assert shape_penalty(np.array(shape_deg), np.array(greedy_deg), (4, 20)) == pytest.approx(expected)
