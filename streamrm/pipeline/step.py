"""One window in, one update out. No I/O, clock or randomness: the service, replay and workers all call it."""

import dataclasses
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

import streamrm
from streamrm.estimation.findings import Findings
from streamrm.estimation.model.patterns import WIDE
from streamrm.estimation.passes.step import track_passes
from streamrm.estimation.tracker.step import track
from streamrm.pipeline.state import State
from streamrm.pipeline.unheard import without_unheard
from streamrm.radiomap.alerts import Event, advance_alerts, advance_blindness
from streamrm.radiomap.coverage import Coverage, measure_coverage
from streamrm.radiomap.parts import power_parts
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, Window
from streamrm.sky.geometry import BoundingBox
from streamrm.sky.view import SkyView
from streamrm.times import to_rfc3339

_TYPICAL_RANGE_KM = 700.0  # to a low satellite, which turns a beam's width into a distance
_WIDE_REACH_KM = 300.0  # within which a wide beam's power is much the same
_CACHED_COVERAGES = 16  # one worker may serve many feeds


class StepResult(NamedTuple):
    """What the service commits together for one window."""

    state: State
    update: Update
    events: tuple[Event, ...]


def step(state: State, window: Window, sky: SkyView, feed: Feed, *, cold: bool = False) -> StepResult:
    """`sky` is the view at the window's middle. `cold` estimates as if this were the first window."""
    if state.alerts.last_end_ns is not None and window.start_ns < state.alerts.last_end_ns:
        state = _without_tracks(state)  # the stations' clocks have come back from a leap
    if feed.config.pattern == WIDE:
        passes, findings = track_passes(None if cold else state.passes, window, sky, feed)
        state = replace(state, beams=None, passes=passes)
    else:
        beams, findings = track(state.beams, window, sky, feed, cold=cold)
        state, findings = replace(state, beams=beams, passes=None), without_unheard(findings, _reach_km(feed))
    if sky.blind:  # the map is unknown, not empty: it must clear no alert
        findings = dataclasses.replace(findings, healthy_ecef_m=None)
    return _publish(state, window, feed, findings, has_elements=not sky.blind)


def failed_step(state: State, window: Window, feed: Feed) -> StepResult:
    """Stands in for a step that raised. Open alerts and calibration stay, and the next window starts cold."""
    return _publish(_without_tracks(state), window, feed, Findings(status="failed", start="cold"))


def _without_tracks(state: State) -> State:
    beams, passes = (
        state.beams and state.beams.without_tracks(),
        state.passes and state.passes.without_tracks(),
    )
    return replace(state, beams=beams, passes=passes)


def _reach_km(feed: Feed) -> float:
    """The narrowest beam's main lobe reaches about one half-power width from its centre."""
    if feed.config.pattern == WIDE:
        return _WIDE_REACH_KM
    return float(_TYPICAL_RANGE_KM * np.radians(feed.config.width_deg[0]))


def _with_watch(update: Update, feed: Feed) -> Update:
    places = np.array([(point.lat_deg, point.lon_deg, point.alt_m) for point in feed.watch]).reshape(-1, 3)
    parts, names = power_parts(update, *places.T), [point.name for point in feed.watch]
    with np.errstate(divide="ignore"):
        levels_dbm = 10 * np.log10([parts.source_mw[: parts.beam_count].sum(axis=0), parts.total_mw])
    watch, watch_total = (
        {name: None if each == -math.inf else each for name, each in zip(names, level_dbm, strict=True)}
        for level_dbm in levels_dbm.round(2).tolist()
    )
    return replace(update, watch=watch, watch_total=watch_total)


@lru_cache(maxsize=_CACHED_COVERAGES)
def _coverage(bbox: BoundingBox, healthy_ecef_m: bytes, reach_km: float) -> Coverage:
    """Remembered, since the healthy stations seldom change."""
    return measure_coverage(bbox, np.frombuffer(healthy_ecef_m).reshape(-1, 3), reach_km)


def _publish(
    state: State, window: Window, feed: Feed, findings: Findings, *, has_elements: bool = True
) -> StepResult:
    stations_m, bbox = findings.healthy_ecef_m, feed.config.bbox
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
        coverage=None if stations_m is None else _coverage(bbox, stations_m.tobytes(), _reach_km(feed)),
        residual_db=findings.residual_db,
        noise_db=findings.noise_db,
        floor_dbm=findings.floor_dbm,
        floor_uncertain=findings.floor_uncertain,
        version=streamrm.__version__,
    )
    update = _with_watch(update, feed)
    alerts, hotspots, events = advance_alerts(state.alerts, update, feed)
    alerts, told = advance_blindness(alerts, update, feed, has_elements=has_elements)
    return StepResult(replace(state, alerts=alerts), replace(update, hotspots=hotspots), events + told)
