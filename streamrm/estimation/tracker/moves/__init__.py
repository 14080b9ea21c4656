"""Changes to the sources. A move only proposes: it yields whole sets of sources, and the judge weighs each.

To add one, write a function from the judge to proposals, and list it in `MOVES` or `PATIENT_MOVES`.
"""

from collections.abc import Callable, Iterator

from streamrm.estimation.model.source import Source
from streamrm.estimation.tracker.judge import Judge
from streamrm.estimation.tracker.moves.birth import births, unfinished_search
from streamrm.estimation.tracker.moves.death import covered, deaths
from streamrm.estimation.tracker.moves.flicker import flickers
from streamrm.estimation.tracker.moves.reshape import other_patterns
from streamrm.estimation.tracker.moves.retime import other_times
from streamrm.estimation.tracker.moves.revision import fresh_starts, regrowths, second_thoughts
from streamrm.estimation.tracker.moves.split import hidden_beams, splits
from streamrm.estimation.tracker.moves.traces import one_for_each_trace, other_kinds, stray_traces

Move = Callable[[Judge], Iterator[list[Source]]]
# In the order in which each window tries them.
MOVES: tuple[Move, ...] = (
    unfinished_search,
    flickers,
    births,
    stray_traces,
    other_kinds,
    one_for_each_trace,
    other_times,
    covered,  # until it has run, a beam that has ended under a new one is claimed as sure
    deaths,
)
# These can wait, so they take turns at what the budget has left.
PATIENT_MOVES: tuple[Move, ...] = (
    other_patterns,
    second_thoughts,
    fresh_starts,
    regrowths,
    hidden_beams,
    splits,
)
