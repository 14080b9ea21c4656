"""The names of the keys in Redis. A feed's share a hash tag, so that a cluster can change them as one."""


class FeedKeys:
    """One feed's keys."""

    def __init__(self, feed: str) -> None:
        # Redis ignores an empty tag. No feed can have this name, since it is a wildcard in topics.
        self._prefix = f"streamrm:{{{feed or '#'}}}:"
        self.latest = self.named("latest")
        self.updates = self.named("updates")
        self.events = self.named("events")
        self.live = self.named("live")
        self.journal = self.named("journal")
        self.state = self.named("state")
        self.counts = self.named("counts")
        self.cold = self.named("cold")
        self.lease = self.named("lease")
        self.provenance = self.named("provenance")
        self.archived = self.named("archived")
        self.troubles = self.named("troubles")

    def named(self, name: str) -> str:
        """Any further key of the feed."""
        return self._prefix + name

    def overflow(self, stream: str) -> str:
        """Where a stream's trimmed entries wait for the archive."""
        return f"{stream}:unarchived"

    def receipts(self, client_id: str) -> str:
        """The list by which an intake knows a message that the broker sends twice."""
        return self.named(f"receipts:{client_id}")


def intake_lease(client_id: str) -> str:
    """Held by the one process that reads the broker under this client id."""
    return f"streamrm:lease:intake:{client_id}"


def intake_session(client_id: str) -> str:
    """Holds the broker at which the client last subscribed."""
    return f"streamrm:session:{client_id}"


def update_id(window_end_ns: int) -> str:
    """An update's id in its stream: the window's end in milliseconds, so XRANGE selects by time."""
    return f"{window_end_ns // 1_000_000}-0"
