"""Where to start a new source: in unexplained power, or in and about the sources that are there."""

import dataclasses
import math

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Bools, Floats
from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.hearings import Hearings
from streamrm.estimation.model.objective import Fit
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.source import Patch, Setting, Source, ground_axes_km
from streamrm.estimation.model.tuning import NO_POWER, NO_WEIGHT, TUNING
from streamrm.estimation.tracker.focus import patch_sigmas

_HEIGHT_STATIONS = 4  # the nearest, itself included, from which the height about a station is taken
_MERIT_EXPONENT = 4  # on a patch's significance, so that a faint sure patch beats a high doubtful one
_LEAST_PULL = 1e-6  # of a station on its patch's centre, so that there is one even if none is high


def _patch(fit: Fit, excess_mw: Floats, station: int, height_mw: float) -> tuple[Patch, Bools]:
    """The disc about a station where the excess is mostly over half that height, and who is near it."""
    readings, heard = fit.problem.readings, fit.problem.weight[0] > 0
    sites = readings.sites
    distance_km = np.sqrt(sites.squares_km2(sites.ecef_km[station]))
    order = np.argsort(distance_km, kind="stable")
    high = heard & (excess_mw > height_mw / 2)
    last = int(np.cumsum((2 * high - heard.astype(int))[order]).argmax())
    inside = order[: last + 1]
    weights = np.minimum(excess_mw[inside], 2 * height_mw) * high[inside] + _LEAST_PULL * height_mw
    radius_km = max(float(distance_km[order[last : last + 2]].mean()), sites.spacing_km / 2)
    typical_mw = max(float(np.sort(excess_mw[heard])[np.count_nonzero(heard) // 2]), math.exp(fit.floor) / 2)
    centre_km = weights @ sites.ecef_km[inside] / weights.sum()
    patch = Patch(
        centre_km, radius_km, float(np.log(height_mw)), float(np.log(typical_mw)), float(readings.row_s[0])
    )
    return patch, distance_km < 2 * radius_km


def patches(fit: Fit, barred: Bools, most: int) -> list[tuple[Patch, Bools]]:
    """Where a focused fit leaves power unexplained, strongest first, since the rest may be its side lobes."""
    sites, residual, weight = fit.problem.readings.sites, fit.equations.residual[0], fit.problem.weight[0]
    excess_mw = fit.equations.total[0] * np.expm1(residual)
    sigmas = patch_sigmas(sites, residual * np.sqrt(weight)).reshape(-1, len(weight)).max(axis=0)
    high = (sigmas > TUNING.seed_sigmas) & ~barred
    if not high.any():
        return []
    # The second highest about a station, so that one alone makes no patch.
    height_mw = np.minimum(np.sort(excess_mw[sites.nearest[:, :_HEIGHT_STATIONS]])[:, -2], 2 * excess_mw)
    merit = high * height_mw * np.minimum(sigmas, 2 * TUNING.patch_clip_sigmas) ** _MERIT_EXPONENT
    found: list[tuple[Patch, Bools]] = []
    while len(found) < most and merit.max() > 0:
        station = int(merit.argmax())
        found.append(_patch(fit, excess_mw, station, float(height_mw[station])))
        merit[found[-1][1]] = 0
    return found


def territory(fit: Fit, hearings: Hearings, trace: int) -> Patch:
    """Where a trace is heard, and how strongly."""
    readings, own = fit.problem.readings, hearings.trace == trace
    (row, station), sites = hearings.cells[:, own], readings.sites
    total_mw = fit.equations.total[row, station] * np.exp(fit.equations.residual[row, station])
    count = np.bincount(station, hearings.count[own], len(sites.ecef_km))
    power_mw = np.exp(
        np.bincount(station, hearings.count[own] * np.log(total_mw), len(count)) / (count + NO_WEIGHT)
    )
    power_mw = np.where(count > 0, power_mw, 0.0)
    weights = power_mw * np.sqrt(count)
    height_mw = float(weights @ power_mw / weights.sum())
    radius_km = sites.spacing_km * math.sqrt(np.minimum(power_mw / height_mw, 1).sum() / math.pi)
    level, at_s = math.log(height_mw), float(readings.row_s[row].mean())
    return Patch(weights @ sites.ecef_km / weights.sum(), radius_km, level, level, at_s)


def around(patch: Patch, spacing_km: float) -> list[Patch]:
    """Wider patches on four sides of one, since its middle may lie in a gap among the stations."""
    axes_km, radius_km = ground_axes_km(patch.centre_km)[1:], max(patch.radius_km, spacing_km)
    wider = dataclasses.replace(patch, radius_km=radius_km / TUNING.split_radius)
    return [
        dataclasses.replace(wider, centre_km=patch.centre_km + radius_km * step)
        for step in (*axes_km, *-axes_km)
    ]


def outline(source: Source, readings: Readings) -> Patch:
    """A source as the stations see it in the newest row."""
    power, sites = source.power(readings, with_errors=False)[-1], readings.sites
    peak_mw = max(float(power.max()), NO_POWER)
    weights = np.maximum(power / peak_mw - TUNING.overlap, NO_WEIGHT)
    centre_km = weights @ sites.ecef_km / weights.sum()
    away_km = sites.ecef_km - centre_km
    variances_km2, axes = np.linalg.eigh((weights * away_km.T) @ away_km / weights.sum())
    radius_km, length_km = np.maximum(np.sqrt(np.abs(2 * variances_km2[1:])), sites.spacing_km / 2).tolist()
    level = math.log(peak_mw)
    return Patch(centre_km, radius_km, level, level, float(readings.row_s[-1]), length_km * axes[:, 2])


def bridge(first: Patch, second: Patch) -> Patch:
    """One long patch with these two as its ends."""
    half_km, level = (second.centre_km - first.centre_km) / 2, max(first.level, second.level)
    return Patch(
        first.centre_km + half_km, max(first.radius_km, second.radius_km), level, level, first.at_s, half_km
    )


def _beams_like(source: Source, whole: Patch, steps_km: Floats, setting: Setting) -> list[Source]:
    """Smaller, round beams beside a source's centre, that move and began as it does."""
    assert whole.length_km is not None
    radius_km = TUNING.split_radius * math.sqrt(whole.radius_km * np.linalg.norm(whole.length_km))
    level = whole.level + math.log(TUNING.split_radius)
    seeds = (
        BeamSource.seeded(Patch(whole.centre_km + step, radius_km, level, level, whole.at_s), setting)
        for step in steps_km
    )
    velocity_km_s = source.at(whole.at_s).aim.velocity_km_s if isinstance(source, BeamSource) else (0.0, 0.0)
    return [
        replace(seed, on_s=source.on_s, aim=replace(seed.aim, velocity_km_s=velocity_km_s))
        for seed in seeds
        if seed
    ]


def halves(source: Source, readings: Readings, setting: Setting) -> list[Source]:
    """Two beams along the length of a source."""
    whole = outline(source, readings)
    assert whole.length_km is not None
    steps_km = TUNING.split_offset * np.outer([-1, 1], whole.length_km)
    return [beam.loosened(setting) for beam in _beams_like(source, whole, steps_km, setting)]


def surroundings(source: Source, readings: Readings, setting: Setting) -> list[Source]:
    """Beams that could be hiding under a source: one at its centre, and a ring of them on its slopes."""
    whole = outline(source, readings)
    assert whole.length_km is not None
    east_km, north_km = (along := ground_axes_km(whole.centre_km)[1:]) @ whole.length_km
    across = np.array([-north_km, east_km]) @ along
    axes_km = np.array([whole.length_km, across * whole.radius_km / (np.linalg.norm(across) + NO_WEIGHT)])
    turns = np.arange(TUNING.ring_places) * 2 * np.pi / TUNING.ring_places
    steps_km = TUNING.ring_radius * np.c_[np.cos(turns), np.sin(turns)] @ axes_km
    return _beams_like(source, whole, np.vstack([steps_km, np.zeros(3)]), setting)
