"""What a step has spent of its budget, counted from the sizes of its sums."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from streamrm.estimation.model.tuning import TUNING

_PACE = TUNING.pace


class Size(NamedTuple):
    """The dimensions of a fit, from which its work is priced in the unit of `PaceTuning`."""

    rows: int
    stations: int
    sources: int  # that are fitted
    source_rows: int  # the sum of their lives
    lines: int  # and of their columns in all rows
    parameters: int
    unknowns: int  # of each station
    hearings: int

    def system(self) -> float:
        """The price of laying the fit out, once."""
        once, source, report = _PACE.system
        return once + source * self.sources + report * self.source_rows * self.stations

    def trial(self) -> float:
        """The price of evaluating the objective at one point."""
        once, report, source_report = _PACE.trial
        heard = _PACE.hearing[0] * self.hearings * (self.sources + 1)
        return once + self.stations * (report * self.rows + source_report * self.source_rows) + heard

    def equations(self) -> float:
        """The price of forming and solving the normal equations once."""
        once, report, product = _PACE.equations
        squares = self.lines**2 / self.rows + self.unknowns * self.parameters**2
        coupled, (coupling, line) = self.lines * self.unknowns, _PACE.products
        products = self.stations * (squares / 2 + coupling * coupled + line * self.lines) + self.parameters**3
        heard = _PACE.hearing[1] * self.hearings * self.parameters
        return once + report * self.rows * self.stations * (self.unknowns > 0) + product * products + heard


@dataclass
class Effort:
    """The work that a step has done and may do, in the unit of `PaceTuning`."""

    spent: float = 0.0
    limit: float = math.inf

    def exhausted(self) -> bool:
        """Whether the whole budget is spent."""
        return self.spent >= self.limit

    def may_search(self) -> bool:
        """Whether there is room to begin a search or an exchange, and to weigh what it finds."""
        return self.spent < _PACE.search_share * self.limit

    def review(self, origins: int) -> None:
        """Charges for weighing a beam's name against so many origins."""
        self.spent += _PACE.review[0] + _PACE.review[1] * origins
