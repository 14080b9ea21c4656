"""The frequency that each station reads: the strongest source's carrier, shifted by its motion."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from streamrm.arrays import Floats, Ints
from streamrm.simulation.scenario import Frequency


class Arrival(NamedTuple):
    """One source at each report's place and time."""

    power_mw: Floats
    carrier_hz: float
    range_rate_m_s: Floats | float


def draw_carrier_hz(settings: Frequency | None, rng: np.random.Generator) -> float:
    """NaN in a scene without frequency."""
    if settings is None:
        return np.nan
    return settings.channel_hz + settings.carrier_within_hz * rng.uniform(-1, 1)


class Oscillators:
    """Each station's hidden error of frequency, in the order of the stations."""

    def __init__(self, settings: Frequency, count: int, rng: np.random.Generator) -> None:
        self._settings = settings
        self.offset_ppm = rng.normal(0, settings.oscillator_ppm, count)

    def read_hz(
        self, rows: Ints, arrivals: Sequence[Arrival], floor_mw: Floats, rng: np.random.Generator
    ) -> Floats:
        """In whole hertz, and NaN where no source is over the station's floor."""
        settings, count = self._settings, len(rows)
        line_hz, strongest_mw = np.full(count, np.nan), floor_mw
        for power_mw, carrier_hz, range_rate_m_s in arrivals:
            shifted_hz = carrier_hz * (1 - range_rate_m_s / speed_of_light)
            line_hz = np.where(power_mw > strongest_mw, shifted_hz, line_hz)
            strongest_mw = np.maximum(power_mw, strongest_mw)
        line_hz = line_hz * (1 + 1e-6 * self.offset_ppm[rows]) + rng.normal(0, settings.noise_hz, count)
        spurious_hz = settings.channel_hz + settings.spurious_within_hz * rng.uniform(-1, 1, count)
        return np.where(rng.random(count) < settings.spurious_share, spurious_hz, line_hz).round()
