"""Orbits near a pass, listed or not, and how each looks from the stations.

An orbit is four numbers: when it comes closest to the stations (s from the middle of the samples), how far to
the side it passes (rad), its heading (rad), and the log of its height in km. They give a circle that is fixed
in space. A listed satellite adds SGP4's departure from its own circle, so with its own four it is exact.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri
from sgp4.api import SatrecArray

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.passes.samples import Records
from streamrm.sky.constants import EARTH_GM_KM3_S2, EARTH_SPIN_RAD_S
from streamrm.sky.element_set import ElementSet
from streamrm.sky.geometry import body_frame, dot, length, local_up, unit
from streamrm.sky.propagation import propagate_inertial, to_inertial, to_satrec
from streamrm.times import NS_PER_S

PASSES = TUNING.passes
UNLISTED = -1  # in place of a satellite's index
CLOSEST, ASIDE, HEADING, HEIGHT = range(4)

_LEAST_HEIGHT_KM = 50.0
_TRIAL_REACH = np.array([700.0, 0.65])  # s and rad each way: beyond them no low satellite is up
_MOST_HORIZON_COST = 8.0  # of one sample, which may be something else
_SOBOL_SHIFT = 1e-5  # the sequence starts at 0, whose normal quantile is infinite
_LEAN = 1e-9  # of the centre towards the first station, or antipodal ones would have none
_CACHED_SATELLITES = 4096  # SGP4 records: more than are ever in view at once
_satrec = lru_cache(maxsize=_CACHED_SATELLITES)(to_satrec)


class Looks(NamedTuple):
    """Satellites as the stations see them. The last axis runs over the samples."""

    north: Floats  # with `east` and `sine`, the unit vector towards the satellite
    east: Floats
    sine: Floats  # of the elevation
    climb_per_s: Floats  # of that sine
    range_km: Floats
    rate_km_s: Floats

    @property
    def log_above(self) -> Floats:
        """The log of the chance that a signal from there gets over the horizon."""
        lowest, softness = np.radians(PASSES.horizon_deg)
        return np.asarray(np.maximum(log_ndtr((self.sine - lowest) / softness), -_MOST_HORIZON_COST))


def _horizon_axes(place_m: Floats, time_s: Floats) -> Floats:
    """(3, samples, 3): north, east and up, in space."""
    return to_inertial((body_frame(local_up(place_m)) * [[1], [1], [-1]]).swapaxes(0, 1), time_s)


@cache
def _trial_orbits() -> Floats:
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(4, scramble=False).random(PASSES.trial_orbits)
    closest, aside, heading, height = (points + _SOBOL_SHIFT).T
    median_km, spread = PASSES.height_km
    along_and_across = (2 * np.c_[closest, aside] - 1) * _TRIAL_REACH
    log_height = np.log(median_km) + spread * ndtri(height)
    return np.column_stack([along_and_across, 2 * np.pi * heading, log_height])


class Geometry:
    """Of the stations at the samples' times, and of the listed satellites then."""

    def __init__(self, samples: Records, sets: Sequence[ElementSet], middle: Records | None = None) -> None:
        """Orbits are counted from the middle of `middle`, or else of the samples."""
        time_s, middle = samples["time_s"], samples if middle is None else middle
        self.middle = middle
        self.middle_s = float(middle["time_s"].min() + middle["time_s"].max()) / 2
        self.after_s: Floats = time_s - self.middle_s
        centre_m = middle["place_m"].mean(axis=0, keepdims=True) + _LEAN * middle["place_m"][:1]
        self._frame = _horizon_axes(centre_m, np.array([self.middle_s]))[:, 0]  # all else is in these axes
        self._ground_km = float(length(middle["place_m"]).mean()) / 1e3
        place_km = to_inertial(samples["place_m"] / 1e3, time_s)
        spin_km_s = np.cross([0.0, 0.0, EARTH_SPIN_RAD_S], place_km)
        self._stations = np.vstack([self._frame @ place_km.T, self._frame @ spin_km_s.T])
        self._axes = (_horizon_axes(samples["place_m"], time_s) @ self._frame.T).transpose(0, 2, 1)

        records = SatrecArray([_satrec(each) for each in sets])
        states = propagate_inertial(records, np.append(time_s, self.middle_s))
        states = (states.reshape(len(sets), len(time_s) + 1, 2, 3) @ self._frame.T).reshape(*states.shape)
        self._middle_states = states[:, -1]
        self.propagated = np.asarray(np.isfinite(states).all(axis=(1, 2)))
        self.listed = np.where(
            self.propagated[:, None], self._circles_through(states[:, -1]), _trial_orbits()[0]
        )
        departure = np.nan_to_num(states[:, :-1].transpose(2, 0, 1) - self._circle(self.listed, slice(None)))
        self._departure = np.pad(departure, ((0, 0), (0, 1), (0, 0)))  # the last is UNLISTED's
        self._age_days = np.abs([each.epoch_ns / NS_PER_S - self.middle_s for each in sets]) / 86_400

    def rate_rad_s(self, orbits: Floats) -> Floats:
        """The mean motion of each circular orbit, by Kepler's third law."""
        return np.asarray(np.sqrt(EARTH_GM_KM3_S2 / (self._ground_km + np.exp(orbits[..., HEIGHT])) ** 3))

    def _circles_through(self, states: Floats) -> Floats:
        pole = unit(np.cross(states[:, :3], states[:, 3:]))
        ahead = unit(np.cross(pole, [0.0, 0.0, 1.0]))
        abeam = np.cross(ahead, pole)
        orbits = np.empty((len(states), 4))
        orbits[:, ASIDE] = np.arctan2(ahead[:, 0] * abeam[:, 1] - ahead[:, 1] * abeam[:, 0], abeam[:, 2])
        orbits[:, HEADING] = np.arctan2(ahead[:, 1], ahead[:, 0])
        orbits[:, HEIGHT] = np.log(np.maximum(length(states[:, :3]) - self._ground_km, _LEAST_HEIGHT_KM))
        flown_rad = np.arctan2(dot(ahead, states[:, :3]), dot(abeam, states[:, :3]))
        orbits[:, CLOSEST] = -flown_rad / self.rate_rad_s(orbits)
        return orbits

    def _circle(self, orbits: Floats, samples: Ints | slice) -> Floats:
        """(6, ..., samples): position in km and velocity in km/s."""
        closest_s, aside, heading, height = np.moveaxis(orbits, -1, 0)[..., None]
        radius_km, rate_rad_s = self._ground_km + np.exp(height), self.rate_rad_s(orbits)[..., None]
        ahead = radius_km * np.array([np.cos(heading), np.sin(heading), 0 * heading])
        abeam = np.array([-ahead[1] * np.sin(aside), ahead[0] * np.sin(aside), radius_km * np.cos(aside)])
        flown_rad = rate_rad_s * (self.after_s[samples] - closest_s)
        cosine, sine = np.cos(flown_rad), np.sin(flown_rad)
        return np.concatenate([abeam * cosine + ahead * sine, rate_rad_s * (ahead * cosine - abeam * sine)])

    def _relative(self, orbits: Floats, base: Ints, samples: Ints | slice) -> tuple[Floats, Floats, Floats]:
        """The unit vector to the satellite, its velocity against the station, and its range."""
        state = self._circle(orbits, samples) + self._departure[:, :, samples][:, base]
        state -= self._stations[:, samples].reshape(6, *[1] * (state.ndim - 2), -1)
        range_km = np.sqrt((state[:3] ** 2).sum(axis=0))
        return state[:3] / range_km, state[3:], range_km

    def rate_km_s(self, orbits: Floats, base: Ints) -> Floats:
        """The range rate at every sample, positive while receding. `base` is as in `looks`."""
        towards, velocity_km_s, _ = self._relative(orbits, base, slice(None))
        return np.asarray((towards * velocity_km_s).sum(axis=0))

    def looks(self, orbits: Floats, base: Ints, samples: Ints | slice = slice(None)) -> Looks:
        """How each orbit looks from the stations at the samples.

        `base` gives the listed satellite whose departure each orbit shares, or UNLISTED.
        """
        towards, velocity_km_s, range_km = self._relative(orbits, base, samples)
        axes = self._axes[..., samples]
        north, east, sine = np.einsum("ijn,j...n->i...n", axes, towards)
        rate_km_s = (towards * velocity_km_s).sum(axis=0)
        upward_km_s = np.einsum("jn,j...n->...n", axes[2], velocity_km_s)
        return Looks(north, east, sine, (upward_km_s - sine * rate_km_s) / range_km, range_km, rate_km_s)

    def _spreads(self, rows: Ints, shift_s: Floats, across_km: Floats) -> Floats:
        across_rad = across_km / self._ground_km
        log_height = across_km / np.exp(self.listed[rows, HEIGHT])
        return np.column_stack([shift_s, across_rad, across_rad, log_height])

    def spreads(self, rows: Ints) -> Floats:
        """How far these listed satellites may be from where their elements put them."""
        (fresh_s, daily_s, drag_s), (drag_km, scale_km) = PASSES.shift_s, PASSES.drag_height_km
        age_days, air = self._age_days[rows], np.exp((drag_km - np.exp(self.listed[rows, HEIGHT])) / scale_km)
        shift_s = fresh_s + daily_s * age_days + drag_s * air * age_days**2
        return self._spreads(rows, shift_s, PASSES.across_km[0] + PASSES.across_km[1] * age_days)

    def _crowd(self, rows: Ints) -> Ints:
        """How many listed objects fly alongside each, itself included: many, after a launch."""
        apart = self._middle_states[rows, None] - self._middle_states
        parting_km = length(apart[..., 3:]) / self.rate_rad_s(self.listed[rows])[:, None]
        return np.asarray((np.maximum(length(apart[..., :3]), parting_km) < PASSES.alongside_km).sum(axis=1))

    def companion_spreads(self, rows: Ints) -> Floats:
        """How far an unlisted companion may be from each."""
        crowd = self._crowd(rows)
        return self._spreads(rows, PASSES.companion_shift_s / crowd, PASSES.companion_km / crowd)

    def companion_chance(self, rows: Ints) -> Floats:
        """That each has an unlisted companion, against a satellite in a large crowd."""
        return 1 - (1 - PASSES.lone_companion) / np.maximum(self._crowd(rows), 1)

    def trials(self, samples: Ints) -> tuple[Floats, Floats]:
        """Unlisted orbits that are up at these samples, and the steradians of sky that each stands for."""
        orbits = _trial_orbits()
        for sample in samples:
            sine = self.looks(orbits, np.full(len(orbits), UNLISTED), np.array([sample])).sine[:, 0]
            orbits = orbits[sine > np.radians(PASSES.horizon_deg[0] - PASSES.horizon_deg[1])]
        kept = orbits[: PASSES.kept_orbits]
        share = len(orbits) / max(len(kept), 1) / PASSES.trial_orbits
        return kept, share * np.prod(2 * _TRIAL_REACH) * self.rate_rad_s(kept)
