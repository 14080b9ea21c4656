"""A report's time: RFC 3339, an epoch count in any unit, or a spreadsheet's date. Nothing is guessed."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo

from streamrm.config.feed import FeedConfig
from streamrm.quoting import shown
from streamrm.reports.outcomes import Unusable
from streamrm.reports.values import is_blank, plain, with_decimal_point
from streamrm.times import NS_PER_S, to_ns

# From 1973 on, a count's size gives its unit away. Earlier times come from clocks that were never set.
_FIRST_NS = 10**17
_LAST_NS = 2**63 - 10**16
_LONGEST_TIME = 100  # characters
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH_COUNT = re.compile(r"\+?\d{1,20}(\.\d*)?([eE]\+?\d\d?)?", re.ASCII)
_MOMENT = re.compile(
    r"(?:[a-z]{3,9}day,? |(?:mon|tue|wed|thu|fri|sat|sun),? )?"
    r"(?P<first>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<second>\d\d?|[a-z]{3,9})[-/., ] ?(?P<third>\d{1,4})"
    r"(?:t|_|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?P<utc>z|utc|gmt)?"
    r" ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?)?(?: utc)?",
    re.ASCII,
)


class TimeReader:
    """Reads times under one feed's time zone and order of day and month."""

    def __init__(self, config: FeedConfig, *, in_utc: bool = False) -> None:
        """`in_utc` is for a column that says so in its name."""
        name = config.input.time_zone
        self._zone: tzinfo | None = UTC if in_utc else ZoneInfo(name) if name else None
        self._date_order = config.input.date_order
        self._needs_seconds = config.window_s < 60

    def read_ns(self, value: object) -> int:
        """Nanoseconds since 1970. Raises Unusable for a time that is ambiguous or out of range."""
        time_ns = self._read_text(value) if isinstance(value, str) else _read_count(value)
        if time_ns < _FIRST_NS:
            raise Unusable(f"time {shown(value)} is before 1973: is the station's clock set?", "out_of_range")
        if time_ns > _LAST_NS:
            raise Unusable(f"time {shown(value)} is in the future", "future")
        return time_ns

    def _read_text(self, text: str) -> int:
        # The usual form, RFC 3339 in UTC to a microsecond at most, has a quick way.
        if 20 <= len(text) <= 27 and text[-1] == "Z" and text[16] == ":":
            try:
                return to_ns(datetime.fromisoformat(text))
            except ValueError:
                pass  # a leap second, or another form: the long way tells
        tidy = " ".join(plain(text[:_LONGEST_TIME]).lower().split())
        if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d.*)", tidy):
            tidy = "{}-{}-{}t{}:{}:{}".format(*compact.groups())
        if parts := _MOMENT.fullmatch(tidy):
            try:
                return self._read_moment(parts, text)
            except (ValueError, OverflowError):
                raise Unusable(f"time {shown(text)} is no real date and time") from None
        return _read_count(text if not tidy else with_decimal_point(tidy))

    def _read_moment(self, parts: re.Match[str], text: str) -> int:
        if parts["seconds"] is None and self._needs_seconds:
            raise Unusable(f"time {shown(text)} has no seconds: did a spreadsheet cut them off?")
        hour, second = int(parts["hour"]), int(parts["seconds"] or 0)
        if parts["half"]:
            if not 1 <= hour <= 12:
                raise ValueError(hour)
            hour = hour % 12 + 12 * (parts["half"] == "pm")
        leap = second == 60
        zone = self._read_zone(parts, text)
        moment = datetime(
            *self._read_date(parts, text), hour, int(parts["minute"]), second - leap, tzinfo=zone
        )
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise Unusable(f"time {shown(text)} falls in a change of daylight saving time: write its offset")
        return to_ns(moment) + leap * NS_PER_S + int((parts["fraction"] or "")[:9].ljust(9, "0"))

    def _read_zone(self, parts: re.Match[str], text: str) -> tzinfo:
        if parts["sign"]:
            offset = timedelta(hours=int(parts["hours"]), minutes=int(parts["minutes"] or 0))
            return timezone(offset if parts["sign"] == "+" else -offset)
        if parts["utc"]:
            return UTC
        if self._zone is None:
            raise Unusable(
                f"time {shown(text)} has no zone: set input.time_zone in the feed, "
                'such as "UTC" or "Europe/Berlin"'
            )
        return self._zone

    def _read_date(self, parts: re.Match[str], text: str) -> tuple[int, int, int]:
        first, second, third = parts["first"], parts["second"], parts["third"]
        if len(first) == 4 and first.isdigit():
            return int(first), _month(second), int(third)
        day, month = (second, first) if self._month_comes_first(parts, text) else (first, second)
        return int(third) + 2000 * (len(third) <= 2), _month(month), int(day)

    def _month_comes_first(self, parts: re.Match[str], text: str) -> bool:
        first, second = parts["first"], parts["second"]
        if first.isalpha() or second.isalpha():
            return first.isalpha()
        if self._date_order:
            return self._date_order == "mdy"
        if len(parts["third"]) == 4 and (first == second or max(int(first), int(second)) > 12):
            return int(second) > 12
        raise Unusable(
            f'time {shown(text)} can be read two ways: set input.date_order in the feed, "dmy" or "mdy"'
        )


def _month(text: str) -> int:
    return int(text) if text.isdigit() else _MONTHS.index(text[:3]) + 1


def _read_count(value: object) -> int:
    if is_blank(value):
        raise Unusable("time is missing")
    parts = _EPOCH_COUNT.fullmatch(str(value)) if isinstance(value, str | int | float) else None
    if not parts or (count := Decimal(parts[0])) < 10**8:
        raise Unusable(f"time {shown(value)} is neither like 2026-06-20T12:00:00Z nor a count since 1970")
    if isinstance(value, str) and parts[2] and len(count.as_tuple().digits) < 10:
        raise Unusable(f"time {shown(value)} has lost its last digits: did a spreadsheet round it?")
    if 10**13 <= count < 10**14:
        raise Unusable(f"time {shown(value)} may be the digits of a date: write it as 2026-06-20T12:00:00Z")
    # Seconds, milliseconds, microseconds or nanoseconds: since 1973, a count has only one likely unit.
    return int(count * next((10**power for power in (9, 6, 3) if count < 10 ** (20 - power)), 1))
