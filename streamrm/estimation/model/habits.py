"""What a feed has learned of its beams: how many are unlisted, elliptical and so on, and of its antennas."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import msgspec
import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats
from streamrm.estimation.model.tuning import DB, TUNING

_PRIORS = {
    "unlisted": TUNING.seldom,
    "elliptical": TUNING.either_way,
    "swept": TUNING.either_way,  # fixed to its satellite rather than held on the ground
    "tapered": TUNING.either_way,
    "range_loss": TUNING.either_way,
    "drifting": TUNING.seldom,  # its power varies
}
TRAITS = tuple(_PRIORS)
_SHARES = np.array(TUNING.shares)
_LOG_PRIORS = np.log(list(_PRIORS.values()))


class Signs(msgspec.Struct, frozen=True):
    """What one beam says about its feed."""

    traits: dict[str, float] = {}  # the log of the likelihood ratio for having each
    antenna: tuple[float, ...] = ()  # the log likelihood of each of `Tuning.antenna_spreads_db`
    # Only of a beam that its trace has named. Width and range trade off, so a name from the footprint would
    # confirm whatever was expected.
    width_deg: float | None = None

    def of_widths(self) -> Floats:
        """The log of the width to the powers 0, 1 and 2."""
        return np.asarray(np.log(self.width_deg) ** np.arange(3)) if self.width_deg else np.zeros(3)

    def of_shares(self) -> Floats:
        """(traits, shares): the log likelihood that each share of the feed's beams has each trait."""
        most = TUNING.most_trait_evidence
        odds = [math.exp(min(max(self.traits.get(trait, 0.0), -most), most)) - 1 for trait in TRAITS]
        return np.asarray(np.log1p(np.multiply.outer(odds, _SHARES)))

    def of_antennas(self) -> Floats:
        """The log likelihood of each antenna spread, softened so that one beam cannot decide it."""
        if not self.antenna:
            return np.zeros(len(TUNING.antenna_spreads_db))
        lag = max(self.antenna) - np.array(self.antenna)
        return np.asarray(-TUNING.most_trait_evidence * np.log1p(lag / TUNING.most_trait_evidence))


class Habits(msgspec.Struct, frozen=True):
    """The signs of the beams that have left the history, slowly forgotten."""

    pattern: str = "airy"
    shares: dict[str, tuple[float, ...]] = {}
    antenna: tuple[float, ...] = ()
    widths: tuple[float, ...] = (0.0, 0.0, 0.0)

    def _of_shares(self) -> Floats:
        return np.array([self.shares.get(trait, 0 * _SHARES) for trait in TRAITS])

    def after(self, signs: Signs) -> "Habits":
        """With one more beam's signs, and the older ones faded."""
        shares = TUNING.habit_memory * self._of_shares() + signs.of_shares()
        antenna = TUNING.habit_memory * np.array(self.antenna or 0.0) + signs.of_antennas()
        by_trait = dict(zip(TRAITS, map(tuple, shares.tolist()), strict=True))
        widths = TUNING.habit_memory * np.array(self.widths) + signs.of_widths()
        return replace(self, shares=by_trait, antenna=tuple(antenna.tolist()), widths=tuple(widths.tolist()))

    def expectations(self, recent: Iterable[Signs]) -> "Expectations":
        """The posterior from the priors, these habits, and the signs of beams still in the history."""
        belief = _LOG_PRIORS + self._of_shares()
        antenna = np.array(self.antenna or 0.0) - TUNING.antenna_prices
        widths = np.array(self.widths)
        for signs in recent:
            widths += signs.of_widths()
            belief, antenna = belief + signs.of_shares(), antenna + signs.of_antennas()
        return Expectations(self.pattern, belief, TUNING.antenna_spreads_db[antenna.argmax()] * DB, widths)


@dataclass(frozen=True)
class Expectations:
    """What a feed expects of its next beam: its pattern, traits, width and errors at the stations."""

    pattern: str
    belief: Floats  # (traits, shares): log posterior
    antenna_spread: float
    widths: Floats  # the sum of `Signs.of_widths`
    _known: dict[tuple[object, ...], dict[str, float]] = field(default_factory=dict, init=False, repr=False)

    def width_deg(self, allowed_deg: tuple[float, float]) -> tuple[float, float]:
        """The part of the allowed range in which the next beam's width is likely to be."""
        (count, total, squares), weight = self.widths.tolist(), TUNING.lines.allowed_width_weight
        if count < 1:
            return allowed_deg
        least, most = map(math.log, allowed_deg)
        mean = min(max(total / count, least), most)
        # The allowed range counts as `weight` beams, spread evenly: their variance is its square over 12.
        variance = (weight * (most - least) ** 2 / 12 + squares - total**2 / count) / (weight + count - 1)
        half = math.sqrt(3 * max(variance, 0) * (1 + 1 / count))  # of an even spread
        return math.exp(max(mean - half, least)), math.exp(min(mean + half, most))

    def shares(self, own: Signs | None = None) -> dict[str, float]:
        """The chance that a beam has each trait. Its `own` signs are left out, or they would count twice."""
        key = tuple(own.traits.items()) if own else ()
        if key not in self._known:
            belief = self.belief - own.of_shares() if own else self.belief
            weights = np.exp(belief - belief.max(axis=1, keepdims=True))
            self._known[key] = dict(
                zip(TRAITS, (weights @ _SHARES / weights.sum(axis=1)).tolist(), strict=True)
            )
        return self._known[key]
