"""The paper's two continuous fits, SingleFit and JointRefine, each by L-BFGS-B.

Power has a peak of 1 here, and each cost is in units of the misfit's variance, so no constant has a unit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import minimize
from scipy.special import huber

from streamrm.arrays import Floats
from streamrm.estimation.paper.model import Candidate, CandidateBeam, Measurements, Model

Loss = Literal["huber", "student", "squared"]
Bounds = list[tuple[float, float]]

AMPLITUDES = (1e-9, 10.0)  # the paper's A_min and A_max, as shares of the highest reading
EPSILON = 1e-12  # the paper's ε, which keeps a weight and a divisor above zero
HUBER_THRESHOLD = 1.345  # standard deviations: the usual choice, 95% efficient under Gaussian noise
STUDENT_FREEDOM = 4.0  # degrees of freedom: the usual choice for robust regression
REACH_WIDTHS = 0.5  # how far a single fit may move from the peak, in the greatest width
TRUST_WEIGHT = 1.0  # the cost of moving one width from the greedy estimate
WIDTH_WEIGHT = 1.0  # the cost of a width at either bound
WIDTH_MARGIN = 0.1  # the share of the range, at each end, over which that cost builds up
_STEP = 1e-4  # for central differences

LOSSES: dict[Loss, Callable[[Floats], Floats]] = {
    "huber": lambda misfit: np.asarray(huber(HUBER_THRESHOLD, misfit)),
    "student": lambda misfit: (STUDENT_FREEDOM + 1) / 2 * np.log1p(misfit**2 / STUDENT_FREEDOM),
    "squared": lambda misfit: misfit**2 / 2,
}
_MOST_ITERATIONS = 200  # of L-BFGS-B, which bounds a fit that does not converge
_FLOOR_DEPTH_DB = 30  # the furthest under the lowest reading that a floor is looked for


def weighted_amplitude(residual: Floats, gains: Floats, weights: Floats) -> Floats:
    """The paper's weighted least-squares amplitude for each row of `gains`, projected onto its bounds."""
    amplitude = (gains * residual) @ weights / (gains**2 @ weights + EPSILON)
    return np.asarray(np.clip(amplitude, *AMPLITUDES))


def fit_single(
    readings: Measurements, model: Model, candidate: Candidate, width_deg: tuple[float, float], loss: Loss
) -> Model:
    """The model with one beam of `candidate` added, fitted to the residual. The other beams stay put."""
    current = model.power()
    others, misfit, spread = current - model.floor, readings.misfit(current), readings.spread(model)
    slope = readings.slope(readings.power)
    weights = np.sqrt(np.maximum(misfit, EPSILON)) * (slope / slope.min()) ** 2
    floor = _Floor.of(readings, model)

    def predict(rows: Floats) -> tuple[Floats, Floats]:
        gains, background = candidate.gains(rows[..., :3]), others + floor.value(rows[..., 3:])
        amplitude = weighted_amplitude(readings.power - background, gains, weights)
        return amplitude, background + amplitude[..., None] * gains

    def cost(values: Floats) -> tuple[float, Floats]:
        costs = LOSSES[loss](readings.misfit(predict(_stencil(values))[1]) / spread).sum(axis=-1)
        return costs[0], _derivatives(costs)

    start, bounds = _near_peak(candidate, misfit, width_deg)
    best = _minimise(cost, [*start, *floor.start], bounds + floor.bounds)
    beam = CandidateBeam(candidate, best[:3], predict(best)[0].item(), best[:3])
    return Model((*model.beams, beam), floor.value(best[3:]).item())


def _near_peak(candidate: Candidate, misfit: Floats, width_deg: tuple[float, float]) -> tuple[Floats, Bounds]:
    """The paper's start, at the strongest station, and its local search box."""
    azimuth_deg, off_nadir_deg = candidate.look_deg[np.argmax(np.where(candidate.seen, misfit, -np.inf))]
    off_nadir_deg = min(off_nadir_deg, candidate.limb_deg)
    reach_deg = REACH_WIDTHS * width_deg[1]
    # Azimuths crowd together towards nadir, so the same reach on the sky spans more of them.
    turn_deg = reach_deg / max(np.sin(np.radians(off_nadir_deg)), reach_deg / 180)
    bounds = [
        (azimuth_deg - turn_deg, azimuth_deg + turn_deg),
        (max(0.0, off_nadir_deg - reach_deg), min(candidate.limb_deg, off_nadir_deg + reach_deg)),
        width_deg,
    ]
    return np.array([azimuth_deg, off_nadir_deg, sum(width_deg) / 2]), bounds


