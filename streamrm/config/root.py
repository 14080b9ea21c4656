"""The whole configuration."""

from pathlib import Path

from streamrm.config.archive import ArchiveConfig
from streamrm.config.feed import FeedConfig
from streamrm.config.hooks import HookConfig
from streamrm.config.http import HttpConfig
from streamrm.config.orbits import OrbitsConfig
from streamrm.config.section import Section
from streamrm.config.servers import MqttConfig, RedisConfig, ServiceConfig


class Config(Section, frozen=True, kw_only=True):
    """The top level of the file."""

    orbits: OrbitsConfig
    feeds: dict[str, FeedConfig]
    mqtt: MqttConfig = MqttConfig()
    redis: RedisConfig = RedisConfig()
    http: HttpConfig = HttpConfig()
    service: ServiceConfig = ServiceConfig()
    archive: ArchiveConfig = ArchiveConfig()
    hooks: tuple[HookConfig, ...] = ()
    directory: Path = Path()  # the file's folder: set by the loader, not a key
