"""Power from sources too many or too small to tell apart: a level, and a smooth field about it."""

from typing import ClassVar, Self

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.source import Columns, Patch, Setting, Source, gaussian, level_prior
from streamrm.estimation.model.tuning import DB, TUNING

_LEVEL_STRIDE = 1.5  # in natural logarithms: beyond it a step is not linear


class DiffuseSource(Source, frozen=True, kw_only=True, tag="diffuse"):
    """Its one parameter is the log of its level. The field about that is its errors at the stations."""

    COLUMN: ClassVar[Ints] = np.zeros(1, np.int64)
    ORDER: ClassVar[Ints] = np.zeros(1, np.int64)
    STRIDE: ClassVar[Floats] = np.array([_LEVEL_STRIDE])
    OUTLINE: ClassVar[Ints] = np.arange(1)
    SETTLED: ClassVar[Ints] = OUTLINE
    FIELDS: ClassVar[tuple[tuple[float, float], ...]] = TUNING.diffuse

    @classmethod
    def seeded(cls, patch: Patch, setting: Setting) -> Self:
        """At the typical unexplained power over all stations, wherever the patch is."""
        mean, precision = gaussian(level_prior(TUNING.diffuse_over_floor_db, setting.floor))
        values = np.array([patch.typical_level])
        time_s, price = patch.at_s, TUNING.diffuse_price
        return cls(on_s=time_s, at_s=time_s, values=values, mean=mean, precision=precision, price=price)

    def columns(self, readings: Readings, rows: slice, envelope: Floats) -> Columns:
        """The same power at every station."""

        def fill(values: Floats, out: Floats) -> None:
            out[:, 0] = envelope * np.exp(values)

        return fill

    def spread(self) -> float:
        """Of the field about its level, in natural logarithms."""
        return TUNING.diffuse_spread_db * DB
