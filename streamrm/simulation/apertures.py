"""Imperfect transmitting antennas: each has its own illumination, ellipse and side-lobe floor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import j0, jn_zeros, roots_legendre

from streamrm.arrays import Floats
from streamrm.simulation.scenario import Beams
from streamrm.sky.geometry import dot, unit

# The far field is tabled against u = 2π × radius × sin(angle) / wavelength, out to some thirty side lobes.
_U = np.linspace(0, 100, 4001)
_RINGS = 96  # of the quadrature: enough for J0(u r) at the table's end
_TAYLOR_NBAR = 4

Illumination = Callable[[Floats, np.random.Generator], Floats]  # field against radius, which is 1 at the rim
_RIM_DB = -20, -4  # the range of a pedestal's field at the rim, against the centre
_HORN_RIM_DB = -35, -10  # the same, for a horn
_TAYLOR_LOBES_DB = 22, 32  # the range of the near side lobes' depth


def _on_pedestal(field: Floats, rng: np.random.Generator) -> Floats:
    rim = 10 ** (rng.uniform(*_RIM_DB) / 20)
    return np.asarray(rim + (1 - rim) * field)


def _parabolic(radius: Floats, rng: np.random.Generator) -> Floats:
    return _on_pedestal(1 - radius**2, rng)


def _cosine(radius: Floats, rng: np.random.Generator) -> Floats:
    return _on_pedestal(np.cos(np.pi / 2 * radius) ** 2, rng)


def _gaussian(radius: Floats, rng: np.random.Generator) -> Floats:
    """A horn's beam, cut off at the rim. The deepest cuts leave a nearly Gaussian far field."""
    return np.asarray(10 ** (rng.uniform(*_HORN_RIM_DB) * radius**2 / 20))


def _taylor(radius: Floats, rng: np.random.Generator) -> Floats:
    """Taylor's circular design: the uniform aperture's first nulls, moved to make the near lobes level."""
    a = np.arccosh(10 ** (rng.uniform(*_TAYLOR_LOBES_DB) / 20)) / np.pi
    uniform_nulls = jn_zeros(1, _TAYLOR_NBAR)
    level_nulls = np.hypot(a, np.arange(_TAYLOR_NBAR) + 0.5)
    nulls = (level_nulls * uniform_nulls[-1] / level_nulls[-1])[:-1]
    field = np.ones_like(radius)
    for index, u in enumerate(uniform_nulls[:-1]):
        others = np.delete(uniform_nulls[:-1], index)
        field -= np.prod(1 - (u / nulls) ** 2) / np.prod(1 - (u / others) ** 2) * j0(u * radius) / j0(u)
    return field


ILLUMINATIONS: dict[str, Illumination] = {
    "parabolic": _parabolic,
    "cosine": _cosine,
    "gaussian": _gaussian,
    "taylor": _taylor,
}


def far_field(illumination: Illumination, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Offsets in half-widths, and the gain at each: the square of the illumination's Hankel transform."""
    nodes, weights = roots_legendre(_RINGS)
    radius = (nodes + 1) / 2
    field = j0(_U[:, None] * radius) @ (illumination(radius, rng) * radius * weights)
    gain = (field / field[0]) ** 2
    past_half = int(np.argmax(gain < 0.5))
    half_power_u = np.interp(0.5, gain[past_half::-1], _U[past_half::-1])
    return _U / half_power_u, gain


def elliptical_offset(
    directions: Floats, boresight: Floats, width_deg: float, axis_ratio: float, turn_rad: float
) -> Floats:
    """In half-widths, from body-frame unit vectors. `width_deg` is the geometric mean of the two widths."""
    short_axis = unit(np.cross(boresight, [np.cos(turn_rad), np.sin(turn_rad), 0.0]))
    along, across = dot(directions, np.cross(short_axis, boresight)), dot(directions, short_axis)
    sine = np.sqrt(along**2 / axis_ratio + across**2 * axis_ratio)
    # Behind the aperture the sine falls again, and would draw a second main lobe.
    return np.asarray(np.where(dot(directions, boresight) > 0, sine, 1) / np.sin(np.radians(width_deg) / 2))


@dataclass(frozen=True, kw_only=True)
class Aperture:
    """One antenna's far field, tabled as `gains` at `offsets` in half-widths."""

    illumination: str
    axis_ratio: float
    side_lobe_floor: float  # over the peak: scatter, which goes every way and fills the nulls
    offsets: Floats
    gains: Floats

    def gain(self, offset: Floats) -> Floats:
        """At offsets in half-widths: 1 on the boresight, and the side-lobe floor beyond the table."""
        lobes = np.interp(offset, self.offsets, self.gains, right=0)
        return np.asarray(self.side_lobe_floor + (1 - self.side_lobe_floor) * lobes)


def draw_aperture(beams: Beams, rng: np.random.Generator) -> Aperture:
    """One of `ILLUMINATIONS` at random, with an ellipse and a floor from the scenario's ranges."""
    illumination = str(rng.choice(list(ILLUMINATIONS)))
    offsets, gains = far_field(ILLUMINATIONS[illumination], rng)
    return Aperture(
        illumination=illumination,
        axis_ratio=rng.uniform(*beams.axis_ratio),
        side_lobe_floor=10 ** (rng.uniform(*beams.side_lobe_floor_db) / 10),
        offsets=offsets,
        gains=gains,
    )
