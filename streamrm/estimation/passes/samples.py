"""A station's floor, and the samples of power and frequency that stand above it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, percentile_filter

from streamrm.arrays import Bools, Floats
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.tuning import DB, TUNING

PASSES = TUNING.passes
Records = NDArray[np.void]
SAMPLE = np.dtype(
    [
        ("time_s", "<f8"),
        ("station", "<i8"),
        ("place_m", "<f8", 3),
        ("frequency_hz", "<f8"),  # NaN where there is none, as with the next
        ("rss_dbm", "<f8"),
        ("floor_dbm", "<f8"),  # minus infinity for a packet, whose power is all signal
        ("floor_doubt_db", "<f8"),
        ("noise_db", "<f8"),  # of the floor
        ("loud", "?"),
        ("track", "<i8"),
    ]
)
_FLOOR_ROWS, _FLOOR_PERCENTILE = 15, 30  # low, since the tails of a pass count as quiet
_LEAST_SIGNAL_SHARE = 0.1
_LEAST_SCATTER_SAMPLES = 5  # fewer give too few second differences for a median
_NORMAL_MEDIAN_DEVIATION = 0.6745  # in standard deviations; a second difference has √6 of a sample's
_SMOOTHING_ROWS = 3  # of a running median, which removes a lone spike


def floor_share(samples: Records) -> Floats:
    """The floor's share of each sample's power, capped so that some signal is always left."""
    share = np.exp((samples["floor_dbm"] - samples["rss_dbm"]) * DB)
    return np.asarray(np.minimum(share, 1 - _LEAST_SIGNAL_SHARE))


def signal_dbm(samples: Records) -> Floats:
    """Each sample's power with its floor subtracted."""
    return np.asarray(samples["rss_dbm"] + np.log1p(-floor_share(samples)) / DB)


def loud_margin_db(noise_db: float) -> float:
    """How far over its floor a reading must be to count as a signal."""
    return PASSES.least_rise_db + PASSES.rise_sigmas * noise_db


def scatter_db(power_db: Floats) -> float:
    """The noise of one sample, from second differences, which a smooth rise and fall hardly touches."""
    if len(power_db) < _LEAST_SCATTER_SAMPLES:
        return 0.0
    # A second difference has 1 + 4 + 1 times the variance of a sample.
    return float(np.median(np.abs(np.diff(power_db, 2))) / (_NORMAL_MEDIAN_DEVIATION * np.sqrt(6)))


def in_order(parts: list[Records]) -> Records:
    """Several arrays of samples as one, in order of time."""
    samples = np.concatenate([np.zeros(0, SAMPLE), *parts])
    return samples[np.argsort(samples["time_s"], kind="stable")]


def by_station(samples: Records) -> list[Records]:
    """The best heard first."""
    stations, counts = np.unique(samples["station"], return_counts=True)
    return [samples[samples["station"] == each] for each in stations[np.argsort(-counts, kind="stable")]]


def evenly(samples: Records, most: int) -> Records:
    """At most so many, with the first and the last."""
    return samples[np.linspace(0, len(samples) - 1, min(most, len(samples))).round().astype(np.int64)]


@dataclass(frozen=True)
class PowerSeries:
    """One station's rows of power."""

    samples: Records
    floor_seen: bool


def _lower_envelope(time_s: Floats, power_db: Floats) -> Floats:
    """The highest curve under the power that changes no faster than a floor does."""
    drift_db = PASSES.floor_drift_db_s * (time_s - time_s[0])
    from_before = np.minimum.accumulate(power_db - drift_db) + drift_db
    from_after = np.minimum.accumulate((power_db + drift_db)[::-1])[::-1] - drift_db
    return np.asarray(np.minimum(from_before, from_after))


