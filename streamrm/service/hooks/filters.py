"""What an event says of its alert, and whether that is what a hook asked for."""

from typing import NamedTuple

from streamrm.config.hooks import TYPE_PREFIX, HookConfig
from streamrm.radiomap.alerts import Event
from streamrm.radiomap.alerts.events import RULED_OUT_PROBABILITY, WatchReading
from streamrm.radiomap.hotspot import MOSTLY, Hotspot, SatelliteCause, TransmitterCause, is_unlisted
from streamrm.radiomap.judgement import PassJudgement
from streamrm.radiomap.sightings import is_satellite
from streamrm.radiomap.update import Update
from streamrm.times import NS_PER_S, from_rfc3339

_OPENING = ("appeared", "exceeded", "stale", "blind")
_RESOLVING = ("cleared", "recovered", "resumed", "restored")
_OF_THE_FEED = ("feed", "health")


def family(event_type: str) -> str:
    """`hotspot`, `watch`, `feed`, `health` or `pass`."""
    return event_type.removeprefix(TYPE_PREFIX).partition(".")[0]


def alert_key(event: Event) -> str:
    """The same for every event about one alert of a feed."""
    return f"{family(event.type)}/{event.subject}"


def opens(event_type: str) -> bool:
    """Whether such an event is the first of its alert."""
    return event_type.rpartition(".")[2] in _OPENING


def resolves(event_type: str) -> bool:
    """Whether such an event is the last of its alert."""
    return event_type.rpartition(".")[2] in _RESOLVING


class Cause(NamedTuple):
    """A source behind an alert. An unlisted satellite or a transmitter has no number."""

    norad_id: int | None
    name: str
    probability: float

    @classmethod
    def of(cls, source: SatelliteCause | TransmitterCause | PassJudgement) -> "Cause":
        """A beam that is likelier unlisted than named has no number, and that probability."""
        if isinstance(source, TransmitterCause):
            return cls(None, "", source.probability)
        if is_unlisted(source):
            return cls(None, "", source.unlisted_probability)
        return cls(source.norad_id, source.name, source.probability)

    def is_among(self, satellites: tuple[int | str, ...]) -> bool:
        """Whether one of these catalogue numbers or name patterns is its own."""
        return self.norad_id is not None and any(
            is_satellite(s, self.norad_id, self.name) for s in satellites
        )


class Facts(NamedTuple):
    """What the filters and the mutes judge an alert by."""

    family: str
    subject: str
    duration_s: float
    peak_dbm: float | None = None
    causes: tuple[Cause, ...] = ()
    mostly_unexplained: bool = False

    @classmethod
    def of(cls, event: Event) -> "Facts":
        """As of that event."""
        data, facts = event.data, cls(family(event.type), event.subject, event.data.duration_s or 0.0)
        if data.pass_:
            return facts._replace(peak_dbm=data.pass_.peak_dbm, causes=(Cause.of(data.pass_),))
        return facts._lit_by(alert) if (alert := data.watch or data.hotspot) else facts

    def _lit_by(self, alert: Hotspot | WatchReading) -> "Facts":
        sources: list[SatelliteCause | TransmitterCause] = [*alert.satellites, *alert.transmitters]
        return self._replace(
            peak_dbm=alert.peak_dbm,
            causes=tuple(map(Cause.of, sources)),
            mostly_unexplained=alert.unexplained_share >= MOSTLY,
        )


def facts_now(event: Event, update: Update | None, hysteresis_db: float) -> Facts | None:
    """Of an open alert, from its last event and the newest update. None unless that shows it still lit."""
    facts, watch = Facts.of(event), event.data.watch
    if facts.family in _OF_THE_FEED:
        return facts
    if update is None:
        return None
    since_s = max(update.period.end_ns - from_rfc3339(event.time), 0) / NS_PER_S
    facts = facts._replace(duration_s=facts.duration_s + since_s)
    if watch:
        power_dbm = update.watch_total.get(event.subject)
        if power_dbm is None or power_dbm < watch.threshold_dbm - hysteresis_db:
            return None
        return facts._replace(peak_dbm=max(watch.peak_dbm, power_dbm))
    active = (each for each in update.hotspots if each.id == event.subject and each.state == "active")
    return next(map(facts._lit_by, active), None)


def concerns(hook: HookConfig, facts: Facts) -> bool:
    """Whether the alert is of a place that the hook follows. Silence concerns every hook: it hides alerts."""
    return (
        not hook.watch
        or facts.family in _OF_THE_FEED
        or (facts.family == "watch" and facts.subject in hook.watch)
    )


def meets(hook: HookConfig, facts: Facts) -> bool:
    """The filters that an alert may come to meet in the course of its life."""
    if facts.family in _OF_THE_FEED:
        return True
    if facts.duration_s < (hook.min_duration_s or 0):
        return False
    if hook.min_dbm is not None and (facts.peak_dbm is None or facts.peak_dbm < hook.min_dbm):
        return False
    if not hook.satellites and not hook.min_probability:
        return True
    least = RULED_OUT_PROBABILITY if hook.min_probability is None else hook.min_probability
    likely = (each for each in facts.causes if each.probability >= least)
    return any(not hook.satellites or each.is_among(hook.satellites) for each in likely)
