"""Times are integer nanoseconds since the Unix epoch inside the program, and RFC 3339 in UTC outside."""

from datetime import UTC, datetime, timedelta

NS_PER_S = 1_000_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_ns(moment: datetime) -> int:
    """Nanoseconds since the epoch of a time that has a zone."""
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def to_rfc3339(time_ns: int) -> str:
    """The time with as many groups of three decimals as it needs."""
    seconds, fraction_ns = divmod(time_ns, NS_PER_S)
    decimals = f".{fraction_ns:09d}".removesuffix("000").removesuffix("000").removesuffix(".000")
    return f"{_EPOCH + timedelta(seconds=seconds):%Y-%m-%dT%H:%M:%S}{decimals}Z"


def to_the_second(text: str) -> str:
    """A time that streamrm wrote, without its decimals and its Z."""
    return text[: len("1970-01-01T00:00:00")]


def from_rfc3339(text: str) -> int:
    """Reads a time that streamrm wrote, to the microsecond."""
    return to_ns(datetime.fromisoformat(text))
