"""From a snapshot to its beams and floor."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from streamrm.estimation.exchange import tuning
from streamrm.estimation.exchange.problem import (
    BEAM,
    NEPERS_PER_DB,
    BeamSet,
    PackedProblem,
    floor_of,
    from_records,
    pose,
    to_records,
)
from streamrm.estimation.exchange.search import Search, residuals
from streamrm.estimation.exchange.solver import no_others, solve
from streamrm.estimation.model.patterns import PATTERNS
from streamrm.estimation.snapshot_problem import SnapshotBeam, SnapshotProblem
from streamrm.sky.geometry import to_ecef_m

_SIGMAS_PER_MEDIAN_DEVIATION = 1.4826  # of a normal distribution


def _result(
    snapshot: SnapshotProblem, problem: PackedProblem, fit: BeamSet
) -> tuple[list[SnapshotBeam], float]:
    floor = floor_of(problem, fit) if snapshot.floor is None else snapshot.floor
    return from_records(problem, snapshot.pattern, fit.beams), floor


def fit_exchange(snapshot: SnapshotProblem) -> tuple[list[SnapshotBeam], float]:
    """The beams, in the order of their satellites, and the floor."""
    problem = pose(snapshot)
    search, fit = Search.of(snapshot, problem), BeamSet(np.empty(0, BEAM))
    if problem.in_db:  # a heavy-tailed loss needs the noise's scale to tell what is an outlier
        first = replace(search, expected_cost=search.expected_cost * tuning.FIRST_EXPECTED_SHARE)
        fit = first.run(fit, regrowths=0)
        noise = _SIGMAS_PER_MEDIAN_DEVIATION * float(np.median(np.abs(residuals(problem, fit)[0])))
        noise = max(noise, tuning.LEAST_NOISE_DB * NEPERS_PER_DB)
        search = replace(search, problem=problem._replace(noise=noise))
    return _result(snapshot, problem, search.run(fit, tuning.REGROWTHS))


def refine(snapshot: SnapshotProblem, beams: Sequence[SnapshotBeam]) -> tuple[list[SnapshotBeam], float]:
    """The nearest best fit to the given beams, with their satellites kept."""
    problem = pose(snapshot)
    start = BeamSet(to_records(problem, snapshot.pattern, beams))
    return _result(snapshot, problem, solve(problem, start, no_others(problem), tuning.REFINING, math.inf)[0])


@cache
def load_compiled() -> None:
    """Loads every kernel from the cache, or compiles it, by a tiny search."""
    stations_m = to_ecef_m(np.linspace(0, 1, 8), 0.0)
    snapshot = SnapshotProblem(
        stations_ecef_m=stations_m,
        power=np.ones(8),
        satellites_ecef_m=1.1 * stations_m[:1],
        pattern=PATTERNS["airy"],
        noise="additive",
        width_deg=(4.0, 20.0),
    )
    fit_exchange(snapshot)
