"""Where a new beam might lie."""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.compiled.candidates import NO_SATELLITE, Rules, power_of
from streamrm.estimation.compiled.records import (
    BEAM,
    FLOOR,
    FOREVER_S,
    GAIN,
    WIDTH,
    Beams,
    Fit,
    Problem,
)
from streamrm.estimation.kernels.jit import inner
from streamrm.estimation.kernels.scalars import dot, vector


@inner
def excess(problem: Problem, fit: Fit) -> tuple[Floats, Floats]:
    """Each station's unexplained power in the newest frame: in standard deviations, and as a power."""
    model, reading = power_of(problem, fit.beams)[-1], problem.reading[-1]
    deviations, power = np.empty(len(model)), np.empty(len(model))
    for m in range(len(model)):
        if problem.logarithmic:
            total = model[m] + fit.calibration[FLOOR, m] * math.exp(fit.floor_shift)
            residual = reading[m] - fit.calibration[GAIN, m] - math.log(total)
            power[m] = total * math.expm1(min(residual, 50.0))
        else:
            residual = power[m] = reading[m] - model[m] - fit.calibration[FLOOR, m] - fit.floor_shift
        deviations[m] = residual * math.sqrt(problem.weight[-1, m])
    return deviations, power


@inner
def seed_beams(problem: Problem, rules: Rules, fit: Fit) -> Beams:
    """Beams without a satellite, on the highest separate patches of unexplained power."""
    deviations, power = excess(problem, fit)
    promise = np.empty(len(power))
    for m in range(len(power)):
        around, highest = 0.0, 0.0
        for other in rules.neighbours[m, :4]:
            around, highest = around + deviations[other], max(highest, deviations[other])
        # Where outliers are expected, a station counts for little more than its neighbours confirm.
        own = min(deviations[m], 2 + 1.5 * highest) if problem.tail_dof else deviations[m]
        promise[m] = own + 0.4 * around if power[m] > 0 and problem.weight[-1, m] else -math.inf
    seeds, count = np.zeros(rules.seeds, BEAM), 0
    origin, east, north = (
        vector(problem.plane_km[0]),
        vector(problem.plane_km[1]),
        vector(problem.plane_km[2]),
    )
    while count < rules.seeds and promise.max() > -math.inf:
        m = int(promise.argmax())
        promise[m] = -math.inf
        for other in rules.neighbours[m]:
            promise[other] = -math.inf
        station = vector(problem.stations_km[-1, :, m])
        stretch = dot(origin, origin) / max(dot(station, origin), 1.0)
        seed = seeds[count]
        seed["satellite"], seed["on_s"], seed["off_s"] = NO_SATELLITE, -FOREVER_S, FOREVER_S
        middle_width = (problem.bounds[0, WIDTH] + problem.bounds[1, WIDTH]) / 2
        values = (
            dot(station, east) * stretch,
            dot(station, north) * stretch,
            middle_width,
            math.log(power[m]),
        )
        for i in range(4):
            seed["values"][i] = min(max(values[i], problem.bounds[0, i]), problem.bounds[1, i])
        count += 1
    return seeds[:count]
