"""Which of a focused fit's sources are in doubt, so that the search spends its trials on them."""

import math

import numpy as np

from streamrm.estimation.model.objective import Fit, support
from streamrm.estimation.model.source import Setting
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.focus import ripple
from streamrm.estimation.tracker.naming import is_odd


class Diagnosis:
    def __init__(self, fit: Fit, setting: Setting) -> None:
        problem, equations = fit.problem, fit.equations
        self.on = on = [source for source in fit.sources if source.off_s == math.inf]
        self.free = free = [fit.sources[index] for index in fit.free]
        # Those that the fit would hardly miss.
        self.doubted = [fit.sources[k] for k in fit.free if support(fit, k) < TUNING.doubted_evidence]

        shares = np.array([each.power(problem.readings)[0] for each in on]) / equations.total[0]
        sigmas = equations.residual[0] * np.sqrt(problem.weight[0])
        trouble = dict(zip(on, ripple(problem.readings.sites, sigmas, shares).tolist(), strict=True))
        for each in free:
            # A source with a field of errors can take up any misfit, so only a rival shows that it is wrong.
            trouble[each] += math.inf if each.FIELDS else TUNING.odd_sigmas * is_odd(each, setting)
        # Those that fit badly, worst first.
        self.troubled = [each for each in free if trouble[each] > TUNING.trouble_sigmas]
        self.troubled.sort(key=lambda each: -trouble[each])

        shares /= np.linalg.norm(shares, axis=1, keepdims=True) + 1e-12
        self.overlap = {
            (a, b): float(shares[i] @ shares[j]) for i, a in enumerate(on) for j, b in enumerate(on)
        }
        # Each free source with each other that lights the same stations, the most alike first.
        pairs = ((a, b) for a in free for b in on if b not in free or b.key < a.key)
        self.pairs = [pair for pair in pairs if self.overlap[pair] > TUNING.overlap]
        self.pairs.sort(key=lambda pair: -self.overlap[pair])
