"""The hooks' Prometheus series, which exist only in the process that delivers."""

from collections.abc import Iterable

from prometheus_client import CollectorRegistry, Counter, Gauge

_OUTCOMES = ("delivered", "dead", "lost")


class HookMetrics:
    """Registered while this process delivers, and removed by `close`."""

    def __init__(self, registry: CollectorRegistry, hooks: Iterable[str]) -> None:
        self._registry = registry
        self._events = Counter(
            "streamrm_hook_events", "Events for a hook, by outcome.", ["hook", "outcome"], registry=registry
        )
        self.failures = Counter(
            "streamrm_hook_failures", "Attempts that failed.", ["hook"], registry=registry
        )
        self.failing = Gauge(
            "streamrm_hook_failing", "1 if the last attempt failed.", ["hook"], registry=registry
        )
        self.backlog = Gauge(
            "streamrm_hook_backlog_events",
            "Events that a hook has yet to get to.",
            ["hook"],
            registry=registry,
        )
        for hook in hooks:
            for outcome in _OUTCOMES:
                self.count(hook, outcome, 0)
            for family in (self.failures, self.failing, self.backlog):
                family.labels(hook)

    def count(self, hook: str, outcome: str, events: int = 1) -> None:
        """Adds to the hook's events of that outcome."""
        self._events.labels(hook, outcome).inc(events)

    def close(self) -> None:
        """Removes the series, which would grow old beside those of the next process to deliver."""
        for family in (self._events, self.failures, self.failing, self.backlog):
            self._registry.unregister(family)
