"""An update drawn as a figure, in the page's colours."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from matplotlib.ticker import FuncFormatter
from matplotlib.transforms import Bbox

from streamrm.config.alerts import AlertsConfig
from streamrm.estimation.model.patterns import WIDE
from streamrm.radiomap.figures import (
    ACCENT,
    BAD,
    GROUND,
    INK,
    MUTED,
    STATION,
    encode_figure,
    make_figure,
    shortened,
)
from streamrm.radiomap.geography import CREDIT, Geography, geography_of
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.picture import (
    Area,
    BeamShape,
    Picture,
    TransmitterShape,
    picture_of,
    unwrap_lon_deg,
    view_of,
)
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, Station, WatchPoint
from streamrm.sky.geometry import BoundingBox, wrap_lon_deg

_HEAT = LinearSegmentedColormap.from_list("heat", ["#fdf6e0", "#fbd795", "#f29468", "#cc4f6b", "#6d2470"])
_SEA, _LAND, _COAST = "#e2edf5", "#fcfcfa", "#5f87a3"
_WIDTH_PX = 700  # as a screen shows it, for the detail of coasts and the spacing of towns
_SIZE_IN = (8.0, 7.4)
_LABEL_STEP_PT = 5
_SIDES = (  # where a place's name may go: its offset in points, and its alignment
    ((5, 0), "left", "center"),
    ((-5, 0), "right", "center"),
    ((0, -5), "center", "top"),
    ((0, 5), "center", "bottom"),
    ((0, -14), "center", "top"),
    ((0, 14), "center", "bottom"),
)


def draw_map(figure: Figure, update: Update, feed: Feed | None = None) -> None:
    """With `feed`, its stations and watch points are drawn too."""
    picture = picture_of(update, (feed.config.alerts if feed else AlertsConfig()).sure_probability)
    patterns = {beam.pattern for beam in update.beams} | ({feed.config.pattern} if feed else set())
    view = view_of(update.bbox, wide=bool(update.passes) or WIDE in patterns)
    geography = geography_of(view, _WIDTH_PX)
    axes = figure.subplots()
    _draw_geography(axes, geography)
    _draw_power(axes, picture)
    _draw_outlines(axes, picture)
    if feed:
        _draw_places(axes, update, feed)
    _draw_frame(axes, update, view)
    _draw_caveats(axes, update, picture)
    _draw_key(figure, axes)
    figure.draw_without_rendering()
    placed = _draw_names(axes, picture)
    if feed:
        _name_watch_points(axes, update, feed, placed)
    for town in geography.towns:
        if _name_place(axes, town.name, (town.lon_deg, town.lat_deg), placed, color=MUTED, fontsize=7):
            axes.plot(town.lon_deg, town.lat_deg, "s", ms=2, color=MUTED)


def encode_plot(update: Update, feed: Feed | None = None, image_format: str = "png") -> bytes:
    """The file of `draw_map`'s figure."""
    return encode_figure(lambda figure: draw_map(figure, update, feed), _SIZE_IN, image_format)


def map_figure(update: Update, feed: Feed | None = None) -> Figure:
    """`draw_map`'s figure, for a notebook to show or its caller to change."""
    return make_figure(lambda figure: draw_map(figure, update, feed), _SIZE_IN)


def _draw_geography(axes: Axes, geography: Geography) -> None:
    """Its colours lie under the power, and its lines over it."""
    axes.set_facecolor(_SEA)
    for rings, colour in ((geography.land, _LAND), (geography.lakes, _SEA)):
        axes.add_collection(PolyCollection(rings, facecolors=colour, linewidths=0, zorder=0))
        axes.add_collection(LineCollection(rings, colors=_COAST, linewidths=0.6, zorder=1.2))
    axes.add_collection(
        LineCollection(geography.borders, colors=MUTED, linewidths=0.6, alpha=0.6, zorder=1.2)
    )
    axes.text(0.995, 0.005, CREDIT, transform=axes.transAxes, ha="right", va="bottom", color=MUTED, size=6)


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
    hatched = {"facecolor": "#e9edf1cc", "edgecolor": MUTED, "hatch": "////", "linewidth": 0}
    _add_area(axes, picture.unknown, label="Unknown: no station near", **hatched)


def _draw_outlines(axes: Axes, picture: Picture) -> None:
    for outline in picture.hotspots:
        _add_area(axes, outline, fill=False, edgecolor=ACCENT, linewidth=1.4, label="Hotspot")
    for beam in picture.beams:
        label, line = ("Beam, name sure", "-") if beam.certainty == "sure" else ("Name unsure", "--")
        if beam.satellite_at:
            label = "Horizon, name sure" if beam.certainty == "sure" else "Horizon, name unsure"
        _add_area(axes, beam.footprint, fill=False, edgecolor=INK, linestyle=line, label=label)
        if beam.satellite_at:
            axes.plot(*beam.satellite_at, "*", ms=9, color=INK, label="Under the satellite")
    for transmitter in picture.transmitters:
        _add_area(axes, transmitter.error_circle, fill=False, edgecolor=GROUND, linewidth=1.4, zorder=3)
        style: dict[str, Any] = {"ms": 7, "mfc": GROUND, "mec": "white", "mew": 0.8, "zorder": 3}
        axes.plot(*transmitter.place, "^", label="Ground transmitter, in its 95% circle", **style)


