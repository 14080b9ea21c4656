"""The newest readings as one row, on which many changes can be tried cheaply; and where they ask for one."""

import dataclasses
import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.model import receivers
from streamrm.estimation.model.objective import Estimate, Fit, Problem
from streamrm.estimation.model.readings import Readings, Sites
from streamrm.estimation.model.tuning import DB, NO_WEIGHT, TUNING
from streamrm.estimation.tracker.history import trust


def patch_sigmas(sites: Sites, sigmas: Floats) -> Floats:
    """(sizes × M, ...): the stations' standardised residuals (M, ...), summed over the patches about each."""
    return np.asarray(sites.patches @ sigmas.clip(-TUNING.patch_clip_sigmas, TUNING.patch_clip_sigmas))


def lasting_sigmas(sites: Sites, weight: Floats, residual: Floats) -> Floats:
    """(sizes × M, T): in standard deviations, each patch's mean residual from each row to the newest."""
    weight, residual = weight[::-1], residual[::-1]
    limit = TUNING.patch_clip_sigmas * np.sqrt(weight)
    sums = (weight * residual).clip(-limit, limit).cumsum(axis=0)
    sigmas = sums / np.sqrt(weight.cumsum(axis=0) + NO_WEIGHT)
    return np.asarray(np.abs(patch_sigmas(sites, sigmas.T))[:, ::-1])


def surprise(fit: Fit) -> Floats:
    """(T,): the worst of those, for each row."""
    problem = fit.problem
    return np.asarray(
        lasting_sigmas(problem.readings.sites, problem.weight, fit.equations.residual).max(axis=0)
    )


def onset_s(fit: Fit, earliest_s: float) -> float:
    """When the newest row's reports begin to depart from the fit: at `earliest_s`, unless those up to some
    later instant are plainly as it expects. After it, some share of them are far out."""
    time_s, weight = fit.problem.readings.time_s[-1], fit.problem.weight[-1]
    order = np.flatnonzero((weight > 0) & (time_s >= earliest_s))
    order = order[np.argsort(time_s[order], kind="stable")]
    instants_s, firsts = np.unique(time_s[order], return_index=True)
    if len(instants_s) < 2:
        return earliest_s
    squares, wider = (fit.equations.residual[-1] ** 2 * weight)[order] / TUNING.tail_dof, TUNING.onset_sigmas
    far_out = ((1 + squares) / (1 + squares / wider**2)) ** ((TUNING.tail_dof + 1) / 2) / wider
    odds = np.log1p(np.outer(TUNING.onset_shares, far_out - 1))
    after = odds[:, ::-1].cumsum(axis=1)[:, ::-1].max(axis=0)[firsts]
    after[1:] -= TUNING.inside_window_price + math.log(len(instants_s))
    return float(instants_s[best]) if (best := after.argmax()) else earliest_s


def ripple(sites: Sites, sigmas: Floats, shares: Floats) -> Floats:
    """For each row of `shares` (K, M), in standard deviations: how much more alike neighbouring stations'
    residuals are than noise would make them, where that share is high (Moran's I)."""
    clipped = sigmas.clip(-TUNING.patch_clip_sigmas, TUNING.patch_clip_sigmas)
    near = sites.nearest[:, 1 : TUNING.patch_stations[0] + 1]
    products, weights = clipped * clipped[near].sum(axis=1), np.minimum(2 * shares, 1)
    return np.asarray(weights @ products / np.sqrt(2 * near.shape[1] * (weights**2).sum(axis=-1) + 1))


def alike_since(readings: Readings, noise: float, switch_s: float) -> int:
    """The first of the newest rows that come after a switch, and differ by little more than noise."""
    unlike = readings.differences(slice(None), -1, noise) > TUNING.alike_loss
    earlier = np.flatnonzero(unlike | (readings.edges_s[:, 0] < switch_s))
    return min(int(earlier.max(initial=-1)) + 1, len(unlike) - 1)


def focused(fit: Fit, noise: float, since_s: float, switch_s: float) -> tuple[Problem, Estimate]:
    """The problem of the newest rows after `switch_s`, in which the sources that began at `since_s` or later
    are free. The stations are as the rows before that show them, and their doubt is counted as noise."""
    problem, readings = fit.problem, fit.problem.readings
    first = alike_since(readings, noise, switch_s)
    row = readings.merged(slice(first, None), trust(fit))
    hearings = problem.hearings and problem.hearings.merged(first)
    if switch_s > row.edges_s[0, 0]:  # inside the newest window, whose earlier reports are of other sources
        after = row.time_s >= switch_s
        row = dataclasses.replace(row, edges_s=row.edges_s.clip(switch_s), count=row.count * after, cache={})
        hearings = hearings and hearings.where(after[0, hearings.cells[1]])
    earlier, prior = slice(readings.rows_of(since_s, np.inf).start), receivers.of_prior(problem.station_prior)
    calibration = receivers.mean(prior + receivers.from_rows(fit, earlier, errors_known=True))
    doubt = receivers.covariance(prior + receivers.from_rows(fit, earlier))
    share = np.minimum(np.exp(calibration.sum(axis=0) + problem.tied * fit.floor - row.level[0]), 1)
    variance = doubt[0] + 2 * share * doubt[1] + share**2 * doubt[2]
    variance += ((1 - share) * problem.antenna_spread) ** 2 + (TUNING.model_slack_db * DB) ** 2
    weight = (
        problem.weight[first:].sum(axis=0)
        * row.count
        / np.maximum(readings.count[first:].sum(axis=0), NO_WEIGHT)
    )
    floor_prior = (fit.floor, float(np.sqrt(fit.covariance[-1, -1]))) if earlier.stop else problem.floor_prior
    focus = dataclasses.replace(
        problem,
        readings=row,
        weight=weight / (1 + weight * variance),
        station_prior=np.zeros((5, 0)),
        floor_prior=floor_prior,
        antenna_spread=0.0,
        since_s=since_s,
        hearings=hearings,
    )
    return focus, Estimate(fit.sources, calibration, fit.floor)
