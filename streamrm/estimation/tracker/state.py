"""What the tracker remembers between windows. No step writes into these arrays."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamrm.arrays import Floats
from streamrm.estimation.model.habits import Habits
from streamrm.estimation.model.kinds import AnySource


class History(msgspec.Struct, frozen=True, eq=False):
    """`model.readings.Readings`, in half the space."""

    edges_s: Floats
    row_s: Floats
    reports: NDArray[np.float32]  # (3, T, M): the time from the row's, the level and the count
    stations_ecef_m: Floats


class Population(msgspec.Struct, frozen=True):
    """The stations as a whole, in natural logarithms of power in mW."""

    noise: float
    gain_spread: float
    floor_spread: float
    floor: float
    floor_prior: tuple[float, float]  # its mean and spread, apart from the rows of the history


class Stations(msgspec.Struct, frozen=True, eq=False):
    names: tuple[str, ...]
    calibration: Floats  # (2, M): the gain, and the log of the floor over the common one
    retired: Floats  # (5, M): what rows that have left the history say of those two
    health: bytes  # records of `health.RECORD`
    population: Population


class Memory(msgspec.Struct, frozen=True, kw_only=True, eq=False):
    steps: int = 0
    next_key: int = 1
    next_track: int = 1
    settings: str = ""  # those under which the history and sources hold
    history: History | None = None
    sources: tuple[AnySource, ...] = ()
    waits: dict[str, tuple[int, int]] = {}  # for each refused move: the step of its next try, and its wait
    stations: Stations | None = None
    habits: Habits = Habits()

    def without_tracks(self) -> "Memory":
        """Keeps the calibration, the stations' health, the feed's habits and the count of ids."""
        return msgspec.structs.replace(self, history=None, sources=(), waits={})
