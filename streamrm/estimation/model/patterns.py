"""Antenna patterns, in plain NumPy. The kernels read tables made from these.

To add a pattern, write its profile, list it in `PATTERNS`, and add its name to `config.load.PATTERN_NAMES`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np
import scipy  # which loads each part on first use: a list of sightings needs none

from streamrm.arrays import Floats
from streamrm.errors import InputError
from streamrm.sky.geometry import dot, length, local_up, look_angles_rad, look_directions

WIDE = "wide"  # no beam at all: the satellite lights its whole footprint
TAPERS = np.linspace(-0.2, 1.0, 13)  # the rows of a `taper_table`
STEPS_PER_HALF_WIDTH = 64  # its columns
_TABLE_HALF_WIDTHS = 96
_AIRY_HALF_POWER = 1.61634  # the x at which (2 J₁(x) / x)² is a half
_SINC_HALF_POWER = 0.443  # the x at which sinc²(x) is a half
_TAIL_HALF_WIDTHS = 4  # the last lobes, whose mean stands for all beyond the table
_LEAST_ARGUMENT = 1e-9  # of J₁(x) / x, in place of 0
# From ITU-R S.1528, recommends 1.2, for a round beam. Its a and b are in half-widths.
_S1528_A, _S1528_B, _S1528_ALPHA = 2.58, 6.32, 1.5
_S1528_NEAR_DB, _S1528_FALL_DB_A_DECADE, _S1528_FAR_DB = -20, 25, -40


class Layout(IntEnum):
    """How a direction's offset from the beam's centre is measured."""

    ROUND = 0  # one offset: the sine of the angle from boresight
    COSINES = 1  # two: the differences of the body frame's direction cosines
    ANGLES = 2  # two: the differences of azimuth and of off-nadir angle


@dataclass(frozen=True)
class Pattern:
    """An antenna's gain away from its boresight, whatever its width."""

    layout: Layout
    profile: Callable[[Floats], Floats]  # gain against offset in half-widths: 1 at 0, a half at 1
    order: float | None = None  # of the Bessel function in an aperture's profile; None: it has no taper


def _airy(offset: Floats) -> Floats:
    """A uniformly lit circular aperture, as in 3GPP TR 38.811."""
    x = np.maximum(_AIRY_HALF_POWER * offset, _LEAST_ARGUMENT)
    return np.asarray((2 * scipy.special.j1(x) / x) ** 2)


def _sinc_squared(offset: Floats) -> Floats:
    """A uniformly lit line. NumPy's sinc includes π, so this is sin(x)/x at the paper's 0.886 π Δ / β."""
    return np.sinc(_SINC_HALF_POWER * offset) ** 2


def _s1528(offset: Floats) -> Floats:
    """The mask of ITU-R S.1528: a main lobe out to a, level side lobes out to b, and then a fall."""
    main_lobe_db = -3 * offset**_S1528_ALPHA
    decades = np.log10(np.maximum(offset, _S1528_B) / _S1528_B)
    skirt_db = np.maximum(_S1528_NEAR_DB - _S1528_FALL_DB_A_DECADE * decades, _S1528_FAR_DB)
    return np.asarray(10 ** (np.where(offset <= _S1528_A, main_lobe_db, skirt_db) / 10))


PATTERNS = {
    "airy": Pattern(Layout.ROUND, _airy, 1.0),
    "array": Pattern(Layout.COSINES, _sinc_squared, 0.5),
    "s1528": Pattern(Layout.ROUND, _s1528),
    "sinc2": Pattern(Layout.ANGLES, _sinc_squared, 0.5),
}


def pattern_named(name: str) -> Pattern:
    """One of `PATTERNS`. An unknown name raises `InputError` with the choices."""
    if name not in PATTERNS:
        raise InputError(f"pattern {name!r} is unknown: choose from {', '.join(PATTERNS)}")
    return PATTERNS[name]


def _tapered(order: float, taper: float, offset: Floats) -> Floats:
    """An aperture lit as (1 - r²)^p has the field Λ_n(x) = 0F1(; n + 1; -x²/4), with n = `order` + p.
    Here n = order / (1 - taper): a taper of 0 is uniform, and one of 1 the Gaussian limit."""
    if taper >= 1:
        return np.asarray(0.5 ** (offset**2))
    degree = order / (1 - taper) + 1
    half_power = scipy.optimize.brentq(
        lambda x: scipy.special.hyp0f1(degree, -(x**2) / 4) - 0.5**0.5, 0, 2 * degree**0.5
    )
    return np.asarray(scipy.special.hyp0f1(degree, -((half_power * offset) ** 2) / 4) ** 2)


