"""When a change in a feed's map becomes an event."""

from typing import Annotated

from msgspec import Meta

from streamrm.config.section import Section

_Windows = Annotated[int, Meta(ge=1, le=100_000)]
_Seconds = Annotated[float, Meta(ge=0, le=1e9)]
_PositiveSeconds = Annotated[float, Meta(gt=0, le=1e9)]

_STALE_S = 15.0
_STALE_WINDOWS = 3


class AlertsConfig(Section, frozen=True, kw_only=True):
    confirm_windows: _Windows = 2
    clear_windows: _Windows = 3
    hysteresis_db: Annotated[float, Meta(ge=0, le=30)] = 2.0
    change_db: Annotated[float, Meta(gt=0, le=300)] = 4.0
    move_km: Annotated[float, Meta(gt=0, le=40_000)] | None = None  # None: the hotspot's own radius
    sure_probability: Annotated[float, Meta(gt=0.5, le=1)] = 0.9
    change_interval_s: _Seconds = 30.0
    satellite_interval_s: _Seconds = 5.0
    watch_dbm: Annotated[float, Meta(ge=-250, le=100)] | None = None  # for points with no threshold
    stale_s: _PositiveSeconds | None = None
    expire_s: _PositiveSeconds | None = None  # None: an alert that no station can judge stays open
    pass_gap_s: _PositiveSeconds = 240.0  # measured packet passes pause for up to 150 s

    def stale_after_s(self, window_s: float) -> float:
        return self.stale_s or max(_STALE_S, _STALE_WINDOWS * window_s)
