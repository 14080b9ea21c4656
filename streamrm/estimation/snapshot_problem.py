"""One snapshot as the two search methods see it."""

from dataclasses import dataclass
from typing import Literal

from streamrm.arrays import Floats
from streamrm.estimation.model.patterns import Pattern

Noise = Literal["additive", "db"]


@dataclass(frozen=True, kw_only=True)
class SnapshotProblem:
    """The checked arguments of `estimate_snapshot`, for one pattern."""

    stations_ecef_m: Floats  # (M, 3)
    power: Floats  # (M,), scaled to a peak of 1 so that no constant depends on the unit
    satellites_ecef_m: Floats  # (N, 3), all visible
    pattern: Pattern
    noise: Noise
    width_deg: tuple[float, float]
    range_loss: bool = False
    floor: float | None = 0.0  # in the unit of `power`; None: to be fitted
    max_beams: int = 12


@dataclass(frozen=True)
class SnapshotBeam:
    """One beam of a snapshot. `width_deg` is its full width at half power."""

    satellite: int  # index into the satellites
    centre_ecef_m: Floats
    width_deg: float
    peak: float  # at the centre, in the unit of the power
