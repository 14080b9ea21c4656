"""How well each possible origin of a beam would give its fitted footprint, in closed form.

A footprint is described relative to the beam's present origin, by FORM values. An origin gives those as a
function of its own UNKNOWNS, and Laplace's method integrates them out.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.geometry import ROUND, outlook
from streamrm.estimation.kernels.jit import kernel, leaf
from streamrm.estimation.kernels.linear import backward, cholesky, forward
from streamrm.estimation.kernels.scalars import Vector, body_axes, cross, dot, plus, scaled, vector

# Scale, stretch, shear, the keystone's two, turn, the rates of the first three, and velocity east and north.
FORM = 11
SCALE, STRETCH, SHEAR, TWIST, YAW, NORTHWARD, EASTWARD, UPWARD, HEADING = range(9)
UNKNOWNS = 9
HELD, NORTH_FIXED, FLIGHT_FIXED = range(3)  # to the ground, or to one of the satellite's two frames
_NUDGE = 1e-4  # of a standard deviation, for derivatives


class Footprint(NamedTuple):
    """The beam at two instants of its life, and the likelihood of its form: exp(pull · x - xᵀ H x / 2)."""

    layout: int
    after_s: Floats  # (2,): the instants, from the beam's reference time
    axes_km: Floats  # (2, 3, 3): the centre, east and north
    present: Floats  # (2, 6): `outlook` from the present origin
    velocity_km_s: Floats  # (2,): the reference velocity, east and north
    scale: float  # of a typical beam
    information: Floats  # H
    pull: Floats


@leaf
def _displaced(state: Floats, unknowns: Floats) -> tuple[Vector, Vector]:
    position, velocity = vector(state[:3]), vector(state[3:])
    if unknowns[NORTHWARD] == unknowns[EASTWARD] == unknowns[UPWARD] == unknowns[HEADING] == 0:
        return position, velocity
    north, east, nadir = body_axes(position)
    radius_km = math.sqrt(dot(position, position)) + unknowns[UPWARD]
    moved = plus(plus(position, unknowns[NORTHWARD], north), unknowns[EASTWARD], east)
    up = scaled(moved, 1 / math.sqrt(dot(moved, moved)))
    velocity = plus(
        scaled(velocity, math.cos(unknowns[HEADING])), math.sin(unknowns[HEADING]), cross(nadir, velocity)
    )
    return scaled(up, radius_km), plus(velocity, -dot(velocity, up), up)


@leaf
def _spin(position: Vector, velocity: Vector, motion: int) -> Vector:
    """The angular velocity, about the Earth's centre, of the frame that the beam is fixed to."""
    if motion == HELD:
        return 0.0, 0.0, 0.0
    x, y, z = position
    squared = dot(position, position)
    spin = scaled(cross(position, velocity), 1 / squared)
    lon_rate = (x * velocity[1] - y * velocity[0]) / max(x * x + y * y, 1e4)
    return plus(spin, lon_rate * z / squared if motion == NORTH_FIXED else 0.0, position)


@leaf
def _form(footprint: Footprint, state: Floats, motion: int, unknowns: Floats, out: Floats) -> None:
    """`state` is the origin's position and velocity midway between the two instants."""
    position, velocity = _displaced(state, unknowns)
    after_s, gravity = footprint.after_s, -dot(velocity, velocity) / dot(position, position)
    half_s, middle_s = (after_s[1] - after_s[0]) / 2, (after_s[1] + after_s[0]) / 2
    out[:] = 0.0
    for i in range(2):
        time_s, present = (2 * i - 1) * half_s, footprint.present[i]
        origin = plus(scaled(position, 1 + gravity * time_s**2 / 2), time_s, velocity)
        (a, b, c, d), by_east, by_north = outlook(footprint.layout, origin, footprint.axes_km[i])
        p, q, r, s = present[0], present[1], present[2], present[3]
        per = 1 / (p * s - q * r)
        a, b, c, d = (
            (a * s - b * r) * per,
            (b * p - a * q) * per,
            (c * s - d * r) * per,
            (d * p - c * q) * per,
        )
        by_east, by_north = by_east - present[4], by_north - present[5]
        out[3] += (by_east * s - by_north * r) * per / 2
        out[4] += (by_north * p - by_east * q) * per / 2
        twist = 2 * unknowns[TWIST] * time_s
        stretch, shear = (
            unknowns[STRETCH] - twist * unknowns[SHEAR],
            unknowns[SHEAR] + twist * unknowns[STRETCH],
        )
        diagonal = math.sqrt(1 + stretch**2 + shear**2)
        a, c = (diagonal + stretch) * a + shear * c, shear * a + (diagonal - stretch) * c
        b, d = (diagonal + stretch) * b + shear * d, shear * b + (diagonal - stretch) * d
        # The polar decomposition: a turn, after a scale and an ellipse of unit area.
        area, cos, sin = max(a * d - b * c, 1e-12), a + d, c - b
        norm = 1 / (2 * math.sqrt(area * (cos * cos + sin * sin)) + 1e-12)
        values = (
            math.log(area) / 2,
            ((a - d) * cos + (c + b) * sin) * norm,
            ((c + b) * cos - (a - d) * sin) * norm,
        )
        for j in range(3):
            slope = (2 * i - 1) * values[j] / (2 * half_s)
            out[j] += values[j] / 2 - slope * middle_s
            out[6 + j] += slope
        if footprint.layout != ROUND:
            out[5] += (math.atan2(sin, cos) + unknowns[YAW]) / 2
    out[0] += footprint.scale + unknowns[SCALE]
    spin = _spin(position, velocity, motion)
    for j in range(2):
        out[9 + j] = -footprint.velocity_km_s[j]
        for axes_km in footprint.axes_km:
            out[9 + j] += dot(cross(spin, vector(axes_km[0])), vector(axes_km[1 + j])) / 2


