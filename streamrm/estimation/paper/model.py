"""The paper's forward model: what each candidate would draw on the stations, and how far that is off.

A beam's shape is three angles in degrees: the azimuth and off-nadir angle of its centre, and its width.
"""

from dataclasses import dataclass

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.model.patterns import gain
from streamrm.estimation.snapshot_problem import SnapshotBeam, SnapshotProblem
from streamrm.sky import geometry
from streamrm.sky.constants import POLAR_RADIUS_M

_DB_PER_NEPER = 10 / np.log(10)
# Misfit below this, as a share of the peak or in dB, is the solver's tolerance and no evidence of a beam.
_RESOLUTION = 1e-4
_LEAST_POWER_SHARE = 1e-6  # of the lowest reading


class Candidate:
    """One satellite's view of the stations."""

    def __init__(self, problem: SnapshotProblem, index: int) -> None:
        self.index = index
        self._pattern, self._range_loss = problem.pattern, problem.range_loss
        self._position_ecef_m = problem.satellites_ecef_m[index]
        self._directions = geometry.look_directions(self._position_ecef_m, problem.stations_ecef_m)
        self.look_deg = np.degrees(np.stack(geometry.look_angles_rad(self._directions), axis=-1))
        self.seen = geometry.elevation_deg(self._position_ecef_m, problem.stations_ecef_m) > 0
        range_m = geometry.length(self._position_ecef_m - problem.stations_ecef_m)
        self._nearest_m = range_m.min()
        self._path_gain = self.seen * ((self._nearest_m / range_m) ** 2 if self._range_loss else 1.0)
        limb_sine = min(POLAR_RADIUS_M / float(geometry.length(self._position_ecef_m)), 1.0)
        self.limb_deg = float(np.degrees(np.arcsin(limb_sine)))

    def gains(self, shapes_deg: Floats) -> Floats:
        """Power at the stations for an amplitude of 1: (..., 3) shapes give (..., M)."""
        centres = _direction(shapes_deg)[..., None, :]
        return np.asarray(
            self._path_gain * gain(self._pattern, self._directions, centres, shapes_deg[..., 2:])
        )

    def on_ground(self, shape_deg: Floats, amplitude: float) -> SnapshotBeam:
        """The beam in Earth-fixed terms: its centre on the ground, and its power there."""
        ray = _direction(shape_deg) @ geometry.body_frame(self._position_ecef_m)
        centre_ecef_m = geometry.ground_point_ecef_m(self._position_ecef_m, ray)
        if self._range_loss:
            amplitude *= (self._nearest_m / geometry.length(self._position_ecef_m - centre_ecef_m)) ** 2
        return SnapshotBeam(self.index, centre_ecef_m, float(shape_deg[2]), float(amplitude))


def _direction(shapes_deg: Floats) -> Floats:
    azimuth, off_nadir = np.radians(shapes_deg[..., 0]), np.radians(shapes_deg[..., 1])
    sine = np.sin(off_nadir)
    return np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), np.cos(off_nadir)], axis=-1)


@dataclass(frozen=True)
class CandidateBeam:
    """One selected satellite's fitted shape and amplitude."""

    candidate: Candidate
    shape_deg: Floats
    amplitude: float
    greedy_shape_deg: Floats  # as first selected: the centre of joint refinement's trust region


@dataclass(frozen=True)
class Model:
    """The beams selected so far, and the noise floor."""

    beams: tuple[CandidateBeam, ...]
    floor: float

    def power(self) -> Floats:
        """(M,): the floor plus every beam at each station; a scalar if there is no beam."""
        shares = (beam.amplitude * beam.candidate.gains(beam.shape_deg) for beam in self.beams)
        return np.asarray(sum(shares, start=np.asarray(self.floor)))


class Measurements:
    """The measured power, and the scale on which its noise is alike at every station."""

    def __init__(self, problem: SnapshotProblem) -> None:
        self.power = problem.power
        self.in_db = problem.noise == "db"
        self.fixed_floor = problem.floor
        self._least = (
            _LEAST_POWER_SHARE * self.power.min()
        )  # keeps the logarithm finite where there is no floor
        self._levels = self._level(self.power)

    def _level(self, power: Floats) -> Floats:
        return np.asarray(_DB_PER_NEPER * np.log(power + self._least)) if self.in_db else power

    def slope(self, power: Floats) -> Floats:
        """How fast the noise's scale rises with power."""
        return np.asarray(_DB_PER_NEPER / (power + self._least)) if self.in_db else np.ones_like(power)

    def misfit(self, power: Floats) -> Floats:
        """The readings less this power: in dB if the noise is, or else linear."""
        return self._levels - self._level(power)

    def sum_of_squares(self, model: Model) -> float:
        """The residual sum of squares (the paper's RSS), which is never quite zero."""
        return float(np.sum(self.misfit(model.power()) ** 2 + _RESOLUTION**2))

    def spread(self, model: Model) -> float:
        """The root mean square of the misfit."""
        return float(np.sqrt(self.sum_of_squares(model) / len(self.power)))

    def silence(self) -> Model:
        """The best model with no beam."""
        if self.fixed_floor is not None:
            return Model((), self.fixed_floor)
        mean = float(self._levels.mean())
        return Model((), 10 ** (mean / 10) if self.in_db else max(mean, 0.0))
