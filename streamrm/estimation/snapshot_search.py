"""The exchange search on one snapshot."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from streamrm.estimation.compiled.beam_power import jacobian
from streamrm.estimation.compiled.candidates import Rules, held_still, power_of, try_satellites, yielding
from streamrm.estimation.compiled.records import BEAM, FLOOR, FOREVER_S, PEAK, WIDTH, Effort, Fit, Problem
from streamrm.estimation.compiled.search import score, search
from streamrm.estimation.compiled.solver import solve
from streamrm.estimation.model.patterns import PATTERNS
from streamrm.estimation.problems import (
    FIXED,
    NEPERS_PER_DB,
    beam_bounds,
    blurred_table,
    full_width_deg,
    log_half_width,
    nearest_stations,
    off_plane_ecef_m,
    onto_plane_km,
    plane_at_km,
    profile_table,
)
from streamrm.estimation.snapshot_problem import SnapshotBeam, SnapshotProblem
from streamrm.sky.geometry import to_ecef_m

# Noise is never taken to be below these, or the search would explain the pattern table's rounding.
_LEAST_ADDITIVE_NOISE = 2e-4  # of the highest reading
_LEAST_NOISE_DB = 0.05
_FIRST_NOISE_DB = 1.5
_TAIL_DOF = 6.0
_LEAST_FLOOR = 1e-12


def _kernel_problem(snapshot: SnapshotProblem) -> Problem:
    stations_m, in_db = snapshot.stations_ecef_m, snapshot.noise == "db"
    plane_km = plane_at_km(stations_m.mean(axis=0))
    satellites_km = np.ascontiguousarray(snapshot.satellites_ecef_m[:, None] / 1e3)
    noise = _FIRST_NOISE_DB * NEPERS_PER_DB if in_db else _LEAST_ADDITIVE_NOISE
    log_peak = (np.log(_LEAST_FLOOR), np.log(30.0))
    return Problem(
        stations_km=np.ascontiguousarray(stations_m.T[None] / 1e3),
        frame_s=np.zeros(1),
        time_s=np.zeros((1, len(stations_m))),
        reading=np.array([np.log(np.maximum(snapshot.power, _LEAST_FLOOR)) if in_db else snapshot.power]),
        weight=np.full((1, len(stations_m)), noise**-2),
        satellites_km=satellites_km,
        satellites_km_s=np.zeros_like(satellites_km),
        plane_km=plane_km,
        bounds=beam_bounds(
            onto_plane_km(plane_km, stations_m), snapshot.pattern, snapshot.width_deg, log_peak
        ),
        table=profile_table(snapshot.pattern),
        station_prior=np.zeros((5, 0)),
        layout=int(snapshot.pattern.layout),
        range_loss=snapshot.range_loss,
        logarithmic=in_db,
        tail_dof=_TAIL_DOF if in_db else 0.0,
        floor_prior=(0.0, 1e-3 if snapshot.floor is None else FIXED),
    )


def _start(snapshot: SnapshotProblem, problem: Problem, beams: Sequence[SnapshotBeam]) -> Fit:
    records = np.zeros(len(beams), BEAM)
    records["on_s"], records["off_s"] = -FOREVER_S, FOREVER_S
    for record, beam in zip(records, beams, strict=True):
        record["satellite"] = beam.satellite
        east_km, north_km = onto_plane_km(problem.plane_km, beam.centre_ecef_m)
        record["values"] = (
            east_km,
            north_km,
            log_half_width(snapshot.pattern, beam.width_deg),
            np.log(beam.peak),
        )
    floor = np.quantile(snapshot.power, 0.1) if snapshot.floor is None else snapshot.floor
    calibration = np.zeros((3, len(snapshot.power)))
    calibration[FLOOR] = max(floor, _LEAST_FLOOR) if problem.logarithmic else floor
    return Fit(0.0, records, 0.0, calibration)


def _floor(problem: Problem, fit: Fit) -> float:
    first = float(fit.calibration[FLOOR, 0])
    return first * float(np.exp(fit.floor_shift)) if problem.logarithmic else first + fit.floor_shift


def _result(snapshot: SnapshotProblem, problem: Problem, fit: Fit) -> tuple[list[SnapshotBeam], float]:
    values = fit.beams["values"]
    centres_m = off_plane_ecef_m(problem.plane_km, values[:, :2])
    beams = [
        SnapshotBeam(
            int(satellite), centre_m, full_width_deg(snapshot.pattern, own[WIDTH]), float(np.exp(own[PEAK]))
        )
        for satellite, centre_m, own in zip(fit.beams["satellite"], centres_m, values, strict=True)
    ]
    beams.sort(key=lambda beam: beam.satellite)
    return beams, _floor(problem, fit) if snapshot.floor is None else snapshot.floor


def _at_measured_noise(problem: Problem, fit: Fit) -> Problem:
    """A heavy-tailed loss needs the noise's scale to tell what is an outlier."""
    residual = problem.reading - np.log(power_of(problem, fit.beams) + _floor(problem, fit))
    noise = max(1.4826 * float(np.median(np.abs(residual))), _LEAST_NOISE_DB * NEPERS_PER_DB)
    return problem._replace(weight=np.full(residual.shape, noise**-2))


