"""Changes to the sources. A move only proposes: it yields whole sets of sources, and the judge weighs each.

To add one, write a function from the judge to proposals, and list it in `MOVES`.
"""

from collections.abc import Callable, Iterator

from streamrm.estimation.model.source import Source
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.moves.birth import births, second_thoughts
from streamrm.estimation.tracker.moves.death import covered, deaths
from streamrm.estimation.tracker.moves.flicker import flickers
from streamrm.estimation.tracker.moves.reshape import other_patterns
from streamrm.estimation.tracker.moves.retime import other_times
from streamrm.estimation.tracker.moves.split import hidden_beams, splits
from streamrm.estimation.tracker.moves.traces import one_for_each_trace, other_kinds, stray_traces

Move = Callable[[Judge], Iterator[list[Source]]]
MOVES: tuple[Move, ...] = (
    flickers,
    births,
    stray_traces,
    other_kinds,
    one_for_each_trace,
    other_patterns,
    second_thoughts,
    other_times,
    covered,
    hidden_beams,
    splits,
    deaths,
)
