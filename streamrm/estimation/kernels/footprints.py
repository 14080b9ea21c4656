"""A beam's power at each report, with its derivatives: `model.power.beam_power_mw`, compiled."""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.kernels.jit import filler, leaf
from streamrm.estimation.kernels.linear import BLOCK, block

# The columns: the power itself, which is its derivative by the log of the peak, and then its derivatives by
# the centre, the log of one over the half-width, the ellipse, the keystone, the turn about the boresight,
# the taper, the side lobes and the range exponent.
PEAK, EAST, NORTH, SCALE, STRETCH, SHEAR, KEYSTONE_1, KEYSTONE_2, TURN, TAPER, SIDE_LOBES, RANGE = range(12)
COLUMNS = 12
# of the greatest perspective factor: beyond it the factor is clamped, and has no slope
_UNCLAMPED_SHARE = 0.999


@leaf
def _exp(x: float) -> float:
    """To 1e-6 for arguments up to 2. Unlike the C library's, it vectorises."""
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
    """Fills rows 0 to 2 with the offsets after perspective and its factor, and 3 to 5 with the same in
    half-widths and their length."""
    shift_1 = jacobian[0] * own[EAST] + jacobian[1] * own[NORTH]
    shift_2 = jacobian[2] * own[EAST] + jacobian[3] * own[NORTH]
    scale, stretch, shear = math.exp(own[SCALE]), own[STRETCH], own[SHEAR]
    diagonal, cos, sin = math.sqrt(1 + stretch**2 + shear**2), math.cos(own[TURN]), math.sin(own[TURN])
    keystone_1, keystone_2 = own[KEYSTONE_1], own[KEYSTONE_2]
    for m in part:
        first, second = seen[0, m] - shift_1, seen[1, m] - shift_2
        factor = 1 / max(1 + keystone_1 * first + keystone_2 * second, least)
        work[0, m], work[1, m], work[2, m] = first * factor, second * factor, factor
    for m in part:
        x = scale * ((diagonal + stretch) * work[0, m] + shear * work[1, m])
        y = scale * (shear * work[0, m] + (diagonal - stretch) * work[1, m])
        work[3, m], work[4, m] = cos * x - sin * y, sin * x + cos * y
        work[5, m] = math.sqrt(x * x + y * y + 1e-12)


@leaf
def _gains(part: range, table: Floats, taper: float, steps: float, separable: bool, work: Floats) -> None:
    """Fills rows 6 to 9 with the gain, and its slopes by the first offset, the taper and the second."""
    for axis in range(1 + separable):
        _look_up(part, table, taper, steps, work[3 + axis if separable else 5], work[6 + 3 * axis :])
    if separable:
        for m in part:
            first, second = work[6, m], work[9, m]
            work[6, m], work[7, m] = first * second, work[7, m] * second
            work[8, m], work[9, m] = work[8, m] * second + first * work[11, m], first * work[10, m]
    else:
        for m in part:
            slope = work[7, m] / work[5, m]
            work[7, m], work[9, m] = slope * work[3, m], slope * work[4, m]


@leaf
def _chain(
    part: range,
    seen: Floats,
    lit: Floats,
    jacobian: Floats,
    own: Floats,
    limits: Floats,
    work: Floats,
    out: Floats,
) -> None:
    peak, scale, stretch, shear = math.exp(own[PEAK]), math.exp(own[SCALE]), own[STRETCH], own[SHEAR]
    diagonal, cos, sin = math.sqrt(1 + stretch**2 + shear**2), math.cos(own[TURN]), math.sin(own[TURN])
    keystone_1, keystone_2, lobes, exponent = own[KEYSTONE_1], own[KEYSTONE_2], own[SIDE_LOBES], own[RANGE]
    most_factor, per_taper = _UNCLAMPED_SHARE / limits[0], limits[2]
    for m in part:
        amplitude = peak * lit[m] * seen[3, m] * _exp(-exponent * seen[2, m])
        squared = work[5, m] ** 2
        fall = 1 / (squared + 4)  # the skirt of `model.patterns.tapered_gain`: 27 r⁴ / (r² + 4)³
        skirt = amplitude * 27 * squared**2 * fall**3
        work[10, m] = amplitude
        work[11, m] = lobes * 54 * squared * (8 - squared) * fall**4
        out[SIDE_LOBES, m] = skirt
        out[PEAK, m] = amplitude * work[6, m] + lobes * skirt
    for m in part:
        out[TAPER, m] = work[10, m] * work[8, m] * per_taper
        out[RANGE, m] = -out[PEAK, m] * seen[2, m]
    for m in part:
        first = work[10, m] * (work[7, m] + work[11, m] * work[3, m])
        second = work[10, m] * (work[9, m] + work[11, m] * work[4, m])
        out[SCALE, m] = first * work[3, m] + second * work[4, m]
        out[TURN, m] = second * work[3, m] - first * work[4, m]
        work[7, m], work[9, m] = scale * (cos * first + sin * second), scale * (cos * second - sin * first)
    for m in part:
        by_x, by_y, first, second = work[7, m], work[9, m], work[0, m], work[1, m]
        by_diagonal = (by_x * first + by_y * second) / diagonal
        out[STRETCH, m] = by_diagonal * stretch + by_x * first - by_y * second
        out[SHEAR, m] = by_diagonal * shear + by_x * second + by_y * first
    for m in part:
        outwards = out[SCALE, m] if work[2, m] < most_factor else 0.0
        out[KEYSTONE_1, m], out[KEYSTONE_2, m] = -outwards * work[0, m], -outwards * work[1, m]
        work[8, m] = outwards
    east_1, north_1, east_2, north_2 = jacobian[0], jacobian[1], jacobian[2], jacobian[3]
    for m in part:
        by_x, by_y, outwards = work[7, m], work[9, m], work[8, m]
        first = work[2, m] * ((diagonal + stretch) * by_x + shear * by_y - keystone_1 * outwards)
        second = work[2, m] * (shear * by_x + (diagonal - stretch) * by_y - keystone_2 * outwards)
        out[EAST, m], out[NORTH, m] = -first * east_1 - second * east_2, -first * north_1 - second * north_2


@filler
def beam_columns(
    seen: Floats,
    jacobians: Floats,
    lit: Floats,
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
    for t in range(len(lit)):
        taper = (values[t, TAPER] - limits[1]) * limits[2]
        taper = min(taper, len(table) - 1.0) if taper > 0 else 0.0
        for first in range(0, lit.shape[1], BLOCK):
            part = block(first, lit.shape[1])
            _offsets(part, seen[t], jacobians[t], values[t], limits[0], work)
            _gains(part, table, taper, limits[3], separable, work)
            _chain(part, seen[t], lit[t], jacobians[t], values[t], limits, work, out[t])
