"""Events as one message for a person: what is firing first, and one line for each alert."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal, NamedTuple
from urllib.parse import urlencode

from streamrm.config.root import Config
from streamrm.quoting import printable
from streamrm.radiomap.alerts import Event
from streamrm.radiomap.alerts.events import WatchReading
from streamrm.radiomap.alerts.wording import name_causes, name_duration, name_pass, name_place
from streamrm.service.hooks.filters import Facts, alert_key, family, opens, resolves
from streamrm.times import from_rfc3339, to_rfc3339

_MOST_SINGLY = 3  # hotspots; more are summed up
_MOST_TITLE_CHARS = 120
_OF_THE_FEED = ("feed", "health")
# What hides alerts comes before them, and the news that it is over after them.
_ORDER = ("stale", "blind", "loss", "watch", "hotspot", "resumed", "restored")
_HEADLINES = {
    "stale": "no reports",
    "blind": "blind",
    "loss": "data lost",
    "resumed": "reports again",
    "restored": "sees again",
}
_TITLE_MARKUP_CHARS = 8
_REST_CHARS, _LEAST_CHARS = 35, 20  # for the count of what is left out, and of a paragraph that is cut


class Notification(NamedTuple):
    """One message, as Apprise takes it."""

    title: str
    body: str
    tone: Literal["info", "success", "warning"]


class _Alert(NamedTuple):
    """The events of one alert that a message covers, in order."""

    events: list[Event]

    @property
    def last(self) -> Event:
        return self.events[-1]

    @property
    def family(self) -> str:
        return family(self.last.type)

    @property
    def topic(self) -> str:
        """Its family; or for the feed's own troubles, how it stands."""
        return self.last.type.rpartition(".")[2] if self.family in _OF_THE_FEED else self.family

    @property
    def is_open(self) -> bool:
        return self.topic in ("watch", "hotspot", "stale", "blind") and not resolves(self.last.type)

    @property
    def strongest(self) -> Event:
        """Of equals the last, whose names are the best judged."""
        return max(reversed(self.events), key=_peak_dbm)

    @property
    def corrections(self) -> list[str]:
        """Of names that an earlier message gave."""
        if opens(self.events[0].type):
            return []
        changed = (each for each in self.events if "corrected" in each.data.reasons)
        return [each.data.summary.rpartition("; new: ")[2] for each in changed]


def _peak_dbm(event: Event) -> float:
    peak_dbm = Facts.of(event).peak_dbm
    return -1000.0 if peak_dbm is None else peak_dbm


def _alerts(events: Iterable[Event]) -> list[_Alert]:
    """In order of their first events. An event that was gathered twice counts once."""
    running: dict[tuple[str, str], _Alert] = {}
    alerts = []
    for event in {each.id: each for each in events}.values():
        key = event.data.feed, alert_key(event)
        if key not in running or not running[key].is_open or opens(event.type):
            running[key] = _Alert([])
            alerts.append(running[key])
        running[key].events.append(event)
    return alerts


