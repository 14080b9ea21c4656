"""`estimate_snapshot`: which satellites transmit, from one reading at each station."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from streamrm.arrays import Floats
from streamrm.errors import InputError
from streamrm.estimation.model.patterns import PATTERNS, footprint, pattern_named
from streamrm.estimation.snapshot_odds import Solution, satellite_probabilities
from streamrm.estimation.snapshot_problem import Noise, SnapshotBeam, SnapshotProblem
from streamrm.sky.geometry import length, visible

MIN_STATIONS = 6  # one beam and a floor are five unknowns
_GROUND_RADIUS_M = (6.3e6, 6.45e6)  # from the Earth's centre: anything else is in the wrong unit
_NARROWEST_DEG, _WIDEST_DEG = 0.1, 120  # the widths that may be asked for
_MOST_BEAMS = 32  # bounds the time of a search
_FARTHEST_ORBIT_M = 1e9  # beyond the Moon


@dataclass(frozen=True)
class SnapshotFit:
    """The beams and the noise floor that `estimate_snapshot` found, with their map and probabilities."""

    beams: tuple[SnapshotBeam, ...]
    floor: float  # in the unit of the power
    pattern: str
    range_loss: bool
    satellites_ecef_m: Floats = field(repr=False)
    # Each pattern's fit, and the satellites that it numbers.
    _solutions: tuple[Solution, ...] = field(default=(), repr=False, compare=False)
    _candidates: tuple[int, ...] = field(default=(), repr=False, compare=False)

    @property
    def active(self) -> list[int]:
        """Sorted indices into the satellites."""
        return sorted({beam.satellite for beam in self.beams})

    @cached_property
    def probabilities(self) -> Floats:
        """(N,): that each satellite sends one of the beams, if the true ones are among those given.

        It is worked out on first use, by searching again without each satellite that was named, and
        refitting each beam as every satellite's.
        """
        probabilities = np.zeros(len(self.satellites_ecef_m))
        if self._solutions:
            probabilities[list(self._candidates)] = satellite_probabilities(self._solutions)
        return probabilities

    def power_at(self, points_ecef_m: ArrayLike) -> Floats:
        """The satellites' power, without the floor, at points of shape (..., 3)."""
        points = _numbers("points_ecef_m", points_ecef_m)
        if points.shape[-1:] != (3,):
            raise InputError(f"points_ecef_m must have shape (..., 3), not {points.shape}")
        total = np.zeros(points.shape[:-1])
        for beam in self.beams:
            total += beam.peak * footprint(
                pattern_named(self.pattern),
                points,
                self.satellites_ecef_m[beam.satellite],
                beam.centre_ecef_m,
                beam.width_deg,
                range_loss=self.range_loss,
            )
        return total


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        numbers = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} holds NaN or infinity: leave those entries out")
    return numbers


def _positions(name: str, values: ArrayLike, radius_m: tuple[float, float], place: str) -> Floats:
    positions = _numbers(name, values)
    if positions.size and (positions.ndim != 2 or positions.shape[1] != 3):
        raise InputError(f"{name} must have shape (n, 3), not {positions.shape}")
    positions = positions.reshape(-1, 3)
    if ((length(positions) < radius_m[0]) | (length(positions) > radius_m[1])).any():
        raise InputError(f"{name} must lie {place}, in Earth-fixed metres (not kilometres or degrees)")
    return positions


def _readings(power: ArrayLike, station_count: int, noise: Noise) -> Floats:
    readings = _numbers("power", power)
    if readings.shape != (station_count,):
        raise InputError(
            f"power must have one value a station, shape ({station_count},), not {readings.shape}"
        )
    if station_count < MIN_STATIONS:
        raise InputError(f"a snapshot needs at least {MIN_STATIONS} stations, not {station_count}")
    if (readings < 0).all() or (noise == "db" and (readings <= 0).any()):
        raise InputError("power must be in a linear unit such as watts, and above zero for noise='db'")
    return readings


def _check_choice(name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} {value!r} is unknown: choose from {', '.join(choices)}")


