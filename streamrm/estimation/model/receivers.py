"""Beliefs about each station's gain and the log of its floor.

A belief is an array (5, M): the precision's three entries (gain, both, floor), then the precision times the
mean. Independent beliefs add.
"""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.model.objective import Fit
from streamrm.estimation.model.tuning import DB, TUNING


def times(symmetric: Floats, pair: Floats) -> Floats:
    """Each station's symmetric 2 x 2 matrix, given by its three entries, times its pair (2, M)."""
    return np.asarray(symmetric[:2] * pair[0] + symmetric[1:3] * pair[1])


def covariance(belief: Floats) -> Floats:
    """(3, M): gain, both, floor."""
    return np.asarray(np.array([belief[2], -belief[1], belief[0]]) / (belief[0] * belief[2] - belief[1] ** 2))


def mean(belief: Floats) -> Floats:
    """(2, M): the gain and the log of the floor."""
    return times(covariance(belief), belief[3:])


def as_prior(belief: Floats) -> Floats:
    """In the form of `Problem.station_prior`."""
    return np.array([*mean(belief), *belief[:3]])


def of_prior(prior: Floats) -> Floats:
    """The inverse of `as_prior`."""
    return np.array([*prior[2:], *times(prior[2:], prior[:2])])


def with_floors_moved(calibration: Floats, belief: Floats, shift: Floats) -> tuple[Floats, Floats]:
    """The calibration and the belief, with `shift` (M,) added to each log floor."""
    return calibration + np.array([0 * shift, shift]), np.vstack(
        [belief[:3], belief[3:] + shift * belief[1:3]]
    )


def drifted(belief: Floats, elapsed_s: float) -> Floats:
    """After both values have wandered for a while. The belief may be singular, so it is not inverted."""
    variance = (TUNING.drift_db_root_s * DB) ** 2 * elapsed_s
    fading = covariance(np.array([[1.0], [0.0], [1.0]]) + variance * belief[:3])
    first, second = times(fading, belief[:2]), times(fading, belief[1:3])
    return np.vstack([first, second[1], times(fading, belief[3:])])


def floor_mw(fit: Fit) -> Floats:
    """(M,): each station's fitted noise floor, before its gain."""
    return np.asarray(np.exp(fit.calibration[1] + fit.problem.tied * fit.floor))


def from_rows(fit: Fit, rows: slice, *, errors_known: bool = False, misfit: float = 0.0) -> Floats:
    """What some rows say, taking the sources' parameters as fitted. Unless their errors at the stations are
    taken as known too, a lit reading tells no more than those allow, however long it lasts.
    `misfit` is a further spread of those errors."""
    equations, readings = fit.equations, fit.problem.readings
    total, weight, residual = equations.total[rows], equations.weight[rows], equations.residual[rows]
    doubt = np.zeros(total.shape)
    for source in () if errors_known else fit.sources:
        if spread := math.hypot(fit.problem.spread(source), misfit):
            share, life = source.power(readings)[rows] / total, readings.rows_of(source.on_s, source.off_s)
            residual = residual + share * (0.0 if source.errors is None else source.errors)
            # Every row of a source that has outlived the history repeats the same error.
            repeats = max((readings.row_s[-1] - source.on_s) / np.ptp(readings.edges_s), 1.0) ** 2
            doubt += repeats * (share * spread) ** 2 * equations.weight[life].sum(axis=0)
    weight, share = weight / (1 + doubt), floor_mw(fit) / total
    sums = [weight, weight * share, weight * share**2, weight * residual, weight * share * residual]
    belief = np.array([terms.sum(axis=0) for terms in sums])
    belief[3:] += times(belief, fit.calibration)
    return belief


def from_history(fit: Fit) -> Floats:
    """What all the rows say, with the sources' errors marginalised."""
    blocks, prior = fit.equations.blocks, fit.problem.station_prior
    inverse = np.zeros((blocks.shape[1], 2, blocks.shape[2]))  # the first two columns of each factor's
    inverse[0, 0] = inverse[1, 1] = 1.0
    for j in range(len(inverse)):
        inverse[j] = (inverse[j] - (blocks[j, :j, None] * inverse[:j]).sum(axis=0)) * blocks[j, j]
    gain, floor = inverse[:, 0], inverse[:, 1]
    precision = covariance(np.array([gain**2, gain * floor, floor**2]).sum(axis=1))
    # The Occam factor's slope moved the fit, but does not come from the readings.
    pull = times(precision, fit.calibration) + fit.equations.own_occam[:2]
    return np.asarray(np.array([*precision, *pull]) - of_prior(prior))
