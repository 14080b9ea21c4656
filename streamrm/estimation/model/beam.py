"""A satellite's beam. Its footprint is exact for one origin, and free to depart from that.

Which satellite it is does not enter the fit. It enters the prior of the footprint's form, which is a mixture
over all the origins that there could be (`tracker.naming`).
"""

import math
from typing import ClassVar, Self

import msgspec
import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels import footprints as column
from streamrm.estimation.kernels.geometry import outlooks, path, sight
from streamrm.estimation.kernels.scalars import TINY
from streamrm.estimation.model.habits import Signs
from streamrm.estimation.model.patterns import (
    PATTERNS,
    STEPS_PER_HALF_WIDTH,
    TAPERS,
    Layout,
    half_width,
    taper_table,
)
from streamrm.estimation.model.power import LEAST_PERSPECTIVE
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.source import (
    PLACE_PRIOR,
    Columns,
    Patch,
    Setting,
    Source,
    Triple,
    all_but,
    gaussian,
    ground_axes_km,
    level_prior,
)
from streamrm.estimation.model.tuning import DB, TUNING

# Each parameter's column, order in time, and stride.
_PARAMETERS = (
    (column.PEAK, 0, 1.2),
    (column.EAST, 0, 50.0),
    (column.NORTH, 0, 50.0),
    (column.SCALE, 0, 0.35),  # the form starts here, in the order of `kernels.origins`
    (column.STRETCH, 0, 0.3),
    (column.SHEAR, 0, 0.3),
    (column.KEYSTONE_1, 0, 0.6),
    (column.KEYSTONE_2, 0, 0.6),
    (column.TURN, 0, 0.3),
    (column.SCALE, 1, 0.02),
    (column.STRETCH, 1, 0.02),
    (column.SHEAR, 1, 0.02),
    (column.EAST, 1, 8.0),
    (column.NORTH, 1, 8.0),
    (column.TAPER, 0, 0.4),
    (column.SIDE_LOBES, 0, 0.01),
    (column.RANGE, 0, 2.0),
    (column.PEAK, 1, 0.2),
    (column.PEAK, 2, 0.02),
)
PEAK, SCALE, TURN, TAPER, SIDE_LOBES, RANGE = 0, 3, 8, 14, 15, 16
CENTRE, FORM, ELLIPSE, KEYSTONE = slice(1, 3), slice(3, 14), slice(3, 6), slice(6, 8)
ELLIPSE_RATES, VELOCITY, PROFILE, DRIFT = slice(9, 12), slice(12, 14), slice(14, 16), slice(17, 19)
NAMELESS = np.array(
    [TUNING.nameless_scale]
    + [TUNING.nameless_ellipse] * 2
    + [TUNING.nameless_keystone] * 2
    + [TUNING.nameless_turn_rad]
    + [TUNING.nameless_rate_per_s] * 3
    + [TUNING.nameless_speed_km_s] * 2
)
_LIMITS = np.array([LEAST_PERSPECTIVE, TAPERS[0], 1 / (TAPERS[1] - TAPERS[0]), STEPS_PER_HALF_WIDTH])
_SIDE_LOBE_LIMITS = (0.0, 0.5)  # of the peak: any higher, and the skirt would rival the main lobe
_SHORTEST_LIFE_S = 1.0  # keeps a new beam's two instants apart, so that they give a rate


def _trait(having: list[tuple[float, float]]) -> Floats:
    """(2, 2, n): the means and spreads of a beam without a trait, and with it."""
    mean, spread = np.array(having).T
    return np.array([[0 * mean, TUNING.exact_share * spread], [mean, spread]])


# The traits that are only a prior on some parameters.
PLAIN_TRAITS = {
    "tapered": (PROFILE, _trait([TUNING.taper, TUNING.side_lobes])),
    "range_loss": (
        slice(RANGE, RANGE + 1),
        np.array([[[0.0], [TUNING.exact_share]], [[2.0], [TUNING.exact_share]]]),
    ),
    "drifting": (DRIFT, _trait([(0.0, TUNING.drift_db_s * DB), (0.0, TUNING.drift_db_s2 * DB)])),
}


def coast(state: Floats, after_s: float | Floats) -> Floats:
    """Earth-fixed positions and velocities (..., 6), moved along great circles."""
    position, velocity = state[..., :3], state[..., 3:]
    rate = np.sqrt((velocity**2).sum(-1, keepdims=True) / (position**2).sum(-1, keepdims=True)) + TINY
    angle = rate * np.asarray(after_s)[..., None]
    cos, sin = np.cos(angle), np.sin(angle)
    return np.concatenate(
        [position * cos + velocity * (sin / rate), velocity * cos - position * (rate * sin)], -1
    )