@leaf
def _gradient(footprint: Footprint, form: Floats, out: Floats) -> float:
    """Fills the gradient of minus the log likelihood, and returns that."""
    cost = 0.0
    for i in range(FORM):
        total = 0.0
        for j in range(FORM):
            total += footprint.information[i, j] * form[j]
        out[i] = total - footprint.pull[i]
        cost += form[i] * (total / 2 - footprint.pull[i])
    return cost


class Verdicts(NamedTuple):
    cost: Floats  # (n,): minus the log of each origin's marginal likelihood
    form: Floats  # (n, FORM): at its best
    root: Floats  # (n, FORM, UNKNOWNS): times its transpose, the covariance of that
    unknowns: Floats  # (n, UNKNOWNS)
    state: Floats  # (n, 9): position, velocity, and the spin of the beam's frame


@kernel
def weigh_origins(
    footprint: Footprint, states: Floats, motions: Ints, spreads: Floats, prices: Floats, effort: Floats
) -> Verdicts:
    """`spreads` (n, UNKNOWNS) are the priors' standard deviations, and zero holds an unknown at zero.
    `effort` is the most steps, the longest in standard deviations, and by how many nats, with its price, an
    origin may trail the best and still be fitted to the end."""
    count = len(states)
    out = Verdicts(
        np.empty(count),
        np.empty((count, FORM)),
        np.zeros((count, FORM, UNKNOWNS)),
        np.zeros((count, UNKNOWNS)),
        np.empty((count, 9)),
    )
    slopes, bent, hessian = np.empty((UNKNOWNS, FORM)), np.empty(FORM), np.empty((UNKNOWNS, UNKNOWNS))
    gradient, step, free, best = np.empty(FORM), np.empty(UNKNOWNS), np.empty(UNKNOWNS, np.int64), np.inf
    for n in range(count):
        unknowns, form, spread, size = out.unknowns[n], out.form[n], spreads[n], 0
        for j in range(UNKNOWNS):
            if spread[j] > 0:
                free[size], size = j, size + 1
        cost, shortening = 0.0, 1.0
        for iteration in range(int(effort[0])):
            _form(footprint, states[n], motions[n], unknowns, form)
            cost = _gradient(footprint, form, gradient)
            for i in range(size):
                j, slope = free[i], slopes[i]
                value = unknowns[j]
                if j in (SCALE, YAW):  # these only add
                    slope[:] = 0.0
                    slope[0 if j == SCALE else 5] = spread[j]
                else:
                    unknowns[j] = value + _NUDGE * spread[j]
                    _form(footprint, states[n], motions[n], unknowns, slope)
                    unknowns[j] = value
                    for row in range(FORM):
                        slope[row] = (slope[row] - form[row]) / _NUDGE
                cost += (value / spread[j]) ** 2 / 2
                step[i] = -value / spread[j]
                _gradient(footprint, slope, bent)
                for row in range(FORM):
                    step[i] -= slope[row] * gradient[row]
                for earlier in range(i + 1):
                    total = 1.0 if earlier == i else 0.0
                    for row in range(FORM):
                        total += slopes[earlier, row] * (bent[row] + footprint.pull[row])
                    hessian[i, earlier] = total
            cholesky(hessian, size)
            forward(hessian, size, step)
            fall, longest = 0.0, 0.0
            for i in range(size):
                fall += step[i] ** 2 / 2
                cost += math.log(hessian[i, i])
            backward(hessian, size, step)
            for i in range(size):
                longest = max(longest, abs(step[i]) if free[i] != SCALE else 0.0)
            linear = size <= 2 or fall < 0.3
            hopeless = cost - 1.1 * fall + prices[n] > best + effort[2]
            last = linear or hopeless or iteration == effort[0] - 1
            shortening = 1.0 if last else min(1.0, effort[1] / max(longest, 1e-9))
            for i in range(size):
                unknowns[free[i]] += shortening * step[i] * spread[free[i]]
                for row in range(FORM):
                    form[row] += shortening * step[i] * slopes[i, row]
            if last:
                cost -= fall if linear or hopeless else fall / 2  # an unfinished fit gets half its promise
                break
        out.cost[n], best = cost, min(best, cost + prices[n])
        for row in range(FORM):
            for i in range(size):
                out.root[n, row, i] = slopes[i, row]
            forward(hessian, size, out.root[n, row])
        position, velocity = _displaced(states[n], unknowns)
        spin = _spin(position, velocity, motions[n])
        for j in range(3):
            out.state[n, j], out.state[n, 3 + j], out.state[n, 6 + j] = position[j], velocity[j], spin[j]
    return out
