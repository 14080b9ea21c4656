"""Hotspots, watch points, passes and silence, turned into events. The same updates give the same events."""

from streamrm.radiomap.alerts.advance import (
    AlertState,
    advance_alerts,
    advance_blindness,
    end_alerts,
    mark_passes_over,
    mark_silence,
    mark_stale,
    resumption,
)
from streamrm.radiomap.alerts.events import Event, EventData

__all__ = [
    "AlertState",
    "Event",
    "EventData",
    "advance_alerts",
    "advance_blindness",
    "end_alerts",
    "mark_passes_over",
    "mark_silence",
    "mark_stale",
    "resumption",
]
