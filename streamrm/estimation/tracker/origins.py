"""Where a beam could come from: each listed satellite in view, and a lattice of orbits that none is on."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import i0e

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels import origins as kernel
from streamrm.estimation.model.beam import BeamSource, Satellite, coast
from streamrm.estimation.model.hearings import Orbits
from streamrm.estimation.model.source import ground_axes_km, up
from streamrm.estimation.model.tuning import TUNING
from streamrm.sky.constants import EARTH_GM_KM3_S2
from streamrm.sky.geometry import length, unit
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S

UNLISTED = -1
# Points of equal area in the unit disc, and headings at each: the Gaussians about them cover both evenly.
_DISC = np.array([0j, *(0.43 * 1j ** (np.arange(6) / 1.5)), *(0.83 * 1j ** (np.arange(12) / 3 + 1 / 6))])
_DISC_SPREAD = 0.2
_HEADINGS = 1j ** (np.arange(4) + 0.5)
_HEADING_SPREAD_RAD = 0.75
_PLACES, _FORWARD = (np.c_[each.real.ravel(), each.imag.ravel()] for each in np.meshgrid(_DISC, _HEADINGS))


def in_view(sky: SkyView, rows: Ints) -> list[Satellite]:
    """These rows of the sky, with their states in km and km/s."""
    states = (np.hstack([sky.position_ecef_m[rows], sky.velocity_ecef_m_s[rows]]) / 1e3).tolist()
    listed = zip(
        rows.tolist(), sky.norad_ids[rows].tolist(), sky.epoch_ns[rows].tolist(), states, strict=True
    )
    time_s = sky.time_ns / NS_PER_S
    return [
        Satellite(number, sky.names[row], epoch, time_s, tuple(state)) for row, number, epoch, state in listed
    ]


def states_at(satellites: list[Satellite], time_s: float) -> Floats:
    """(n, 6): the satellites' Earth-fixed positions and velocities, coasted to that time."""
    return coast(
        np.array([each.state for each in satellites]), time_s - np.array([each.at_s for each in satellites])
    )


