"""In a large network the moves see a sample of the stations: most of those near a source or a surprise, and
a few of the rest. The others would add little to a fit, and each costs as much as any."""

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.objective import Estimate, Fit, Problem
from streamrm.estimation.model.readings import Readings, scattered
from streamrm.estimation.model.solver import solve_stations
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.focus import lasting_sigmas

_PACE = TUNING.pace


def _chances(problem: Problem, predicted: Estimate) -> Floats:
    """(M,): each station's chance of being in the sample."""
    readings, (gain, own_floor) = problem.readings, predicted.calibration
    powers = [np.maximum(source.power(readings), 0) for source in predicted.sources]
    total = sum(powers, np.exp(own_floor + problem.tied * predicted.floor) + np.zeros(problem.weight.shape))
    sigmas = lasting_sigmas(readings.sites, problem.weight, readings.level - gain - np.log(total))
    excess = np.maximum(sigmas.max(axis=1).reshape(-1, len(gain)).max(axis=0) - TUNING.surprise_sigmas, 0)
    # A source is placed by its slopes as much as by its middle, and a surprise by all of its patch.
    interests = [(power / total).max(axis=0) ** 2 for power in powers]
    interests.append((excess[readings.sites.nearest] ** 2).max(axis=1))
    heard = problem.weight.any(axis=0)
    chances = _PACE.sampled_anywhere / heard.sum() * np.ones(len(gain))
    for interest in interests:
        chances += _PACE.sampled_near * interest / (interest @ heard + 1)
    return np.asarray(np.minimum(chances, 1) * heard)


def sampled(problem: Problem, predicted: Estimate) -> tuple[Ints, Readings]:
    """The columns of the sample, and their readings. While the sources stay, so does most of the sample."""
    chances = _chances(problem, predicted)
    columns = np.flatnonzero(scattered(len(chances)) < chances)
    return columns, problem.readings.of_stations(columns, float(chances.max()))


def at_stations(source: Source, columns: Ints) -> Source:
    """With its errors at only these."""
    return source if source.errors is None else replace(source, errors=source.errors[columns])


def widened(fit: Fit, columns: Ints, problem: Problem, predicted: Estimate) -> Fit:
    """The sample's fit, with every station of the whole `problem` fitted to its sources."""
    before, sources = {each.key: each.errors for each in predicted.sources}, []
    for source in fit.sources:
        errors = before.get(source.key)
        errors = np.zeros(len(problem.tied)) if errors is None else errors.copy()
        errors[columns] = 0.0 if source.errors is None else source.errors
        sources.append(replace(source, errors=None if source.errors is None else errors))
    calibration = predicted.calibration.copy()
    calibration[:, columns] = fit.calibration
    return solve_stations(problem, Estimate(tuple(sources), calibration, fit.floor))
