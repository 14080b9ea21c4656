"""Events as alerts of Alertmanager's API v2."""

import time
from collections.abc import Iterable

import msgspec

from streamrm.config.hooks import EVENT_KINDS
from streamrm.radiomap.alerts import Event
from streamrm.service.hooks.filters import family, resolves
from streamrm.service.hooks.http import HttpSender
from streamrm.times import NS_PER_S, from_rfc3339, to_rfc3339

_PATH = "/api/v2/alerts"
_NAMES = {"hotspot": "StreamrmHotspot", "watch": "StreamrmWatchExceeded", "feed": "StreamrmFeedSilent"}
_TEST_NAME = "StreamrmTest"
_RESEND_S = 60.0
_LIFETIME_S = 3600.0  # an alert outlives a restart of the service, since no news is not good news
_LIFETIME_RESENDS = 4  # if those take longer
_TEST_LIFETIME_S = 300.0
_CLOCK_SLACK_S = 5  # an end that is still ahead on Alertmanager's clock would not resolve


def _ending(event: Event, now_ns: int) -> dict[str, object]:
    summary = f"Ended while the hook could not follow. Last: {event.data.summary}"
    end = to_rfc3339(now_ns - _CLOCK_SLACK_S * NS_PER_S)
    return {"endsAt": end, "annotations": {"summary": summary, "event_id": event.id}}


class AlertmanagerSender(HttpSender):
    """Posts an alert that fires, or resolves, for each event."""

    @property
    def resend_s(self) -> float:
        """How often the firing alerts are sent again."""
        return self.hook.resend_s or _RESEND_S

    def wants(self, event_type: str) -> bool:
        """Whatever the filter lets fire, it lets resolve."""
        if not resolves(event_type):
            return self.hook.wants(event_type)
        return any(self.hook.wants(kind) for kind in EVENT_KINDS if family(kind) == family(event_type))

    async def send(self, event: Event, body: bytes) -> None:
        """Posts the event's one alert."""
        await self.send_all([event])

    async def send_all(self, events: Iterable[Event], ended: Iterable[Event] = ()) -> None:
        """The alerts of `ended` resolve now, whatever those events say."""
        url = self.url.copy_with(path=self.url.path.rstrip("/").removesuffix(_PATH) + _PATH)
        now_ns = time.time_ns()
        alerts = [self._alert(event, now_ns) for event in events]
        alerts += [self._alert(event, now_ns) | _ending(event, now_ns) for event in ended]
        await self.post(url, msgspec.json.encode(alerts), {"Content-Type": "application/json"})

    def _alert(self, event: Event, now_ns: int) -> dict[str, object]:
        """What can change in an alert's life is an annotation: another label would make another alert."""
        name = _NAMES.get(family(event.type), _TEST_NAME)
        labels = {"alertname": name, "feed": event.data.feed, "subject": event.subject, "severity": "warning"}
        happened = to_rfc3339(min(from_rfc3339(event.time), now_ns - _CLOCK_SLACK_S * NS_PER_S))
        lifetime_s = (
            _TEST_LIFETIME_S if name == _TEST_NAME else max(_LIFETIME_S, _LIFETIME_RESENDS * self.resend_s)
        )
        firing = {"startsAt": happened, "endsAt": to_rfc3339(now_ns + round(lifetime_s * NS_PER_S))}
        return {
            "labels": labels | (self.hook.labels or {}),
            "annotations": {"summary": event.data.summary, "event_id": event.id},
            **({"endsAt": happened} if resolves(event.type) else firing),
        }
