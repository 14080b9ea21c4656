"""A case's plots: the power against time, and the stations' readings against the fit."""

from datetime import UTC
from typing import NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamrm.arrays import Bools, Floats
from streamrm.radiomap.figures import ACCENT, BAD, INK, MUTED, STATION, encode_figure
from streamrm.radiomap.parts import floor_mw
from streamrm.service.evidence.case import Case, source_in
from streamrm.service.evidence.readings import readings_of
from streamrm.sky.geometry import length, to_ecef_m

_DEPTH_DB = 8.0  # the plot reaches this far under the floor or the threshold


class StationFit(NamedTuple):
    """Each station that read a power in the peak's window."""

    reading_dbm: Floats  # its mean, less any gain that its table gives
    fitted_dbm: Floats  # the typical floor and the sources' power
    without_dbm: Floats  # the same, but for the case's source
    distance_km: Floats  # from that source
    healthy: Bools

    def misfit_db(self, model_dbm: Floats) -> float:
        """Root mean square, over the healthy stations."""
        return float(np.sqrt(np.mean((self.reading_dbm - model_dbm)[self.healthy] ** 2)))


def fit_of(case: Case) -> StationFit | None:
    """None without readings or a floor."""
    for read in readings_of(case, [case.update]):
        track, typical_mw = case.sighting.track if case.sighting else "", floor_mw(case.update)
        source = source_in(case.update, track) or case.place
        return StationFit(
            read.reading_dbm,
            10 * np.log10(typical_mw + read.sources_mw()),
            10 * np.log10(typical_mw + read.sources_mw(without=track)),
            length(to_ecef_m(*read.places) - to_ecef_m(source.lat_deg, source.lon_deg)) / 1e3,
            read.healthy,
        )
    return None


def encode_fit(fit: StationFit, about_source: bool) -> bytes:
    """A PNG of the readings, against distance and against the fit."""

    def draw(figure: Figure) -> None:
        by_distance, by_fit = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
        by_distance.plot(fit.distance_km, fit.fitted_dbm, "+", ms=4, mew=0.7, color=ACCENT, label="Fitted")
        for axes, across in ((by_distance, fit.distance_km), (by_fit, fit.fitted_dbm)):
            first = axes is by_distance
            healthy, suspect = ((across[rows], fit.reading_dbm[rows]) for rows in (fit.healthy, ~fit.healthy))
            axes.plot(*healthy, "o", ms=2.5, color=STATION, label="Read" if first else "")
            if len(suspect[0]):
                axes.plot(*suspect, "x", ms=5, color=BAD, label="Read by a suspect station" if first else "")
            axes.grid()
        edges_dbm = [fit.fitted_dbm.min(), fit.fitted_dbm.max()]
        by_fit.plot(edges_dbm, edges_dbm, color=ACCENT, lw=1)
        by_distance.set(
            xlabel=f"km from the {'source' if about_source else 'watch point'}", ylabel="dBm, with the floor"
        )
        by_fit.set(xlabel="Fitted, dBm")
        figure.legend(loc="outside lower center", ncols=3)

    return encode_figure(draw, (8, 3.3), "png")


def _draw_series(
    axes: Axes,
    times: Floats,
    pairs: list[tuple[float | None, float | None]],
    known: Bools,
    colour: str,
    label: str,
) -> None:
    """Points, not a line, so that nothing is drawn where nothing was estimated."""
    power_dbm, error_db = np.array(pairs, np.float64).T
    style = {
        "color": colour,
        "ms": 3 if len(times) < 120 else 1.6,
        "elinewidth": 0.6,
        "ls": "",
        "marker": "o",
    }
    axes.errorbar(times[known], power_dbm[known], error_db[known], label=label, **style)  # type: ignore[arg-type]
    if np.isfinite(power_dbm[~known]).any():
        axes.plot(times[~known], power_dbm[~known], "x", ms=3, color=MUTED, label="No healthy station near")


def encode_levels(case: Case) -> bytes:
    """One standard deviation each way."""
    levels, threshold_dbm, floor_dbm = case.levels, case.place.threshold_dbm, case.update.floor_dbm

    def day(time_ns: list[int]) -> Floats:
        return np.asarray(dates.date2num(np.array(time_ns, "datetime64[ns]")))  # type: ignore[no-untyped-call]

    def draw(figure: Figure) -> None:
        axes, times = figure.subplots(), day([sum(each.window) // 2 for each in levels])
        known = np.array([each.total.known for each in levels])
        totals = [(each.total.total_dbm, each.total.total_error_db) for each in levels]
        _draw_series(axes, times, totals, known, INK if case.of_watch_point else MUTED, "Total")
        if not case.of_watch_point:
            _draw_series(
                axes,
                times,
                [(each.own_dbm, each.own_error_db) for each in levels],
                known,
                ACCENT,
                "This source",
            )
        if threshold_dbm is not None:
            axes.axhline(threshold_dbm, color=BAD, ls="--", lw=1, label=f"Threshold, {threshold_dbm:g} dBm")
        if floor_dbm is not None:
            axes.axhline(floor_dbm, color=MUTED, ls=":", lw=1, label="Stations' noise floor")
        marks_dbm = [
            dbm
            for dbm in (threshold_dbm, floor_dbm, case.peak.own_dbm, case.peak.total.total_dbm)
            if dbm is not None
        ]
        if marks_dbm:
            top_dbm = max([*marks_dbm, *(dbm for dbm, _ in totals if dbm is not None)])
            axes.set_ylim(min(marks_dbm) - _DEPTH_DB, top_dbm + 4)
        locator = dates.AutoDateLocator(tz=UTC, minticks=3)  # type: ignore[no-untyped-call]
        formatter = dates.ConciseDateFormatter(locator, UTC, show_offset=False)  # type: ignore[no-untyped-call]
        formatter.formats[5] = formatter.zero_formats[5] = "%H:%M:%S"
        axes.xaxis.set(major_locator=locator, major_formatter=formatter)
        axes.set(xlim=day(list(case.period)), xlabel="UTC", ylabel="dBm, without the floor")
        axes.grid()
        handles, labels = axes.get_legend_handles_labels()
        entries = dict(zip(labels, handles, strict=True))
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=5)

    return encode_figure(draw, (8, 3.3), "png")
