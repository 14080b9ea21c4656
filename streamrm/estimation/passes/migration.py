"""Reads what version 1 of the state kept for a wide feed: its stations' power, and the passes under way."""

import msgspec
import numpy as np

from streamrm.estimation.findings import Alternative, Pass, Samples
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.tuning import DB, TUNING
from streamrm.estimation.passes.state import PassMemory, Receiver, Track
from streamrm.estimation.tracker import health
from streamrm.estimation.tracker.history import packed
from streamrm.estimation.tracker.state import History
from streamrm.times import NS_PER_S, to_rfc3339

_ROW_S = TUNING.passes.row_s


class _TraceV1(msgspec.Struct):
    position_ecef_m: tuple[float, float, float]
    time_s: list[float]
    power_dbm: list[float]


class _PassV1(msgspec.Struct):
    track: str
    since_s: float
    names: tuple[Alternative, ...]


class PassMemoryV1(msgspec.Struct):
    """The fields of a version 1 wide feed that carry over."""

    traces: dict[str, _TraceV1] = {}
    passes: tuple[_PassV1, ...] = ()
    tracks_begun: int = 0
    end_ns: int = 0


def _history(traces: list[_TraceV1], end_s: float) -> History:
    starts_s = np.unique(np.concatenate([each.time_s for each in traces]) // _ROW_S) * _ROW_S
    edges_s = np.c_[starts_s, np.minimum(starts_s + _ROW_S, end_s)]
    after_s, level, count = np.zeros((3, len(starts_s), len(traces)))
    for column, trace in enumerate(traces):
        rows = starts_s.searchsorted(trace.time_s, "right") - 1
        np.add.at(count[:, column], rows, 1)
        np.add.at(level[:, column], rows, np.array(trace.power_dbm) * DB)
        np.add.at(after_s[:, column], rows, trace.time_s - starts_s[rows])
    time_s, level = starts_s[:, None] + after_s / np.maximum(count, 1), level / np.maximum(count, 1)
    places_m = np.array([[each.position_ecef_m for each in traces]])
    return packed(Readings(edges_s, edges_s.mean(axis=1), time_s, level, count, places_m))


def _track(old: _PassV1, end_ns: int) -> Track:
    """Enough for the next window's review to carry it on."""
    first, *others = old.names
    shown = Pass(
        track=old.track,
        start=to_rfc3339(round(old.since_s) * NS_PER_S),
        end=to_rfc3339(end_ns),
        norad_id=first.norad_id,
        name=first.name,
        probability=first.probability,
        unlisted_probability=0.0,
        alternatives=tuple(others),
        samples=Samples(station=(), time_s=(), rss_dbm=(), frequency_hz=()),
    )
    return Track(number=int(old.track), start_s=old.since_s, end_s=end_ns / NS_PER_S, shown=shown)


def migrated_passes(old: PassMemoryV1) -> PassMemory:
    """Keeps the stations' power, the passes under way and the count of tracks."""
    if not old.traces:
        return PassMemory(tracks_begun=old.tracks_begun)
    records = np.zeros(len(old.traces), health.RECORD)
    records["reports"] = [len(each.time_s) for each in old.traces.values()]
    return PassMemory(
        end_ns=old.end_ns,
        tracks_begun=old.tracks_begun,
        receivers=tuple(Receiver(name=name, last_s=each.time_s[-1]) for name, each in old.traces.items()),
        health=records.tobytes(),
        history=_history(list(old.traces.values()), old.end_ns / NS_PER_S),
        tracks=tuple(_track(each, old.end_ns) for each in old.passes),
    )
