"""The broker, the store and the service's own settings."""

from pathlib import Path
from typing import Annotated, ClassVar, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from msgspec import Meta, field

from streamrm.config.section import Section

_Port = Annotated[int, Meta(ge=0, le=65535)]
_Count = Annotated[int, Meta(ge=1, le=10**12)]
_Feeds = Annotated[tuple[str, ...], Meta(min_length=1)]
_Word = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_.-]{1,64}\Z")]
_WITH_TLS = ("mqtts", "wss", "rediss")


class Address(NamedTuple):
    """A server's place, without the login that its URL may hold."""

    host: str
    port: int
    tls: bool

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class ServerConfig(Section, frozen=True, kw_only=True):
    """How to reach a server. No message quotes `url`, which may hold a password."""

    scheme: ClassVar[str]
    ports: ClassVar[dict[str, int]]  # the standard one, by a URL's scheme

    url: str | None = None
    """`mqtt://`, `ws://` (path `/mqtt`) or `redis://`; for TLS, `mqtts://`, `wss://` or `rediss://`. Left
    out: an embedded server."""
    username: str | None = None
    """The user to log in as."""
    password_env: str | None = None
    """The password."""
    password_file: Path | None = None
    ca_file: Path | None = None
    """The certificate authority, as PEM. Left out: the system's."""
    cert_file: Path | None = None
    """The client's certificate, as PEM."""
    key_file: Path | None = None
    """Its key, unless `cert_file` holds that too."""

    def __post_init__(self) -> None:
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file, the client certificate that it belongs to")
        if self.url is None and (self.username or self.password_env or self.password_file):
            raise ValueError("the embedded server takes no user or password: give url, or leave them out")
        tls = self.url is not None and self.address.tls
        if not tls and (self.ca_file or self.cert_file):
            raise ValueError(f"ca_file and cert_file need a url that starts with {self.scheme}s://")

    @property
    def address(self) -> Address:
        """That of `url`. Raises ValueError for one of another form."""
        try:
            parts = urlsplit(self.url or "")
            if parts.hostname and parts.scheme in self.ports and not (parts.query or parts.fragment):
                parts.hostname.encode("idna")
                return Address(
                    parts.hostname, parts.port or self.ports[parts.scheme], parts.scheme in _WITH_TLS
                )
        except ValueError:
            pass
        others = "; or ws:// or wss:// for a WebSocket" if "ws" in self.ports else ""
        raise ValueError(
            f"url must be {self.scheme}://HOST:PORT, or {self.scheme}s://HOST:PORT for TLS{others}"
        )

    @property
    def url_login(self) -> tuple[str | None, str | None]:
        """The user and password written in the URL."""
        parts = urlsplit(self.url or "")
        return unquote(parts.username or "") or None, unquote(parts.password or "") or None


class MqttConfig(ServerConfig, frozen=True, kw_only=True):
    """`[mqtt]`."""

    scheme: ClassVar[str] = "mqtt"
    ports: ClassVar[dict[str, int]] = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}

    embedded_port: _Port = 1883
    """The embedded broker's port; any free one if this is 0 or taken."""
    client_id: _Word = "streamrm"
    """Names the session in which the broker keeps reports."""
    shared_group: _Word | None = None
    """A shared subscription's name, for several intake processes."""

    @property
    def websocket_path(self) -> str | None:
        """None unless `url` is a WebSocket's."""
        parts = urlsplit(self.url or "")
        return quote(parts.path or "/mqtt", safe="/%") if parts.scheme in ("ws", "wss") else None

    def intake_id(self, replica_name: str) -> str:
        """The client id of intake. Replicas share one session, unless they share a subscription."""
        return f"{self.client_id}-{replica_name}" if self.shared_group else self.client_id


class RedisConfig(ServerConfig, frozen=True, kw_only=True):
    """`[redis]`."""

    scheme: ClassVar[str] = "redis"
    ports: ClassVar[dict[str, int]] = {"redis": 6379, "rediss": 6379}

    embedded_port: _Port = 6379
    """The embedded server's port, likewise."""
    cluster: bool = False
    """Whether `url` is a node of a Redis Cluster."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cluster and self.url is None:
            raise ValueError("cluster needs url, the address of one of its nodes")
        if self.database and self.cluster:
            raise ValueError("a cluster has only database 0: end url with /0")

    @property
    def database(self) -> int:
        """The number at the end of `url`, or 0."""
        number = urlsplit(self.url or "").path.strip("/") or "0"
        if not number.isdecimal():
            raise ValueError("url must end with a database number, as in redis://HOST:6379/0")
        return int(number)


class ServiceConfig(Section, frozen=True, kw_only=True):
    """`[service]`."""

    data_dir: Path | None = None
    """The folder of the SQLite archive and the embedded servers. Left out: `.streamrm`."""
    silence_s: Annotated[float, Meta(ge=0.1, le=86_400)] = 3.0
    """The silence, on top of `window_s`, that closes open windows."""
    takeover_s: Annotated[float, Meta(ge=1, le=3600)] = 10.0
    """Time until a dead replica's feeds pass to a standby."""
    workers: Annotated[int, Meta(ge=1, le=1024)] | None = None
    """Local processes that estimate. Left out: one a feed, up to the cores."""
    dask_scheduler: str | None = None
    """A Dask cluster to estimate on instead, as `tcp://HOST:8786`."""
    replicas: dict[str, _Feeds] = field(default_factory=dict)
    """Each replica's name, and its list of feeds."""
    keep_updates: _Count = 3600
    """Updates that Redis keeps of each feed."""
    keep_events: _Count = 10_000
    """The same for events, and for dead letters."""
    keep_reports: _Count = 1_000_000
    """The same for processed reports."""
    max_backlog_reports: _Count = 10_000_000
    """A feed's unprocessed reports. More are `overflow`."""

    def data_folder(self, config_directory: Path) -> Path:
        """`data_dir`, or its default beside the configuration file."""
        return self.data_dir or config_directory / ".streamrm"