def _draw_places(axes: Axes, update: Update, feed: Feed) -> None:
    def scatter(places: list[Station] | list[WatchPoint], **style: object) -> None:
        if places:
            lon_deg = [unwrap_lon_deg(place.lon_deg, update.bbox) for place in places]
            axes.plot(lon_deg, [place.lat_deg for place in places], linestyle="", **style)  # type: ignore[arg-type]

    suspects = {suspect.station for suspect in update.suspect_stations}
    stations = feed.stations.values()
    size = {"ms": 6, "mec": "white"} if feed.config.pattern == WIDE else {"ms": 1.8}  # few, or thousands
    scatter([s for s in stations if s.name not in suspects], marker="o", c=STATION, label="Station", **size)
    scatter([s for s in stations if s.name in suspects], marker="o", ms=5, c=BAD, label="Suspect station")
    scatter(list(feed.watch), marker="D", ms=3.5, mfc="white", mec=INK, mew=0.7, label="Watch point")


def _degrees(value: float, negative: str, positive: str) -> str:
    side = "" if value % 180 == 0 else negative if value < 0 else positive
    return f"{abs(value):g}°{side}"


def _draw_frame(axes: Axes, update: Update, view: BoundingBox) -> None:
    west, south, east, north = view_of(update.bbox, wide=False)
    axes.add_patch(Rectangle((west, south), east - west, north - south, fill=False, ec=MUTED, lw=0.6))
    axes.set(xlim=view[::2], ylim=view[1::2], aspect=1 / max(np.cos(np.radians((south + north) / 2)), 0.02))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda lon, _: _degrees(float(wrap_lon_deg(lon)), "W", "E")))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda lat, _: _degrees(lat, "S", "N")))
    axes.grid()
    axes.set_title(f"{update.feed}, {update.window_start}", loc="left", fontweight="bold")
    trouble = "" if update.status == "ok" else f"no estimate ({update.status}), "
    axes.set_title(f"{trouble}stations reporting: {update.stations:,}", loc="right", color=MUTED, fontsize=9)


def _draw_caveats(axes: Axes, update: Update, picture: Picture) -> None:
    lines = []
    if picture.unexplained_peak_dbm is not None:
        lines.append(f"Power that no source explains reaches {picture.unexplained_peak_dbm:.0f} dBm.")
    if update.floor_uncertain:
        lines.append("The noise floor cannot be told from signal, so the power may be higher than shown.")
    axes.set_xlabel("\n".join(lines), loc="left", color=MUTED)


def _draw_key(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=4)


def _move_inside(label: Annotation, axes: Axes) -> None:
    box, frame = label.get_window_extent().padded(10), axes.get_window_extent()
    low_px, high_px = frame.get_points() - box.get_points()
    shift_px = np.maximum(low_px, 0) + np.minimum(high_px, 0)
    label.set_position(tuple(label.get_position() + shift_px * 72 / axes.figure.dpi))


def _draw_names(axes: Axes, picture: Picture) -> list[Bbox]:
    """From south to north, each label rises until it is clear of the others. Returns their boxes."""
    placed: list[Bbox] = []
    shapes: list[BeamShape | TransmitterShape] = [*picture.beams, *picture.transmitters]
    for shape in sorted(shapes, key=lambda each: each.label_at[1]):
        sure, on_ground = shape.certainty == "sure", isinstance(shape, TransmitterShape)
        marked = isinstance(shape, TransmitterShape) or shape.satellite_at
        ink = GROUND if on_ground else INK
        box = {"boxstyle": "round,pad=0.3", "fc": ink if sure else "white", "ec": ink, "lw": 0.6}
        label = axes.annotate(
            f"{shape.title} {shape.chance}".rstrip(),
            shape.label_at,
            (0, 2 * _LABEL_STEP_PT if marked else 0),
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
    return placed


def _name_place(axes: Axes, text: str, where: tuple[float, float], placed: list[Bbox], **style: Any) -> bool:
    """On the first side of the place where there is room. Returns whether there was any."""
    style |= {"textcoords": "offset points", "path_effects": [withStroke(linewidth=2, foreground="white")]}
    frame = axes.get_window_extent()
    for offset_pt, across, up in _SIDES:
        label = axes.annotate(text, where, offset_pt, ha=across, va=up, in_layout=False, **style)
        box = label.get_window_extent()
        if frame.contains(*box.min) and frame.contains(*box.max) and not box.padded(4).count_overlaps(placed):
            placed.append(box)
            return True
        label.remove()
    return False


def _name_watch_points(axes: Axes, update: Update, feed: Feed, placed: list[Bbox]) -> None:
    """The strongest first, since in a crowd not all find room."""
    radio_map = RadioMap(update)
    powers_dbm = {name: dbm for name, dbm in update.watch_total.items() if dbm is not None}
    for point in sorted(feed.watch, key=lambda point: -powers_dbm.get(point.name, -np.inf)):
        power_dbm = powers_dbm.get(point.name) if radio_map.known(point.lat_deg, point.lon_deg) else None
        limit_dbm = point.alert_dbm(feed.config.alerts)
        text, colour = shortened(point.name, 24), INK
        if power_dbm is not None and limit_dbm is not None and power_dbm >= limit_dbm:
            text, colour = f"{text} {power_dbm:.1f} dBm", BAD
        where = unwrap_lon_deg(point.lon_deg, update.bbox), point.lat_deg
        _name_place(axes, text, where, placed, color=colour, fontsize=7.5, fontweight="bold")
