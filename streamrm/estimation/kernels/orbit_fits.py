"""How well each orbit would give a trace's frequencies, by Laplace's method. Lengths are in km.

The unknowns are the carrier, its drift, and up to four more. Each station's offset and drift are integrated
out, and its misfit has Student-t tails, so that a station which does not belong does little harm.
"""

import math
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.jit import kernel, leaf
from streamrm.estimation.kernels.linear import backward, cholesky, forward
from streamrm.estimation.kernels.scalars import Vector, body_axes, cross, dot, plus, scaled, vector
from streamrm.sky.constants import EARTH_GM_KM3_S2, EARTH_SPIN_RAD_S, PPM_PER_KM_S

_SPIN_RAD_S = (0.0, 0.0, EARTH_SPIN_RAD_S)
UNKNOWNS = 6
# The kinds of candidate. After the carrier and its drift, a plane's unknowns are its gradient and the rate of
# that; a listed orbit's is its shift in time; and a free one's are north, east, up and heading.
PLANE, LISTED, FREE = range(3)
_NUDGE = 1e-4  # of a standard deviation, for derivatives
_CONVERGED, _STRAYED = 0.05, 5.0  # nats, and standard deviations
Path = tuple[Vector, Vector, Vector, Vector, Vector]


class TracePoints(NamedTuple):
    """A trace's N normal points, station by station."""

    starts: Ints  # (S + 1,): of each station's points
    time_s: Floats  # from the trace's middle
    place_km: Floats  # (3, N)
    value: Floats  # ppm from the trace's mean, less what is known of the station's oscillator
    weight: Floats  # one over the variance
    doubt: Floats  # (S, 2, 2): the covariance of each station's offset and drift, were the trace known
    tail_dof: float


@leaf
def _next(lower: Vector, higher: Vector, rate_squared: float) -> Vector:
    """The derivative after two in a row, under gravity and in the turning Earth's frame."""
    turning = cross(_SPIN_RAD_S, plus(scaled(higher, 2.0), 1.0, cross(_SPIN_RAD_S, lower)))
    return plus(scaled(lower, -rate_squared), -1.0, turning)


@leaf
def _path(position: Vector, velocity: Vector) -> Path:
    """The position and its first four derivatives, which hold for two minutes."""
    rate_squared = EARTH_GM_KM3_S2 / dot(position, position) ** 1.5  # Kepler's third law
    second = _next(position, velocity, rate_squared)
    third = _next(velocity, second, rate_squared)
    return position, velocity, second, third, _next(second, third, rate_squared)


@leaf
def _at(path: Path, t: float) -> tuple[Vector, Vector]:
    position = plus(path[1], t / 2, plus(path[2], t / 3, plus(path[3], t / 4, path[4])))
    return plus(path[0], t, position), plus(path[1], t, plus(path[2], t / 2, plus(path[3], t / 3, path[4])))


@leaf
def _moved(kind: int, state: Floats, spread: Floats, unknowns: Floats) -> tuple[Vector, Vector]:
    """`state` is a position, a velocity and their time. A free orbit is circular."""
    position, velocity = vector(state[:3]), vector(state[3:6])
    if kind != FREE:
        return _at(_path(position, velocity), spread[2] * unknowns[2] - state[6])
    north, east, nadir = body_axes(position)
    radius_km, turn = math.sqrt(dot(position, position)) + spread[4] * unknowns[4], spread[5] * unknowns[5]
    up = plus(plus(position, spread[2] * unknowns[2], north), spread[3] * unknowns[3], east)
    up = scaled(up, 1 / math.sqrt(dot(up, up)))
    ahead = plus(scaled(velocity, math.cos(turn)), math.sin(turn), cross(nadir, velocity))
    ahead, position = plus(ahead, -dot(ahead, up), up), scaled(up, radius_km)
    velocity = scaled(ahead, math.sqrt(EARTH_GM_KM3_S2 / radius_km / dot(ahead, ahead)))
    return position, plus(velocity, -1.0, cross(_SPIN_RAD_S, position))


