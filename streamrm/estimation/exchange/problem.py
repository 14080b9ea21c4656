"""A snapshot in the kernels' terms: lengths in km, natural logarithms, M stations, N satellites, K beams."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from streamrm.arrays import Floats
from streamrm.estimation.exchange import tuning
from streamrm.estimation.kernels.jit import kernel
from streamrm.estimation.kernels.scalars import along, atan2, body_axes, dot, plus, scaled, vector
from streamrm.estimation.model.patterns import Layout, Pattern, half_width
from streamrm.estimation.snapshot_problem import SnapshotBeam, SnapshotProblem
from streamrm.sky.geometry import body_frame, ground_point_ecef_m, unit

NEPERS_PER_DB = math.log(10) / 10
ROUND, ANGLES = int(Layout.ROUND), int(Layout.ANGLES)
NO_SATELLITE = -1

# A beam's values: its centre on the region's plane, then the logarithms of its half-width and peak.
EAST, NORTH, WIDTH, PEAK = 0, 1, 2, 3
# The surcharge is the evidence, in nats, that an unlikely beam needs beyond any other's.
BEAM = np.dtype([("satellite", "<i8"), ("surcharge", "<f8"), ("values", "<f8", (4,))], align=True)
Beams = NDArray[np.void]
_ABOVE_GROUND_M = 7e6  # any radius beyond the Earth's, from which to drop onto it
_LEAST_PROJECTION_KM_M = 1e6  # a divisor: 160 m towards the region from the Earth's centre


class PackedProblem(NamedTuple):
    """A snapshot as plain arrays and scalars, which the kernels can take."""

    table: Floats  # the pattern's profile
    stations_km: Floats  # (3, M)
    satellites_km: Floats  # (N, 3)
    sightlines: Floats  # (N, 4, M): see `_sightlines`
    reading: Floats  # (M,): the power, or its logarithm if `in_db`
    plane_km: Floats  # (3, 3): the region's origin on the ground, and unit vectors east and north
    bounds: Floats  # (2, 4): the least and the most of a beam's values
    layout: int
    range_loss: bool
    in_db: bool
    noise: float  # a reading's standard deviation
    tail_dof: float  # of the Student-t loss; zero for least squares
    first_floor: float
    floor_precision: float  # of the shift from it


class BeamSet(NamedTuple):
    """A set of beams and a floor. The cost is infinite until it has been solved."""

    beams: Beams
    floor_shift: float = 0.0  # of the floor's logarithm if `in_db`, or else of the floor
    cost: float = math.inf  # minus the log likelihood, up to a constant


@cache
def _profile_table(pattern: Pattern) -> Floats:
    table = pattern.profile(np.arange(tuning.TABLE_HALF_WIDTHS * tuning.TABLE_STEPS) / tuning.TABLE_STEPS)
    return np.append(table, table[-1])  # flat beyond its end


@cache
def blurred_table(pattern: Pattern) -> Floats:
    """The profile with its nulls filled in, so that they trap no far start."""
    table = _profile_table(pattern)
    mean = uniform_filter1d(table, tuning.BLUR_HALF_WIDTHS * tuning.TABLE_STEPS, mode="nearest")
    beyond = np.clip(np.arange(len(table)) / tuning.TABLE_STEPS - tuning.BLUR_FROM_HALF_WIDTHS, 0, 1)
    return np.asarray(table + beyond * (mean - table))


def _log_half_width(pattern: Pattern, width_deg: float) -> float:
    return math.log(half_width(pattern.layout, width_deg))


def _full_width_deg(pattern: Pattern, log_half_width: float) -> float:
    half = math.exp(log_half_width)
    return 2 * math.degrees(half if pattern.layout is Layout.ANGLES else math.asin(half))


def _ground_under_m(point_m: Floats) -> Floats:
    return ground_point_ecef_m(2 * point_m, -point_m)


def onto_plane_km(plane_km: Floats, points_ecef_m: Floats) -> Floats:
    """East and north of points, as seen from the Earth's centre."""
    origin_km = plane_km[0]
    towards_origin = np.maximum(
        points_ecef_m @ origin_km, _LEAST_PROJECTION_KM_M
    )  # the far side of the Earth stays finite
    return np.asarray(points_ecef_m @ plane_km[1:].T * ((origin_km @ origin_km) / towards_origin)[..., None])


