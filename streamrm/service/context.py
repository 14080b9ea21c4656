"""What the tasks of one running service share."""

from collections.abc import Callable
from dataclasses import dataclass, field

from redis.asyncio import Redis

from streamrm.config.root import Config
from streamrm.reports.records import Feed
from streamrm.service.leases import Lease, Replica
from streamrm.service.metrics import Metrics

ROLES = ("intake", "estimation", "web")


@dataclass(frozen=True, kw_only=True)
class ServiceContext:
    """The configuration, connections and readiness of one process."""

    config: Config  # with the embedded servers' URLs filled in
    feeds: dict[str, Feed]
    redis: Redis
    metrics: Metrics = field(default_factory=Metrics)
    roles: frozenset[str] = frozenset(ROLES)
    replica: Replica = field(default_factory=Replica)
    conditions: dict[str, Callable[[], bool]] = field(default_factory=dict)  # of readiness, by name
    # What is amiss, if anything, with a part that readiness does not wait for.
    caveats: dict[str, Callable[[], str | None]] = field(default_factory=dict)

    def waiting_for(self) -> list[str]:
        """The names of the conditions of readiness that do not hold."""
        return [name for name, holds in self.conditions.items() if not holds()]

    def ready(self) -> bool:
        """Whether a report sent now would become an update, as far as this process can tell."""
        return not self.waiting_for()

    def lease(self, key: str) -> Lease:
        """This replica's claim on the job that `key` stands for."""
        return Lease(self.redis, key, self.replica, self.config.service.takeover_s)