class Aim(msgspec.Struct, frozen=True):
    """The origin and the centre from which a beam's parameters are counted, at its reference time."""

    origin: tuple[float, ...]  # Earth-fixed position (km) and velocity (km/s)
    centre_km: Triple
    velocity_km_s: tuple[float, float] = (0.0, 0.0)  # of the centre, east and north
    veer_rad_s: float = 0.0  # of that velocity, anticlockwise

    def packed(self) -> Floats:
        """As the kernels take it."""
        return np.array((*self.origin, *self.centre_km, *self.velocity_km_s, self.veer_rad_s))

    def path_km(self, after_s: Floats, east_km: float = 0.0, north_km: float = 0.0) -> Floats:
        """(n, 3, 3): the centre, east and north."""
        path(self.packed(), after_s, east_km, north_km, out := np.empty((len(after_s), 3, 3)))
        return out

    def outlooks(self, layout: Layout, after_s: Floats, path_km: Floats) -> Floats:
        """(n, 6): see `kernels.geometry.outlook`."""
        outlooks(int(layout), self.packed(), after_s, path_km, out := np.empty((len(after_s), 6)))
        return out


class Satellite(msgspec.Struct, frozen=True):
    """A listed satellite, with its Earth-fixed state at `at_s` and the epoch of its elements."""

    norad_id: int
    name: str
    epoch_ns: int
    at_s: float
    state: tuple[float, ...]  # as `Aim.origin`


class Name(msgspec.Struct, frozen=True):
    """Whose a beam is, given that it exists."""

    satellite: Satellite  # the likeliest listed one
    probability: float
    unlisted: float
    rivals: tuple[tuple[int, float, str], ...]
    width_deg: float
    swept: bool


def ellipse_matrix(scale: float, stretch: float, shear: float, turn: float) -> Floats:
    """From a pattern's offsets to half-widths."""
    diagonal, cos, sin = math.sqrt(1 + stretch**2 + shear**2), math.cos(turn), math.sin(turn)
    ellipse = np.array([[diagonal + stretch, shear], [shear, diagonal - stretch]])
    return np.asarray(math.exp(scale) * np.array([[cos, -sin], [sin, cos]]) @ ellipse)


def _polar(matrix: Floats) -> Floats:
    """The inverse of `ellipse_matrix`. A mirror image is the same footprint."""
    (a, b), (c, d) = matrix if np.linalg.det(matrix) > 0 else matrix[::-1]
    area, turn = a * d - b * c, math.atan2(c - b, a + d)
    ellipse = complex(a - d, c + b) * complex(math.cos(turn), -math.sin(turn)) / (2 * math.sqrt(area))
    return np.array([math.log(area) / 2, ellipse.real, ellipse.imag, turn])


def typical_scale(setting: Setting, layout: Layout) -> tuple[float, float]:
    """The middle of the scales that are expected, and half their range."""
    width_deg = setting.expected.width_deg(setting.config.width_deg)
    widest, narrowest = -np.log(half_width(layout, np.array(width_deg[::-1])))
    return float(widest + narrowest) / 2, float(narrowest - widest) / 2


def _nameless_prior(setting: Setting, layout: Layout, shares: dict[str, float]) -> tuple[Floats, Floats]:
    """The mean and precision for a beam from any origin, with each trait in its share."""
    form = np.array([0 * NAMELESS, NAMELESS]).T
    form[0, 0] = typical_scale(setting, layout)[0]
    priors = [level_prior(TUNING.peak_over_floor_db, setting.floor), PLACE_PRIOR, PLACE_PRIOR, *form]
    for trait, (_, ((plain, exact), (mean, spread))) in PLAIN_TRAITS.items():
        share = trait_share(trait, shares, setting)
        variance = (1 - share) * exact**2 + share * spread**2 + share * (1 - share) * (mean - plain) ** 2
        priors += zip(plain + share * (mean - plain), np.sqrt(variance), strict=True)
    return gaussian(*priors)


