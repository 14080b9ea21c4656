"""A stretch of the reports' time, and how users write one."""

import re
import time
from datetime import UTC, datetime
from typing import NamedTuple

from streamrm.errors import InputError
from streamrm.quoting import shown
from streamrm.times import NS_PER_S, to_ns, to_rfc3339

LAST_NS = 2**63 - 1  # the most that a database's integer holds: the year 2262
_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


class Period(NamedTuple):
    """It includes its start and not its end. The default is all time."""

    start_ns: int = 0
    end_ns: int = LAST_NS

    def __str__(self) -> str:
        return f"{to_rfc3339(self.start_ns)}/{to_rfc3339(self.end_ns)}"

    @property
    def length_ns(self) -> int:
        """Zero if it ends before it starts."""
        return max(self.end_ns - self.start_ns, 0)

    def within(self, other: "Period") -> "Period":
        """What the two share, which may have no length."""
        return Period(max(self.start_ns, other.start_ns), min(self.end_ns, other.end_ns))

    def holds(self, time_ns: int) -> bool:
        """True at its start, and false at its end."""
        return self.start_ns <= time_ns < self.end_ns

    def overlaps(self, start_ns: int, end_ns: int) -> bool:
        """A stretch of no length counts as the moment of its start."""
        return start_ns < self.end_ns and self.start_ns < max(end_ns, start_ns + 1)

    def outside(self, kept: "Period") -> list["Period"]:
        """Its parts before and after what is kept. An open edge asks for no more than there is."""
        before = Period(self.start_ns or kept.start_ns, min(kept.start_ns, self.end_ns))
        after = Period(
            max(kept.end_ns, self.start_ns), kept.end_ns if self.end_ns == LAST_NS else self.end_ns
        )
        return [part for part in (before, after) if part.start_ns < part.end_ns]


ALL_TIME = Period()


def parse_time(text: str, name: str) -> int:
    """A time with its zone, in nanoseconds. `name` is what the user calls it."""
    try:
        moment = datetime.fromisoformat(text.upper())
        if moment.tzinfo is not None:
            return to_ns(moment.astimezone(UTC))
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a time with its zone, such as 2026-06-20T12:00:00Z, not {shown(text)}")


def parse_length_ns(text: str) -> int | None:
    """Of a length of time such as `90s`, `15min`, `12h` or `1.5d`; None for any other text."""
    found = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?) ?(s|m|min|h|d)", text.strip().lower())
    return round(float(found[1]) * _UNITS_S[found[2]] * NS_PER_S) if found else None


def _edge_ns(text: str, name: str) -> int:
    ago_ns = parse_length_ns(text)
    time_ns = parse_time(text, name) if ago_ns is None else int(time.time()) * NS_PER_S - ago_ns
    return min(max(time_ns, 0), LAST_NS)


def parse_period(start: str | None, end: str | None, names: tuple[str, str] = ("--from", "--to")) -> Period:
    """Each edge is a time, or a length of time before now. One that is None is open."""
    period = Period(
        0 if start is None else _edge_ns(start, names[0]), LAST_NS if end is None else _edge_ns(end, names[1])
    )
    if period.start_ns >= period.end_ns:
        raise InputError(f"{names[0]} must be before {names[1]}")
    return period
