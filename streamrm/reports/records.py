"""Reports, stations and windows."""

from dataclasses import dataclass, field

import msgspec
import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.config.alerts import AlertsConfig
from streamrm.config.feed import FeedConfig


class Report(msgspec.Struct, frozen=True, gc=False):
    """One reading. It has a power, a frequency, or both."""

    feed: str
    station: str
    time_ns: int
    rss_dbm: float | None
    position: tuple[float, float, float] | None = None  # lat_deg, lon_deg, alt_m; None: as in the table
    frequency_hz: float | None = None  # of the strongest line, by the station's own oscillator


class StoredReport(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """A report as the journal and the open windows keep it. Version 1 of both had no frequency."""

    station: str
    time_ns: int
    rss_dbm: float | None
    position: tuple[float, float, float] | None
    frequency_hz: float | None = None

    @classmethod
    def of(cls, report: Report) -> "StoredReport":
        """Drops the feed's name, which the place of storage gives."""
        return cls(report.station, report.time_ns, report.rss_dbm, report.position, report.frequency_hz)

    def in_feed(self, feed: str) -> Report:
        """The inverse of `of`."""
        return Report(feed, self.station, self.time_ns, self.rss_dbm, self.position, self.frequency_hz)


class Station(msgspec.Struct, frozen=True):
    """A row of the station table. A gain or floor of None is learned from the readings."""

    name: str
    lat_deg: float
    lon_deg: float
    alt_m: float = 0.0
    gain_db: float | None = None  # known calibration: reading = gain + 10 log10(floor + signal)
    floor_dbm: float | None = None


class WatchPoint(msgspec.Struct, frozen=True):
    """A row of the watch table: a place whose power every update gives."""

    name: str
    lat_deg: float
    lon_deg: float
    alt_m: float = 0.0
    threshold_dbm: float | None = None

    def alert_dbm(self, rules: AlertsConfig) -> float | None:
        """Its own threshold, or else the feed's."""
        return rules.watch_dbm if self.threshold_dbm is None else self.threshold_dbm


@dataclass(frozen=True, slots=True)
class Feed:
    """A feed's settings with its tables read."""

    name: str
    config: FeedConfig
    stations: dict[str, Station]
    watch: tuple[WatchPoint, ...] = ()


@dataclass(frozen=True, slots=True)
class Window:
    """One window's accepted reports, at least one, sorted by station and then time."""

    start_ns: int
    end_ns: int
    stations: tuple[str, ...]  # one entry a report
    time_ns: Ints  # (R,)
    rss_dbm: Floats  # (R,); NaN where a report has none
    position_ecef_m: Floats  # (R, 3)
    frequency_hz: Floats = field(default_factory=lambda: np.empty(0))  # (R,), likewise; left out: all NaN

    def __post_init__(self) -> None:
        if not len(self.frequency_hz):
            object.__setattr__(self, "frequency_hz", np.full(len(self.stations), np.nan))

    @property
    def middle_ns(self) -> int:
        """The instant that the window's sky and map are for."""
        return (self.start_ns + self.end_ns) // 2
