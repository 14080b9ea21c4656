"""The end of a replay's input, which ends the passes that are still open."""

from collections.abc import Iterable, Iterator, Mapping

from streamrm.pipeline.step import StepResult
from streamrm.radiomap.alerts import AlertState, mark_passes_over
from streamrm.reports.records import Feed


def with_last_passes(results: Iterable[StepResult], feeds: Mapping[str, Feed]) -> Iterator[StepResult]:
    """The same results. The very last also has the events that a silence would give each feed's passes."""
    states: dict[str, AlertState] = {}
    held = None
    for result in results:
        if held:
            yield held
        held, states[result.update.feed] = result, result.state.alerts
    if held:
        ends = (event for name, state in states.items() for event in mark_passes_over(state, feeds[name])[1])
        yield held._replace(events=(*held.events, *ends))
