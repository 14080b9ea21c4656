"""From a weighed pass to what is shown of it: its names and curves, and a beam for the map."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats, Ints
from streamrm.estimation.findings import Alternative, Beam, Curve, Pass, Samples
from streamrm.estimation.model.patterns import WIDE
from streamrm.estimation.model.tuning import DB, TUNING
from streamrm.estimation.passes.learning import lesson_of
from streamrm.estimation.passes.naming import Weighing
from streamrm.estimation.passes.orbits import CLOSEST, UNLISTED
from streamrm.estimation.passes.samples import Records, by_station, evenly, in_order, signal_dbm
from streamrm.estimation.passes.state import Credit, Receiver, Track
from streamrm.sky.constants import MEAN_RADIUS_M
from streamrm.sky.geometry import ground_point_ecef_m, length, to_lat_lon_deg
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S, to_rfc3339

PASSES = TUNING.passes
NO_POWER_DBM = -250.0  # the peak of a beam that was heard by frequency alone

_RIVALS, _DRAWN_RIVALS = 4, 2  # the most that an update names, and gives curves for
_LEAST_RIVAL = 0.001  # the probability under which a rival is dropped


def _timestamp(time_s: float) -> str:
    return to_rfc3339(round(time_s * 1000) * (NS_PER_S // 1000))


def _column(values: Floats, digits: int) -> tuple[float | None, ...]:
    return tuple(round(each, digits) if np.isfinite(each) else None for each in values.tolist())


def _curves(weighing: Weighing, rows: Ints, samples: Records) -> tuple[Curve, ...]:
    """What each of these hypotheses gives at the samples."""
    hypotheses, sets, powers = weighing.hypotheses, weighing.candidates.sets, weighing.evidence.powers
    power_dbm, frequency_hz = np.full((2, len(rows), len(samples)), np.nan)
    if weighing.power:
        for fitted_dbm, shown_dbm in zip(
            weighing.power.fitted_dbm(weighing.looks(rows)), power_dbm, strict=True
        ):
            for station in np.unique(powers["station"]):
                at, own = samples["station"] == station, powers["station"] == station
                shown_dbm[at] = np.interp(samples["time_s"][at], powers["time_s"][own], fitted_dbm[own])
        with np.errstate(invalid="ignore"):
            power_dbm = np.logaddexp(power_dbm * DB, samples["floor_dbm"] * DB) / DB
    if weighing.doppler:
        term, curves = weighing.doppler
        frequency_hz = term.predicted_hz(curves, hypotheses.curve[rows], samples, weighing.candidates)[0]
        frequency_hz[:, np.isnan(samples["frequency_hz"])] = np.nan
    return tuple(
        Curve(
            norad_id=None if satellite == UNLISTED else sets[satellite].norad_id,
            rss_dbm=_column(power_dbm[line], 1) if weighing.power else (),
            frequency_hz=_column(frequency_hz[line], 0) if weighing.doppler else (),
        )
        for line, satellite in enumerate(hypotheses.satellite[rows].tolist())
    )


def _stated_probabilities(weighing: Weighing) -> Floats:
    """Of an unlisted satellite, and then of each candidate.

    A short arc of any orbit often fits a listed one for a while, and a pass is judged many times. So a name
    is sure only as far as it would hold if unknown orbits were much likelier."""
    hypotheses, weights = weighing.hypotheses, weighing.weights
    totals = np.bincount(hypotheses.satellite + 1, weights, len(weighing.candidates.sets) + 1)
    cautious = totals / (1 + (PASSES.stray_margin - 1) * weights[hypotheses.base == UNLISTED].sum())
    stated = np.maximum(cautious, np.minimum(totals, PASSES.unsure_probability))
    stated[0] = totals.sum() - stated[1:].sum()
    return np.asarray(PASSES.most_probability * stated)


def _credit(weighing: Weighing, row: int, probability: float) -> Credit:
    """The companion's is kept without its chance, which the next pass applies anew."""
    hypotheses, chance = weighing.hypotheses, weighing.geometry.companion_chance(np.array([row]))[0]
    companion = weighing.weights @ ((hypotheses.base == row) & (hypotheses.satellite == UNLISTED))
    return Credit(weighing.candidates.sets[row], probability, float(companion / chance))