def refine_jointly(readings: Measurements, model: Model, width_deg: tuple[float, float]) -> Model:
    """Refit every shape and amplitude to the readings by least squares, under the paper's two penalties."""
    count, spread, floor = len(model.beams), readings.spread(model), _Floor.of(readings, model)
    greedy_deg = np.array([beam.greedy_shape_deg for beam in model.beams])

    def unpack(values: Floats) -> tuple[Floats, Floats, Floats]:
        shapes_deg, amplitudes_db, rest = np.split(values, [3 * count, 4 * count])
        return shapes_deg.reshape(count, 3), 10 ** (amplitudes_db / 10), rest

    def cost(values: Floats) -> tuple[float, Floats]:
        shapes_deg, amplitudes, rest = unpack(values)
        rows = _stencil(shapes_deg)
        gains = np.stack([beam.candidate.gains(rows[:, i]) for i, beam in enumerate(model.beams)], axis=1)
        shares, floors = gains * amplitudes[:, None], floor.value(_stencil(rest))[:, 0]
        power = shares[0].sum(axis=0) + floors[0]
        misfit = readings.misfit(power) / spread
        by_power = -2 * misfit * readings.slope(power) / spread
        penalties = shape_penalty(rows, greedy_deg, width_deg)
        gradient = [
            _derivatives(shares @ by_power + penalties).T.ravel(),
            shares[0] @ by_power * np.log(10) / 10,
            _derivatives(floors) * by_power.sum(),
        ]
        return misfit @ misfit + penalties[0].sum(), np.concatenate(gradient)

    start = [*np.ravel([beam.shape_deg for beam in model.beams])]
    start += [10 * np.log10(beam.amplitude) for beam in model.beams]
    bounds = [
        bound
        for beam in model.beams
        for bound in ((-np.inf, np.inf), (0, beam.candidate.limb_deg), width_deg)
    ]
    bounds += [tuple(10 * np.log10(AMPLITUDES))] * count
    shapes_deg, amplitudes, rest = unpack(_minimise(cost, start + floor.start, bounds + floor.bounds))
    beams = (
        replace(beam, shape_deg=shapes_deg[i], amplitude=amplitudes[i]) for i, beam in enumerate(model.beams)
    )
    return Model(tuple(beams), floor.value(rest).item())


def shape_penalty(shapes_deg: Floats, greedy_deg: Floats, width_deg: tuple[float, float]) -> Floats:
    """For each shape, the trust region about its greedy estimate plus the price of an extreme width."""
    moved = np.sum(((shapes_deg - greedy_deg) / greedy_deg[..., 2:]) ** 2, axis=-1)
    least, most = width_deg
    margin_deg, widths_deg = WIDTH_MARGIN * (most - least), shapes_deg[..., 2]
    excess_deg = widths_deg - np.clip(widths_deg, least + margin_deg, most - margin_deg)
    extreme = (excess_deg / margin_deg) ** 2 if margin_deg else 0.0
    return np.asarray(TRUST_WEIGHT * moved + WIDTH_WEIGHT * extreme)


@dataclass(frozen=True)
class _Floor:
    """The noise floor as the solver sees it: one parameter, or none where it is given."""

    start: list[float]
    bounds: Bounds
    value: Callable[[Floats], Floats]  # (..., 0 or 1) parameters to (..., 1) floors

    @classmethod
    def of(cls, readings: Measurements, model: Model) -> "_Floor":
        if readings.fixed_floor is not None:
            return cls([], [], lambda rows: np.full((*rows.shape[:-1], 1), model.floor))
        if readings.in_db:
            lowest_db = 10 * np.log10(readings.power.min()) - _FLOOR_DEPTH_DB
            return cls([10 * np.log10(model.floor)], [(lowest_db, 0.0)], lambda rows: 10 ** (rows / 10))
        spread = readings.spread(model)
        return cls([model.floor / spread], [(0.0, 1 / spread)], lambda rows: rows * spread)


def _stencil(values: Floats) -> Floats:
    """The values, then a step up and a step down in each of the last axis, stacked for one NumPy call."""
    steps = _STEP * np.eye(values.shape[-1])
    offsets = np.concatenate([np.zeros((1, len(steps))), steps, -steps])
    return values + np.expand_dims(offsets, tuple(range(1, values.ndim)))


def _derivatives(over_stencil: Floats) -> Floats:
    up, down = np.split(over_stencil[1:], 2)
    return (up - down) / (2 * _STEP)


def _minimise(cost: Callable[[Floats], tuple[float, Floats]], start: list[float], bounds: Bounds) -> Floats:
    return np.asarray(
        minimize(
            cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": _MOST_ITERATIONS}
        ).x
    )
