"""Three-vectors as tuples, and elementary functions that vectorise, which the C library's do not."""

import math

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.kernels.jit import leaf

Vector = tuple[float, float, float]
# In place of a zero divisor: among numbers near 1, and among any.
TINY, TINIEST = 1e-12, 1e-300
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023  # of IEEE 754's double
_LN_2, _LOG2_E = 0.6931471805599453, 1.4426950408889634
_MOST_EXPONENT = 700.0  # e to this is still finite
_TAN_PI_8 = 0.41421356
_LAST_DIVISOR = 17.3  # the series has 15: this makes up for the terms that are left out


@leaf
def log(x: float) -> float:
    """The natural logarithm of a positive number, to 1e-12, by the series of 2 artanh on its mantissa."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    series = 1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * (1 / 11 + q / 13)))))
    return float(exponent * _LN_2 + 2 * s * series)


@leaf
def exp(x: float) -> float:
    """The exponential to 1e-12 of itself, for arguments within ±700: a Taylor series times a power of two."""
    exponent = np.floor(min(max(x, -_MOST_EXPONENT), _MOST_EXPONENT) * _LOG2_E + 0.5)
    y = (x - exponent * _LN_2) / 4
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720 + y / 5040))))))
    bits = (int(exponent) + _EXPONENT_BIAS) << _MANTISSA_BITS
    return float((y * y) ** 2 * np.int64(bits).view(np.float64))


@leaf
def atan2(y: float, x: float) -> float:
    """The angle of (x, y) to 1e-8 radians, by the arctangent's series after folding at tan(π/8)."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y), TINIEST)
    folded = small > _TAN_PI_8 * large
    t = (small - large if folded else small) / (small + large if folded else large)
    q = -t * t
    series = 1 + q * (
        1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * (1 / 11 + q * (1 / 13 + q / _LAST_DIVISOR)))))
    )
    angle = t * series + (math.pi / 4 if folded else 0.0)
    angle = math.pi / 2 - angle if abs(y) > abs(x) else angle
    angle = math.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle


@leaf
def vector(row: Floats) -> Vector:
    """The first three entries as a tuple, which needs no allocation."""
    return row[0], row[1], row[2]


@leaf
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@leaf
def cross(a: Vector, b: Vector) -> Vector:
    """The vector product a × b."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@leaf
def scaled(a: Vector, factor: float) -> Vector:
    """The vector factor × a."""
    return a[0] * factor, a[1] * factor, a[2] * factor


@leaf
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """The vector a + factor × b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@leaf
def along(axes: tuple[Vector, Vector, Vector], a: Vector) -> Vector:
    """The components of `a` along three orthonormal axes."""
    return dot(axes[0], a), dot(axes[1], a), dot(axes[2], a)


@leaf
def body_axes(satellite_km: Vector) -> tuple[Vector, Vector, Vector]:
    """North, east and nadir, as in `sky.geometry.body_frame`."""
    x, y, z = scaled(satellite_km, 1 / math.sqrt(dot(satellite_km, satellite_km)))
    cos_lat = math.sqrt(x * x + y * y)
    cos_lon, sin_lon = (x / cos_lat, y / cos_lat) if cos_lat > 0 else (1.0, 0.0)
    return (-z * cos_lon, -z * sin_lon, cos_lat), (-sin_lon, cos_lon, 0.0), (-x, -y, -z)
