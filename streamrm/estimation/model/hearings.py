"""What frequency says of the sources: which trace each station hears, and what could make each trace.

A trace is the lines of one carrier, over stations and time. Traces are found without regard to power
(`tracker.lines`), and dealt out to the sources anew for every fit.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import xlogy

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.transmitter import GroundSource
from streamrm.estimation.model.tuning import NO_WEIGHT, TUNING

_LINES = TUNING.lines
# The groups of a source that has no trace: it masks others' lines, or should be masked.
FLOOR, UNHEARD = -1, -2


@dataclass(frozen=True)
class Orbits:
    """Minus the log likelihood of a trace from each listed satellite, and from orbits that none is on."""

    listed: dict[int, float]  # by NORAD id
    at_s: float
    states: Floats  # (n, 6): of the unlisted orbits then
    spreads: Floats  # (n, 4): of each one's place north, east and up, and of its heading
    costs: Floats  # (n,): with their share of the sky


@dataclass(frozen=True)
class Trace:
    """One carrier's lines, summed up by how well each kind of source and each orbit would give them."""

    key: int  # that of its oldest run
    beam_price: float = 0.0  # minus the log likelihood if a beam makes it, over that of the likelier kind
    ground_price: float = 0.0
    orbits: Orbits | None = None  # None if it says nothing of a beam's origin

    def price(self, source: Source) -> float:
        """In nats: how much worse this source's kind explains the trace than the likelier kind."""
        return self.ground_price if isinstance(source, GroundSource) else self.beam_price


@dataclass(frozen=True)
class Deal:
    """The traces, dealt out to the sources."""

    groups: Ints  # (K,): each source's trace, or FLOOR or UNHEARD
    wanted: Ints  # (E,): each hearing's group, which is FLOOR if no source makes its trace
    price: float
    won: Floats  # (K,): the share of its trace's hearings in which a source is the strongest


@dataclass(frozen=True)
class Hearings:
    """How often each station heard each trace, or no line, in each row."""

    traces: tuple[Trace, ...]
    cells: Ints  # (2, E): the row and the station
    trace: Ints  # (E,): an index into the traces, or FLOOR for no line
    count: Floats

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """The first hearing of each pair of station and trace, and each hearing's pair."""
        keys = self.cells[1] * (len(self.traces) + 1) + self.trace
        _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
        return first, pair

    @cached_property
    def weight(self) -> Floats:
        """(E,): each count, discounted because a station's repeated hearings share their errors."""
        pair = self._pairs[1]
        return np.asarray(self.count * np.bincount(pair, self.count)[pair] ** (_LINES.repeat_exponent - 1))

    @cached_property
    def by_trace(self) -> Floats:
        """(E, J + 1): each hearing's weight, in its trace's column or in the last."""
        return np.asarray(np.eye(len(self.traces) + 1)[self.trace] * self.weight[:, None])

    def _scatter(self, stray: Bools) -> float:
        """No source says which station hears which of these traces, or no line, so each hearing is a draw."""
        heard = self.by_trace.sum(axis=0)[np.append(stray, True)]
        return float(-xlogy(heard, heard / (heard.sum() + NO_WEIGHT)).sum())

    @cached_property
    def _stray_kinds(self) -> Floats:
        """(J,): the price of there being each trace with no source. A receiver's own spur is steady."""
        steady, sliding = _LINES.stray_prices
        prices = [min(steady + each.ground_price, sliding + each.beam_price) for each in self.traces]
        return np.asarray(np.minimum(prices, _LINES.stray_hearing_price * self.by_trace[:, :-1].sum(axis=0)))

    @cached_property
    def stray_prices(self) -> Floats:
        """(J,): of each trace, if it alone has no source."""
        return self._stray_kinds + [self._scatter(own) for own in np.eye(len(self.traces), dtype=bool)]

    def merged(self, first_row: int) -> "Hearings":
        """Those from this row on, as one row."""
        late = self.cells[0] >= first_row
        part = Hearings(self.traces, self.cells[:, late], self.trace[late], self.count[late])
        first, pair = part._pairs
        cells = np.array([0 * first, part.cells[1, first]])
        count = np.bincount(pair, part.count).astype(np.float64)
        return Hearings(self.traces, cells, part.trace[first], count)

    def where(self, kept: Bools) -> "Hearings | None":
        """Only these, or None if that is none."""
        return (
            Hearings(self.traces, self.cells[:, kept].copy(), self.trace[kept], self.count[kept])
            if kept.any()
            else None
        )

    def of_stations(self, columns: Ints) -> "Hearings | None":
        """Those of a sample of the stations, whose columns are in order."""
        kept = self.where(np.isin(self.cells[1], columns))
        return kept and dataclasses.replace(
            kept, cells=np.array([kept.cells[0], columns.searchsorted(kept.cells[1])])
        )

    def _claims(self, strengths: Floats) -> Floats:
        """(K + 1, J + 1): how many hearings of each trace, and of none, each rival would win."""
        return np.asarray(strengths / strengths.sum(axis=0) @ self.by_trace)

    def played(self, deal: Deal, strengths: Floats) -> Deal:
        """The deal, with what each source wins at these strengths."""
        shares = self._claims(strengths)[1:] / (self.by_trace.sum(axis=0) + NO_WEIGHT)
        return dataclasses.replace(deal, won=shares[np.arange(len(shares)), deal.groups] * (deal.groups >= 0))

    def deal(self, sources: tuple[Source, ...], strengths: Floats) -> Deal:
        """`strengths` (K + 1, E) are the floor's and then each source's. A trace goes to the source that
        dominates where it is heard. One left over shares a trace, has no line, or is strongest nowhere."""
        count, traces = len(sources), len(self.traces)
        claims = self._claims(strengths)
        floor, claims = claims[0, :-1], claims[1:]
        prices = np.array([[each.price(source) for each in self.traces] for source in sources]).reshape(
            -1, traces
        )
        lined = np.array([isinstance(source, BeamSource | GroundSource) for source in sources], bool)
        gains = np.where(
            lined[:, None] & (claims[:, :-1] > _LINES.least_claim),
            _LINES.claim * claims[:, :-1] - prices,
            -np.inf,
        )
        other_prices = np.c_[prices + _LINES.shared_price, np.zeros(count), _LINES.mute_price * lined]
        others = np.c_[
            gains - _LINES.shared_price,
            np.where(lined, 0.0, -np.inf),
            _LINES.claim * claims[:, -1] - other_prices[:, -1],
        ]
        table = np.full((count, traces + count), -np.inf)
        table[:, :traces] = gains + self.stray_prices - _LINES.claim * floor
        np.fill_diagonal(table[:, traces:], others.max(axis=1))
        rows, chosen = linear_sum_assignment(table, maximize=True)
        first, other = chosen < traces, others.argmax(axis=1)
        groups = np.where(first, chosen, np.where(other < traces, other, other - traces + UNHEARD))
        made = np.zeros(traces + 1, bool)
        made[groups[groups >= 0]] = True
        price = np.where(first, prices[rows, groups * first], other_prices[rows, other]).sum()
        wanted = np.where(made[self.trace], self.trace, FLOOR)
        price += self._stray_kinds[~made[:-1]].sum() + self._scatter(~made[:-1])
        return Deal(groups, wanted, float(price), np.zeros(count))