def _rules(snapshot: SnapshotProblem) -> Rules:
    stations = len(snapshot.power)
    return Rules(
        neighbours=nearest_stations(snapshot.stations_ecef_m),
        blurred_table=blurred_table(snapshot.pattern),
        reports=float(stations),
        expected_cost=stations / 2,
        # The Bayesian information criterion for four values, and the choice among the satellites.
        beam_price=float(2 * np.log(stations) + np.log(len(snapshot.satellites_ecef_m)) + 100 / stations),
        min_elevation_deg=0.0,
        max_beams=min(snapshot.max_beams, max((stations - 2) // 5, 1)),
        seeds=2,
        finalists=3,
        regrowths=3,
    )


def fit_exchange(snapshot: SnapshotProblem) -> tuple[list[SnapshotBeam], float]:
    """The beams and the floor."""
    load_compiled()
    problem, rules = _kernel_problem(snapshot), _rules(snapshot)
    fit = _start(snapshot, problem, ())
    if problem.logarithmic:
        fit = search(problem, rules._replace(expected_cost=rules.expected_cost / 10, regrowths=0), fit)
        problem = _at_measured_noise(problem, fit)
    return _result(snapshot, problem, search(problem, rules, fit))


def refine(snapshot: SnapshotProblem, beams: Sequence[SnapshotBeam]) -> tuple[list[SnapshotBeam], float]:
    """The nearest best fit to the given beams, with their satellites kept."""
    load_compiled()
    problem = _kernel_problem(snapshot)
    start = _start(snapshot, problem, beams)
    fit = solve(problem, start, held_still(problem, start.beams[:0]), Effort(iterations=100))[0]
    return _result(snapshot, problem, fit)


@cache
def load_compiled() -> None:
    """Calls every kernel once on a tiny problem, which loads it from the cache or compiles it. Each comes
    before those that call it, so that the same copy serves either way."""
    stations_m = to_ecef_m(np.linspace(0, 1, 8), 0.0)
    snapshot = SnapshotProblem(
        stations_ecef_m=stations_m,
        power=np.ones(8),
        satellites_ecef_m=1.1 * stations_m[:1],
        pattern=PATTERNS["airy"],
        noise="db",
        width_deg=(4.0, 20.0),
    )
    problem, rules = _kernel_problem(snapshot), _rules(snapshot)
    fit = _start(snapshot, problem, [SnapshotBeam(0, stations_m[0], 10.0, 1.0)])
    jacobian(problem, fit.beams)
    power_of(problem, fit.beams)
    others = yielding(problem, fit, 1)
    solve(problem, fit, held_still(problem, fit.beams), Effort())
    try_satellites(
        problem, rules, fit, others, fit.beams[0], np.arange(1), Effort(), fit.beams.copy(), np.zeros(1)
    )
    score(rules, fit)
    search(problem, rules, fit)
