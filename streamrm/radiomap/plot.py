"""An update drawn as a figure, in the page's colours."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.text import Annotation
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import Bbox

from streamrm.config.alerts import AlertsConfig
from streamrm.radiomap.picture import Area, BeamShape, Picture, TransmitterShape, picture_of, unwrap_lon_deg
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, Station, WatchPoint
from streamrm.sky.geometry import bbox_axes_deg, wrap_lon_deg

_HEAT = LinearSegmentedColormap.from_list("heat", ["#fdf6e0", "#fbd795", "#f29468", "#cc4f6b", "#6d2470"])
_INK, _MUTED, _ACCENT, _BAD, _STATION = "#1b2430", "#5b6675", "#1467b3", "#bd2434", "#3f7f78"
# Without `text.parse_math`, a name with two dollar signs would be read as a formula.
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 9,
    "hatch.linewidth": 0.5,
}
_GROUND = "#0b7a6b"
_DPI = 150
_LABEL_STEP_PT = 5


def encode_plot(update: Update, feed: Feed | None = None, image_format: str = "png") -> bytes:
    """With `feed`, its stations and watch points are drawn too."""
    picture = picture_of(update, (feed.config.alerts if feed else AlertsConfig()).sure_probability)
    file = io.BytesIO()
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(8, 7.4), dpi=_DPI, layout="compressed")
        axes = figure.subplots()
        _draw_power(axes, picture)
        _draw_outlines(axes, picture)
        if feed:
            _draw_places(axes, update, feed)
        _draw_frame(axes, update)
        _draw_caveats(axes, update, picture)
        _draw_key(figure, axes)
        _draw_names(figure, axes, picture)
        figure.savefig(file, format=image_format, dpi=_DPI, bbox_inches="tight", pad_inches=0.2)
    return file.getvalue()


def _add_area(axes: Axes, area: Area, **style: object) -> None:
    if rings := [Path(ring, closed=True) for polygon in area for ring in polygon]:
        axes.add_patch(PathPatch(Path.make_compound_path(*rings), **style))


def _draw_power(axes: Axes, picture: Picture) -> None:
    scale = ScalarMappable(BoundaryNorm(picture.levels_dbm, _HEAT.N, extend="max"), _HEAT)
    for band, colour in zip(picture.bands, scale.to_rgba(np.array(picture.levels_dbm)), strict=True):
        _add_area(axes, band, facecolor=colour, linewidth=0)
    axes.figure.colorbar(
        scale, ax=axes, label="Power above the noise floor, dBm", ticks=picture.levels_dbm[::2], aspect=35
    )
    hatched = {"facecolor": "#e9edf1cc", "edgecolor": _MUTED, "hatch": "////", "linewidth": 0}
    _add_area(axes, picture.unknown, label="Unknown: no station near", **hatched)


def _draw_outlines(axes: Axes, picture: Picture) -> None:
    for outline in picture.hotspots:
        _add_area(axes, outline, fill=False, edgecolor=_ACCENT, linewidth=1.4, label="Hotspot")
    for beam in picture.beams:
        label, line = ("Beam, name sure", "-") if beam.certainty == "sure" else ("Name unsure", "--")
        _add_area(axes, beam.footprint, fill=False, edgecolor=_INK, linestyle=line, label=label)
    for transmitter in picture.transmitters:
        _add_area(axes, transmitter.error_circle, fill=False, edgecolor=_GROUND, linewidth=1.4, zorder=3)
        style: dict[str, Any] = {"ms": 7, "mfc": _GROUND, "mec": "white", "mew": 0.8, "zorder": 3}
        axes.plot(*transmitter.place, "^", label="Ground transmitter, in its 95% circle", **style)


def _draw_places(axes: Axes, update: Update, feed: Feed) -> None:
    def scatter(places: list[Station] | list[WatchPoint], **style: object) -> None:
        if places:
            lon_deg = [unwrap_lon_deg(place.lon_deg, update.bbox) for place in places]
            axes.plot(lon_deg, [place.lat_deg for place in places], linestyle="", **style)  # type: ignore[arg-type]

    suspects = {suspect.station for suspect in update.suspect_stations}
    stations = feed.stations.values()
    scatter([s for s in stations if s.name not in suspects], marker="o", ms=1.8, c=_STATION, label="Station")
    scatter([s for s in stations if s.name in suspects], marker="o", ms=5, c=_BAD, label="Suspect station")
    scatter(list(feed.watch), marker="D", ms=3.5, mfc="white", mec=_INK, mew=0.7, label="Watch point")


def _degrees(value: float, negative: str, positive: str) -> str:
    side = "" if value % 180 == 0 else negative if value < 0 else positive
    return f"{abs(value):g}°{side}"


def _draw_frame(axes: Axes, update: Update) -> None:
    lat_deg, lon_deg = bbox_axes_deg(update.bbox, 2, 2)
    axes.set(xlim=lon_deg, ylim=lat_deg, aspect=1 / max(np.cos(np.radians(lat_deg.mean())), 0.02))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda lon, _: _degrees(float(wrap_lon_deg(lon)), "W", "E")))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda lat, _: _degrees(lat, "S", "N")))
    axes.grid(color=_MUTED, alpha=0.17)
    axes.set_title(f"{update.feed}, {update.window_start}", loc="left", fontweight="bold")
    trouble = "" if update.status == "ok" else f"no estimate ({update.status}), "
    axes.set_title(f"{trouble}stations reporting: {update.stations:,}", loc="right", color=_MUTED, fontsize=9)


def _draw_caveats(axes: Axes, update: Update, picture: Picture) -> None:
    lines = []
    if picture.unexplained_peak_dbm is not None:
        lines.append(f"Power that no source explains reaches {picture.unexplained_peak_dbm:.0f} dBm.")
    if update.floor_uncertain:
        lines.append("The noise floor cannot be told from signal, so the power may be higher than shown.")
    axes.set_xlabel("\n".join(lines), loc="left", color=_MUTED)


def _draw_key(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=4, frameon=False)


def _move_inside(label: Annotation, axes: Axes) -> None:
    box, frame = label.get_window_extent().padded(10), axes.get_window_extent()
    low_px, high_px = frame.get_points() - box.get_points()
    shift_px = np.maximum(low_px, 0) + np.minimum(high_px, 0)
    label.set_position(tuple(label.get_position() + shift_px * 72 / _DPI))


def _draw_names(figure: Figure, axes: Axes, picture: Picture) -> None:
    """From south to north, each label rises until it is clear of those already placed."""
    figure.draw_without_rendering()
    placed: list[Bbox] = []
    shapes: list[BeamShape | TransmitterShape] = [*picture.beams, *picture.transmitters]
    for shape in sorted(shapes, key=lambda each: each.label_at[1]):
        sure, on_ground = shape.certainty == "sure", isinstance(shape, TransmitterShape)
        ink = _GROUND if on_ground else _INK
        box = {"boxstyle": "round,pad=0.3", "fc": ink if sure else "white", "ec": ink, "lw": 0.6}
        label = axes.annotate(
            f"{shape.title} {shape.chance}".rstrip(),
            shape.label_at,
            (0, 2 * _LABEL_STEP_PT if on_ground else 0),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            color="white" if sure else ink,
            style="normal" if sure else "italic",
            bbox=box | {"ls": "-" if sure else "--"},
            in_layout=False,
        )
        _move_inside(label, axes)
        while label.get_window_extent().padded(6).count_overlaps(placed):
            label.set_y(label.get_position()[1] + _LABEL_STEP_PT)
        placed.append(label.get_window_extent())
