"""The satellites over one region at one moment."""

from dataclasses import dataclass

from streamrm.arrays import Floats, Ints
from streamrm.sky.element_set import ElementSet


@dataclass(frozen=True, slots=True)
class SkyView:
    """Every usable satellite above the elevation mask somewhere in a region, by rising catalogue number."""

    time_ns: int
    norad_ids: Ints  # (N,)
    names: tuple[str, ...]
    position_ecef_m: Floats  # (N, 3)
    velocity_ecef_m_s: Floats  # (N, 3), relative to the turning Earth
    epoch_ns: Ints  # (N,), of the element set that served
    blind: bool = False  # no element set anywhere serves this time, so an empty view proves nothing
    sets: tuple[ElementSet, ...] = ()  # those that served, for following a satellite through its pass
    listed: int = 0  # objects in the whole catalogue
