"""When a feed cannot see what it watches, and why. Its alerts stand meanwhile, so somebody must be told."""

from collections.abc import Iterable, Mapping

import msgspec

from streamrm.radiomap.alerts.events import SCHEMA, Event, EventData, make_event
from streamrm.radiomap.alerts.window import AlertWindow, LastSeen
from streamrm.radiomap.alerts.wording import name_place
from streamrm.times import NS_PER_S

_RESTORED = {
    "elements": "has usable element sets again",
    "stations": "has enough stations again, and no open alert lacks them",
    "estimator": "is estimated again",
    "service": "is worked on again",
}
CAUSES = tuple(_RESTORED)
LOSSES = ("emptied", "rolled_back", "counts", "journal")


class Blindness(msgspec.Struct, frozen=True):
    """One cause of blindness that has been announced and has not yet ended."""

    since_ns: int
    seeing_windows: int = 0  # in a row since, so that a cause that comes and goes is told once


def blind_event(feed: str, cause: str, time: str, why: str) -> Event:
    """Each cause is an alert of its own, with the cause as its subject."""
    summary = f"Feed {feed} is blind: {why}. Open alerts stand, and new ones can be missed"
    data = EventData(schema=SCHEMA, feed=feed, summary=summary, reasons=(cause,))
    return make_event("health.blind", cause, time, data)


def restored_event(feed: str, cause: str, time: str, duration_s: float | None) -> Event:
    """The `health.restored` event, which ends the `blind_event` of the same cause."""
    summary = f"Feed {feed} {_RESTORED[cause]}"
    data = EventData(schema=SCHEMA, feed=feed, summary=summary, reasons=(cause,), duration_s=duration_s)
    return make_event("health.restored", cause, time, data)


def loss_event(feed: str, kind: str, time: str, what: str) -> Event:
    """The `health.loss` event. `kind` is one of `LOSSES`, and `what` says in words what is gone."""
    data = EventData(schema=SCHEMA, feed=feed, summary=f"Feed {feed} has lost data: {what}", reasons=(kind,))
    return make_event("health.loss", kind, time, data)


def causes_of_blindness(
    window: AlertWindow, alerts: Iterable[LastSeen], has_elements: bool
) -> dict[str, str]:
    """Why this window cannot see, by cause, each with a sentence. `alerts` are the open ones."""
    update, causes = window.update, {}
    if not has_elements:
        causes["elements"] = (
            f"no element set is usable at {update.window_end}: give orbits.sources newer ones, or see "
            "orbits.max_age_days"
        )
    if update.status == "failed":
        causes["estimator"] = "a window broke the estimator: see the log"
    elif update.status == "too_few_stations":
        causes["stations"] = f"too few healthy stations are among the {update.stations:,} that reported"
    elif update.coverage and update.suspect_stations:
        unseen = (each for each in alerts if each.seen_ns < window.end_ns and window.blind(each))
        if first := next(unseen, None):
            place = name_place(*first.places[0])
            causes["stations"] = f"the stations around the alert at {place} are silent or suspect"
    return causes


def follow_blindness(
    before: Mapping[str, Blindness], causes: Mapping[str, str], window: AlertWindow
) -> tuple[dict[str, Blindness], list[Event]]:
    """A cause is told at its first window. It ends after `clear_windows` estimates without it."""
    feed, time = window.update.feed, window.update.window_end
    events = [blind_event(feed, cause, time, why) for cause, why in causes.items() if cause not in before]
    after = {cause: Blindness(window.end_ns) for cause in causes if cause not in before}
    for cause, old in before.items():
        seeing_windows = 0 if cause in causes or not window.estimated else old.seeing_windows + 1
        if seeing_windows < window.rules.clear_windows:
            after[cause] = Blindness(old.since_ns, seeing_windows)
        else:
            events.append(restored_event(feed, cause, time, max(window.end_ns - old.since_ns, 0) / NS_PER_S))
    return after, events