@kernel
def _sightlines(
    satellites_km: Floats, stations_km: Floats, as_angles: bool, range_loss: bool, out: Floats
) -> None:
    """Fills (N, 4, M) with what no beam's values change: each station's direction in the satellite's body
    frame (or its azimuth and off-nadir angle), and then the share of the power that reaches it."""
    for n in range(len(satellites_km)):
        satellite = vector(satellites_km[n])
        axes = body_axes(satellite)
        for m in range(stations_km.shape[1]):
            station = (stations_km[0, m], stations_km[1, m], stations_km[2, m])
            towards = plus(station, -1.0, satellite)
            nearness = 1 / math.sqrt(dot(towards, towards))
            x, y, z = scaled(along(axes, towards), nearness)
            if as_angles:
                x, y = atan2(y, x), atan2(math.sqrt(x * x + y * y), z)
            share = nearness * nearness if range_loss else 1.0
            out[n, 0, m], out[n, 1, m], out[n, 2, m] = x, y, z
            out[n, 3, m] = share if dot(towards, station) < 0 else 0.0


def pose(snapshot: SnapshotProblem) -> PackedProblem:
    """Packs a snapshot for the kernels, with the bounds on a beam and first guesses at the floor and
    noise."""
    stations_m, pattern, in_db = snapshot.stations_ecef_m, snapshot.pattern, snapshot.noise == "db"
    origin_m = _ground_under_m(unit(stations_m.mean(axis=0)) * _ABOVE_GROUND_M)
    north, east, _ = body_frame(origin_m)
    plane_km = np.array([origin_m / 1e3, east, north])
    places_km, margin_km = onto_plane_km(plane_km, stations_m), tuning.CENTRE_MARGIN_KM
    narrowest, widest = (_log_half_width(pattern, width_deg) for width_deg in snapshot.width_deg)
    least = [*places_km.min(axis=0) - margin_km, narrowest, math.log(tuning.LEAST_POWER)]
    most = [*places_km.max(axis=0) + margin_km, widest, math.log(tuning.MOST_PEAK)]

    stations_km = np.ascontiguousarray(stations_m.T / 1e3)
    satellites_km = np.ascontiguousarray(snapshot.satellites_ecef_m / 1e3)
    sightlines = np.empty((len(satellites_km), 4, len(stations_m)))
    _sightlines(satellites_km, stations_km, pattern.layout is Layout.ANGLES, snapshot.range_loss, sightlines)

    power = np.array(snapshot.power, dtype=np.float64)
    floor = float(
        np.quantile(power, tuning.FIRST_FLOOR_QUANTILE) if snapshot.floor is None else snapshot.floor
    )
    return PackedProblem(
        table=_profile_table(pattern),
        stations_km=stations_km,
        satellites_km=satellites_km,
        sightlines=sightlines,
        reading=np.log(np.maximum(power, tuning.LEAST_POWER)) if in_db else power,
        plane_km=plane_km,
        bounds=np.array([least, most]),
        layout=int(pattern.layout),
        range_loss=snapshot.range_loss,
        in_db=in_db,
        noise=tuning.FIRST_NOISE_DB * NEPERS_PER_DB if in_db else tuning.LEAST_ADDITIVE_NOISE,
        tail_dof=tuning.TAIL_DOF if in_db else 0.0,
        first_floor=max(floor, tuning.LEAST_POWER) if in_db else floor,
        floor_precision=tuning.FREE_FLOOR_PRECISION
        if snapshot.floor is None
        else tuning.GIVEN_FLOOR_PRECISION,
    )


def floor_of(problem: PackedProblem, fit: BeamSet) -> float:
    """The fitted noise floor, as a share of the highest reading."""
    if problem.in_db:
        return problem.first_floor * math.exp(fit.floor_shift)
    return problem.first_floor + fit.floor_shift


def to_records(problem: PackedProblem, pattern: Pattern, beams: Sequence[SnapshotBeam]) -> Beams:
    """Beams as the kernels' `BEAM` records, with no surcharge: the inverse of `from_records`."""
    records = np.zeros(len(beams), BEAM)
    for record, beam in zip(records, beams, strict=True):
        centre_km = onto_plane_km(problem.plane_km, beam.centre_ecef_m)
        record["satellite"] = beam.satellite
        record["values"] = (*centre_km, _log_half_width(pattern, beam.width_deg), math.log(beam.peak))
    return records


def from_records(problem: PackedProblem, pattern: Pattern, records: Beams) -> list[SnapshotBeam]:
    """The beams, in the order of their satellites."""
    values, plane_km = records["values"], problem.plane_km
    centres_m = _ground_under_m(1e3 * (plane_km[0] + values[:, :2] @ plane_km[1:]))
    beams = (
        SnapshotBeam(int(satellite), centre_m, _full_width_deg(pattern, own[WIDTH]), math.exp(own[PEAK]))
        for satellite, centre_m, own in zip(records["satellite"], centres_m, values, strict=True)
    )
    return sorted(beams, key=lambda beam: beam.satellite)
