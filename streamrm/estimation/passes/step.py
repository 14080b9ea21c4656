"""One window of a wide feed, from the stored memory to the findings."""

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Bools, Floats
from streamrm.estimation.findings import Findings
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.tuning import DB, TUNING
from streamrm.estimation.passes.claims import beam_of, with_reading
from streamrm.estimation.passes.grouping import is_over
from streamrm.estimation.passes.intake import admit, less_known_gains
from streamrm.estimation.passes.learning import learn
from streamrm.estimation.passes.review import Review
from streamrm.estimation.passes.samples import (
    SAMPLE,
    PowerSeries,
    Records,
    floor_rows,
    loud_margin_db,
    series_of,
    signal_dbm,
)
from streamrm.estimation.passes.state import ENDED, LINE, PassMemory, Receiver, Track
from streamrm.estimation.threads import one_blas_thread
from streamrm.estimation.tracker import health
from streamrm.reports.records import Feed, Window
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S

PASSES = TUNING.passes
_LEAST_FLOORS = 2  # the median of no more stations than this cannot show which is hot


def track_passes(
    memory: PassMemory | None, window: Window, sky: SkyView, feed: Feed
) -> tuple[PassMemory, Findings]:
    """The next memory and the window's findings. With no memory, or after a step back in time, it starts
    cold."""
    cold = memory is None or not 0 < memory.end_ns <= window.start_ns
    memory = memory or PassMemory()
    window = less_known_gains(window, feed)
    memory, readings = admit(memory.without_tracks() if cold else memory, window)
    if window.end_ns / NS_PER_S >= memory.reviewed_s + PASSES.review_s:
        by_column = _power_series(memory, readings, feed)
        memory = _with_floors(_without_ended(memory, readings, floor_rows(by_column)), by_column)
        with one_blas_thread():
            memory = Review(memory, by_column, sky).conclude()
    return memory, _findings(memory, window, readings, sky, cold)


def _power_series(memory: PassMemory, readings: Readings, feed: Feed) -> dict[int, PowerSeries]:
    lines, listed = (
        np.frombuffer(memory.lines, LINE),
        [feed.stations.get(each.name) for each in memory.receivers],
    )
    found = (
        series_of(
            readings,
            column,
            lines["time_s"][lines["station"] == column],
            station.floor_dbm if station else None,
        )
        for column, station in enumerate(listed)
    )
    return {column: series for column, series in enumerate(found) if series}


def _with_floors(memory: PassMemory, by_column: dict[int, PowerSeries]) -> PassMemory:
    receivers = list(memory.receivers)
    for column, series in by_column.items():
        newest = series.samples[-1]
        floor_dbm = float(newest["floor_dbm"]) if series.floor_seen else None
        receivers[column] = replace(
            receivers[column], floor_dbm=floor_dbm, noise_db=float(newest["noise_db"])
        )
    return replace(memory, receivers=tuple(receivers))


def _without_ended(memory: PassMemory, readings: Readings, floor: Records) -> PassMemory:
    """A pass that is over is learned from, and its lines and power are not gone through again."""
    for track in sorted(memory.tracks, key=lambda each: each.end_s):
        stations = np.flatnonzero([each.name in track.lesson.heard_db for each in memory.receivers])
        handed_over = not track.lines and track.end_s <= memory.closed_s
        if handed_over or is_over(track.end_s, stations, readings.edges_s[-1, 0] - PASSES.review_s, floor):
            lines = np.frombuffer(memory.lines, LINE).copy()
            lines["track"][lines["track"] == track.number] = ENDED
            memory = replace(
                learn(memory, track, readings.stations_ecef_m[-1]),
                tracks=tuple(each for each in memory.tracks if each is not track),
                lines=lines.tobytes(),
                closed_s=max(memory.closed_s, track.end_s + PASSES.row_s * bool(track.lines)),
            )
    return memory


def _judged_health(memory: PassMemory) -> health.Health:
    """Only a station that reports its floor can be silent, and only a missed pass shows equal readings to be
    a fault: a coarse floor repeats itself for hours."""
    records = np.frombuffer(memory.health, health.RECORD).copy()
    floors_dbm = np.array([each.floor_dbm for each in memory.receivers], np.float64)
    seen, deaf = ~np.isnan(floors_dbm), records["run"] >= PASSES.missed_passes
    hot = floors_dbm > (np.median(floors_dbm[seen]) + PASSES.hot_db if seen.sum() > _LEAST_FLOORS else np.inf)
    records["quiet"], records["repeats"] = records["quiet"] * seen, records["repeats"] * deaf
    records["miscalibrated"] = np.where(hot, 1, -1 * deaf)
    return records


