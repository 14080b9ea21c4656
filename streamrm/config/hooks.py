"""Where events are sent."""

import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from msgspec import Meta

from streamrm.config.section import Section
from streamrm.config.servers import MqttConfig
from streamrm.quoting import shown

TYPE_PREFIX = "streamrm."
_DEFAULT_KINDS = (
    "hotspot.appeared",
    "hotspot.changed",
    "hotspot.cleared",
    "watch.exceeded",
    "watch.recovered",
    "feed.stale",
    "feed.resumed",
)
# A receiver that was written for release 0.1.0 does not know these, so a hook must ask for them.
_OPTIONAL_KINDS = ("watch.changed", "pass.ended", "health.blind", "health.restored", "health.loss")
EVENT_KINDS = (*_DEFAULT_KINDS, *_OPTIONAL_KINDS)

_HTTP_KEYS = ("url", "ca_file", "token_env", "token_file")
_KEYS_BY_TYPE = {
    "webhook": (*_HTTP_KEYS, "secret_env", "secret_file"),
    "alertmanager": (*_HTTP_KEYS, "labels", "resend_s"),
    "mqtt": ("url", "ca_file", "secret_env", "secret_file", "topic"),
    "python": ("callable",),
    "notify": ("url", "url_env", "url_file", "gather_s", "digest_at", "time_zone"),
}
_OWN_LABELS = ("alertname", "feed", "subject")

_Seconds = Annotated[float, Meta(ge=0.01, le=1e9)]