def track_of(number: int, weighing: Weighing, heard: Records, receivers: Sequence[Receiver]) -> Track:
    """A weighed pass as it is stored and shown: its names, its curves and what it teaches.

    `heard` are the pass's samples before any thinning.
    """
    hypotheses, sets, time_s = weighing.hypotheses, weighing.candidates.sets, heard["time_s"]
    best_rows = np.argsort(-hypotheses.log_weight, kind="stable")
    satellites, firsts = np.unique(hypotheses.satellite[best_rows], return_index=True)
    best_row = dict(zip(satellites.tolist(), best_rows[firsts].tolist(), strict=True))
    totals = _stated_probabilities(weighing)
    ranked = sorted(
        best_row.keys() - {UNLISTED},
        key=lambda row: (-totals[row + 1], -hypotheses.log_weight[best_row[row]]),
    )
    ranked = ranked[:1] + [row for row in ranked[1 : PASSES.held_rivals] if totals[row + 1] >= _LEAST_RIVAL]
    names = [
        Alternative(sets[row].norad_id, round(float(totals[row + 1]), 4), sets[row].name) for row in ranked
    ]
    drawn = np.array(
        [best_row[row] for row in (*ranked[: 1 + _DRAWN_RIVALS], UNLISTED) if row in best_row], np.int64
    )
    samples, lesson = evenly(heard, PASSES.shown_samples), lesson_of(weighing, heard, receivers)
    shift_s = (
        weighing.geometry.listed[ranked[0], CLOSEST] - weighing.orbit(best_row[ranked[0]])[CLOSEST]
        if ranked
        else 0.0
    )
    shown = Pass(
        track=str(number),
        start=_timestamp(time_s[0]),
        end=_timestamp(time_s[-1]),
        norad_id=names[0].norad_id if names else None,
        name=names[0].name if names else "",
        probability=names[0].probability if names else 0.0,
        unlisted_probability=round(float(totals[0]), 4),
        alternatives=tuple(names[1 : 1 + _RIVALS]),
        carrier_hz=round(float(np.median([hz for hz, _ in lesson.rest_hz.values()])), 0)
        if lesson.rest_hz
        else None,
        time_shift_s=round(float(shift_s), 1),
        samples=Samples(
            station=tuple(receivers[station].name for station in samples["station"]),
            time_s=tuple((samples["time_s"] - time_s[0]).round(2).tolist()),
            rss_dbm=_column(samples["rss_dbm"], 2),
            frequency_hz=_column(samples["frequency_hz"], 1),
        ),
        curves=_curves(weighing, drawn, samples) if len(drawn) else (),
    )
    latest = in_order([own[-1:] for own in by_station(heard[~np.isnan(heard["rss_dbm"])])])
    latest = latest[latest["time_s"] >= latest["time_s"].max(initial=0) - PASSES.beam_hold_s]
    residual_db = 0.0
    if weighing.power and len(drawn):
        residual_db = float(
            np.std(weighing.power.fitted_dbm(weighing.looks(best_rows[:1])) - weighing.power.signal_dbm)
        )
    return Track(
        number=number,
        start_s=float(time_s[0]),
        end_s=float(time_s[-1]),
        lines=int(np.isfinite(heard["frequency_hz"]).sum()),
        local=weighing.local > 0.5,
        shown=shown,
        candidates=tuple(_credit(weighing, row, float(totals[row + 1])) for row in ranked),
        lesson=lesson,
        signal_dbm={
            receivers[each].name: dbm
            for each, dbm in zip(latest["station"], signal_dbm(latest).tolist(), strict=True)
        },
        residual_db=round(residual_db, 2),
    )


def with_reading(track: Track, station: str, time_s: float, rss_dbm: float) -> Pass:
    """The pass with a reading that is newer than its last review."""
    shown, samples = track.shown, track.shown.samples
    if time_s <= track.end_s:
        return shown
    samples = Samples(
        station=(*samples.station, station),
        time_s=(*samples.time_s, round(time_s - track.start_s, 2)),
        rss_dbm=(*samples.rss_dbm, round(rss_dbm, 2)),
        frequency_hz=(*samples.frequency_hz, None),
    )
    curves = tuple(
        replace(
            each,
            rss_dbm=each.rss_dbm and (*each.rss_dbm, None),
            frequency_hz=each.frequency_hz and (*each.frequency_hz, None),
        )
        for each in shown.curves
    )
    return replace(shown, end=_timestamp(time_s), samples=samples, curves=curves)


def beam_of(track: Track, sky: SkyView, places_m: Floats, signals_dbm: Floats) -> Beam | None:
    """Its likeliest satellite's, while that is in view.

    The map gives the stations the signals that they read, and other places the same but for their range: how
    an antenna favours high elevations is not the sky's doing."""
    shown = track.shown
    if shown.norad_id is None or shown.norad_id not in sky.norad_ids:
        return None
    row = int(sky.norad_ids.searchsorted(shown.norad_id))
    satellite_m = sky.position_ecef_m[row]
    below_m = ground_point_ecef_m(satellite_m, -satellite_m)
    lat_deg, lon_deg = to_lat_lon_deg(below_m)
    height_m = float(length(satellite_m - below_m))
    peaks_dbm = signals_dbm + 2 * np.log(length(satellite_m - places_m) / height_m) / DB
    x_m, y_m, z_m = satellite_m.round(1).tolist()
    return Beam(
        track=shown.track,
        norad_id=shown.norad_id,
        name=shown.name,
        probability=shown.probability,
        unlisted_probability=shown.unlisted_probability,
        alternatives=shown.alternatives,
        lat_deg=round(float(lat_deg), 4),
        lon_deg=round(float(lon_deg), 4),
        width_deg=round(
            float(2 * np.degrees(np.arcsin(MEAN_RADIUS_M / (MEAN_RADIUS_M + height_m)))), 2
        ),  # the Earth's disc
        peak_dbm=round(float(np.median(peaks_dbm)), 2) if len(peaks_dbm) else NO_POWER_DBM,
        pattern=WIDE,
        satellite_ecef_m=(x_m, y_m, z_m),
        element_epoch=to_rfc3339(int(sky.epoch_ns[row])),
        range_loss=True,
        motion="satellite",
        age_s=round(max(sky.time_ns / NS_PER_S - track.start_s, 0.0), 3),
        covariance=(0.0,) * 15
        + (round(track.residual_db**2 + (float(peaks_dbm.var()) if len(peaks_dbm) else 0.0), 3),),
    )
