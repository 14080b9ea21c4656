"""From a beam's evidence to a probability that holds.

Naming takes the other sources for granted. Where one is missing, the beam is fitted to a blend, and some
innocent satellite may give just that; or none does, and it passes for an unlisted one. How often each happens
was measured on simulated scenes, and a logistic model of it caps that probability.
"""

import math

import numpy as np
from scipy.special import expit

from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.habits import Expectations
from streamrm.estimation.model.objective import Fit, support
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.network import dark_stations


def existence(fit: Fit, index: int) -> float:
    """That a source is there, and has not ended under a later one."""
    evidence = support(fit, index)
    if fit.trace(index):  # without the source, that would be left stray
        assert fit.deal and fit.problem.hearings
        evidence += float(fit.problem.hearings.stray_prices[fit.deal.groups[index]])
    alive = float(expit(fit.sources[index].survival / TUNING.survival_temperature))
    return TUNING.most_probability * alive * evidence / (evidence + TUNING.faint_evidence)


def signs(fit: Fit, index: int, beam: BeamSource, expected: Expectations) -> dict[str, float]:
    """What tells a right name from one that only fits."""
    assert beam.name
    doubt = max(1 - max(beam.name.probability, beam.name.unlisted), TUNING.least_doubt)
    most, shares = TUNING.most_trait_evidence, expected.shares(beam.signs)
    # Evidence for a trait is a warning as far as the feed's other beams lack it.
    odd = {
        trait: float(np.clip(beam.signs.traits.get(trait, 0), -most, most)) * (1 - shares[trait])
        for trait in ("elliptical", "unlisted")
    }
    trace, live = fit.trace(index), sum(each.off_s == math.inf for each in fit.sources)
    return {
        "constant": 1.0,
        "lead": math.log1p(-math.log(doubt)),
        "support": math.log(support(fit, index)),
        "company": math.log(max(live, 1)),
        "dark": math.log(dark_stations(fit, slice(None)).mean() + TUNING.least_dark_share),
        "doppler": float(bool(trace and trace.orbits)),
    } | odd


def probability_caps(fit: Fit, index: int, beam: BeamSource, expected: Expectations) -> tuple[float, float]:
    """The most that may be claimed for the beam's likeliest name, and for its being unlisted."""
    values = signs(fit, index, beam, expected)
    named, unlisted = expit(sum(values[name] * np.array(weights) for name, *weights in TUNING.cap_weights))
    return float(named), float(unlisted)
