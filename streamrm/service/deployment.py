"""Which share of the service a process has, and whether the configuration allows it."""

import logging
import re
from collections.abc import Collection

from msgspec.structs import replace

from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.service.connections import tls_context
from streamrm.service.context import ROLES
from streamrm.service.hooks import check_hooks
from streamrm.service.leases import Replica
from streamrm.service.secrets import read_login
from streamrm.service.storage.archive.database import Database

log = logging.getLogger(__name__)


def check_deployment(config: Config, roles: Collection[str], replica: Replica) -> None:
    """Finds what can be found before anything starts."""
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,64}", replica.name):
        raise InputError("--name must be 1 to 64 letters, digits, dots, hyphens or underscores")
    needed = [config.redis, config.mqtt] if "intake" in roles else [config.redis]
    shares = set(roles) != set(ROLES) or replica.standby or config.service.replicas
    for server in needed:
        if server.url:
            read_login(server)
            tls_context(server)
        elif shares:
            raise InputError(f"--role, --standby and service.replicas need {server.scheme}.url: set it")
    if config.archive.enabled and set(roles) != {"intake"}:
        Database(config).close()
    if "estimation" in roles:
        own_feeds(config, replica)
        for doubt in check_hooks(config):
            log.warning("%s", doubt)


def with_shared_downloads(config: Config) -> Config:
    """Replicas can exist only on a Redis of the user's own."""
    if config.orbits.shared is not None:
        return config
    return replace(config, orbits=replace(config.orbits, shared=config.redis.url is not None))


def own_feeds(config: Config, replica: Replica) -> list[str]:
    """The feeds that this replica estimates."""
    replicas = config.service.replicas
    assigned = {feed for feeds in replicas.values() for feed in feeds}
    if unknown := assigned - set(config.feeds):
        raise InputError(f"service.replicas names {min(unknown)!r}, which is no feed: remove it")
    if replicas and (orphans := set(config.feeds) - assigned):
        raise InputError(f"service.replicas gives the feed {min(orphans)!r} to no replica: add it to one")
    if replicas and replica.name not in replicas and not replica.standby:
        raise InputError(f"--name must be one of service.replicas ({', '.join(replicas)}), unless --standby")
    return list(dict.fromkeys(replicas.get(replica.name, config.feeds)))
