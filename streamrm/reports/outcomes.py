"""What becomes of a report."""

import msgspec

from streamrm.quoting import shown

OUTCOMES = (
    "accepted",
    "duplicate",
    "late",
    "future",
    "malformed",
    "oversized",
    "not_finite",
    "out_of_range",
    "unknown_feed",
    "unknown_station",
    "wrong_sender",
    "ignored",
    "overflow",
)


class Rejection(msgspec.Struct, frozen=True, gc=False):
    """A record that gave no report: one of `OUTCOMES`, and the reason in words."""

    feed: str  # empty when it names no known feed
    outcome: str
    detail: str


class Unusable(Exception):
    """Raised while one record is read. Its reader turns it into a Rejection."""

    def __init__(self, detail: str, outcome: str = "malformed") -> None:
        super().__init__(detail)
        self.outcome = outcome

    def rejection(self, feed: str, station: object = None) -> Rejection:
        """It names the station, where that is known."""
        name = shown(station.strip() if isinstance(station, str) else station)
        is_new = station not in (None, "") and name not in str(self)
        return Rejection(feed, self.outcome, f"station {name}: {self}" if is_new else str(self))
