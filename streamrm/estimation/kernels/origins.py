"""How well each possible origin of a beam would give its fitted footprint, in closed form.

A footprint is described relative to the beam's present origin, by FORM values. An origin gives those as a
function of its own UNKNOWNS, and Laplace's method integrates them out.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.kernels.geometry import ROUND, outlook
from streamrm.estimation.kernels.jit import filler, leaf
from streamrm.estimation.kernels.linear import backward, cholesky, forward
from streamrm.estimation.kernels.scalars import TINY, Vector, body_axes, cross, dot, log, plus, scaled, vector

# Scale, stretch, shear, the keystone's two, turn, the rates of the first three, and velocity east and north.
FORM = 11
SCALE, STRETCH, SHEAR, TWIST, YAW, NORTHWARD, EASTWARD, UPWARD, HEADING = range(9)
UNKNOWNS = 9
HELD, NORTH_FIXED, FLIGHT_FIXED = range(3)  # to the ground, or to one of the satellite's two frames
_NUDGE = 1e-4  # of a standard deviation, for derivatives
_SHORTEST_STEP = 1e-9  # in standard deviations: a stride is divided by it
_CONVERGED = 0.3  # nats
_HOPE = 1.1  # an origin may gain this many times what its next step promises
# A view holds, for each instant, a matrix of unit area and the log of a scale; then these.
_INSTANT, _KEYSTONE, _POSITION, _VELOCITY, _VIEW = 5, 10, 12, 15, 18
_LEAST_AXIS_DISTANCE_KM2 = 1e4  # 100 km from the Earth's axis: longitude turns without limit at a pole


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
    position, velocity = vector(state), vector(state[3:])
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
    lon_rate = (x * velocity[1] - y * velocity[0]) / max(x * x + y * y, _LEAST_AXIS_DISTANCE_KM2)
    return plus(spin, lon_rate * z / squared if motion == NORTH_FIXED else 0.0, position)


@leaf
def _view(footprint: Footprint, state: Floats, unknowns: Floats, out: Floats) -> None:
    """Fills (_VIEW,) with all that depends on the orbit. `state` is the origin's position and velocity midway
    between the two instants."""
    position, velocity = _displaced(state, unknowns)
    gravity = -dot(velocity, velocity) / dot(position, position)
    half_s = (footprint.after_s[1] - footprint.after_s[0]) / 2
    out[_KEYSTONE] = out[_KEYSTONE + 1] = 0.0
    for i in range(2):
        time_s, present = (2 * i - 1) * half_s, footprint.present[i]
        origin = plus(scaled(position, 1 + gravity * time_s**2 / 2), time_s, velocity)
        (a, b, c, d), by_east, by_north = outlook(footprint.layout, origin, footprint.axes_km[i])
        p, q, r, s = present[0], present[1], present[2], present[3]
        per, first = 1 / (p * s - q * r), _INSTANT * i
        area = max((a * d - b * c) * per, TINY)
        unit = per / math.sqrt(area)
        out[first], out[first + 1] = (a * s - b * r) * unit, (b * p - a * q) * unit
        out[first + 2], out[first + 3] = (c * s - d * r) * unit, (d * p - c * q) * unit
        out[first + 4] = log(area) / 2
        by_east, by_north = by_east - present[4], by_north - present[5]
        out[_KEYSTONE] += (by_east * s - by_north * r) * per / 2
        out[_KEYSTONE + 1] += (by_north * p - by_east * q) * per / 2
    for j in range(3):
        out[_POSITION + j], out[_VELOCITY + j] = position[j], velocity[j]


@leaf
def _form(footprint: Footprint, view: Floats, spin: Vector, unknowns: Floats, out: Floats) -> None:
    after_s = footprint.after_s
    half_s, middle_s = (after_s[1] - after_s[0]) / 2, (after_s[1] + after_s[0]) / 2
    for j in range(FORM):
        out[j] = 0.0
    for i in range(2):
        side, first = 2 * i - 1, _INSTANT * i
        a, b, c, d = view[first], view[first + 1], view[first + 2], view[first + 3]
        twist = 2 * unknowns[TWIST] * side * half_s
        stretch = unknowns[STRETCH] - twist * unknowns[SHEAR]
        shear = unknowns[SHEAR] + twist * unknowns[STRETCH]
        diagonal = math.sqrt(1 + stretch * stretch + shear * shear)
        a, c = (diagonal + stretch) * a + shear * c, shear * a + (diagonal - stretch) * c
        b, d = (diagonal + stretch) * b + shear * d, shear * b + (diagonal - stretch) * d
        # The polar decomposition: a turn, after an ellipse of unit area.
        cos, sin = a + d, c - b
        norm = 1 / (2 * math.sqrt(cos * cos + sin * sin) + TINY)
        values = (
            view[first + 4],
            ((a - d) * cos + (c + b) * sin) * norm,
            ((c + b) * cos - (a - d) * sin) * norm,
        )
        for j in range(3):
            slope = side * values[j] / (2 * half_s)
            out[j] += values[j] / 2 - slope * middle_s
            out[6 + j] += slope
        if footprint.layout != ROUND:
            out[5] += (math.atan2(sin, cos) + unknowns[YAW]) / 2
        flow = cross(spin, vector(footprint.axes_km[i, 0]))
        for j in range(2):
            out[9 + j] += (dot(flow, vector(footprint.axes_km[i, 1 + j])) - footprint.velocity_km_s[j]) / 2
    out[0] += footprint.scale + unknowns[SCALE]
    out[3], out[4] = view[_KEYSTONE], view[_KEYSTONE + 1]


@leaf
def _linearise(
    footprint: Footprint,
    origin: tuple[Floats, int, Floats],
    unknowns: Floats,
    known: bool,
    views: Floats,
    forms: Floats,
) -> int:
    """Fills `forms` with the slope by each free unknown, in standard deviations, and its last row with the
    form. Returns how many are free. `views` are those of the orbit and its nudges, and may be `known`."""
    (state, motion, spread), size, form = origin, 0, forms[UNKNOWNS]
    for j in range(-1, UNKNOWNS):
        if j >= 0 and spread[j] == 0:
            continue
        value, view = unknowns[j], views[max(j - NORTHWARD + 1, 0)]
        unknowns[j] = value + (_NUDGE * spread[j] if j >= 0 else 0.0)
        if not known and (j < 0 or j >= NORTHWARD):
            _view(footprint, state, unknowns, view)
        if j == SCALE:  # it only adds
            for row in range(FORM):
                forms[size, row] = form[row] + (_NUDGE * spread[j] if row == 0 else 0.0)
        else:
            spin = _spin(vector(view[_POSITION:]), vector(view[_VELOCITY:]), motion)
            _form(footprint, view, spin, unknowns, form if j < 0 else forms[size])
        unknowns[j] = value
        if j >= 0:
            for row in range(FORM):
                forms[size, row] = (forms[size, row] - form[row]) / _NUDGE
            size += 1
    return size


@leaf
def _newton(
    footprint: Footprint, forms: Floats, size: int, hessian: Floats, step: Floats, bent: Floats
) -> float:
    """`step` starts as minus the unknowns, in standard deviations. It is left whitened, and `hessian` as its
    Cholesky factor. Returns the cost, with Occam's factor."""
    cost, form = 0.0, forms[UNKNOWNS]
    for i in range(-1, size):
        line = form if i < 0 else forms[i]
        for row in range(FORM):
            total = 0.0
            for j in range(FORM):
                total += footprint.information[row, j] * line[j]
            bent[row] = total
        if i < 0:
            for row in range(FORM):
                cost += form[row] * (bent[row] / 2 - footprint.pull[row])
            continue
        cost += step[i] * step[i] / 2
        for row in range(FORM):
            step[i] += line[row] * footprint.pull[row] - bent[row] * form[row]
        for earlier in range(i + 1):
            total = 1.0 if earlier == i else 0.0
            for row in range(FORM):
                total += forms[earlier, row] * bent[row]
            hessian[i, earlier] = total
    cholesky(hessian, size)
    forward(hessian, size, step)
    determinant = 1.0
    for i in range(size):
        determinant *= hessian[i, i]
    return cost + math.log(determinant)


