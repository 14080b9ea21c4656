"""What all plots share: the page's colours, and a way to draw that keeps names as text."""

import io
import threading
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

INK, MUTED, ACCENT, BAD, STATION, GROUND = "#1b2430", "#5b6675", "#1467b3", "#bd2434", "#3f7f78", "#0b7a6b"
# The likeliest satellite's, then its rivals'. They differ in dashes too, for print and for the colour-blind.
CURVE_STYLES = (("#1467b3", "-"), ("#d9640c", "--"), ("#17916a", "-."), ("#b8469b", ":"), ("#8f7400", "--"))
_DPI = 150

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # or a name with two dollar signs would be read as a formula
    "text.usetex": False,
    "font.size": 9,
    "hatch.linewidth": 0.5,
    "grid.color": MUTED,
    "grid.alpha": 0.17,
    "legend.frameon": False,
}
_drawing = threading.Lock()  # Matplotlib's settings are global


def encode_figure(draw: Callable[[Figure], None], size_in: tuple[float, float], image_format: str) -> bytes:
    """The file of a figure that `draw` fills."""
    file = io.BytesIO()
    with _drawing, rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size_in, dpi=_DPI, layout="compressed")
        draw(figure)
        figure.savefig(file, format=image_format, dpi=_DPI, bbox_inches="tight", pad_inches=0.15)
    return file.getvalue()


class _ShownFigure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a figure that pyplot did not make only if it can draw itself."""
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=100, bbox_inches="tight")
        return file.getvalue()


def make_figure(draw: Callable[[Figure], None], size_in: tuple[float, float]) -> Figure:
    """A figure that `draw` fills, for its caller to show, change or save."""
    with _drawing, rc_context(_STYLE):
        figure = _ShownFigure(figsize=size_in, layout="compressed")
        draw(figure)
    return figure


def shortened(name: str, most: int = 32) -> str:
    """A name that cannot crowd out the plot."""
    line = " ".join(name.split())
    return line if len(line) <= most else f"{line[: most - 1]}…"
