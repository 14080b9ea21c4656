"""Simulated antennas and fading. None of them is the estimator's own model of a pass."""

import numpy as np
from scipy.signal import lfilter


def _patch(sine, rng):
    return np.maximum(sine, 1e-3) ** rng.uniform(0.8, 3.0) + 10 ** rng.uniform(-3.5, -2)


def _dipole_over_ground(sine, rng):
    return np.sin(2 * np.pi * rng.uniform(0.15, 0.36) * sine) ** 2 + 1e-3


def _helix(sine, rng):
    """Nearly even, and best at middling elevations."""
    return 10 ** (-rng.uniform(0.3, 1.2) * (sine - 0.6) ** 2 / 0.36)


def _whip(sine, rng):
    """Deaf overhead."""
    return (1 - sine**2 + rng.uniform(0.05, 0.2)) * sine / (sine + 0.08)


ANTENNAS = (_patch, _dipole_over_ground, _helix, _whip)


def _array_db(direction, rng):
    """A square of elements that points at the zenith, with nulls 25 dB deep."""
    side, spacing = rng.integers(3, 6), rng.uniform(0.4, 0.6)
    factors = np.exp(2j * np.pi * spacing * np.arange(side)[:, None, None] * direction).mean(axis=0)
    return 10 * np.log10(np.abs(factors.prod(axis=0)) ** 2 + 10**-2.5)


def station_gain_db(elevation_deg, azimuth_rad, rng, ripple_db, *, skyline_deg, array):
    """One station's antenna, lobes and skyline. The same generator state gives the same station."""
    sine = np.sin(np.radians(np.maximum(elevation_deg, 0.01)))
    gain_db = 10 * np.log10(ANTENNAS[rng.integers(len(ANTENNAS))](sine, rng))
    direction = np.sqrt(1 - sine**2) * np.stack([np.cos(azimuth_rad), np.sin(azimuth_rad)])
    gain_db += rng.normal(0, 0.5 * ripple_db, 2) @ direction  # a tilt
    axis_rad, depth = rng.uniform(0, np.pi), rng.choice([0.0, 0.0, rng.uniform(0.7, 0.98)])
    gain_db += 10 * np.log10(1 - depth * (1 - sine**2) * np.cos(azimuth_rad - axis_rad) ** 2)  # a single wire
    waves, phases = rng.normal(0, 4, (6, 2)), rng.uniform(0, 2 * np.pi, (6, 1))
    gain_db += ripple_db * np.cos(waves @ direction + phases).sum(axis=0) / np.sqrt(3)
    edge_deg = rng.exponential(skyline_deg) * (
        1 + np.cos(azimuth_rad * rng.integers(1, 4) + rng.uniform(0, 7))
    )
    gain_db += _array_db(direction, rng) if array else 0.0
    return gain_db - np.clip(6 * (edge_deg - elevation_deg), 0, 200)


def satellite_gain_db(range_m, rng):
    """Shaped to make up for none to most of the longer path at the footprint's edge."""
    return rng.choice([0.0, 0.3, 0.7]) * 20 * np.log10(range_m / 1e6)


def fading_db(count, step_s, rng, spread_db):
    memory = np.exp(-step_s / rng.uniform(10, 60))
    shocks = rng.normal(0, spread_db * np.sqrt(1 - memory**2), count)
    return lfilter([1], [1, -memory], shocks)
