"""Adds a window to a wide feed's memory: its power to the history, and its frequencies to the lines."""

import dataclasses

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.passes.samples import Records
from streamrm.estimation.passes.state import LINE, PassMemory, Receiver
from streamrm.estimation.tracker import health
from streamrm.estimation.tracker.history import joined, packed, unpacked, with_window
from streamrm.reports.records import Feed, Window
from streamrm.times import NS_PER_S

PASSES = TUNING.passes


def less_known_gains(window: Window, feed: Feed) -> Window:
    """The window with the station table's gains taken off its powers."""
    gains_db = [(name in feed.stations and feed.stations[name].gain_db) or 0.0 for name in window.stations]
    return dataclasses.replace(window, rss_dbm=window.rss_dbm - gains_db)


def admit(memory: PassMemory, window: Window) -> tuple[PassMemory, Readings]:
    """The memory with this window's stations, powers and lines, and its history unpacked."""
    now_s, reporting = window.end_ns / NS_PER_S, set(window.stations)
    kept = np.flatnonzero([now_s - each.last_s < PASSES.forget_s for each in memory.receivers])
    receivers = [memory.receivers[column] for column in kept]
    newcomers = sorted(reporting - {each.name for each in receivers})
    receivers = [replace(each, last_s=now_s) if each.name in reporting else each for each in receivers]
    receivers += [Receiver(name=name, last_s=now_s) for name in newcomers]
    column_of = {each.name: column for column, each in enumerate(receivers)}
    columns = np.array([column_of[name] for name in window.stations])
    places_m = np.tile(window.position_ecef_m[0], (len(receivers), 1))
    readings = with_window(memory.history, kept, window, columns, places_m)
    records = np.frombuffer(memory.health, health.RECORD)[kept]
    records = np.concatenate([records, np.zeros(len(newcomers), health.RECORD)])
    health.note_readings(records, readings.level[-1], readings.count[-1] > 0)
    lines = np.frombuffer(memory.lines, LINE)
    lines = lines[lines["time_s"] > now_s - PASSES.span_s]
    lines["station"] = np.searchsorted(kept, lines["station"])
    history = packed(_shortened(readings))
    return replace(
        memory,
        end_ns=window.end_ns,
        receivers=tuple(receivers),
        health=records.tobytes(),
        history=history,
        lines=_with_lines(lines, window, columns).tobytes(),
    ), unpacked(history)


def _shortened(readings: Readings) -> Readings:
    """Without the rows that are too old, and with the newest merged into the one before if both are short."""
    oldest = int(readings.edges_s[:, 1].searchsorted(readings.edges_s[-1, 0] - PASSES.span_s))
    readings = readings.take(slice(oldest, None))
    if len(readings.row_s) < 2 or np.ptp(readings.edges_s[-2:, 0] // PASSES.row_s):
        return readings
    newest = readings.merged(slice(-2, None), np.ones_like(readings.count))
    return joined([readings.take(slice(-2)), newest]) if len(readings.row_s) > 2 else newest


def _representatives(frequency_hz: Floats) -> Ints:
    """The median report of each of the commonest lines."""
    order = np.argsort(frequency_hz, kind="stable")
    gaps_ppm = 1e6 * np.diff(np.log(frequency_hz[order]))
    groups = sorted(
        np.split(order, np.flatnonzero(gaps_ppm > PASSES.line_gap_ppm) + 1), key=len, reverse=True
    )
    return np.array([group[len(group) // 2] for group in groups])


def _with_lines(lines: Records, window: Window, columns: Ints) -> Records:
    rows = np.flatnonzero(~np.isnan(window.frequency_hz))
    reports = np.zeros(len(rows), LINE)
    reports["time_s"], reports["station"] = window.time_ns[rows] / NS_PER_S, columns[rows]
    reports["frequency_hz"], reports["rss_dbm"] = window.frequency_hz[rows], window.rss_dbm[rows]
    reports["place_m"] = window.position_ecef_m[rows]
    added = []
    for station, slot in sorted(
        set(zip(reports["station"], reports["time_s"] // PASSES.line_s, strict=True))
    ):
        new, old = (
            each[(each["station"] == station) & (each["time_s"] // PASSES.line_s == slot)]
            for each in (reports, lines)
        )
        new = new[_representatives(new["frequency_hz"])]
        apart_ppm = 1e6 * np.abs(np.log(new["frequency_hz"][:, None] / old["frequency_hz"]))
        added.append(new[(apart_ppm > PASSES.line_gap_ppm).all(axis=1)][: PASSES.lines_at_once - len(old)])
    lines = np.concatenate([lines, *added])
    return lines[np.argsort(lines["time_s"], kind="stable")]
