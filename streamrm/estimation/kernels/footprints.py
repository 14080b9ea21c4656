"""A beam's power at each report, with its derivatives: `model.power.beam_power_mw`, compiled."""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.kernels.jit import filler, leaf
from streamrm.estimation.kernels.linear import BLOCK, block
from streamrm.estimation.kernels.scalars import TINY

# The columns: the power itself, which is its derivative by the log of the peak, and then its derivatives by
# the centre, the log of one over the half-width, the ellipse, the keystone, the turn about the boresight,
# the taper, the side lobes and the range exponent.
PEAK, EAST, NORTH, SCALE, STRETCH, SHEAR, KEYSTONE_1, KEYSTONE_2, TURN, TAPER, SIDE_LOBES, RANGE = range(12)
COLUMNS = 12
# The scratch rows. The offsets after perspective, and its factor; the same in half-widths, and their length.
_FIRST, _SECOND, _FACTOR, _X, _Y, _RADIUS = range(6)
# The gain and its slopes; the beam's amplitude; and the skirt's slope by the radius, over the radius.
_GAIN, _BY_X, _BY_TAPER, _BY_Y, _AMPLITUDE, _SKIRT_SLOPE = range(6, 12)
# Rows are used twice, to stay in the cache: for a separable pattern's second factor, and for a late slope.
_Y_GAIN, _Y_SLOPE, _Y_BY_TAPER, _OUTWARDS = _BY_Y, _AMPLITUDE, _SKIRT_SLOPE, _BY_TAPER
_UNCLAMPED_SHARE = 0.999  # of the greatest perspective factor: beyond it that is clamped, and has no slope


@leaf
def _exp(x: float) -> float:
    """exp(x / 32), squared five times: to 1e-6 for x up to 2. Unlike the C library's, it vectorises."""
    y = x / 32
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y / 24)))
    for _ in range(5):
        y *= y
    return y


@leaf
def _look_up(part: range, table: Floats, taper: float, steps: float, offsets: Floats, out: Floats) -> None:
    """Fills (3, M) with the gain and its slopes by offset and by `taper`, here a place among the rows."""
    row = min(int(taper), len(table) - 2)
    lower, upper, share, last = table[row], table[row + 1], taper - row, table.shape[1] - 2.0
    for m in part:
        place = abs(offsets[m]) * steps
        place = place if place < last else last
        left, right = np.uint32(place), np.uint32(place) + np.uint32(1)
        left_rise, right_rise, along = upper[left] - lower[left], upper[right] - lower[right], place - left
        start = lower[left] + share * left_rise
        slope = lower[right] + share * right_rise - start
        out[0, m] = start + along * slope
        out[1, m] = slope * math.copysign(steps, offsets[m])
        out[2, m] = left_rise + along * (right_rise - left_rise)


@leaf
def _offsets(part: range, seen: Floats, jacobian: Floats, own: Floats, least: float, work: Floats) -> None:
    """Fills the rows from `_FIRST` to `_RADIUS`."""
    shift_1 = jacobian[0] * own[EAST] + jacobian[1] * own[NORTH]
    shift_2 = jacobian[2] * own[EAST] + jacobian[3] * own[NORTH]
    scale, stretch, shear = math.exp(own[SCALE]), own[STRETCH], own[SHEAR]
    diagonal, cos, sin = math.sqrt(1 + stretch**2 + shear**2), math.cos(own[TURN]), math.sin(own[TURN])
    keystone_1, keystone_2 = own[KEYSTONE_1], own[KEYSTONE_2]
    for m in part:
        first, second = seen[0, m] - shift_1, seen[1, m] - shift_2
        factor = 1 / max(1 + keystone_1 * first + keystone_2 * second, least)
        work[_FIRST, m], work[_SECOND, m], work[_FACTOR, m] = first * factor, second * factor, factor
    for m in part:
        x = scale * ((diagonal + stretch) * work[_FIRST, m] + shear * work[_SECOND, m])
        y = scale * (shear * work[_FIRST, m] + (diagonal - stretch) * work[_SECOND, m])
        work[_X, m], work[_Y, m] = cos * x - sin * y, sin * x + cos * y
        work[_RADIUS, m] = math.sqrt(x * x + y * y + TINY)


@leaf
def _gains(part: range, table: Floats, taper: float, steps: float, separable: bool, work: Floats) -> None:
    """Fills the rows from `_GAIN` to `_BY_Y`."""
    for axis in range(1 + separable):
        offsets = work[_X + axis if separable else _RADIUS]
        _look_up(part, table, taper, steps, offsets, work[_GAIN + (_Y_GAIN - _GAIN) * axis :])
    if separable:
        for m in part:
            first, second = work[_GAIN, m], work[_Y_GAIN, m]
            work[_GAIN, m], work[_BY_X, m] = first * second, work[_BY_X, m] * second
            work[_BY_TAPER, m] = work[_BY_TAPER, m] * second + first * work[_Y_BY_TAPER, m]
            work[_BY_Y, m] = first * work[_Y_SLOPE, m]
    else:
        for m in part:
            slope = work[_BY_X, m] / work[_RADIUS, m]
            work[_BY_X, m], work[_BY_Y, m] = slope * work[_X, m], slope * work[_Y, m]