class Verdicts(NamedTuple):
    """The result of fitting n possible origins to one footprint."""

    cost: Floats  # (n,): minus the log of each origin's marginal likelihood
    form: Floats  # (n, FORM): at its best
    root: Floats  # (n, FORM, UNKNOWNS): times its transpose, the covariance of that
    unknowns: Floats  # (n, UNKNOWNS)
    state: Floats  # (n, 9): position, velocity, and the spin of the beam's frame


@filler
def _weigh_origins(
    footprint: Footprint,
    origins: tuple[Floats, Ints, Floats, Floats, Bools],
    effort: Floats,
    work: Floats,
    out: Verdicts,
) -> None:
    (states, motions, spreads, prices, repeats), best = origins, math.inf
    forms, hessian, step, bent = work[0], work[1], work[4, 0], work[4, 1]
    for n in range(len(states)):
        unknowns, spread, cost, size = out.unknowns[n], spreads[n], 0.0, 0
        for iteration in range(int(effort[0])):
            views = work[2 + min(iteration, 1)]  # the first serve again if the next origin has this orbit
            size = _linearise(
                footprint,
                (states[n], motions[n], spread),
                unknowns,
                repeats[n] and not iteration,
                views,
                forms,
            )
            i = 0
            for j in range(UNKNOWNS):
                if spread[j] > 0:
                    step[i], i = -unknowns[j] / spread[j], i + 1
            cost, fall, longest = _newton(footprint, forms, size, hessian, step, bent), 0.0, _SHORTEST_STEP
            for i in range(size):
                fall += step[i] * step[i] / 2
            backward(hessian, size, step)
            for i in range(1, size):  # the first is the scale, in which the form is linear
                longest = max(longest, abs(step[i]))
            linear = size <= 2 or fall < _CONVERGED
            hopeless = cost - _HOPE * fall + prices[n] > best + effort[2]
            last = linear or hopeless or iteration == effort[0] - 1
            shortening, i = 1.0 if last else min(1.0, effort[1] / longest), 0
            for j in range(UNKNOWNS):
                if spread[j] > 0:
                    unknowns[j], i = unknowns[j] + shortening * step[i] * spread[j], i + 1
            if last:
                cost -= fall if linear or hopeless else fall / 2  # an unfinished fit gets half its promise
                break
        out.cost[n], best = cost, min(best, cost + prices[n])
        for row in range(FORM):
            out.form[n, row] = forms[UNKNOWNS, row]
            for i in range(size):
                out.form[n, row] += step[i] * forms[i, row]
            if cost + prices[n] < best + 2 * effort[2]:  # or else it has no weight in the mixture
                for i in range(size):
                    out.root[n, row, i] = forms[i, row]
                forward(hessian, size, out.root[n, row])
        position, velocity = _displaced(states[n], unknowns)
        spin = _spin(position, velocity, motions[n])
        for j in range(3):
            out.state[n, j], out.state[n, 3 + j], out.state[n, 6 + j] = position[j], velocity[j], spin[j]


def weigh_origins(
    footprint: Footprint, states: Floats, motions: Ints, spreads: Floats, prices: Floats, effort: Floats
) -> Verdicts:
    """Fits each origin to the footprint, and gives its marginal likelihood.

    `spreads` (n, UNKNOWNS) are the priors' standard deviations, and zero holds an unknown at zero; the scale
    is always free. `effort` is the most steps, the longest in standard deviations, and by how many nats, with
    its price, an origin may trail the best and still be fitted to the end.
    """
    count = len(states)
    shapes = (), (FORM,), (FORM, UNKNOWNS), (UNKNOWNS,), (9,)
    out = Verdicts(*(np.zeros((count, *shape)) for shape in shapes))
    orbits = np.c_[states, spreads[:, NORTHWARD:]]
    repeats = np.append(False, (orbits[1:] == orbits[:-1]).all(axis=1))
    origins = states, motions, spreads, prices, repeats
    _weigh_origins(footprint, origins, effort, np.empty((5, UNKNOWNS + 1, _VIEW)), out)
    return out
