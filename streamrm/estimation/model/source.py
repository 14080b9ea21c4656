"""What every kind of source has: a life, parameters with a Gaussian prior, and power at the stations."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache
from typing import ClassVar, Self

import msgspec
import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats, Ints
from streamrm.config.feed import FeedConfig
from streamrm.estimation.kernels.geometry import ground_axes
from streamrm.estimation.model.habits import Expectations
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.tuning import DB, TUNING

Triple = tuple[float, float, float]
# Given each row's values (T, C), it fills (T, C, M) with the power, and then its derivatives by the rest.
Columns = Callable[[Floats, Floats], None]


def up(axes_km: Floats) -> Floats:
    """The cross product of east and north, from `ground_axes_km` of one point."""
    (a, b, c), (d, e, f) = axes_km[1:].tolist()
    return np.array([b * f - c * e, c * d - a * f, a * e - b * d])


def ground_axes_km(points_km: Floats) -> Floats:
    """(..., 3, 3): the ground under each point as seen from the Earth's centre, and east and north there."""
    out = np.empty((*points_km.shape, 3))
    ground_axes(np.array(points_km).reshape(-1, 3), out.reshape(-1, 3, 3))
    return out


@dataclass(frozen=True)
class Patch:
    """Unexplained power, as a start for a new source."""

    centre_km: Floats  # Earth-fixed
    radius_km: float  # to half its height
    level: float  # the log of that height in mW
    typical_level: float  # the same over all stations
    at_s: float
    length_km: Floats | None = None  # Earth-fixed: its half-length, if it is longer than it is wide


@dataclass(frozen=True)
class Setting:
    """What the sources' priors depend on."""

    config: FeedConfig
    expected: Expectations
    floor: float  # the log of the common floor in mW
    height_km: float | None  # of the satellites in view; None if there are none
    # Means and precisions that have been worked out under this setting.
    priors: dict[Hashable, tuple[Floats, Floats]] = field(default_factory=dict, init=False, repr=False)


