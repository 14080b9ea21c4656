"""One window in, one update out. No I/O, clock or randomness: the service, replay and workers all call it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

import streamrm
from streamrm.arrays import Floats
from streamrm.estimation.findings import Findings
from streamrm.estimation.model.patterns import WIDE
from streamrm.estimation.passes.step import track_passes
from streamrm.estimation.tracker.step import track
from streamrm.pipeline.state import State
from streamrm.radiomap.alerts import Event, advance_alerts
from streamrm.radiomap.coverage import measure_coverage
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, Window
from streamrm.sky.view import SkyView
from streamrm.times import to_rfc3339

_TYPICAL_RANGE_KM = 700.0
_WIDE_REACH_KM = 300.0


class StepResult(NamedTuple):
    state: State
    update: Update
    events: tuple[Event, ...]


def step(state: State, window: Window, sky: SkyView, feed: Feed, *, cold: bool = False) -> StepResult:
    """`sky` is the view at the window's middle. `cold` estimates as if this were the first window."""
    if feed.config.pattern == WIDE:
        passes, findings = track_passes(None if cold else state.passes, window, sky, feed)
        state = replace(state, beams=None, passes=passes)
    else:
        beams, findings = track(state.beams, window, sky, feed, cold=cold)
        state = replace(state, beams=beams, passes=None)
    if sky.blind:  # the map is unknown, not empty: it must clear no alert
        findings = dataclasses.replace(findings, sound_ecef_m=None)
    return _publish(state, window, feed, findings)


def failed_step(state: State, window: Window, feed: Feed) -> StepResult:
    """Stands in for a step that raised. Open alerts and calibration stay, and the next window starts cold."""
    beams, passes = (
        state.beams and state.beams.without_tracks(),
        state.passes and state.passes.without_tracks(),
    )
    forgetful = replace(state, beams=beams, passes=passes)
    return _publish(forgetful, window, feed, Findings(status="failed", start="cold"))


def _reach_km(feed: Feed) -> float:
    """The narrowest beam's main lobe reaches about one half-power width from its centre."""
    if feed.config.pattern == WIDE:
        return _WIDE_REACH_KM
    return float(_TYPICAL_RANGE_KM * np.radians(feed.config.width_deg[0]))


def _watch_dbm(power_dbm: Callable[..., Floats], feed: Feed) -> dict[str, float | None]:
    places = np.array([(point.lat_deg, point.lon_deg, point.alt_m) for point in feed.watch]).reshape(-1, 3)
    return {
        point.name: None if value_dbm == -np.inf else value_dbm
        for point, value_dbm in zip(feed.watch, power_dbm(*places.T).round(2).tolist(), strict=True)
    }


def _publish(state: State, window: Window, feed: Feed, findings: Findings) -> StepResult:
    sound_ecef_m = findings.sound_ecef_m
    bbox = feed.config.bbox
    update = Update(
        feed=feed.name,
        window_start=to_rfc3339(window.start_ns),
        window_end=to_rfc3339(window.end_ns),
        status=findings.status,
        start=findings.start,
        stations=len(set(window.stations)),
        beams=findings.beams,
        transmitters=findings.transmitters,
        passes=findings.passes,
        field=findings.field,
        suspect_stations=findings.suspects,
        bbox=bbox,
        coverage=None if sound_ecef_m is None else measure_coverage(bbox, sound_ecef_m, _reach_km(feed)),
        residual_db=findings.residual_db,
        noise_db=findings.noise_db,
        floor_dbm=findings.floor_dbm,
        floor_uncertain=findings.floor_uncertain,
        version=streamrm.__version__,
    )
    radio_map = RadioMap(update)
    watch, watch_total = _watch_dbm(radio_map.power_dbm, feed), _watch_dbm(radio_map.total_dbm, feed)
    update = replace(update, watch=watch, watch_total=watch_total)
    alerts, hotspots, events = advance_alerts(state.alerts, update, feed)
    return StepResult(replace(state, alerts=alerts), replace(update, hotspots=hotspots), events)