def _newest(receivers: tuple[Receiver, ...], window: Window) -> Records:
    """The window's powers. Where a station has shown no floor, any report may be a signal."""
    column_of = {each.name: column for column, each in enumerate(receivers)}
    samples = np.zeros(len(window.stations), SAMPLE)
    samples["station"] = [column_of[name] for name in window.stations]
    samples["time_s"], samples["place_m"] = window.time_ns / NS_PER_S, window.position_ecef_m
    samples["rss_dbm"], samples["frequency_hz"] = window.rss_dbm, window.frequency_hz
    samples["floor_dbm"] = [
        -np.inf if (own := receivers[s].floor_dbm) is None else own for s in samples["station"]
    ]
    margins_db = [loud_margin_db(receivers[station].noise_db) for station in samples["station"]]
    samples["loud"] = samples["rss_dbm"] > samples["floor_dbm"] + margins_db
    return samples[~np.isnan(window.rss_dbm)]


def _anchors(track: Track, memory: PassMemory, readings: Readings, newest: Records) -> tuple[Floats, Floats]:
    """The places that hear a pass, and the signal at each: from `newest` if it has any."""
    newest = newest[newest["loud"]] if newest["loud"].any() else newest
    if len(newest):
        return newest["place_m"], signal_dbm(newest)
    columns = [column for column, each in enumerate(memory.receivers) if each.name in track.signal_dbm]
    signals_dbm = np.array([track.signal_dbm[memory.receivers[column].name] for column in columns])
    return readings.stations_ecef_m[-1, columns], signals_dbm


def _findings(memory: PassMemory, window: Window, readings: Readings, sky: SkyView, cold: bool) -> Findings:
    records, receivers = _judged_health(memory), memory.receivers
    newest = _newest(receivers, window)
    newest = newest[health.healthy(records)[newest["station"]]]
    floored = np.isfinite(newest["floor_dbm"])
    recent = [each for each in memory.tracks if each.end_s >= window.start_ns / NS_PER_S - PASSES.beam_hold_s]
    on_air = [each for each in recent if not each.local and (each.lines or each.end_s > memory.closed_s)]
    passes = {each.number: each.shown for each in memory.tracks if not each.local}
    # Between reviews, a reading is taken for the pass's only if no other is on the air.
    own = newest[floored] if len(on_air) == 1 else newest[:0]
    if own["loud"].any():
        top = own[own["rss_dbm"].argmax()]
        reading = receivers[top["station"]].name, float(top["time_s"]), float(top["rss_dbm"])
        passes[on_air[0].number] = with_reading(on_air[0], *reading)
    found = (beam_of(track, sky, *_anchors(track, memory, readings, own)) for track in on_air)
    beams = sorted((beam for beam in found if beam), key=lambda beam: -beam.probability)

    # A signal that no beam accounts for leaves the map unknown, not clear.
    signal = bool(_is_signal(newest, readings).any() or (recent and not floored.all()))
    accounted = 0 < len(beams) == len(on_air) and all(each.signal_dbm for each in on_air)
    floors = [(each.floor_dbm, each.noise_db) for each in receivers if each.floor_dbm is not None]
    floor_dbm, noise_db = np.median(floors, axis=0).round(2).tolist() if floors else (None, None)
    return Findings(
        status="ok" if len(sky.norad_ids) else "no_satellites",
        start="cold" if cold else "warm",
        beams=tuple(beams),
        passes=tuple(passes.values()),
        suspects=health.suspects(tuple(each.name for each in receivers), records),
        residual_db=on_air[0].residual_db if on_air and on_air[0].signal_dbm else None,
        noise_db=noise_db,
        floor_dbm=floor_dbm,
        # With no floor, all of a line's power counts as signal, so that cannot be too low.
        floor_uncertain=bool(np.isnan(newest["frequency_hz"]).any() and not floored.any()),
        healthy_ecef_m=newest["place_m"] if len(newest) and (accounted or not signal) else None,
    )


def _is_signal(newest: Records, readings: Readings) -> Bools:
    """Loud in the mean of its row, since single readings scatter more, and in the window itself."""
    row_dbm = readings.level[-1, newest["station"]] / DB
    return np.asarray(newest["loud"] & (row_dbm > newest["floor_dbm"] + PASSES.least_rise_db))
