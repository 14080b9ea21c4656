"""The paper's model selection: whether a round's best candidate earns its parameters."""

from math import log
from typing import Literal

from scipy.special import fdtri

Criterion = Literal["bic", "aic", "glrt"]

BEAM_PARAMETERS = 3  # the paper's q, where the amplitude has a closed form
SIGNIFICANCE = 0.01  # the paper's α for the F test, before Bonferroni's correction over the candidates


def accepts(
    criterion: Criterion, before: float, after: float, *, samples: int, parameters: int, candidates: int
) -> bool:
    """Judge a fall in the residual sum of squares, as the best of `candidates` tried.

    `parameters` counts those of the model before the addition.
    """
    freedom = samples - parameters - BEAM_PARAMETERS
    if freedom <= 0:
        return False
    if criterion == "glrt":
        statistic = (before - after) / BEAM_PARAMETERS / (after / freedom)
        return bool(statistic >= fdtri(BEAM_PARAMETERS, freedom, 1 - SIGNIFICANCE / candidates))
    price = log(samples) if criterion == "bic" else 2.0
    # The paper asks only that the threshold rise with the count. Ours splits the prior odds among them.
    return samples * log(before / after) - BEAM_PARAMETERS * price > 2 * log(candidates)
