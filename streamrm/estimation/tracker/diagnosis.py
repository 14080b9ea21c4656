"""Which of a focused fit's sources are in doubt, so that the search spends its trials on them."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.kernels.scalars import TINY
from streamrm.estimation.model.objective import Fit, support
from streamrm.estimation.model.source import Setting, Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.focus import ripple
from streamrm.estimation.tracker.naming import is_odd


def shares(fit: Fit, sources: Sequence[Source]) -> Floats:
    """(K, M): each source's share of what the stations read in the newest row."""
    powers = np.array([each.power(fit.problem.readings)[-1] for each in sources])
    return np.asarray(powers / fit.equations.total[-1])


def overlaps(shares: Floats) -> Floats:
    """(K, K): from 0 for two sources that light other stations, to 1 for two that light the same."""
    units = shares / (np.linalg.norm(shares, axis=1, keepdims=True) + TINY)
    return np.asarray(units @ units.T)


class Diagnosis:
    """A fit's sources sorted by symptom: `doubted`, `troubled`, `held_badly`, and overlapping `pairs`."""

    def __init__(self, fit: Fit, setting: Setting) -> None:
        problem, equations = fit.problem, fit.equations
        self.on = on = [source for source in fit.sources if source.off_s == math.inf]
        self.free = free = [fit.sources[index] for index in fit.free]
        # Those that the fit would hardly miss.
        self.doubted = [fit.sources[k] for k in fit.free if support(fit, k) < TUNING.doubted_evidence]

        own, sigmas = shares(fit, on), equations.residual[0] * np.sqrt(problem.weight[0])
        trouble = dict(zip(on, ripple(problem.readings.sites, sigmas, own).tolist(), strict=True))
        for each in free:
            # A source with a field of errors can take up any misfit, so only a rival shows that it is wrong.
            trouble[each] += math.inf if each.FIELDS else TUNING.odd_sigmas * is_odd(each, setting)
        # Those that fit badly, worst first.
        self.troubled = [each for each in free if trouble[each] > TUNING.trouble_sigmas]
        self.troubled.sort(key=lambda each: -trouble[each])
        # And those that are held still, and fit as badly.
        self.held_badly = [each for each in on if each not in free and trouble[each] > TUNING.trouble_sigmas]

        self.overlap = dict(zip(product(on, on), overlaps(own).ravel().tolist(), strict=True))
        # Each free source with each other that lights the same stations, the most alike first.
        pairs = ((a, b) for a in free for b in on if b not in free or b.key < a.key)
        self.pairs = [pair for pair in pairs if self.overlap[pair] > TUNING.overlap]
        self.pairs.sort(key=lambda pair: -self.overlap[pair])
