"""The end of a wide feed's pass, announced once with its last judgement."""

import msgspec

from streamrm.estimation.findings import Pass
from streamrm.radiomap.alerts.events import SCHEMA, Event, EventData, PassJudgement, make_event
from streamrm.radiomap.alerts.wording import name_duration, name_pass
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.times import NS_PER_S, from_rfc3339

_MOST_REMEMBERED = 64  # passes; a silence ends far fewer at once


class Listed(msgspec.Struct, frozen=True):
    """A pass as an update last listed it."""

    judgement: PassJudgement
    window_end: str


class PassLog(msgspec.Struct, frozen=True):
    open: tuple[Listed, ...] = ()
    announced: tuple[tuple[str, str], ...] = ()  # each one's track, and when it was last heard; newest last


def _judgement(listed: Pass) -> PassJudgement:
    return PassJudgement(
        track=listed.track,
        start=listed.start,
        end=listed.end,
        norad_id=listed.norad_id,
        name=listed.name,
        probability=listed.probability,
        unlisted_probability=listed.unlisted_probability,
        alternatives=listed.alternatives,
        carrier_hz=listed.carrier_hz,
        peak_dbm=max((dbm for dbm in listed.samples.rss_dbm if dbm is not None), default=None),
    )


def _ended(listed: Listed, feed: Feed) -> Event:
    judgement = listed.judgement
    duration_s = (from_rfc3339(judgement.end) - from_rfc3339(judgement.start)) / NS_PER_S
    peak = "" if judgement.peak_dbm is None else f", read at up to {judgement.peak_dbm:.1f} dBm"
    name = name_pass(judgement, feed.config.alerts.sure_probability)
    data = EventData(
        schema=SCHEMA,
        feed=feed.name,
        summary=f"Pass ended after {name_duration(duration_s)}{peak}: {name}",
        duration_s=duration_s,
        pass_=judgement,
    )
    return make_event("pass.ended", judgement.track, listed.window_end, data)


def end_passes(log: PassLog, feed: Feed) -> tuple[PassLog, tuple[Event, ...]]:
    """Ends every open pass, as a silence or the end of the input does."""
    announced = (*log.announced, *((each.judgement.track, each.judgement.end) for each in log.open))
    return PassLog((), announced[-_MOST_REMEMBERED:]), tuple(_ended(each, feed) for each in log.open)


def follow_passes(log: PassLog, update: Update, feed: Feed) -> tuple[PassLog, tuple[Event, ...]]:
    """Ends the passes that the update no longer lists. One that failed says nothing of them."""
    if update.status == "failed":
        return log, ()

    def is_announced(listed: Pass) -> bool:
        """Tracks are numbered afresh after a cold start, so a later pass can bear an old one's."""
        start_ns = from_rfc3339(listed.start)
        return any(track == listed.track and start_ns <= from_rfc3339(end) for track, end in log.announced)

    def is_listed(old: PassJudgement) -> bool:
        latest_start_ns = from_rfc3339(old.end) + feed.config.alerts.pass_gap_s * NS_PER_S
        return any(new.track == old.track and from_rfc3339(new.start) <= latest_start_ns for new in running)

    running = [each for each in update.passes if not is_announced(each)]
    over = tuple(each for each in log.open if not is_listed(each.judgement))
    log, events = end_passes(PassLog(over, log.announced), feed)
    return PassLog(
        tuple(Listed(_judgement(each), update.window_end) for each in running), log.announced
    ), events