@leaf
def _doppler(
    points: TracePoints, kind: int, state: Floats, spread: Floats, unknowns: Floats, out: Floats
) -> None:
    time_s, place_km = points.time_s, points.place_km
    if kind == PLANE:
        north, east, _ = body_axes(vector(state[:3]))
        gradient = plus(scaled(north, spread[2] * unknowns[2]), spread[3] * unknowns[3], east)
        rate = plus(scaled(north, spread[4] * unknowns[4]), spread[5] * unknowns[5], east)
        for n in range(len(out)):
            out[n] = dot(plus(gradient, time_s[n], rate), (place_km[0, n], place_km[1, n], place_km[2, n]))
        return
    position, velocity = _moved(kind, state, spread, unknowns)
    path = _path(position, velocity)
    for n in range(len(out)):
        position, velocity = _at(path, time_s[n])
        ray = plus(position, -1.0, (place_km[0, n], place_km[1, n], place_km[2, n]))
        out[n] = -PPM_PER_KM_S * dot(ray, velocity) / math.sqrt(dot(ray, ray))


@leaf
def _design(
    points: TracePoints, kind: int, state: Floats, spread: Floats, unknowns: Floats, design: Floats
) -> int:
    """Fills (UNKNOWNS + 1, N) with an orbit's derivatives by its unknowns, which are in standard deviations,
    and then its residuals. Returns how many unknowns it has: they are the first, and the rest are left."""
    shift, size = design[UNKNOWNS], 2
    for j in range(1, UNKNOWNS):  # the first turn is for the shift itself
        if j > 1 and spread[j] == 0:
            break
        value, size = unknowns[j], j + 1
        unknowns[j] = value + _NUDGE * (j > 1)
        _doppler(points, kind, state, spread, unknowns, design[j if j > 1 else UNKNOWNS])
        unknowns[j] = value
        for n in range(len(shift) if j > 1 else 0):
            design[j, n] = (design[j, n] - shift[n]) / _NUDGE
    for n in range(len(shift)):
        design[0, n], design[1, n] = spread[0], spread[1] * points.time_s[n]
        shift[n] = points.value[n] - shift[n] - unknowns[0] * design[0, n] - unknowns[1] * design[1, n]
    return size


@leaf
def _blocks(points: TracePoints, design: Floats, size: int, blocks: Floats, sums: Floats) -> None:
    """Fills (S, C, C) with the lower triangle of each station's normal equations, after its oscillator is
    eliminated; and (S, 2, C) with the columns' weighted sums and first moments in time."""
    for s in range(len(blocks)):
        for i in range(UNKNOWNS + 1):
            sums[s, 0, i] = sums[s, 1, i] = 0.0
            for j in range(UNKNOWNS + 1):
                blocks[s, i, j] = 0.0
        for n in range(points.starts[s], points.starts[s + 1]):
            for i in range(UNKNOWNS + 1):
                if size <= i < UNKNOWNS:
                    continue
                weighted = points.weight[n] * design[i, n]
                sums[s, 0, i] += weighted
                sums[s, 1, i] += weighted * points.time_s[n]
                for j in range(i + 1):
                    blocks[s, i, j] += 0.0 if size <= j < UNKNOWNS else weighted * design[j, n]
        for i in range(UNKNOWNS + 1):
            offset = points.doubt[s, 0, 0] * sums[s, 0, i] + points.doubt[s, 0, 1] * sums[s, 1, i]
            drift = points.doubt[s, 1, 0] * sums[s, 0, i] + points.doubt[s, 1, 1] * sums[s, 1, i]
            for j in range(i + 1):
                blocks[s, i, j] -= offset * sums[s, 0, j] + drift * sums[s, 1, j]


