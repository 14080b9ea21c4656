"""The end of a wide feed's pass, announced with its last judgement."""

import msgspec

from streamrm.radiomap.alerts.events import SCHEMA, Event, EventData, make_event
from streamrm.radiomap.alerts.wording import name_duration, name_pass
from streamrm.radiomap.judgement import PassJudgement, is_same_pass
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.times import from_rfc3339, to_the_second

_MOST_REMEMBERED = 64  # passes; a silence ends far fewer at once


class Listed(msgspec.Struct, frozen=True):
    """A pass as an update last listed it."""

    judgement: PassJudgement
    window_end: str


class PassLog(msgspec.Struct, frozen=True):
    """The passes whose end is still to be announced, and the latest whose end has been."""

    open: tuple[Listed, ...] = ()
    announced: tuple[tuple[str, str], ...] = ()  # each one's track, and when it was last heard; newest last


def _ended(listed: Listed, feed: Feed) -> Event:
    judgement, start = listed.judgement, to_the_second(listed.judgement.start)
    peak = "" if judgement.peak_dbm is None else f", read at up to {judgement.peak_dbm:.1f} dBm"
    data = EventData(
        schema=SCHEMA,
        feed=feed.name,
        summary=f"Pass of {start}Z ended after {name_duration(judgement.duration_s)}{peak}: "
        f"{name_pass(judgement, feed.config.alerts.sure_probability)}",
        duration_s=judgement.duration_s,
        pass_=judgement,
    )
    return make_event("pass.ended", judgement.track, listed.window_end, data)


def end_passes(log: PassLog, feed: Feed) -> tuple[PassLog, tuple[Event, ...]]:
    """Ends every open pass, as a silence or the end of the input does."""
    announced = (*log.announced, *((each.judgement.track, each.judgement.end) for each in log.open))
    return PassLog((), announced[-_MOST_REMEMBERED:]), tuple(_ended(each, feed) for each in log.open)


def follow_passes(log: PassLog, update: Update, feed: Feed) -> tuple[PassLog, tuple[Event, ...]]:
    """Ends the passes that the update no longer lists. One that failed says nothing of them.

    A pass that is heard again after a silence has ended it opens again, since its name may yet change.
    """
    if update.status == "failed":
        return log, ()
    running = [
        PassJudgement.of(each)
        for each in update.passes
        if not any(
            track == each.track and from_rfc3339(each.end) <= from_rfc3339(end)
            for track, end in log.announced
        )
    ]
    over = tuple(old for old in log.open if not any(is_same_pass(old.judgement, new) for new in running))
    log, events = end_passes(PassLog(over, log.announced), feed)
    return PassLog(tuple(Listed(each, update.window_end) for each in running), log.announced), events
