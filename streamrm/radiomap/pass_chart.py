"""What there is to draw of a pass. The page and the plots both take it from here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.ticker import MaxNLocator

from streamrm.arrays import Bools, Floats
from streamrm.estimation.findings import Pass
from streamrm.radiomap.judgement import LEAST_RIVAL_PROBABILITY, Odds, PassJudgement, percent
from streamrm.radiomap.picture import label_of
from streamrm.sky.constants import DOPPLER_SWING

_MOST_CURVES = 5
_MOST_STATIONS = 4  # that get curves: each has its own, and more would be a tangle
_SPURIOUS_MEDIANS = 8.0  # five deviations of normal noise, as a multiple of the median misfit
_PADDING = 0.06

Point = tuple[float, float]  # seconds from the pass's start, and the panel's unit
_LEAST_POWER_SPAN_DB = 4.0  # this and the next three keep a flat panel from magnifying its noise
_LEAST_MISFIT_SPAN_DB = 2.0
_LEAST_FREQUENCY_SPAN_KHZ = 0.2
_LEAST_MISFIT_SPAN_HZ = 20.0


@dataclass(frozen=True)
class ChartCandidate:
    """One row of a chart's key: a satellite that may have made the pass, and how well its curve fits."""

    norad_id: int | None  # None: a satellite that the catalogue lacks
    name: str
    chance: str
    curve: int | None = None  # which of the chart's curves is its own
    misfit_db: float | None = None  # the median distance of the samples from its curve
    misfit_hz: float | None = None


@dataclass(frozen=True)
class Panel:
    """One quantity against time, scaled and ready to draw."""

    title: str
    limits: tuple[float, float]
    ticks: list[float]
    dots: list[list[Point]]  # for each of the chart's stations, and then for all the others together
    off_scale: list[Point]  # spurious samples, each at the limit that it passed
    curves: list[list[list[Point]]]  # for each curve, its unbroken lines


@dataclass(frozen=True)
class PassChart:
    """A pass's panels on one axis of time, with their title and key."""

    start: str
    duration_s: float
    title: str
    chance: str
    candidates: list[ChartCandidate]  # likeliest first
    stations: list[str]  # the most heard, which have curves
    other_stations: int
    time_ticks_s: list[float]
    panels: list[Panel]


def _column(values: tuple[float | None, ...], count: int) -> Floats:
    """NaN where there is no value."""
    return np.array(values, np.float64) if values else np.full(count, np.nan)


def _median_size(values: Floats) -> float | None:
    sizes = np.abs(values[np.isfinite(values)])
    return round(float(np.median(sizes)), 2) if len(sizes) else None


def _measured_and_curves(satellite_pass: Pass, quantity: str) -> tuple[Floats, Floats]:
    """(samples,) and (curves, samples), of `rss_dbm` or `frequency_hz`."""
    count, curves = len(satellite_pass.samples.time_s), satellite_pass.curves[:_MOST_CURVES]
    predicted = np.reshape(
        [_column(getattr(curve, quantity), count) for curve in curves], (len(curves), count)
    )
    return _column(getattr(satellite_pass.samples, quantity), count), predicted


def candidates_of(judgement: PassJudgement, drawn: Sequence[int | None] = ()) -> list[ChartCandidate]:
    """The likeliest listed satellite, an unlisted one, and the rivals that have a chance or are `drawn`."""
    odds = judgement.odds
    named = {each.norad_id for each in odds}
    odds += [Odds(norad_id, f"NORAD {norad_id}", 0.0) for norad_id in drawn if norad_id not in named]
    return [
        ChartCandidate(
            norad_id, name, percent(probability) if probability >= LEAST_RIVAL_PROBABILITY else "<1%"
        )
        for norad_id, name, probability in odds
        if probability >= LEAST_RIVAL_PROBABILITY or norad_id in (judgement.norad_id, None, *drawn)
    ]


def _candidates_with_curves(satellite_pass: Pass, judgement: PassJudgement) -> list[ChartCandidate]:
    misfits_db, misfits_hz = (
        [_median_size(row) for row in np.subtract(*_measured_and_curves(satellite_pass, quantity))]
        for quantity in ("rss_dbm", "frequency_hz")
    )
    drawn = [curve.norad_id for curve in satellite_pass.curves[:_MOST_CURVES]]

    def with_curve(candidate: ChartCandidate) -> ChartCandidate:
        curve = drawn.index(candidate.norad_id)
        return replace(candidate, curve=curve, misfit_db=misfits_db[curve], misfit_hz=misfits_hz[curve])

    return [with_curve(each) if each.norad_id in drawn else each for each in candidates_of(judgement, drawn)]


def _ticks(low: float, high: float, steps: tuple[float, ...] = (1, 2, 5, 10)) -> list[float]:
    ticks = np.asarray(MaxNLocator(6, steps=steps).tick_values(low, high))
    return [round(tick, 6) + 0.0 for tick in ticks.tolist() if low <= tick <= high]


def _points(time_s: Floats, values: Floats) -> list[Point]:
    return list(zip(time_s.round(2).tolist(), values.round(3).tolist(), strict=True))