class Source(msgspec.Struct, frozen=True, kw_only=True, eq=False, tag_field="kind"):
    """Its parameters fill a few columns, of which the first is the log of its level. In a row at time t, a
    parameter adds its value times (t - at_s)^order to its column."""

    COLUMN: ClassVar[Ints]  # of each parameter
    ORDER: ClassVar[Ints]
    STRIDE: ClassVar[Floats]  # the longest step that the solver may take
    BOUNDS: ClassVar[dict[int, tuple[float, float]]] = {}  # of the parameters that have any
    OUTLINE: ClassVar[Ints]  # the parameters that a first, rough fit moves
    SETTLED: ClassVar[Ints]  # and those that still move once it has ended
    # Its errors at the stations may be a smooth field, of one of these spreads (dB) and ranges (km).
    FIELDS: ClassVar[tuple[tuple[float, float], ...]] = ()

    key: int = 0  # lasts while the source does
    track: int = 0  # the published id; 0 until it is first published
    on_s: float
    off_s: float = math.inf
    at_s: float
    values: Floats
    mean: Floats
    precision: Floats
    price: float = 0.0  # what its prior lacks of that Gaussian
    errors: Floats | None = None  # (M,): the log of what each station gets over what the parameters say
    steps: tuple[tuple[float, float], ...] = ()  # when its log level jumped, and by how much
    settled: bool = False  # it has ended beyond doubt, so its form is fitted no more
    survival: float = math.inf  # the log odds that it did not end under a later source, when last tried

    @classmethod
    def seeded(cls, patch: Patch, setting: Setting) -> Self | None:
        """A source that is roughly the patch, or None if there can be none of this kind."""
        raise NotImplementedError

    def columns(self, readings: Readings, rows: slice, envelope: Floats) -> Columns:
        """`envelope` (T, M) scales each report's power: it is 0 outside the source's life."""
        raise NotImplementedError

    def scaled(self, readings: Readings, rows: slice) -> Columns:
        """The first of its columns alone, for when nothing but its level changes."""
        power = self.power(readings, with_errors=False)[rows]

        def fill(values: Floats, out: Floats) -> None:
            np.multiply(power, np.exp(values - self.values[0]), out=out[:, 0])

        return fill

    def place_km(self, time_s: float) -> Floats | None:
        """Earth-fixed; None for a source that is everywhere."""
        return None

    def spread(self) -> float:
        """Of its errors, beside those of the stations' antennas."""
        return 0.0

    def free(self, *, rates: bool = True) -> Ints:
        """The parameters that the readings can tell, in their order. One row tells no rates."""
        return all_but(type(self), (), rates)

    def table(self) -> Floats:
        """(5, P): each parameter's stride, bounds, column and order."""
        return _table(type(self))

    def width(self) -> int:
        """How many columns it has."""
        return len(_by_column(type(self))[0])

    def advanced(self, readings: Readings) -> Self:
        """The same source, in the terms that suit these readings best."""
        return self

    def recentred(self) -> Self:
        """The same source, counted from where it is if a fit has taken it too far for its terms to hold."""
        return self

    def loosened(self, setting: Setting) -> Self:
        """Under the prior of a source of which nothing is known."""
        return self

    def is_on(self, time_s: float) -> bool:
        """Whether it has started and not yet ended."""
        return self.on_s <= time_s < self.off_s

    def basis(self, row_s: Floats) -> Floats:
        """(P, T): each parameter's factor in each row."""
        return np.asarray((row_s - self.at_s) ** self.ORDER[:, None])

    def by_column(self) -> Floats:
        """(P, C): 1 where a parameter adds to a column."""
        return _by_column(type(self))

    def envelope(self, readings: Readings, rows: slice) -> Floats:
        """(T, M): the factor on each report's power: 0 outside its life, and else that of its jumps in
        level."""
        key = ("envelope", self.on_s, self.off_s, self.steps, rows.start, rows.stop)
        if key not in readings.cache:
            readings.cache[key] = self._envelope(readings, rows)
        envelope: Floats = readings.cache[key]
        return envelope

    def _envelope(self, readings: Readings, rows: slice) -> Floats:
        time_s = readings.time_s[rows]
        envelope = ((self.on_s <= time_s) & (time_s < self.off_s)).astype(np.float64)
        if self.steps:
            (times_s, jumps), (start_s, end_s) = np.array(self.steps).T, np.hsplit(readings.edges_s[rows], 2)
            envelope *= np.exp(((end_s - times_s) / (end_s - start_s)).clip(0, 1) @ jumps)[:, None]
        return envelope

    def level(self) -> float:
        """Its first parameter, after all its steps."""
        return float(self.values[0]) + sum(jump for _, jump in self.steps)

    def without_steps_before(self, time_s: float) -> Self:
        """With its jumps up to that time folded into its level."""
        values, steps = self.values.copy(), tuple((at_s, jump) for at_s, jump in self.steps if at_s > time_s)
        values[0] += sum(jump for at_s, jump in self.steps if at_s <= time_s)
        return self if steps == self.steps else replace(self, values=values, steps=steps)

    def power(self, readings: Readings, *, with_errors: bool = True) -> Floats:
        """(T, M): its power at each report in mW, cached with the readings."""
        key = ("power", id(self))
        if key not in readings.cache:
            rows, power = readings.rows_of(self.on_s, self.off_s), np.zeros(readings.level.shape)
            if rows.start < rows.stop:
                local = (self.basis(readings.row_s[rows]).T * self.values) @ self.by_column()
                out = np.empty((*local.shape, readings.level.shape[1]))
                self.columns(readings, rows, self.envelope(readings, rows))(local, out)
                power[rows] = out[:, 0]
            readings.cache[key] = [self, power]  # keeps the source, so that no other can take its id
        known: list[Floats] = readings.cache[key]
        if not with_errors or self.errors is None:
            return known[1]
        if len(known) == 2:
            known.append(known[1] * np.exp(self.errors))
        return known[2]


@cache
def _by_column(kind: type[Source]) -> Floats:
    return np.asarray(np.eye(kind.COLUMN.max() + 1)[kind.COLUMN])


@cache
def _table(kind: type[Source]) -> Floats:
    bounds = [kind.BOUNDS.get(index, (-math.inf, math.inf)) for index in range(len(kind.COLUMN))]
    return np.array([kind.STRIDE, *zip(*bounds, strict=True), kind.COLUMN, kind.ORDER])


@cache
def all_but(kind: type[Source], untold: tuple[int, ...], rates: bool) -> Ints:
    """A kind's parameters, less some, and less its rates unless they are wanted."""
    return np.array([j for j, order in enumerate(kind.ORDER) if j not in untold and (rates or not order)])


def level_prior(over_floor_db: tuple[float, float], floor: float) -> tuple[float, float]:
    """The mean and spread of a log level."""
    mean_db, spread_db = over_floor_db
    return floor + mean_db * DB, spread_db * DB


PLACE_PRIOR = (0.0, TUNING.place_spread_km)


def gaussian(*priors: tuple[float, float]) -> tuple[Floats, Floats]:
    """The mean and precision of independent parameters, from each one's mean and spread."""
    mean, spread = np.array(priors).T
    return mean.copy(), np.diag(spread**-2.0)