def typical_height_km(states: Floats) -> float:
    """Their median height."""
    heights_km = np.sort(length(states[:, :3] - ground_axes_km(states[:, :3])[:, 0]))
    return float(heights_km[len(states) // 2])


@dataclass(frozen=True)
class Origins:
    """The ways in which a beam could be made, one a row."""

    satellite: Ints  # an index into the satellites, or UNLISTED
    state: Floats  # (n, 6), in the middle of the beam's life
    motion: Ints
    elliptical: Ints
    spread: Floats  # (n, UNKNOWNS)
    price: Floats  # minus the log of its prior, given whether it is listed, elliptical and swept


@dataclass(frozen=True)
class Heard:
    """A trace's `Orbits`, for some satellites and a time. The costs are counted from the trace's evidence
    for any satellite at all, which the objective holds apart."""

    listed: Floats
    states: Floats
    spreads: Floats
    costs: Floats

    @classmethod
    def of(cls, orbits: Orbits, satellites: list[Satellite], time_s: float, unlisted_share: float) -> "Heard":
        """A satellite that the trace was not weighed against gets the worst listed cost."""
        unknown = max(orbits.listed.values())
        listed = np.array([orbits.listed.get(each.norad_id, unknown) for each in satellites])
        evidence = np.logaddexp(
            np.logaddexp.reduce(-listed) + math.log((1 - unlisted_share) / len(listed)),
            np.logaddexp.reduce(-orbits.costs) + math.log(unlisted_share),
        )
        states = coast(orbits.states, time_s - orbits.at_s)
        return cls(listed + evidence, states, orbits.spreads, orbits.costs + evidence)


def _listed(states: Floats, axes_km: Floats, half_s: float, mask_deg: float) -> tuple[Ints, Floats]:
    """The satellites that stay above the mask, nearly, and the price of each."""
    rays_km = coast(states, np.array([[-half_s], [half_s]]))[..., :3] - axes_km[0]
    sine = rays_km @ up(axes_km) / np.linalg.norm(rays_km, axis=-1)
    below_deg = np.maximum(mask_deg - np.degrees(np.arcsin(sine.min(axis=0))), 0)
    rows = np.flatnonzero(below_deg <= max(TUNING.most_below_mask_deg, below_deg.min()))
    price = TUNING.below_mask_price_deg * below_deg[rows]
    return rows, price + max(float(np.logaddexp.reduce(-price)), 0.0)


def lattice(axes_km: Floats, height_km: float, mask_deg: float) -> tuple[Floats, Floats]:
    """States all over the sky of a place, and the spreads of the orbits about each."""
    ground_km, mask_rad = float(np.linalg.norm(axes_km[0])), math.radians(mask_deg)
    radius_km = ground_km + height_km
    reach_km = radius_km * (math.acos(ground_km * math.cos(mask_rad) / radius_km) - mask_rad)
    above = axes_km[0] * (radius_km / ground_km) + (reach_km * _PLACES) @ axes_km[1:]
    above, forward = unit(above), _FORWARD @ axes_km[1:]
    forward = unit(forward - above * (forward * above).sum(axis=1, keepdims=True))
    forward *= math.sqrt(EARTH_GM_KM3_S2 / radius_km)
    across_km = _DISC_SPREAD * reach_km
    spread = np.array([across_km, across_km, TUNING.unlisted_height_share * height_km, _HEADING_SPREAD_RAD])
    return np.hstack([radius_km * above, forward]), spread


def heading_price(found: Floats, listed: Floats) -> Floats:
    """Minus the log of how much likelier each unlisted state is than an even spread of headings makes it.
    Launches go to a few inclinations, so a missing satellite probably flies as listed ones do."""
    cosines = unit(found[:, 3:6]) @ unit(listed[:, 3:]).T
    concentration = TUNING.heading_spread_rad**-2
    density = np.exp(concentration * (cosines - 1)).mean(axis=1) / i0e(concentration)  # von Mises
    return np.asarray(-np.log(TUNING.stray_share + (1 - TUNING.stray_share) * density))


def round_and_held(
    beam: BeamSource, states: Floats, mask_deg: float, scale_spread: float, heard: Heard | None
) -> Origins:
    """The plainest way for each listed satellite."""
    rows, price = _listed(states, ground_axes_km(np.array(beam.aim.centre_km)), 0.0, mask_deg)
    spread = np.zeros((len(rows), kernel.UNKNOWNS))
    spread[:, kernel.SCALE] = scale_spread
    return Origins(
        rows,
        states[rows],
        np.full(len(rows), kernel.HELD),
        0 * rows,
        spread,
        price + heard.listed[rows] if heard else price,
    )


def possible(
    beam: BeamSource,
    states: Floats,
    half_s: float,
    mask_deg: float,
    motions: list[int],
    scale_spread: float,
    heard: Heard | None,
) -> Origins:
    """Every origin to weigh for a beam: each orbit, round and elliptical, with each of the `motions`.

    `states` are the satellites' in the middle of the beam's life, `half_s` from its two instants.
    """
    axes_km = ground_axes_km(np.array(beam.aim.centre_km))
    rows, price = _listed(states, axes_km, half_s, mask_deg)
    if heard:
        price, free, free_price = price + heard.listed[rows], heard.states, heard.costs
        likely = price <= max(min(price.min(), free_price.min()) + TUNING.lines.origin_lag, price.min())
        rows, price, orbit_spread = rows[likely], price[likely], heard.spreads
    else:
        free, orbit_spread = lattice(axes_km, typical_height_km(states[rows]), mask_deg)
        free_price, orbit_spread = (
            np.full(len(free), math.log(len(free))),
            np.tile(orbit_spread, (len(free), 1)),
        )
    satellite, price = np.append(rows, np.full(len(free), UNLISTED)), np.append(price, free_price)
    orbit, elliptical, motion = np.indices((len(satellite), 2, len(motions))).reshape(3, -1)
    motion = np.array(motions)[motion]
    spread = np.zeros((len(orbit), kernel.UNKNOWNS))
    spread[:, kernel.SCALE] = scale_spread
    shape = [
        TUNING.ellipse_spread,
        TUNING.ellipse_spread,
        TUNING.twist_rad_s,
        TUNING.yaw_rad * bool(beam.layout),
    ]
    spread[elliptical == 1, kernel.STRETCH : kernel.NORTHWARD] = shape
    unlisted = satellite[orbit] == UNLISTED
    spread[unlisted, kernel.NORTHWARD :] = orbit_spread[orbit[unlisted] - len(rows)]
    price = price[orbit] + math.log(2) * (motion != kernel.HELD)  # there are two frames to be fixed to
    return Origins(
        satellite[orbit], np.vstack([states[rows], free])[orbit], motion, elliptical, spread, price
    )
