"""What the demo prints: the estimated sources beside the true ones."""

from collections.abc import Iterator
from typing import Self

from rich import box
from rich.console import Console, Group, JustifyMethod
from rich.live import Live
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from streamrm.estimation.findings import Beam, Transmitter
from streamrm.radiomap.judgement import percent
from streamrm.radiomap.update import Update
from streamrm.simulation.scene import Scene
from streamrm.simulation.scoring import FLAGGED, LOCATED_KM, SETTLED_S, SURE, Score, distances_km, pair_beams
from streamrm.simulation.truth import TrueBeam, TrueTransmitter, Truth

_WINDOWS_BETWEEN_PRINTS = 5  # where the output is no terminal, and so cannot be redrawn
_STARTING = "Starting. The first start compiles the estimator, which can take a minute."
_UNLISTED = "an unlisted satellite"
_ON_THE_GROUND = "a ground transmitter"
_HEADINGS = ("True source", ">dBm", "Estimated", ">dBm", ">Chance", ">Off by", "Verdict")  # >: to the right
_RIGHT, _NOT_FOUND, _GHOST = Text("right", "green"), Text("not found", "yellow"), Text("ghost", "red")

Pair = tuple[TrueBeam | None, Beam | None]
Row = tuple[str | Text, ...]


def compare(truth: Truth, update: Update) -> list[Pair]:
    """Each true beam with the estimate that found it, if any; then the estimates that match no beam."""
    found = dict(pair_beams(truth.beams, update.beams))
    ghosts = [beam for beam in update.beams if beam not in found.values()]
    return [*((beam, found.get(beam)) for beam in truth.beams), *((None, beam) for beam in ghosts)]


def _true_name(beam: TrueBeam) -> str:
    return _UNLISTED if beam.norad_id is None else beam.name


def _claim(beam: Beam) -> tuple[int | None, str, float]:
    """Whose beam the estimate says that it is, by number and by name, and with what probability."""
    if beam.unlisted_probability >= FLAGGED:
        return None, _UNLISTED, beam.unlisted_probability
    return beam.norad_id, beam.name, beam.probability


def _beam_row(true: TrueBeam | None, estimate: Beam | None) -> Row:
    true_cells = (_true_name(true), f"{true.peak_dbm:.1f}") if true else ("", "")
    if estimate is None:
        return *true_cells, "", "", "", "", _NOT_FOUND
    norad_id, name, probability = _claim(estimate)
    cells = *true_cells, name, f"{estimate.peak_dbm:.1f}", percent(probability)
    if true is None:
        return *cells, "", _GHOST
    wrong = Text("wrong", "red") if probability >= SURE else Text("wrong, unsure", "yellow")
    off_km = distances_km([true], [estimate])[0, 0]
    return *cells, f"{off_km:.1f} km", _RIGHT if true.norad_id == norad_id else wrong


def _transmitter_rows(sources: tuple[TrueTransmitter, ...], claims: tuple[Transmitter, ...]) -> Iterator[Row]:
    """No level is shown: a power law has no peak to compare."""
    apart_km = distances_km(sources, claims)
    for row_km in apart_km:
        if (row_km <= LOCATED_KM).any():
            chance = percent(claims[row_km.argmin()].probability)
            yield _ON_THE_GROUND, "", _ON_THE_GROUND, "", chance, f"{row_km.min():.1f} km", _RIGHT
        else:
            yield _ON_THE_GROUND, "", "", "", "", "", _NOT_FOUND
    for claim, column_km in zip(claims, apart_km.T, strict=True):
        if (column_km > LOCATED_KM).all():
            yield "", "", _ON_THE_GROUND, "", percent(claim.probability), "", _GHOST


def _table(truth: Truth, update: Update) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    for heading in _HEADINGS:
        justify: JustifyMethod = "right" if heading.startswith(">") else "left"
        table.add_column(heading.lstrip(">"), justify=justify, no_wrap=heading != _HEADINGS[-1])
    rows = [_beam_row(*pair) for pair in compare(truth, update)]
    for row in (*rows, *_transmitter_rows(truth.transmitters, update.transmitters)):
        table.add_row(*row)
    return table


def _summary(score: Score) -> str:
    return (
        f"Over {score.windows} windows of simulated power, counting each source in each:\n"
        f"  found {score.found_beams} of {score.true_beams} beams, "
        f"with {score.claims - score.found_beams} ghosts;\n"
        f"  of those at least {SETTLED_S:g} s old, named {score.named_beams} of {score.settled_beams} listed "
        f"and flagged {score.flagged_beams} of {score.unlisted_beams} unlisted;\n"
        f"  {score.sure_right_claims} of {score.sure_claims} names given at {SURE:.0%} or more were right;\n"
        f"  located {score.located_transmitters} of {score.settled_transmitters} ground transmitters, "
        f"with {score.ghost_transmitters} ghosts."
    )


class Display:
    """Redraws itself on a terminal. Elsewhere it prints every few windows, and the score at the end."""

    def __init__(self, scene: Scene, url: str) -> None:
        self._console = Console(markup=False, highlight=False, emoji=False)
        self._live = Live(console=self._console, refresh_per_second=4)
        self._score = Score()
        self._url = url
        self._introduction = (
            f"streamrm demo: {len(scene.feed.stations)} stations under {len(scene.catalogue):,} satellites.\n"
            "The power is simulated, and so are the orbits. The service sees only the reports."
        )

    def __enter__(self) -> Self:
        self._console.print(self._introduction, soft_wrap=True)
        self._console.print(
            Text.assemble("The live map is at ", (self._url, "bold underline"), " until you press Ctrl-C."),
            soft_wrap=True,
        )
        if self._console.is_interactive:
            self._live.start()
        self._draw(Spinner("dots", _STARTING) if self._console.is_interactive else Text(_STARTING))
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_interactive:
            self._live.stop()
        elif self._score.windows:
            self._console.print(f"\n{_summary(self._score)}", soft_wrap=True)

    def compiling(self, progress: str) -> None:
        """Shows a first start's progress."""
        self._draw(Spinner("dots", progress) if self._console.is_interactive else Text(progress))

    def started(self) -> None:
        """Says that the wait is over."""
        self._draw(Text("The stations are reporting."))

    def show(self, truth: Truth, update: Update) -> None:
        """Scores the update, and shows it beside its truth."""
        self._score.add(truth, update)
        heading = Text(f"\n{update.window_start}, {update.stations} stations reported", "bold")
        if self._console.is_interactive:
            footer = Text(f"\n{_summary(self._score)}", "dim")
            self._draw(Group(heading, _table(truth, update), footer))
        elif self._score.windows % _WINDOWS_BETWEEN_PRINTS == 1:
            self._draw(Group(heading, _table(truth, update)))

    def _draw(self, content: Spinner | Text | Group) -> None:
        if self._console.is_interactive:
            self._live.update(content)
        else:
            self._console.print(content, soft_wrap=isinstance(content, Text))
