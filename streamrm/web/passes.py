"""A wide feed's passes: those under way from the newest update, and those ended from the events."""

from dataclasses import dataclass

import msgspec

from streamrm.config.hooks import TYPE_PREFIX
from streamrm.radiomap.alerts import Event
from streamrm.radiomap.judgement import PassJudgement, is_same_pass
from streamrm.radiomap.pass_chart import ChartCandidate, candidates_of
from streamrm.radiomap.period import ALL_TIME
from streamrm.radiomap.picture import Certainty, label_of
from streamrm.reports.records import Feed
from streamrm.service.storage.history import FeedHistory
from streamrm.times import from_rfc3339, to_rfc3339


@dataclass(frozen=True)
class PassRow:
    """One pass, as the page lists it."""

    judgement: PassJudgement
    ended: bool
    title: str
    certainty: Certainty
    chance: str
    duration_s: float
    candidates: list[ChartCandidate]
    listed_at: str  # the start of the last window whose update lists it, with its samples and curves
    heard_at: str  # the start of the window in which it was last heard


def _row(judgement: PassJudgement, window_end: str, feed: Feed, *, ended: bool) -> PassRow:
    window_ns = feed.config.window_ns
    return PassRow(
        judgement,
        ended,
        *label_of(judgement, feed.config.alerts.sure_probability),
        duration_s=judgement.duration_s,
        candidates=candidates_of(judgement),
        listed_at=to_rfc3339(from_rfc3339(window_end) - window_ns),
        heard_at=to_rfc3339(from_rfc3339(judgement.end) // window_ns * window_ns),
    )


def _ended(history: FeedHistory, feed: Feed, count: int) -> list[PassRow]:
    """The last to end. Of a pass that ended twice, the later event stands."""
    rows: list[PassRow] = []
    for stored in reversed(
        history.events(ALL_TIME, 2 * count, newest=True, types=[f"{TYPE_PREFIX}pass.ended"])
    ):
        event = msgspec.json.decode(stored.data, type=Event)
        judgement = event.data.pass_
        if judgement and not any(is_same_pass(judgement, row.judgement) for row in rows):
            rows.append(_row(judgement, event.time, feed, ended=True))
    return rows[:count]


def read_passes(history: FeedHistory, feed: Feed, ended_count: int) -> list[PassRow]:
    """Those under way, then those ended; the newest first."""
    update, rows = history.update_at(), _ended(history, feed, ended_count)
    for listed in update.passes if update else ():
        earlier = [row for row in rows if is_same_pass(listed, row.judgement)]
        if update and all(from_rfc3339(row.judgement.end) < from_rfc3339(listed.end) for row in earlier):
            rows = [row for row in rows if row not in earlier]
            rows.append(_row(PassJudgement.of(listed), update.window_end, feed, ended=False))
    return sorted(rows, key=lambda row: (row.ended, -from_rfc3339(row.judgement.start)))