@leaf
def _chain(
    part: range,
    seen: Floats,
    envelope: Floats,
    jacobian: Floats,
    own: Floats,
    limits: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Fills `out`, by the chain rule backwards through `_gains` and `_offsets`."""
    peak, scale, stretch, shear = math.exp(own[PEAK]), math.exp(own[SCALE]), own[STRETCH], own[SHEAR]
    diagonal, cos, sin = math.sqrt(1 + stretch**2 + shear**2), math.cos(own[TURN]), math.sin(own[TURN])
    keystone_1, keystone_2, lobes, exponent = own[KEYSTONE_1], own[KEYSTONE_2], own[SIDE_LOBES], own[RANGE]
    most_factor, per_taper = _UNCLAMPED_SHARE / limits[0], limits[2]
    for m in part:
        amplitude = peak * envelope[m] * seen[3, m] * _exp(-exponent * seen[2, m])
        squared = work[_RADIUS, m] ** 2
        fall = 1 / (squared + 4)  # the skirt of `model.patterns.tapered_gain`: 27 r⁴ / (r² + 4)³
        skirt = amplitude * 27 * squared**2 * fall**3
        work[_AMPLITUDE, m] = amplitude
        work[_SKIRT_SLOPE, m] = lobes * 54 * squared * (8 - squared) * fall**4
        out[SIDE_LOBES, m] = skirt
        out[PEAK, m] = amplitude * work[_GAIN, m] + lobes * skirt
    for m in part:
        out[TAPER, m] = work[_AMPLITUDE, m] * work[_BY_TAPER, m] * per_taper
        out[RANGE, m] = -out[PEAK, m] * seen[2, m]
    for m in part:
        first = work[_AMPLITUDE, m] * (work[_BY_X, m] + work[_SKIRT_SLOPE, m] * work[_X, m])
        second = work[_AMPLITUDE, m] * (work[_BY_Y, m] + work[_SKIRT_SLOPE, m] * work[_Y, m])
        out[SCALE, m] = first * work[_X, m] + second * work[_Y, m]
        out[TURN, m] = second * work[_X, m] - first * work[_Y, m]
        work[_BY_X, m] = scale * (cos * first + sin * second)
        work[_BY_Y, m] = scale * (cos * second - sin * first)
    for m in part:
        by_x, by_y, first, second = work[_BY_X, m], work[_BY_Y, m], work[_FIRST, m], work[_SECOND, m]
        by_diagonal = (by_x * first + by_y * second) / diagonal
        out[STRETCH, m] = by_diagonal * stretch + by_x * first - by_y * second
        out[SHEAR, m] = by_diagonal * shear + by_x * second + by_y * first
    for m in part:
        outwards = out[SCALE, m] if work[_FACTOR, m] < most_factor else 0.0
        out[KEYSTONE_1, m], out[KEYSTONE_2, m] = -outwards * work[_FIRST, m], -outwards * work[_SECOND, m]
        work[_OUTWARDS, m] = outwards
    east_1, north_1, east_2, north_2 = jacobian[0], jacobian[1], jacobian[2], jacobian[3]
    for m in part:
        by_x, by_y, outwards = work[_BY_X, m], work[_BY_Y, m], work[_OUTWARDS, m]
        first = work[_FACTOR, m] * ((diagonal + stretch) * by_x + shear * by_y - keystone_1 * outwards)
        second = work[_FACTOR, m] * (shear * by_x + (diagonal - stretch) * by_y - keystone_2 * outwards)
        out[EAST, m], out[NORTH, m] = -first * east_1 - second * east_2, -first * north_1 - second * north_2


@filler
def beam_columns(
    seen: Floats,
    jacobians: Floats,
    envelope: Floats,
    values: Floats,
    table: Floats,
    separable: bool,
    limits: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Fills `out` (T, COLUMNS, M). For each row, `seen` (4, M) is from `model.power.seen_from`, the jacobian
    (4) is the offsets' by east and north, and the values are in the columns' order. `limits` is the least
    perspective, the table's first taper, its rows to a unit of taper, and its columns to a half-width.
    `work` (12, M) is scratch."""
    for t in range(len(envelope)):
        taper = (values[t, TAPER] - limits[1]) * limits[2]
        taper = min(taper, len(table) - 1.0) if taper > 0 else 0.0
        for first in range(0, envelope.shape[1], BLOCK):
            part = block(first, envelope.shape[1])
            _offsets(part, seen[t], jacobians[t], values[t], limits[0], work)
            _gains(part, table, taper, limits[3], separable, work)
            _chain(part, seen[t], envelope[t], jacobians[t], values[t], limits, work, out[t])