def _stays_level(time_s: Floats, power_db: Floats, quiet: Bools, span_s: float, within_db: float) -> bool:
    ends = np.maximum(time_s.searchsorted(time_s + span_s), np.arange(len(time_s)) + span_s // PASSES.row_s)
    ends = ends.astype(np.int64)
    return any(
        quiet[start : end + 1].all() and np.ptp(power_db[start : end + 1]) <= within_db
        for start, end in zip(np.flatnonzero(quiet).tolist(), ends[quiet].tolist(), strict=True)
        if end < len(time_s)
    )


def series_of(
    readings: Readings, station: int, lines_s: Floats, known_floor_dbm: float | None
) -> PowerSeries | None:
    """With each row judged loud or quiet. None if the station has no power in the history.

    `lines_s` are the times of its lines. A row with a line is a signal, as a packet is, unless such rows stay
    level for longer than any pass does."""
    rows = np.flatnonzero(readings.count[:, station])
    if not len(rows):
        return None
    samples = np.zeros(len(rows), SAMPLE)
    time_s, power_dbm = readings.time_s[rows, station], readings.level[rows, station] / DB
    samples["time_s"], samples["rss_dbm"], samples["station"] = time_s, power_dbm, station
    samples["place_m"], samples["frequency_hz"] = readings.stations_ecef_m[-1, station], np.nan
    if len(readings.stations_ecef_m) > 1:
        samples["place_m"] = readings.stations_ecef_m[rows, station]
    smooth_dbm = median_filter(power_dbm, _SMOOTHING_ROWS, mode="nearest")
    envelope_dbm = _lower_envelope(time_s, smooth_dbm)
    if known_floor_dbm is not None:
        envelope_dbm = np.minimum(envelope_dbm, known_floor_dbm)
    rise_db = smooth_dbm - envelope_dbm
    samples["noise_db"] = noise_db = scatter_db(power_dbm[rise_db <= np.median(rise_db)])
    quiet = rise_db <= loud_margin_db(noise_db)
    samples["loud"], samples["floor_doubt_db"], seen = ~quiet, PASSES.floor_doubt_db, True
    bare = np.diff(lines_s.searchsorted(readings.edges_s[rows]))[:, 0] == 0
    if _stays_level(
        time_s, smooth_dbm, quiet & bare, PASSES.flat_s, PASSES.flat_db + noise_db
    ) or _stays_level(time_s, smooth_dbm, quiet, PASSES.silent_gap_s, loud_margin_db(noise_db)):
        floors_dbm = percentile_filter(power_dbm[quiet], _FLOOR_PERCENTILE, _FLOOR_ROWS, mode="reflect")
        samples["floor_dbm"] = np.interp(time_s, time_s[quiet], floors_dbm)
    elif known_floor_dbm is not None:
        samples["floor_dbm"] = envelope_dbm
    else:  # it began inside a pass, or reports only what it hears
        under_db, samples["floor_doubt_db"] = PASSES.unseen_floor_db
        samples["floor_dbm"], samples["loud"], seen = smooth_dbm.min() - under_db, bare & ~quiet.all(), False
    return PowerSeries(samples, seen)


def floor_rows(by_column: dict[int, PowerSeries]) -> Records:
    """Every quiet row of the stations that have shown their floor."""
    return in_order([each.samples[~each.samples["loud"]] for each in by_column.values() if each.floor_seen])


def from_lines(lines: Records, by_column: dict[int, PowerSeries]) -> Records:
    """A floor counts only where the station has shown it with no line."""
    samples = np.zeros(len(lines), SAMPLE)
    for name in lines.dtype.names or ():
        samples[name] = lines[name]
    samples["floor_dbm"], samples["loud"] = -np.inf, True
    for station, series in by_column.items():
        own, rows = samples["station"] == station, series.samples
        if series.floor_seen and own.any():
            for name in ("floor_dbm", "floor_doubt_db", "noise_db"):
                samples[name][own] = np.interp(samples["time_s"][own], rows["time_s"], rows[name])
    return samples