class HookConfig(Section, frozen=True, kw_only=True):
    """No message quotes `url`, which may hold a token."""

    type: Literal["webhook", "alertmanager", "mqtt", "python", "notify"]
    """`webhook`, `alertmanager`, `mqtt`, `python` or `notify`."""
    name: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_.-]{1,64}\Z")] | None = None
    """For metrics and commands. Left out: the type, numbered from the second on."""
    feeds: tuple[str, ...] = ()
    """Only these feeds' events."""
    events: tuple[str, ...] = ()
    """Only these types, such as `"hotspot.*"`. Empty means `"*"`."""
    watch: tuple[str, ...] = ()
    """Only these watch points' alerts, and no hotspots or passes."""
    satellites: tuple[int | str, ...] = ()
    """Only alerts that name one of these, written as in `orbits.include`."""
    min_probability: Annotated[float, Meta(ge=0, le=1)] | None = None
    """Only alerts with a source this sure. Left out: 0.1 for those in `satellites`."""
    min_dbm: Annotated[float, Meta(ge=-250, le=100)] | None = None
    """Only alerts whose peak reaches this."""
    min_duration_s: Annotated[float, Meta(ge=0, le=1e9)] | None = None
    """Only alerts that last this long."""
    timeout_s: _Seconds = 10.0
    """For one attempt."""
    max_backoff_s: _Seconds = 15.0
    """The pause after a failure doubles up to this."""
    give_up_s: _Seconds = 86_400.0
    """The age at which an undelivered event becomes a dead letter."""
    url: str | None = None
    """Where to send. Left out: for `mqtt`, the broker of `[mqtt]`."""
    ca_file: Path | None = None
    """That server's certificate authority, but not for `notify`."""
    secret_env: str | None = None
    """A `webhook`'s signing secret, or an `mqtt` hook's password."""
    secret_file: Path | None = None
    token_env: str | None = None
    """A bearer token, for `webhook` and `alertmanager`."""
    token_file: Path | None = None
    labels: dict[str, str] | None = None
    """Added to Alertmanager's alerts. Left out: `severity = "warning"`."""
    resend_s: _Seconds | None = None
    """How often open alerts go to Alertmanager again. Left out: 60."""
    topic: str | None = None
    """For `mqtt`, with `{feed}` and `{type}`. Left out: `streamrm/events/{feed}`."""
    callable: str | None = None
    """For `python`: `module:function`, installed or beside this file."""
    url_env: str | None = None
    """A `notify` hook's URL, where it holds a secret."""
    url_file: Path | None = None
    gather_s: Annotated[float, Meta(ge=0, le=86_400)] | None = None
    """The least time between a `notify` hook's messages. Left out: 300."""
    digest_at: str | None = None
    """The time, as `"08:00"`, of its only message of the day."""
    time_zone: str | None = None
    """Of its messages and of `digest_at`. Left out: UTC."""

    def __post_init__(self) -> None:
        for key in dict.fromkeys(key for keys in _KEYS_BY_TYPE.values() for key in keys):
            if getattr(self, key) is not None and key not in _KEYS_BY_TYPE[self.type]:
                raise ValueError(f"a hook of type {self.type} takes no {key}: leave it out")
        if (self.secret_env and self.secret_file) or (self.token_env and self.token_file):
            raise ValueError("give a secret or a token in the environment or in a file, not both")
        for pattern in self.events:
            if not any(_matches(kind, pattern) for kind in EVENT_KINDS):
                raise ValueError(f"events: {shown(pattern)} matches none of {', '.join(EVENT_KINDS)}")
        if self.type == "alertmanager" and self.wants("pass.ended"):
            raise ValueError(
                "events: pass.ended is no alert that could resolve: send it to another type of hook"
            )
        if self.type == "alertmanager" and any(self.wants(each) for each in EVENT_KINDS if "health." in each):
            raise ValueError("events: health events reach Alertmanager by the shipped Prometheus rules")
        if self.type == "python":
            self._check_callable()
        elif self.type == "mqtt":
            self._check_mqtt()
        elif self.type == "notify":
            self._check_notify()
        else:
            self._check_http()

    @property
    def filters(self) -> tuple[object, ...]:
        """The values of the keys that hold events back."""
        return self.watch, self.satellites, self.min_probability, self.min_dbm, self.min_duration_s

    def _check_notify(self) -> None:
        if sum(each is not None for each in (self.url, self.url_env, self.url_file)) > 1:
            raise ValueError("give only one of url, url_env and url_file")
        if self.digest_at is not None and not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", self.digest_at):
            raise ValueError('digest_at must be a time of day in quotes, such as "08:00"')
        if self.digest_at is not None and self.gather_s is not None:
            raise ValueError("a hook with digest_at sends only the digest: for gather_s, add a second hook")
        try:
            ZoneInfo("UTC" if self.time_zone is None else self.time_zone)
        except (KeyError, ValueError, OSError):
            raise ValueError('time_zone must be a zone\'s name, such as "Europe/Berlin"') from None

    def _check_callable(self) -> None:
        if not re.fullmatch(r"\w+(\.\w+)*:\w+(\.\w+)*", self.callable or ""):
            raise ValueError('callable must name a module and a function, as in "my_alerts:on_event"')

    def _check_mqtt(self) -> None:
        if self.url is None and (self.ca_file or self.secret_env or self.secret_file):
            raise ValueError("without url the hook uses the broker and login of [mqtt]: give url too")
        self.broker()
        topic = self.topic
        if topic is not None and not re.fullmatch(r"(?!\$|streamrm/reports/)[^+#\x00-\x1f]{1,1000}", topic):
            raise ValueError("topic must hold no + or #, and start with neither $ nor streamrm/reports/")

    def _check_http(self) -> None:
        if not _is_http(self.url or ""):
            raise ValueError("url must be http://HOST:PORT/PATH, or https:// for TLS")
        for label in self.labels or {}:
            if label in _OWN_LABELS or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", label):
                raise ValueError(
                    f"labels: {shown(label)} must be letters, digits or _, none of {', '.join(_OWN_LABELS)}"
                )

    def broker(self) -> MqttConfig:
        """An MQTT hook's own broker."""
        return MqttConfig(url=self.url, ca_file=self.ca_file)

    def wants(self, event_type: str) -> bool:
        """A pattern such as `*` or `watch.*` keeps the meaning that it had in release 0.1.0."""
        kind = event_type.removeprefix(TYPE_PREFIX)
        patterns = [pattern for pattern in self.events or ("*",) if _matches(kind, pattern)]
        if kind in _OPTIONAL_KINDS and self.type != "notify":
            return any(not any(_matches(each, pattern) for each in _DEFAULT_KINDS) for pattern in patterns)
        return bool(patterns)


def _matches(kind: str, pattern: str) -> bool:
    return fnmatchcase(kind, pattern.removeprefix(TYPE_PREFIX))


def _is_http(url: str) -> bool:
    try:
        parts = urlsplit(url)
        (parts.hostname or "").encode("idna")
        well_formed = url.isprintable() and " " not in url and parts.port != 0
        return well_formed and parts.scheme in ("http", "https") and bool(parts.hostname)
    except ValueError:
        return False
