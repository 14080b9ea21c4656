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
    """`[feeds.NAME.alerts]`."""

    confirm_windows: _Windows = 2
    """Windows in a row before an alert or a change is announced."""
    clear_windows: _Windows = 3
    """Windows of absence before an alert ends."""
    hysteresis_db: Annotated[float, Meta(ge=0, le=30)] = 2.0
    """How far under its threshold an alert must fall to end, or to split."""
    change_db: Annotated[float, Meta(gt=0, le=300)] = 4.0
    """The change of peak that is `stronger` or `weaker`."""
    move_km: Annotated[float, Meta(gt=0, le=40_000)] | None = None
    """The shift of a hotspot that is `moved`. Left out: its radius."""
    sure_probability: Annotated[float, Meta(gt=0.5, le=1)] = 0.9
    """From here up, a name is sure."""
    change_interval_s: _Seconds = 30.0
    """The least time between an alert's changes of place or power. They wait, and are not dropped."""
    satellite_interval_s: _Seconds = 5.0
    """The same for changes of source. One at a new place does not wait."""
    watch_dbm: Annotated[float, Meta(ge=-250, le=100)] | None = None
    """The threshold of watch points with no `threshold_dbm`. Left out: they raise no events."""
    stale_s: _PositiveSeconds | None = None
    """The silence that makes a feed stale. Left out: 15 s, or three windows if longer."""
    expire_s: _PositiveSeconds | None = None
    """When an alert that no station can judge is ended. Left out: never."""
    pass_gap_s: _PositiveSeconds = 240.0  # measured packet passes pause for up to 150 s
    """The silence that ends a `wide` feed's passes."""

    def stale_after_s(self, window_s: float) -> float:
        """`stale_s`, or its default for windows of this length."""
        return self.stale_s or max(_STALE_S, _STALE_WINDOWS * window_s)
