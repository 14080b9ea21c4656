"""A transmitter on or near the ground: a power law in distance, under smooth shadowing."""

from typing import ClassVar, Self

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.power import ground_fall
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.source import (
    PLACE_PRIOR,
    Columns,
    Patch,
    Setting,
    Source,
    Triple,
    gaussian,
    ground_axes_km,
    level_prior,
)
from streamrm.estimation.model.tuning import DB, TUNING

LEVEL, EAST, NORTH, EXPONENT = range(4)  # the level is that at `Tuning.reference_km`
_STRIDES = [1.5, 15.0, 15.0, 0.6]  # the solver's longest steps: in log level, km, km and exponent


class GroundSource(Source, frozen=True, kw_only=True, tag="ground"):
    """A transmitter as the tracker fits it: its level, place and path-loss exponent."""

    COLUMN: ClassVar[Ints] = np.arange(4)
    ORDER: ClassVar[Ints] = np.zeros(4, np.int64)
    STRIDE: ClassVar[Floats] = np.array(_STRIDES)
    BOUNDS: ClassVar[dict[int, tuple[float, float]]] = {EXPONENT: TUNING.exponent_limits}
    OUTLINE: ClassVar[Ints] = np.arange(4)
    SETTLED: ClassVar[Ints] = OUTLINE
    FIELDS: ClassVar[tuple[tuple[float, float], ...]] = TUNING.shadowing

    reference_km: Triple  # the place from which east and north are counted

    @classmethod
    def seeded(cls, patch: Patch, setting: Setting) -> Self:
        """At the patch's centre, with half the patch's height at its radius."""
        level = level_prior(TUNING.transmitter_over_floor_db, setting.floor)
        mean, precision = gaussian(level, PLACE_PRIOR, PLACE_PRIOR, TUNING.exponent)
        values = mean.copy()
        values[LEVEL] = (
            patch.level - np.log(2) + mean[EXPONENT] * np.log(patch.radius_km / TUNING.reference_km)
        )
        return cls(
            on_s=patch.at_s,
            at_s=patch.at_s,
            values=values,
            mean=mean,
            precision=precision,
            price=TUNING.transmitter_price,
            reference_km=tuple(ground_axes_km(patch.centre_km)[0].tolist()),
        )

    def columns(self, readings: Readings, rows: slice, envelope: Floats) -> Columns:
        """The log-distance path-loss law of `power.ground_fall`, and its derivatives."""
        axes_km = ground_axes_km(np.array(self.reference_km))
        away_km = readings.positions_km(rows) - axes_km[0, :, None]
        squares_km2, east_km, north_km = (away_km**2).sum(axis=1), axes_km[1] @ away_km, axes_km[2] @ away_km
        at_reference = ground_fall(np.array(TUNING.reference_km**2), TUNING.core_km)

        def fill(values: Floats, out: Floats) -> None:
            level, east, north, exponent = values[0]
            distance_km2 = squares_km2 + east**2 + north**2 - 2 * (east * east_km + north * north_km)
            fall = ground_fall(distance_km2, TUNING.core_km) - at_reference
            out[:, LEVEL] = power = envelope * np.exp(level + exponent * fall)
            inwards = power * (exponent / (distance_km2 + TUNING.core_km**2))
            out[:, EAST], out[:, NORTH] = inwards * (east_km - east), inwards * (north_km - north)
            out[:, EXPONENT] = power * fall

        return fill

    def place_km(self, time_s: float) -> Floats:
        """Its Earth-fixed place, which does not change with time."""
        axes_km = ground_axes_km(np.array(self.reference_km))
        return np.asarray(axes_km[0] + self.values[[EAST, NORTH]] @ axes_km[1:])

    def spread(self) -> float:
        """Of its shadowing, in natural logarithms."""
        return TUNING.shadowing_db * DB

    def advanced(self, readings: Readings) -> Self:
        """Counted from its fitted place."""
        values = self.values * [1, 0, 0, 1]
        return replace(self, values=values, reference_km=tuple(ground_axes_km(self.place_km(0))[0].tolist()))
