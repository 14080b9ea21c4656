"""The sources that an update claims: their ids, places, probabilities and uncertainty."""

import math

import numpy as np
from msgspec.structs import replace
from scipy.optimize import linear_sum_assignment

from streamrm.arrays import Floats
from streamrm.estimation.findings import Alternative, Beam, Shape, Transmitter
from streamrm.estimation.model import beam as parameter
from streamrm.estimation.model import transmitter as ground
from streamrm.estimation.model.beam import BeamSource, coast, ellipse_matrix
from streamrm.estimation.model.habits import Expectations
from streamrm.estimation.model.objective import Fit
from streamrm.estimation.model.power import ground_fall
from streamrm.estimation.model.source import Source, Triple
from streamrm.estimation.model.transmitter import GroundSource
from streamrm.estimation.model.tuning import DB, NO_WEIGHT, TUNING
from streamrm.estimation.tracker.confidence import existence, probability_caps
from streamrm.sky.geometry import to_lat_lon_deg
from streamrm.times import to_rfc3339

CLAIMED = (BeamSource, GroundSource)  # the power of any other kind is left to the field
_RADIUS_OF_95_PERCENT = 2.45  # standard deviations, in two dimensions
_MATRIX_DIGITS, _COVARIANCE_DIGITS = 5, 4  # significant ones, as published


def _holder(source: Source) -> int | None:
    return source.name.satellite.norad_id if isinstance(source, BeamSource) and source.name else None


def _gap_km(first: Source, second: Source, now_s: float) -> float:
    one_km, other_km = first.place_km(now_s), second.place_km(now_s)
    return math.inf if one_km is None or other_km is None else math.dist(one_km, other_km)


def with_tracks(
    sources: tuple[Source, ...], before: tuple[Source, ...], now_s: float, next_track: int
) -> tuple[tuple[Source, ...], int]:
    """Gives each source that is on its id, and returns the next unused one. A source that replaces one from
    `before` keeps that one's id; one that only follows it does not, unless the satellite is the same."""
    keys, on = {each.key for each in sources}, [each for each in sources if each.is_on(now_s)]
    new = [each for each in on if not each.track and each.place_km(now_s) is not None]
    replaced = [each for each in before if each.key not in keys]
    ended = [each for each in sources if each.off_s <= now_s and isinstance(each, BeamSource)]
    free = sorted({each.track for each in (*replaced, *ended)} - {0, *(each.track for each in on)})
    gaps_km = np.full((len(new), len(free)), TUNING.same_spot_km)
    for row, source in enumerate(new):
        resumed = (each for each in ended if each.off_s == source.on_s and _holder(each) == _holder(source))
        for each in (*replaced, *resumed):
            if each.track in free and type(each) is type(source):
                cell = row, free.index(each.track)
                gaps_km[cell] = min(gaps_km[cell], _gap_km(source, each, now_s))
    pairs = zip(*linear_sum_assignment(gaps_km), strict=True)
    tracks = {new[row]: free[column] for row, column in pairs if gaps_km[row, column] < TUNING.same_spot_km}
    for source in new:
        if source not in tracks:
            tracks[source], next_track = next_track, next_track + 1
    return tuple(
        replace(each, track=tracks[each]) if each in tracks else each for each in sources
    ), next_track


def _metres(position_km: Floats) -> Triple:
    x_m, y_m, z_m = (1e3 * position_km[:3]).round(1).tolist()
    return x_m, y_m, z_m


def _figures(values: Floats, digits: int) -> tuple[float, ...]:
    return tuple(float(f"{value:.{digits}g}") for value in values.flat)


def _lat_lon_deg(place_km: Floats) -> tuple[float, float]:
    lat_deg, lon_deg = to_lat_lon_deg(1e3 * place_km)
    return round(float(lat_deg), 4), round(float(lon_deg), 4)


