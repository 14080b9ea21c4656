"""One set of SGP4 mean elements, whatever format it came in."""

import math
from dataclasses import dataclass

import msgspec

MAX_NORAD_ID = 999_999_999
MAX_NAME_LENGTH = 80
MAX_SETS = 200_000  # in one source
_EARLIEST_EPOCH_NS = -410_227_200 * 10**9  # 1957
_LATEST_EPOCH_NS = 4_102_444_800 * 10**9  # 2100
_SLOWEST_REV_DAY = 0.01  # further out than the Moon
_FASTEST_REV_DAY = 18  # any faster, and the orbit is inside the Earth


class ElementSet(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    """Raises ValueError for values that no orbit has. SGP4 ignores the mean motion's derivatives."""

    norad_id: int
    name: str
    epoch_ns: int
    mean_motion_rev_day: float
    eccentricity: float
    inclination_deg: float
    ascending_node_deg: float
    perigee_argument_deg: float
    mean_anomaly_deg: float
    bstar: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.norad_id <= MAX_NORAD_ID:
            raise ValueError("the catalogue number must have at most nine digits")
        if not _EARLIEST_EPOCH_NS <= self.epoch_ns < _LATEST_EPOCH_NS:
            raise ValueError("the epoch must lie between 1957 and 2100")
        if not _SLOWEST_REV_DAY <= self.mean_motion_rev_day <= _FASTEST_REV_DAY:
            raise ValueError(f"no satellite makes {self.mean_motion_rev_day} revolutions a day")
        if not 0 <= self.eccentricity < 1:
            raise ValueError(f"the eccentricity is {self.eccentricity}, and must be from 0 to below 1")
        if not 0 <= self.inclination_deg <= 180:
            raise ValueError(f"the inclination is {self.inclination_deg}, and must be from 0 to 180 degrees")
        for angle_deg in (self.ascending_node_deg, self.perigee_argument_deg, self.mean_anomaly_deg):
            if not abs(angle_deg) <= 360:
                raise ValueError(f"an angle is {angle_deg}, and must be within 360 degrees")
        if not math.isfinite(self.bstar):
            raise ValueError(f"the drag term is {self.bstar}")


@dataclass(frozen=True, slots=True)
class Skipped:
    """A set that could not be read."""

    place: str  # such as "line 12"
    reason: str

    def __str__(self) -> str:
        return f"{self.place}: {self.reason}"


def require_few_enough(count: int) -> None:
    """Raises ValueError beyond `MAX_SETS`."""
    if count > MAX_SETS:
        raise ValueError(f"it has more than {MAX_SETS:,} element sets: keep those near the reports' time")


def tidy_name(text: str, norad_id: int) -> str:
    """One short printable line. An object with no name goes by its number."""
    if not text.isprintable():
        text = "".join(character if character.isprintable() else " " for character in text[:1000])
    return " ".join(text.split())[:MAX_NAME_LENGTH].rstrip() or str(norad_id)
