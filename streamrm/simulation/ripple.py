"""Smooth random functions, for shadowing over the ground and for antennas' gain over the sky."""

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.sky.geometry import dot


class Ripples:
    """`count` independent functions of a 3-vector, each a sum of plane waves with a mean square of 1.

    Two values a distance d apart are correlated as exp(-d² / 2 `scale`²).
    """

    def __init__(self, count: int, waves: int, scale: float, rng: np.random.Generator) -> None:
        self._wave_vectors = rng.normal(0, 1 / scale, (count, waves, 3))
        self._phases_rad = rng.uniform(0, 2 * np.pi, (count, waves))

    def at(self, rows: Ints | int, places: Floats) -> Floats:
        """The function of each row at that row's place, or one function at every place."""
        waves = np.cos(dot(self._wave_vectors[rows], places[:, None]) + self._phases_rad[rows])
        return np.asarray(waves.sum(axis=1) * np.sqrt(2 / waves.shape[1]))