@leaf
def _newton(points: TracePoints, blocks: Floats, unknowns: Floats, root: Floats, step: Floats) -> Vector:
    """Fills the Hessian's Cholesky factor and the step. Returns the cost with Occam's factor, the fall that
    the step promises, and the stations' mean chi-square for each point."""
    cost, squares, trusted = 0.0, 0.0, 0.0
    for i in range(UNKNOWNS):
        for j in range(UNKNOWNS):
            root[i, j] = 0.0
        root[i, i], step[i] = 1.0, -unknowns[i]
        cost += unknowns[i] ** 2 / 2
    for s in range(len(blocks)):
        count, own = points.starts[s + 1] - points.starts[s], max(blocks[s, UNKNOWNS, UNKNOWNS], 0.0)
        cost += (points.tail_dof + count) / 2 * math.log1p(own / points.tail_dof)
        trust = (points.tail_dof + count) / (points.tail_dof + own)
        squares, trusted = squares + trust * own, trusted + trust * count
        for i in range(UNKNOWNS):
            step[i] += trust * blocks[s, UNKNOWNS, i]
            for j in range(i + 1):
                root[i, j] += trust * blocks[s, i, j]
    cholesky(root, UNKNOWNS)
    forward(root, UNKNOWNS, step)
    fall = 0.0
    for i in range(UNKNOWNS):
        cost, fall = cost + math.log(root[i, i]), fall + step[i] ** 2 / 2
    backward(root, UNKNOWNS, step)
    return cost, fall, squares / trusted


class OrbitFits(NamedTuple):
    """The result of fitting n candidate orbits to one trace."""

    cost: Floats  # (n,): minus the log of each orbit's marginal likelihood
    misfit: Floats  # (n,): the chi-square for each point
    unknowns: Floats  # (n, UNKNOWNS)
    root: Floats  # (n, UNKNOWNS, UNKNOWNS): the lower Cholesky factor of their precision
    state: Floats  # (n, 6), in the trace's middle


@kernel
def fit_orbits(
    points: TracePoints, kinds: Ints, states: Floats, spreads: Floats, steps: int, stride: float
) -> OrbitFits:
    """Fits each candidate to the trace by Gauss-Newton, in at most `steps` steps.

    `spreads` (n, UNKNOWNS) are the priors' standard deviations, and `stride` the longest step in those.
    """
    count, stations, size = len(states), len(points.doubt), UNKNOWNS + 1
    out = OrbitFits(
        np.empty(count),
        np.empty(count),
        np.zeros((count, UNKNOWNS)),
        np.empty((count, UNKNOWNS, UNKNOWNS)),
        np.empty((count, 6)),
    )
    design, step = np.empty((size, len(points.value))), np.empty(UNKNOWNS)
    blocks, sums = np.empty((stations, size, size)), np.empty((stations, 2, size))
    for n in range(count):
        unknowns, spread = out.unknowns[n], spreads[n]
        for iteration in range(steps):
            free = _design(points, kinds[n], states[n], spread, unknowns, design)
            if not iteration:
                unknowns[0] = design[UNKNOWNS].mean() / spread[0]
                for i in range(design.shape[1]):
                    design[UNKNOWNS, i] -= unknowns[0] * spread[0]
            _blocks(points, design, free, blocks, sums)
            verdict = _newton(points, blocks, unknowns, out.root[n], step)
            out.cost[n], out.misfit[n] = verdict[0] - verdict[1], verdict[2]
            longest, furthest = 0.0, 0.0
            for j in range(2, UNKNOWNS):
                longest, furthest = max(longest, abs(step[j])), max(furthest, abs(unknowns[j]))
            if verdict[1] < _CONVERGED or furthest > _STRAYED or iteration == steps - 1:
                break
            for j in range(UNKNOWNS):
                unknowns[j] += step[j] * stride / max(longest, stride)
        position, velocity = _moved(kinds[n], states[n], spread, unknowns)
        for j in range(3):
            out.state[n, j], out.state[n, 3 + j] = position[j], velocity[j]
    return out


@kernel
def station_blocks(
    points: TracePoints, kind: int, state: Floats, spread: Floats, unknowns: Floats
) -> tuple[Floats, Floats]:
    """What `_blocks` fills, for one candidate."""
    stations, size = len(points.doubt), UNKNOWNS + 1
    design = np.empty((size, len(points.value)))
    blocks, sums = np.zeros((stations, size, size)), np.empty((stations, 2, size))
    _blocks(points, design, _design(points, kind, state, spread, unknowns, design), blocks, sums)
    return blocks, sums