class BeamSource(Source, frozen=True, kw_only=True, tag="beam"):
    """A beam as the tracker fits it: the `_PARAMETERS`, counted from its `aim`."""

    COLUMN: ClassVar[Ints] = np.array([each[0] for each in _PARAMETERS])
    ORDER: ClassVar[Ints] = np.array([each[1] for each in _PARAMETERS])
    STRIDE: ClassVar[Floats] = np.array([each[2] for each in _PARAMETERS])
    BOUNDS: ClassVar[dict[int, tuple[float, float]]] = {
        TAPER: (TAPERS[0], TAPERS[-1]),
        SIDE_LOBES: _SIDE_LOBE_LIMITS,
    }
    OUTLINE: ClassVar[Ints] = np.arange(KEYSTONE.stop)
    SETTLED: ClassVar[Ints] = np.arange(SCALE + 1)

    pattern: str
    aim: Aim
    name: Name | None = None
    signs: Signs = Signs()
    reviewed: bool = False  # whether its prior is the mixture over origins

    @property
    def layout(self) -> Layout:
        """How its pattern measures offsets from the boresight."""
        return PATTERNS[self.pattern].layout

    @classmethod
    def seeded(cls, patch: Patch, setting: Setting) -> Self | None:
        """Round, from straight above, and with its nulls filled."""
        if setting.height_km is None:
            return None
        centre_km, pattern = ground_axes_km(patch.centre_km), setting.expected.pattern
        origin_km = centre_km[0] * (1 + setting.height_km / np.linalg.norm(centre_km[0]))
        if PATTERNS[pattern].layout is Layout.ANGLES:  # it is singular at nadir
            origin_km += setting.height_km * centre_km[2]
        values = np.zeros(len(_PARAMETERS))
        values[[PEAK, SCALE]] = patch.level, math.log(setting.height_km / patch.radius_km)
        if patch.length_km is not None:
            east_km, north_km = centre_km[1:] @ patch.length_km
            ratio = max(math.hypot(east_km, north_km) / patch.radius_km, 1.0)
            ellipse = -math.sinh(math.log(ratio) / 2) * np.exp(2j * math.atan2(east_km, north_km))
            values[ELLIPSE] = values[SCALE] - math.log(ratio) / 2, ellipse.real, ellipse.imag
        values[PROFILE] = TUNING.probe_taper, TUNING.probe_side_lobes
        aim = Aim((*origin_km.tolist(), 0.0, 0.0, 0.0), tuple(centre_km[0].tolist()))
        beam = cls(
            on_s=patch.at_s,
            at_s=patch.at_s,
            values=values,
            mean=values,
            precision=values,
            pattern=pattern,
            aim=aim,
        ).loosened(setting)
        beam.mean[PROFILE] = beam.values[PROFILE] = values[PROFILE]
        return beam

    def loosened(self, setting: Setting) -> Self:
        """Under the prior of a beam from any origin, so that its name must be weighed again."""
        shares, stationary = setting.expected.shares(self.signs), not any(self.aim.origin[3:])
        key = (self.layout, *shares.values())
        if key not in setting.priors:
            setting.priors[key] = _nameless_prior(setting, self.layout, shares)
        mean, precision = setting.priors[key][0].copy(), setting.priors[key][1]
        mean[SCALE] -= stationary * TUNING.nameless_scale / 2
        mean[VELOCITY] -= self.aim.velocity_km_s
        values = self.values.copy()
        if self.name is None:  # so far it has only been probed
            values[TAPER:] = mean[TAPER:]
        return replace(self, values=values, mean=mean, precision=precision, price=0.0, reviewed=False)

    def free(self, *, rates: bool = True) -> Ints:
        """All but the turn about the boresight, if the pattern is round."""
        return all_but(BeamSource, (TURN,) if self.layout is Layout.ROUND else (), rates)

    def columns(self, readings: Readings, rows: slice, envelope: Floats) -> Columns:
        """The compiled footprint. Its geometry is cached with the readings."""
        layout = self.layout
        key = (layout, self.aim, self.at_s, rows.start, rows.stop)
        if key not in readings.cache:
            readings.cache[key] = self._geometry(readings, rows)
        (seen, jacobians), work = readings.cache[key], np.empty((column.COLUMNS, envelope.shape[1]))
        table, separable = taper_table(PATTERNS[self.pattern]), layout is not Layout.ROUND
        return lambda values, out: column.beam_columns(
            seen, jacobians, envelope, values, table, separable, _LIMITS, work, out
        )

    def _geometry(self, readings: Readings, rows: slice) -> tuple[Floats, Floats]:
        after_s, late_s, aim = readings.row_s[rows] - self.at_s, readings.late_s[rows], self.aim
        path_km, seen = aim.path_km(after_s), np.empty((len(after_s), 4, late_s.shape[1]))
        sight(int(self.layout), aim.packed(), after_s, path_km, readings.positions_km(rows), late_s, seen)
        return seen, aim.outlooks(self.layout, after_s, path_km)

    def place_km(self, time_s: float) -> Floats:
        """Its Earth-fixed centre at that time."""
        after_s, values = time_s - self.at_s, self.values.tolist()
        shift_km = (
            place + after_s * speed for place, speed in zip(values[CENTRE], values[VELOCITY], strict=True)
        )
        return np.asarray(self.aim.path_km(np.array([after_s]), *shift_km)[0, 0])

    def instants_s(self, readings: Readings) -> Floats:
        """The two Gauss-Legendre points of the part of its life that the readings hold."""
        first_s, last_s = max(self.on_s, readings.edges_s[0, 0]), min(self.off_s, readings.edges_s[-1, 1])
        return np.asarray(
            (first_s + last_s) / 2 + np.array([-1, 1]) * max(last_s - first_s, _SHORTEST_LIFE_S) / 12**0.5
        )

    def at(self, time_s: float) -> Self:
        """Counted from that time, and from its own centre and velocity then."""
        after_s, aim = time_s - self.at_s, self.aim
        values, mean = self.values.copy(), self.mean.copy()
        for array in (values, mean):
            array[ELLIPSE] += after_s * array[ELLIPSE_RATES]
            array[VELOCITY] -= self.values[VELOCITY]
        rate, bend = values[DRIFT]
        values[PEAK] += after_s * (rate + after_s * bend)
        values[DRIFT], values[CENTRE] = (rate + 2 * after_s * bend, bend), 0.0
        # The velocity keeps its direction in space, so its parts change as north does.
        centre_km, before_km = ground_axes_km(self.place_km(time_s)), ground_axes_km(np.array(aim.centre_km))
        east, north = aim.velocity_km_s
        velocity_km_s = (
            aim.velocity_km_s + self.values[VELOCITY] + aim.veer_rad_s * after_s * np.array([-north, east])
        )
        velocity_km_s = centre_km[1:] @ (velocity_km_s @ before_km[1:])
        origin = tuple(coast(np.array(aim.origin), after_s).tolist())
        aim = Aim(origin, tuple(centre_km[0].tolist()), tuple(velocity_km_s.tolist()), aim.veer_rad_s)
        return replace(self, at_s=time_s, values=values, mean=mean, aim=aim)

    def advanced(self, readings: Readings) -> Self:
        """Counted from the middle of the part of its life that the readings hold."""
        return self.at(float(self.instants_s(readings).mean()))

    def recentred(self) -> Self:
        """Counted from its fitted centre, if that is over `Tuning.recentre_km` from its aim."""
        seen_aslant = any(self.aim.origin[3:])  # from straight above, the offsets are nearly distances
        far = math.hypot(*self.values[CENTRE]) > TUNING.recentre_km
        return self.at(self.at_s) if seen_aslant and far else self

    def recast(self, readings: Readings, aim: Aim, pattern: str, *, exactly: bool = True) -> Self:
        """Nearly the same footprint, from another origin or of another pattern. Its prior is out of date.
        If not `exactly`, it takes the new origin's perspective, axes and rates."""
        after_s, layout = self.instants_s(readings) - self.at_s, PATTERNS[pattern].layout
        path_km, values = self.aim.path_km(after_s), self.values.copy()
        before, after = (
            self.aim.outlooks(self.layout, after_s, path_km),
            aim.outlooks(layout, after_s, path_km),
        )
        forms, keystones = [], []
        for time_s, old, new in zip(after_s, before, after, strict=True):
            scale, stretch, shear = self.values[ELLIPSE] + time_s * self.values[ELLIPSE_RATES]
            to_old, from_new = old[:4].reshape(2, 2), np.linalg.inv(new[:4].reshape(2, 2))
            forms.append(_polar(ellipse_matrix(scale, stretch, shear, self.values[TURN]) @ to_old @ from_new))
            keystones.append((self.values[KEYSTONE] @ to_old + old[4:] - new[4:]) @ from_new)
        slope = (forms[1] - forms[0]) / (after_s[1] - after_s[0])
        values[ELLIPSE], values[ELLIPSE_RATES] = (forms[0] - slope * after_s[0])[:3], slope[:3] * exactly
        values[KEYSTONE] = np.mean(keystones, axis=0) * exactly
        values[TURN] = forms[0][3] if exactly and layout is self.layout is not Layout.ROUND else 0.0
        return replace(self, values=values, aim=aim, pattern=pattern)


def trait_share(trait: str, shares: dict[str, float], setting: Setting) -> float:
    """What the feed has shown, unless the configuration settles it."""
    range_loss = setting.config.range_loss
    return float(range_loss) if trait == "range_loss" and range_loss != "auto" else shares[trait]