def estimate_snapshot(
    stations_ecef_m: ArrayLike,
    power: ArrayLike,
    satellites_ecef_m: ArrayLike,
    *,
    pattern: str = "sinc2",
    noise: Noise = "additive",
    width_deg: tuple[float, float] = (4.0, 20.0),
    method: Literal["exchange", "paper"] = "exchange",
    floor: float | Literal["auto", "fit"] = "auto",
    range_loss: bool = False,
    max_beams: int = 12,
    min_elevation_deg: float = 0.0,
    max_off_nadir_deg: float = 90.0,
    min_visible_stations: int = 1,
    criterion: Literal["bic", "aic", "glrt"] = "bic",
    loss: Literal["huber", "student", "squared"] = "huber",
) -> SnapshotFit:
    """Finds the beams behind the `power` (M,), in any linear unit, read at M stations under N satellites.

    `pattern` is "airy", "array", "s1528" or "sinc2"; "auto" fits all four, and keeps the likeliest.
    `noise` is "additive" (Gaussian in the linear unit, as in the paper) or "db" (multiplicative).
    `floor` is the receivers' noise floor: a value, "fit", or "auto" for none if additive and fitted if in dB.
    `criterion` and `loss` belong to `method="paper"`, which is Algorithm 1 as published.
    """
    _check_choice("noise", noise, ("additive", "db"))
    _check_choice("method", method, ("exchange", "paper"))
    _check_choice("criterion", criterion, ("bic", "aic", "glrt"))
    _check_choice("loss", loss, ("huber", "student", "squared"))
    if isinstance(floor, str):
        _check_choice("floor", floor, ("auto", "fit"))
    elif not 0 <= floor < np.inf:
        raise InputError(f"floor must be a power of zero or more in the unit of `power`, not {floor}")
    if np.shape(width_deg) != (2,) or not _NARROWEST_DEG <= width_deg[0] <= width_deg[1] <= _WIDEST_DEG:
        raise InputError(
            f"width_deg must be (narrowest, widest), from {_NARROWEST_DEG} to {_WIDEST_DEG} degrees, "
            f"not {width_deg}"
        )
    if not 1 <= max_beams <= _MOST_BEAMS:
        raise InputError(f"max_beams must be from 1 to {_MOST_BEAMS}, not {max_beams}")
    names = list(PATTERNS) if pattern == "auto" else [pattern]
    antennas = [pattern_named(name) for name in names]
    stations = _positions("stations_ecef_m", stations_ecef_m, _GROUND_RADIUS_M, "on the ground")
    satellites = _positions(
        "satellites_ecef_m", satellites_ecef_m, (_GROUND_RADIUS_M[1], _FARTHEST_ORBIT_M), "in orbit"
    )
    readings = _readings(power, len(stations), noise)

    in_view = visible(
        satellites,
        stations,
        min_elevation_deg=min_elevation_deg,
        max_off_nadir_deg=max_off_nadir_deg,
        min_stations=min_visible_stations,
    )
    candidates, scale = np.flatnonzero(in_view), float(np.abs(readings).max())
    if floor == "auto":
        floor = 0.0 if noise == "additive" else "fit"
    if not candidates.size or not scale:
        level = max(float(np.median(readings)), 0.0) if isinstance(floor, str) else floor
        return SnapshotFit((), level, names[0], range_loss, satellites)
    problem = SnapshotProblem(
        stations_ecef_m=stations,
        # Single precision drops the last bits, in which one unit of power differs from another.
        power=(readings / scale).astype(np.float32).astype(np.float64),
        satellites_ecef_m=satellites[candidates],
        pattern=antennas[0],
        noise=noise,
        width_deg=(float(width_deg[0]), float(width_deg[1])),
        range_loss=bool(range_loss),
        floor=None if isinstance(floor, str) else float(np.float32(floor / scale)),
        max_beams=int(max_beams),
    )
    problems = [replace(problem, pattern=antenna) for antenna in antennas]
    # Imported here, so that each method loads only its own machinery.
    if method == "paper":
        from streamrm.estimation.paper.algorithm import fit_paper

        solutions = tuple(
            Solution(each, *fit_paper(each, criterion=criterion, loss=loss)) for each in problems
        )
    else:
        from streamrm.estimation.exchange import fit_exchange

        solutions = tuple(Solution(each, *fit_exchange(each)) for each in problems)
    best = int(np.argmin([each.cost_nats() for each in solutions])) if pattern == "auto" else 0
    beams = tuple(
        replace(beam, satellite=int(candidates[beam.satellite]), peak=beam.peak * scale)
        for beam in solutions[best].beams
    )
    level = solutions[best].floor * scale
    return SnapshotFit(
        beams, level, names[best], range_loss, satellites, solutions, tuple(candidates.tolist())
    )
