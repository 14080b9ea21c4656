"""Beliefs about each station's oscillator: its offset in ppm, and the drift of that in a second.

A belief is an array (..., 2, 3): the precision, and beside it the precision times the mean. Independent
beliefs add.
"""

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Bools, Floats
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.state import Lines, Runs

_LINES = TUNING.lines


def by_station(runs: Runs, chosen: Bools, count: int) -> Floats:
    """What these runs tell, together."""
    belief = np.zeros((count, 2, 3))
    np.add.at(belief, runs.station[chosen], runs.told[chosen])
    return belief


def later(belief: Floats, after_s: float) -> Floats:
    """The same belief, about the offset at a later time."""
    back = np.array([[1.0, -after_s, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])
    return np.asarray(back[:2, :2].T @ belief @ back)


def advanced(lines: Lines, now_s: float) -> Lines:
    """What is retired fades, as oscillators wander. The belief may be singular, so it is not inverted."""
    after_s = now_s - lines.at_s
    offset, drift, long_s = _LINES.offset_wander_ppm**2, _LINES.drift_wander_ppm_s**2, abs(after_s)
    both = drift * long_s * after_s / 2
    wander = np.array([[offset * long_s + drift * long_s**3 / 3, both], [both, drift * long_s]])
    retired = lines.retired * (long_s < _LINES.forget_s)
    retired = later(retired, after_s)
    retired = np.linalg.solve(np.eye(2) + retired[..., :2] @ wander, retired)
    runs = replace(lines.runs, told=later(lines.runs.told, after_s))
    return replace(lines, at_s=now_s, retired=retired, runs=runs)


def with_prior(belief: Floats, offset_ppm: float) -> Floats:
    """The belief with the prior of any oscillator, whose offset has this spread."""
    return np.asarray(belief + np.array([[offset_ppm**-2, 0, 0], [0, _LINES.drift_ppm_s**-2, 0]]))


def credible(belief: Floats, offset_ppm: float) -> Floats:
    """Without those that no oscillator would give: they come of a run in the wrong trace."""
    mean, prior = moments(with_prior(belief, offset_ppm))[0], np.array([offset_ppm, _LINES.drift_ppm_s])
    return np.asarray(belief * (np.linalg.norm(mean / prior, axis=1) < _LINES.offset_sigmas)[:, None, None])


def moments(belief: Floats) -> tuple[Floats, Floats]:
    """The mean (..., 2) and the covariance (..., 2, 2)."""
    covariance = np.asarray(np.linalg.inv(belief[..., :2]), np.float64)
    return (covariance @ belief[..., 2:])[..., 0], covariance