def _count(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"


@dataclass(frozen=True)
class Composer:
    """Puts events into words, with times in `zone`."""

    config: Config
    zone: tzinfo = UTC

    def clock(self, time_ns: int) -> str:
        """The time as a reader's clock showed it."""
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=time_ns // 10**9)
        return f"{moment.astimezone(self.zone):%Y-%m-%d %H:%M:%S %Z}"

    def compose(self, events: Iterable[Event], most_chars: int, preface: Sequence[str] = ()) -> Notification:
        """If a line for each excess does not fit, each watch point gets one. At worst some are counted."""
        alerts = sorted(_alerts(events), key=lambda each: not each.is_open)
        title = printable(self._title(alerts))[:_MOST_TITLE_CHARS]
        room = most_chars - len(title) - _TITLE_MARKUP_CHARS  # some services put the title in the body
        for brief in (False, True):
            paragraphs = [*map(printable, preface), *self._paragraphs(alerts, brief)]
            if len("\n\n".join(paragraphs)) <= room:
                break
        else:
            paragraphs = _shortened(paragraphs, room)
        ended = bool(alerts) and all(resolves(each.last.type) for each in alerts)
        tone: Literal["info", "success", "warning"] = "success" if ended else "info"
        if any(each.is_open or opens(each.events[0].type) or each.topic == "loss" for each in alerts):
            tone = "warning"
        return Notification(title, "\n\n".join(paragraphs), tone)

    def _title(self, alerts: Sequence[_Alert]) -> str:
        def of(name: str) -> list[_Alert]:
            return [each for each in alerts if each.topic == name]

        over = list(dict.fromkeys(each.last.subject for each in of("watch") if each.is_open))
        ended = [each for each in of("watch") if not each.is_open]
        feeds = sorted({each.last.data.feed for each in alerts})

        def headlines(*topics: str, unless: str = "") -> Iterator[str]:
            for topic in topics:
                hit = {each.last.data.feed for each in of(topic)} - {e.last.data.feed for e in of(unless)}
                if hit:
                    yield _HEADLINES[topic] + (f" ({', '.join(sorted(hit))})" if feeds[1:] else "")

        parts = list(headlines("stale", "blind", "loss"))
        parts += [
            f"{', '.join(over) if len(over) < 3 else f'{len(over)} watch points'} over threshold"
        ] * bool(over)
        if ended:
            parts.append(
                f"excess at {ended[0].last.subject} ended"
                if len(ended) == 1
                else f"{len(ended)} excesses ended"
            )
        for name, words in (
            ("hotspot", ("hotspot", "hotspots")),
            ("pass", ("pass", "passes")),
            ("hook", ("test", "tests")),
        ):
            parts += [_count(len(of(name)), *words)] if of(name) else []
        parts += [*headlines("resumed", unless="stale"), *headlines("restored", unless="blind")]
        return f"streamrm {', '.join(feeds)}: {'; '.join(parts)}" if alerts else "streamrm: no new alerts"

    def _paragraphs(self, alerts: Sequence[_Alert], brief: bool) -> list[str]:
        groups: dict[tuple[str, ...], list[_Alert]] = defaultdict(list)
        crowded = brief or sum(each.family == "hotspot" for each in alerts) > _MOST_SINGLY
        for index, alert in enumerate(
            sorted(alerts, key=lambda each: (*_ORDER, each.topic).index(each.topic))
        ):
            feed, kind = alert.last.data.feed, alert.family
            if kind in _OF_THE_FEED or (kind == "watch" and brief):
                groups[feed, kind, alert.last.subject].append(alert)
            else:
                together = (kind == "hotspot" and crowded) or (kind == "pass" and brief)
                groups[(feed, kind) if together else (str(index),)].append(alert)
        several_feeds = len({each.last.data.feed for each in alerts}) > 1
        return [self._paragraph(group, several_feeds) for group in groups.values()]

    def _paragraph(self, group: Sequence[_Alert], several_feeds: bool) -> str:
        """Of one alert; or of several of a kind, told by the strongest."""
        top = max(group, key=lambda each: _peak_dbm(each.strongest))
        text = self._sentence(top) if len(group) == 1 else self._summary(group, top)
        if several_feeds and top.family not in _OF_THE_FEED:
            text = f"{top.last.data.feed}: {text}"
        lines = [text, *(f"Name {change}." for alert in group for change in alert.corrections)]
        return "\n".join([*map(printable, lines), *self._link(top.strongest)])

    def _summary(self, group: Sequence[_Alert], top: _Alert) -> str:
        still = sum(each.is_open for each in group)
        if top.family in _OF_THE_FEED:
            what = "It fell silent" if top.family == "feed" else "This happened"
            return f"{self._sentence(group[0] if still else group[-1])} {what} {len(group):,} times."
        if top.family == "watch":
            lasted = name_duration(sum(each.last.data.duration_s or 0 for each in group))
            state = "OVER now, " if still else ""
            lead = f"{top.last.subject}: {state}{len(group):,} excesses, {lasted} in all"
        else:
            lead = (
                f"{len(group):,} passes"
                if top.family == "pass"
                else f"{len(group):,} hotspots, {still} still open"
            )
        return f"{lead}. The strongest, at {self._began(top.strongest)}: {self._peak(top.strongest)}."

    def _sentence(self, alert: _Alert) -> str:
        event = alert.last
        data, lasted = event.data, name_duration(event.data.duration_s or 0)
        if alert.family in _OF_THE_FEED:
            return self._trouble(alert)
        if not (data.watch or data.hotspot or data.pass_):
            return data.summary
        began, peak = self._began(event), self._peak(alert.strongest)
        if data.pass_:
            return f"Pass of {began}, for {lasted}: {peak}."
        what = f"{event.subject} over {data.watch.threshold_dbm:g} dBm" if data.watch else "Hotspot"
        if alert.is_open:
            return f"OPEN: {what} since {began}: {peak}."
        reason = next(iter(data.reasons), "faded")
        state = {"expired": "No data any more", "disabled": "No longer watched", "merged": "Merged"}.get(
            reason, "Ended"
        )
        return f"{state}: {what} for {lasted} from {began}: {peak}."

    def _trouble(self, alert: _Alert) -> str:
        event, time = alert.last, self.clock(from_rfc3339(alert.last.time))
        summary, lasted = event.data.summary, name_duration(event.data.duration_s or 0)
        if alert.topic == "stale":
            return f"{summary.replace(event.time, time)}. Alerts cannot be raised."
        if not resolves(event.type):
            return f"At {time}: {summary}."
        what = "a silence" if alert.family == "feed" else "a blindness"
        return f"{summary} since {time}" + (f", after {what} of {lasted}." if event.data.duration_s else ".")

    def _began(self, event: Event) -> str:
        """An alert's `since` is the end of its first window."""
        data = event.data
        if alert := data.watch or data.hotspot:
            return self.clock(from_rfc3339(alert.since) - self._window_ns(event))
        return self.clock(from_rfc3339(data.pass_.start if data.pass_ else event.time))

    def _window_ns(self, event: Event) -> int:
        feed = self.config.feeds.get(event.data.feed)
        return feed.window_ns if feed else 1

    def _peak(self, event: Event) -> str:
        data, feed = event.data, self.config.feeds.get(event.data.feed)
        sure = feed.alerts.sure_probability if feed else 1.0
        if data.watch:
            return f"peak {data.watch.peak_dbm:.1f} dBm{_made_by(data.watch, sure)}"
        if spot := data.hotspot:
            place = name_place(spot.lat_deg, spot.lon_deg)
            return f"peak {spot.peak_dbm:.1f} dBm at {place}, from {name_causes(spot, sure)}"
        return name_pass(data.pass_, sure) if data.pass_ else data.summary

    def _link(self, event: Event) -> list[str]:
        page, watch = self.config.http.page_url, event.data.watch
        if page is None:
            return []
        query = {"feed": event.data.feed}
        if family(event.type) not in (*_OF_THE_FEED, "hook"):
            end = watch.peak.time if watch and watch.peak else event.time
            query["at"] = to_rfc3339(from_rfc3339(end) - self._window_ns(event))
        return [f"{page}?{urlencode(query, safe=':')}"]


def _made_by(watch: WatchReading, sure_probability: float) -> str:
    return f" from {name_causes(watch.peak, sure_probability)}" if watch.peak else ""


def _shortened(paragraphs: Sequence[str], room: int) -> list[str]:
    """As many as fit, without their links if need be, and a count of the rest."""
    bare = [each if index == 0 else each.split("\nhttp")[0] for index, each in enumerate(paragraphs)]
    kept, used = list[str](), len("\n\nAnd 10,000 more, on the page.")
    for paragraph in bare:
        if (used := used + len(paragraph) + 2) > room:
            break
        kept.append(paragraph)
    kept = kept or [bare[0][: max(room - _REST_CHARS, _LEAST_CHARS)] + "…"]
    return kept + [f"And {len(bare) - len(kept):,} more, on the page."] * (len(kept) < len(bare))
