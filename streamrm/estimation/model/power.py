"""The power that a published source lays on the ground. The map and every export are drawn from these."""

import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.findings import Beam, Shape, Transmitter
from streamrm.estimation.model.patterns import WIDE, Layout, footprint, offsets, pattern_named, tapered_gain
from streamrm.sky.geometry import body_frame, dot, elevation_deg, length, local_up, to_ecef_m

LEAST_PERSPECTIVE = 0.2  # the keystone's divisor, which would otherwise pass through zero
_NO_SHIFT = np.zeros(4)
_LEAST_ELEVATION_SINE = 1e-3  # keeps a power of it finite at the horizon
_LEAST_WIDTH_DEG = 0.05  # a shift must not take the width through zero


def seen_from(layout: Layout, origin_ecef_m: Floats, centre_ecef_m: Floats, points_ecef_m: Floats) -> Floats:
    """(4, ...): each point's two offsets from a beam's centre, the log of its range over the centre's, and
    1 where the origin is above its horizon. The origin and centre are (..., 1, 3) to points' (..., M, 3)."""
    axes = np.swapaxes(body_frame(origin_ecef_m)[..., 0, :, :], -1, -2)
    rays_m, aim_m = points_ecef_m - origin_ecef_m, centre_ecef_m - origin_ecef_m
    range_m, centre_range_m = length(rays_m), length(aim_m)
    directions, aim = rays_m @ axes / range_m[..., None], aim_m @ axes / centre_range_m[..., None]
    risen = dot(rays_m, local_up(points_ecef_m)) < 0
    return np.array([*offsets(layout, directions, aim), np.log(range_m / centre_range_m), risen])


def _shaped_share(name: str, shape: Shape, centre_m: Floats, points_m: Floats, widening: float) -> Floats:
    pattern, origin_m = pattern_named(name), np.array([shape.origin_ecef_m])
    seen = seen_from(pattern.layout, origin_m, centre_m[None], points_m.reshape(-1, 3))
    perspective = np.maximum(1 + np.array(shape.keystone) @ seen[:2], LEAST_PERSPECTIVE)
    first, second = np.reshape(shape.matrix, (2, 2)) @ seen[:2] / (perspective * widening)
    gain = tapered_gain(pattern, first, second, shape.taper, shape.side_lobes)
    return np.asarray(gain * np.exp(-shape.range_exponent * seen[2]) * seen[3]).reshape(points_m.shape[:-1])


def beam_power_mw(beam: Beam, points_ecef_m: Floats, shift: Floats = _NO_SHIFT) -> Floats:
    """A beam's power at Earth-fixed points (..., 3), and zero where its satellite has set.

    `shift` moves the beam's parameters, in the order of `Beam.covariance`.
    """
    satellite_ecef_m = np.array(beam.satellite_ecef_m)
    centre_ecef_m = to_ecef_m(beam.lat_deg, beam.lon_deg)
    peak_mw = 10 ** ((beam.peak_dbm + shift[3]) / 10)
    if beam.pattern == WIDE:  # the centre is the point under the satellite
        sine = np.sin(np.radians(elevation_deg(satellite_ecef_m, points_ecef_m)))
        spreading = (length(satellite_ecef_m - centre_ecef_m) / length(satellite_ecef_m - points_ecef_m)) ** 2
        share = np.where(
            sine > 0, np.maximum(sine, _LEAST_ELEVATION_SINE) ** beam.elevation_exponent * spreading, 0.0
        )
        return np.asarray(peak_mw * share)
    if shift[:2].any():
        north, east, _ = body_frame(centre_ecef_m)
        centre_ecef_m = centre_ecef_m + 1e3 * (shift[0] * east + shift[1] * north)
    width_deg = max(beam.width_deg + shift[2], _LEAST_WIDTH_DEG)
    if beam.shape:
        widening = width_deg / beam.width_deg
        share = _shaped_share(beam.pattern, beam.shape, centre_ecef_m, points_ecef_m, widening)
    else:
        pattern = pattern_named(beam.pattern)
        share = footprint(
            pattern, points_ecef_m, satellite_ecef_m, centre_ecef_m, width_deg, range_loss=beam.range_loss
        )
    return np.asarray(peak_mw * share)


def ground_fall(distance_km2: Floats, core_km: float) -> Floats:
    """The log of a ground transmitter's power over its peak, for each unit of its exponent."""
    return np.asarray(-np.log1p(distance_km2 / core_km**2) / 2)


def transmitter_power_mw(transmitter: Transmitter, points_ecef_m: Floats) -> Floats:
    """A transmitter's mean power law at Earth-fixed points. The shadowing is in the field."""
    distance_km = length(points_ecef_m - to_ecef_m(transmitter.lat_deg, transmitter.lon_deg)) / 1e3
    fall = transmitter.exponent * ground_fall(distance_km**2, transmitter.core_km)
    return np.asarray(10 ** (transmitter.peak_dbm / 10) * np.exp(fall))
