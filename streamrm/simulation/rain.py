"""Rain cells, which weaken the satellites' signal and leave the receivers' floors alone."""

import numpy as np

from streamrm.arrays import Floats
from streamrm.simulation.scenario import Rain
from streamrm.simulation.square import Square

_MARGIN_RADII = 3  # beyond the region, where a cell has faded enough to wrap round unseen


class Weather:
    """Bell-shaped cells that drift with one wind, and re-enter the region on the far side."""

    def __init__(self, rain: Rain, square: Square, rng: np.random.Generator) -> None:
        self._rain = rain
        self._square = square
        self._start_km = square.scatter_km(rng, rain.cells)
        heading_rad = rng.uniform(0, 2 * np.pi)
        self._wind_km_s = rain.speed_m_s / 1e3 * np.array([np.sin(heading_rad), np.cos(heading_rad)])

    def passed_share(self, points_ecef_m: Floats, elapsed_s: float) -> Floats:
        """The share of a satellite's power that gets through the rain to each point."""
        edge_km = self._square.half_side_km + _MARGIN_RADII * self._rain.radius_km
        centres_km = (self._start_km + self._wind_km_s * elapsed_s + edge_km) % (2 * edge_km) - edge_km
        apart = (self._square.to_offsets_km(points_ecef_m)[:, None] - centres_km) / self._rain.radius_km
        loss_db = self._rain.depth_db * (0.5 ** (apart**2).sum(axis=2)).sum(axis=1)
        return np.asarray(10 ** (-loss_db / 10))