def _unbroken(time_s: Floats, values: Floats) -> list[list[Point]]:
    """A curve stops while its satellite is under the horizon."""
    runs = np.split(np.arange(len(values)), np.flatnonzero(np.diff(np.isfinite(values))) + 1)
    return [_points(time_s[run], values[run]) for run in runs if len(run) and np.isfinite(values[run[0]])]


@dataclass(frozen=True)
class _Layout:
    time_s: Floats
    stations: list[Bools]  # which samples are each main station's

    def panel(self, title: str, measured: Floats, curves: Floats, shown: Floats, least_span: float) -> Panel:
        """Scaled to hold the values `shown`."""
        low, high = float(np.nanmin(shown)), float(np.nanmax(shown))
        margin = max(_PADDING * (high - low), (least_span - (high - low)) / 2)
        low, high = round(low - margin, 3), round(high + margin, 3)
        heard, inside = np.isfinite(measured), (low <= measured) & (measured <= high)
        groups = [*self.stations, ~np.any(self.stations, axis=0)]
        return Panel(
            title=title,
            limits=(low, high),
            ticks=_ticks(low, high),
            dots=[_points(self.time_s[own & inside], measured[own & inside]) for own in groups],
            off_scale=_points(self.time_s[heard & ~inside], measured[heard & ~inside].clip(low, high)),
            curves=[
                [
                    line
                    for own in self.stations
                    for line in _unbroken(self.time_s[own & heard], curve[own & heard])
                ]
                for curve in curves
            ],
        )

    def difference(self, title: str, measured: Floats, curves: Floats, least_span: float) -> list[Panel]:
        """Rivals' curves often lie within a line's width of each other, and only this tells them apart."""
        if len(curves) == 0 or (misfit := _median_size(measured - curves[0])) is None:
            return []
        reach = _SPURIOUS_MEDIANS * misfit
        shown = np.array([-reach, reach])
        return [self.panel(title, measured - curves[0], curves - curves[0], shown, least_span)]


def _plausible_hz(measured_hz: Floats, curves_hz: Floats) -> Floats:
    """Those near the likeliest curve, or with no curve, within Doppler's reach of most of the others."""
    if len(curves_hz) and (misfit_hz := _median_size(measured_hz - curves_hz[0])) is not None:
        off_hz = np.abs(measured_hz - curves_hz[0])
        near = off_hz <= max(_SPURIOUS_MEDIANS * misfit_hz, 1.0)
        return np.concatenate([measured_hz[near], curves_hz[0][np.isfinite(off_hz)]])
    middle_hz = np.nanquantile(measured_hz, 0.5, method="lower")
    return np.asarray(measured_hz[np.abs(measured_hz - middle_hz) <= DOPPLER_SWING * middle_hz])


def _panels(satellite_pass: Pass, layout: _Layout, likeliest: str) -> list[Panel]:
    rss_dbm, curves_dbm = _measured_and_curves(satellite_pass, "rss_dbm")
    measured_hz, curves_hz = _measured_and_curves(satellite_pass, "frequency_hz")
    panels = []
    if np.isfinite(rss_dbm).any():  # the scale is the readings' own: a rival's curve may leave it
        panels.append(layout.panel("Power, dBm", rss_dbm, curves_dbm, rss_dbm, _LEAST_POWER_SPAN_DB))
    if not np.isfinite(measured_hz).any():
        return panels + layout.difference(
            f"Power less the curve of {likeliest}, dB", rss_dbm, curves_dbm, _LEAST_MISFIT_SPAN_DB
        )
    shown_hz = _plausible_hz(measured_hz, curves_hz)
    zero_hz = round(satellite_pass.carrier_hz or float(np.median(shown_hz)), -3)
    measured_khz, curves_khz, shown_khz = ((hz - zero_hz) / 1e3 for hz in (measured_hz, curves_hz, shown_hz))
    title = f"Frequency, kHz from {zero_hz / 1e6:.3f} MHz"
    return [
        *panels,
        layout.panel(title, measured_khz, curves_khz, shown_khz, _LEAST_FREQUENCY_SPAN_KHZ),
        *layout.difference(
            f"Frequency less the curve of {likeliest}, Hz", measured_hz, curves_hz, _LEAST_MISFIT_SPAN_HZ
        ),
    ]


def chart_of(satellite_pass: Pass, sure_probability: float) -> PassChart:
    """Each panel has the samples as dots, and what each candidate would have given as lines."""
    samples, judgement = satellite_pass.samples, PassJudgement.of(satellite_pass)
    candidates = _candidates_with_curves(satellite_pass, judgement)
    names, of_sample, counts = np.unique(
        np.array(samples.station, str), return_inverse=True, return_counts=True
    )
    main = np.sort(np.argsort(-counts, kind="stable")[:_MOST_STATIONS])
    layout = _Layout(np.array(samples.time_s), [of_sample == index for index in main])
    title, _, chance = label_of(judgement, sure_probability)
    return PassChart(
        start=satellite_pass.start,
        duration_s=judgement.duration_s,
        title=title,
        chance=chance,
        candidates=candidates,
        stations=names[main].tolist(),
        other_stations=len(names) - len(main),
        time_ticks_s=_ticks(0, max(judgement.duration_s, 1.0), (1, 2, 3, 6, 10)),
        panels=_panels(
            satellite_pass, layout, next((each.name for each in candidates if each.curve == 0), "")
        ),
    )