def _shape(beam: BeamSource) -> Shape:
    values = beam.values
    scale, stretch, shear = values[parameter.ELLIPSE]
    a, b, c, d = _figures(ellipse_matrix(scale, stretch, shear, values[parameter.TURN]), _MATRIX_DIGITS)
    first, second = values[parameter.KEYSTONE].round(3).tolist()
    return Shape(
        origin_ecef_m=_metres(np.array(beam.aim.origin)),
        matrix=(a, b, c, d),
        keystone=(first, second),
        taper=round(float(values[parameter.TAPER]), 3),
        side_lobes=round(float(values[parameter.SIDE_LOBES]), 6),
        range_exponent=round(float(values[parameter.RANGE]), 2),
    )


def _beam(fit: Fit, index: int, source: BeamSource, now_s: float, expected: Expectations) -> Beam:
    name, beam = source.name, source.at(now_s)
    assert name
    free, _, covariance = fit.posterior(index)
    # The covariance is published for the centre, the width and the peak as they are now.
    columns = [*source.COLUMN[parameter.CENTRE], *source.COLUMN[[parameter.SCALE, parameter.PEAK]]]
    units = [1, 1, -name.width_deg, 1 / DB]
    now = (source.basis(np.array([now_s])) * source.by_column())[free][:, columns] * units
    exists, satellite = existence(fit, index), name.satellite
    lat_deg, lon_deg = _lat_lon_deg(np.array(beam.aim.centre_km))
    most_named, most_unlisted = probability_caps(fit, index, source, expected)
    listed = min(exists, most_named / max(name.probability, NO_WEIGHT))
    return Beam(
        track=str(source.track),
        norad_id=satellite.norad_id,
        name=satellite.name,
        probability=round(listed * name.probability, 3),
        unlisted_probability=round(min(exists * name.unlisted, most_unlisted), 3),
        alternatives=tuple(
            Alternative(number, round(listed * share, 3), text) for number, share, text in name.rivals
        ),
        lat_deg=lat_deg,
        lon_deg=lon_deg,
        width_deg=round(name.width_deg, 3),
        peak_dbm=round(beam.level() / DB, 2),
        pattern=source.pattern,
        satellite_ecef_m=_metres(coast(np.array(satellite.state), now_s - satellite.at_s)),
        element_epoch=to_rfc3339(satellite.epoch_ns),
        range_loss=bool(beam.values[parameter.RANGE] > 1),
        motion="satellite" if name.swept else "ground",
        age_s=round(now_s - source.on_s, 2),
        covariance=_figures(TUNING.error_inflation * now.T @ covariance @ now, _COVARIANCE_DIGITS),
        shape=_shape(beam),
    )


def _transmitter(fit: Fit, index: int, source: GroundSource, now_s: float) -> Transmitter:
    place = [ground.EAST, ground.NORTH]
    variance_km2 = (
        TUNING.shadowing_inflation * np.linalg.eigvalsh(fit.posterior(index)[2][place][:, place])[-1]
    )
    level, exponent = source.level(), float(source.values[ground.EXPONENT])
    peak = level - exponent * float(ground_fall(np.array(TUNING.reference_km**2), TUNING.core_km))
    lat_deg, lon_deg = _lat_lon_deg(source.place_km(now_s))
    return Transmitter(
        track=str(source.track),
        lat_deg=lat_deg,
        lon_deg=lon_deg,
        error_km=round(_RADIUS_OF_95_PERCENT * math.sqrt(variance_km2), 1),
        probability=round(existence(fit, index), 3),
        peak_dbm=round(peak / DB, 2),
        exponent=round(exponent, 3),
        core_km=TUNING.core_km,
        age_s=round(now_s - source.on_s, 2),
    )


def claims(
    fit: Fit, sources: tuple[Source, ...], now_s: float, expected: Expectations
) -> tuple[tuple[Beam, ...], tuple[Transmitter, ...]]:
    """`sources` are the fit's, with their ids. Those that are on in the window's middle are claimed."""
    on = sorted((pair for pair in enumerate(sources) if pair[1].is_on(now_s)), key=lambda pair: pair[1].track)
    return (
        tuple(_beam(fit, k, each, now_s, expected) for k, each in on if isinstance(each, BeamSource)),
        tuple(_transmitter(fit, k, each, now_s) for k, each in on if isinstance(each, GroundSource)),
    )