@cache
def taper_table(pattern: Pattern) -> Floats:
    """The profile at each of `TAPERS`. Beyond the table's end it stays at its last lobes' mean."""
    offset = np.arange(_TABLE_HALF_WIDTHS * STEPS_PER_HALF_WIDTH) / STEPS_PER_HALF_WIDTH
    order = pattern.order
    table = np.array([_tapered(order, each, offset) if order else pattern.profile(offset) for each in TAPERS])
    table[:, -2:] = table[:, -_TAIL_HALF_WIDTHS * STEPS_PER_HALF_WIDTH :].mean(axis=1, keepdims=True)
    return table


def tapered_gain(pattern: Pattern, first: Floats, second: Floats, taper: float, side_lobes: float) -> Floats:
    """The gain at two offsets in half-widths. `side_lobes` is the height of a skirt that fills the nulls, as
    an imperfect aperture's scatter does: 27 r⁴ / (r² + 4)³, which peaks at 1 when r is 2.8 half-widths."""
    table, place = taper_table(pattern), float(np.interp(taper, TAPERS, np.arange(len(TAPERS))))
    below = min(int(place), len(TAPERS) - 2)

    def profile(offset: Floats) -> Floats:
        steps = np.minimum(np.abs(offset) * STEPS_PER_HALF_WIDTH, table.shape[1] - 2)
        index = steps.astype(np.int64)
        lower, upper = table[below : below + 2, : index.max(initial=0) + 2]
        row = lower + (place - below) * (upper - lower)
        return np.asarray(row[index] + (steps - index) * (row[index + 1] - row[index]))

    squared = first**2 + second**2
    lobes = profile(np.sqrt(squared)) if pattern.layout is Layout.ROUND else profile(first) * profile(second)
    return np.asarray(lobes + side_lobes * 27 * (squared / (squared + 4)) ** 2 / (squared + 4))


def offsets(layout: Layout, directions: Floats, centre: Floats) -> tuple[Floats, Floats]:
    """How far body-frame unit vectors lie from a beam along `centre`: two sines, or for `ANGLES` radians."""
    if layout is Layout.ANGLES:
        azimuth, off_nadir = look_angles_rad(directions)
        centre_azimuth, centre_off_nadir = look_angles_rad(centre)
        return (azimuth - centre_azimuth + np.pi) % (2 * np.pi) - np.pi, off_nadir - centre_off_nadir
    # A round beam's axes are the body's, turned the shortest way from nadir to the boresight.
    tilt: float | Floats = 1.0
    if layout is Layout.ROUND:
        tilt = (dot(directions, centre) + directions[..., 2]) / (1 + centre[..., 2])
    return directions[..., 0] - tilt * centre[..., 0], directions[..., 1] - tilt * centre[..., 1]


def half_width(layout: Layout, width_deg: float | Floats) -> Floats:
    """The offset at which the gain is a half."""
    half_rad = np.radians(width_deg) / 2
    return np.asarray(half_rad if layout is Layout.ANGLES else np.sin(half_rad))


def gain(pattern: Pattern, directions: Floats, centre: Floats, width_deg: float | Floats) -> Floats:
    """The untapered gain towards body-frame unit vectors, for a beam along the unit vector `centre`."""
    unit = half_width(pattern.layout, width_deg)
    if pattern.layout is Layout.ROUND:
        return pattern.profile(np.sqrt(1 - np.clip(dot(directions, centre), 0, 1) ** 2) / unit)
    first, second = offsets(pattern.layout, directions, centre)
    return pattern.profile(np.abs(first / unit)) * pattern.profile(np.abs(second / unit))


def footprint(
    pattern: Pattern,
    points_ecef_m: Floats,
    satellite_ecef_m: Floats,
    centre_ecef_m: Floats,
    width_deg: float,
    *,
    range_loss: bool = False,
) -> Floats:
    """Power at ground points over the power at the beam's centre: zero where the satellite has set."""
    directions = look_directions(satellite_ecef_m, points_ecef_m)
    share = gain(pattern, directions, look_directions(satellite_ecef_m, centre_ecef_m), width_deg)
    to_satellite_m = satellite_ecef_m - points_ecef_m
    if range_loss:
        share = share * (length(satellite_ecef_m - centre_ecef_m) / length(to_satellite_m)) ** 2
    return np.where(dot(to_satellite_m, local_up(points_ecef_m)) > 0, share, 0.0)
