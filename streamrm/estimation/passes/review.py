"""Every so often: parts all that has lately been heard into passes, and names those that have changed."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace
from scipy.optimize import linear_sum_assignment

from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.passes.channel import candidates_among
from streamrm.estimation.passes.claims import track_of
from streamrm.estimation.passes.grouping import curves_among, episodes_among, fitted_rows, handover_s
from streamrm.estimation.passes.naming import Evidence, Weighing
from streamrm.estimation.passes.power import condensed
from streamrm.estimation.passes.samples import (
    PowerSeries,
    Records,
    floor_rows,
    from_lines,
    in_order,
    loud_margin_db,
)
from streamrm.estimation.passes.state import ENDED, LINE, PassMemory, Track
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S

PASSES = TUNING.passes


@dataclass(frozen=True)
class _Group:
    """One pass's samples."""

    lines: Records
    rows: Records  # of power with no frequency

    @property
    def heard(self) -> Records:
        return in_order([self.lines, self.rows])


def _during(samples: Records, group: Records) -> np.ndarray:
    start_s, end_s = group["time_s"][[0, -1]] + np.array([-1, 1]) * PASSES.quiet_gap_s
    return np.asarray((start_s <= samples["time_s"]) & (samples["time_s"] <= end_s))


def _lifts_power(lines: Records) -> bool:
    """A line that is there while the power is at its floor, such as a spur, accounts for none."""
    margin_db = loud_margin_db(float(lines["noise_db"].max()))
    return not np.median(lines["rss_dbm"] - lines["floor_dbm"]) < margin_db


def _affinity(group: _Group, track: Track) -> float:
    """Shared lines, or failing those shared time."""
    time_s = group.heard["time_s"]
    overlap_s = min(time_s[-1], track.end_s) - max(time_s[0], track.start_s)
    by_time = (overlap_s >= 0) * (overlap_s + 1) / PASSES.span_s * (not track.lines or not len(group.lines))
    return float(np.count_nonzero(group.lines["track"] == track.number) + by_time)


class Review:
    """One regrouping and renaming of a wide feed's open passes."""

    def __init__(self, memory: PassMemory, by_column: dict[int, PowerSeries], sky: SkyView) -> None:
        self._memory, self._by_column = memory, by_column
        held = {each.elements.norad_id: each.elements for track in memory.tracks for each in track.candidates}
        sets = list((held | {each.norad_id: each for each in sky.sets}).values())
        self._candidates = candidates_among(sets, sky.listed, memory.channel)
        self.floor = floor_rows(by_column)

    def _weigh(self, evidence: Evidence) -> Weighing:
        return Weighing(evidence, self._candidates, self._memory.receivers)

    def _weighed(self, group: _Group) -> Weighing:
        return self._weigh(
            Evidence(group.lines[fitted_rows(group.lines)], condensed(group.heard), self.floor)
        )

    def _groups(self, lines: Records, curves: list[np.ndarray]) -> list[_Group]:
        """A curve accounts for the power of its time, and is weighed on that of stations with no lines."""
        loud = in_order([each.samples[each.samples["loud"]] for each in self._by_column.values()])
        loud = loud[loud["time_s"] > self._memory.closed_s]
        during = np.array([_during(loud, lines[rows]) & _lifts_power(lines[rows]) for rows in curves], bool)
        during = during.reshape(len(curves), len(loud))
        alone = (during.sum(axis=0) == 1) & ~np.isin(loud["station"], lines["station"])
        groups = [_Group(lines[rows], loud[own & alone]) for rows, own in zip(curves, during, strict=True)]
        return groups + [
            _Group(lines[:0], each) for each in episodes_among(loud[~during.any(axis=0)], self.floor)
        ]

    def conclude(self) -> PassMemory:
        """The memory with its passes regrouped and named. Each keeps the track that it shares most with."""
        memory, now_s = self._memory, self._memory.end_ns / NS_PER_S
        records = np.frombuffer(memory.lines, LINE).copy()
        open_rows = np.flatnonzero((records["track"] > 0) | (records["time_s"] > now_s - PASSES.silent_gap_s))
        open_rows = open_rows[records["track"][open_rows] != ENDED]
        lines = from_lines(records[open_rows], self._by_column)
        if (lines["time_s"] >= memory.reviewed_s).any():
            curves = curves_among(lines, self._candidates, memory.receivers)
        else:
            curves = [np.flatnonzero(lines["track"] == each.number) for each in memory.tracks if each.lines]
        curves = [rows for rows in curves if len(rows)]
        groups = self._groups(lines, curves)
        affinity = np.array([[_affinity(group, track) for track in memory.tracks] for group in groups])
        affinity = affinity.reshape(len(groups), len(memory.tracks))
        pairs = zip(*linear_sum_assignment(affinity, maximize=True), strict=True)
        continued = {row: memory.tracks[column] for row, column in pairs if affinity[row, column] > 0}

        tracks, records["track"][open_rows] = [], 0
        for row, group in enumerate(groups):
            tracks += self._judged(group, continued.get(row))
            if row < len(curves):
                records["track"][open_rows[curves[row]]] = tracks[-1].number
        return replace(self._memory, reviewed_s=now_s, lines=records.tobytes(), tracks=tuple(tracks))

    def _next_number(self) -> int:
        self._memory = replace(self._memory, tracks_begun=self._memory.tracks_begun + 1)
        return self._memory.tracks_begun

    def _judged(self, group: _Group, before: Track | None) -> list[Track]:
        """One track, or two where one satellite has handed over to another."""
        heard = group.heard
        if before and (before.end_s, before.lines) == (heard["time_s"][-1], len(group.lines)):
            return [before]
        number, weighing = before.number if before else self._next_number(), self._weighed(group)
        if len(group.lines) or (cut_s := handover_s(weighing, self._weigh)) is None:
            return [track_of(number, weighing, heard, self._memory.receivers)]
        self._memory = replace(self._memory, closed_s=cut_s)
        parts = {number: heard[heard["time_s"] <= cut_s], self._next_number(): heard[heard["time_s"] > cut_s]}
        return [
            track_of(number, self._weighed(_Group(group.lines, rows)), rows, self._memory.receivers)
            for number, rows in parts.items()
        ]
