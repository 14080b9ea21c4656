"""A pass drawn as a figure: what was measured, against each candidate's curve."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from streamrm.radiomap.figures import BAD, CURVE_STYLES, INK, MUTED, encode_figure, shortened
from streamrm.radiomap.pass_chart import Panel, PassChart, Point

_MARKERS = ("o", "s", "D", "v")


def _dot_style(station: int, chart: PassChart) -> dict[str, object]:
    if station == len(chart.stations):
        return {"ls": "", "marker": ".", "ms": 3, "color": MUTED, "alpha": 0.6}
    fill = "none" if station % 2 else INK
    return {"ls": "", "marker": _MARKERS[station], "ms": 3, "mec": INK, "mfc": fill, "mew": 0.6}


_OFF_SCALE: dict[str, object] = {"ls": "", "marker": "x", "ms": 4, "color": BAD}


def _add(axes: Axes, points: list[Point], style: dict[str, object]) -> None:
    axes.plot(*np.reshape(points, (-1, 2)).T, **style)  # type: ignore[arg-type]


def _curve_style(curve: int) -> dict[str, object]:
    colour, dashes = CURVE_STYLES[curve]
    return {"color": colour, "ls": dashes, "lw": 1.2 if curve else 1.8, "zorder": 1.9 if curve else 1.8}


def _draw_panel(axes: Axes, panel: Panel, chart: PassChart) -> None:
    for curve, lines in enumerate(panel.curves):
        for line in lines:
            _add(axes, line, _curve_style(curve) | ({"marker": "_", "ms": 9} if len(line) == 1 else {}))
    for station, dots in enumerate(panel.dots):
        _add(axes, dots, _dot_style(station, chart))
    if panel.off_scale:
        _add(axes, panel.off_scale, _OFF_SCALE | {"clip_on": False})
    axes.set(yticks=panel.ticks, ylim=panel.limits, xticks=chart.time_ticks_s)
    axes.set_title(shortened(panel.title, 80), loc="left", fontsize=9, color=MUTED)
    axes.grid()


def _draw_key(figure: Figure, chart: PassChart) -> None:
    entries = [
        (f"{shortened(each.name)} {each.chance}", _curve_style(each.curve))
        for each in chart.candidates
        if each.curve is not None
    ]
    stations = [f"Measured at {shortened(name, 20)}" for name in chart.stations]
    stations += [f"At {chart.other_stations} more"] if chart.other_stations else []
    entries += [(label, _dot_style(station, chart)) for station, label in enumerate(stations)]
    entries += [("Off the scale", _OFF_SCALE)] if any(panel.off_scale for panel in chart.panels) else []
    handles = [Line2D([], [], **style) for _, style in entries]  # type: ignore[arg-type]
    figure.legend(handles, [label for label, _ in entries], loc="outside lower center", ncols=3)


def encode_pass_plot(chart: PassChart, feed: str, image_format: str = "png") -> bytes:
    """One panel above another, on one axis of time."""
    rows = max(len(chart.panels), 1)

    def draw(figure: Figure) -> None:
        column = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
        for axes, panel in zip(column, chart.panels, strict=False):
            _draw_panel(axes, panel, chart)
        column[-1].set_xlabel(f"Seconds from {chart.start}")
        title = f"{feed}: {shortened(chart.title, 50)} {chart.chance}"
        figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
        _draw_key(figure, chart)

    return encode_figure(draw, (8, 1.4 + 2.0 * rows), image_format)
