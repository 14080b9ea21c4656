"""What the tracker remembers between windows. No step writes into these arrays."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.model.habits import Habits
from streamrm.estimation.model.hearings import Trace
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

    def differs(self, other: "Population", share: float) -> bool:
        """Whether the noise or a spread does, by more than this share."""
        pairs = (
            (self.noise, other.noise),
            (self.gain_spread, other.gain_spread),
            (self.floor_spread, other.floor_spread),
        )
        return any(abs(own / others - 1) > share for own, others in pairs)


class Stations(msgspec.Struct, frozen=True, eq=False):
    """What has been learned of the M stations, in the order of the history's columns."""

    names: tuple[str, ...]
    calibration: Floats  # (2, M): the gain, and the log of the floor over the common one
    retired: Floats  # (5, M): what rows that have left the history say of those two
    health: bytes  # records of `health.RECORD`
    population: Population


class Runs(msgspec.Struct, frozen=True, eq=False):
    """Each is one station's lines that follow on from each other."""

    key: Ints
    station: Ints
    filters: Floats  # (R, 8): see `kernels.lines`
    told: Floats  # (R, 2, 3): what each says of its station's oscillator


class Points(msgspec.Struct, frozen=True, eq=False):
    """Means of a few lines of one run, or of reports without a line, in the order of their stations."""

    run: Ints  # an index into the runs, or -1
    station: Ints
    time_s: Floats
    value: Floats  # a million times the log of the frequency in Hz
    count: Floats


_NO_INTS, _NO_FLOATS = np.zeros(0, np.int64), np.zeros(0)


class Verdict(msgspec.Struct, frozen=True, eq=False):
    """What could make a trace, as last weighed."""

    trace: Trace
    step: int
    lines: float  # how many it had then


class Lines(msgspec.Struct, frozen=True, kw_only=True, eq=False):
    """The recent frequencies, and what has been learned from all so far."""

    at_s: float  # the time of which the beliefs about oscillators speak
    noise_ppm: float
    offset_ppm: float  # the spread of the oscillators
    retired: Floats  # (M, 2, 3): what runs that have left say of them
    lined: Bools  # (M,): the stations that have had a run, so that a report without a line means something
    spurious: float = 0.0  # the share of reports whose line belongs to no run
    next_key: int = 0
    runs: Runs = Runs(_NO_INTS, _NO_INTS, np.zeros((0, 8)), np.zeros((0, 2, 3)))
    points: Points = Points(_NO_INTS, _NO_INTS, _NO_FLOATS, _NO_FLOATS, _NO_FLOATS)
    grouping: Ints = _NO_INTS.reshape(2, 0)  # the last window's confirmed runs: their keys and traces
    verdicts: tuple[Verdict, ...] = ()


class Unfinished(msgspec.Struct, frozen=True):
    """A search that its window's budget cut short."""

    since_s: float
    switch_s: float
    first_key: int  # of the sources that it has added
    fits: int  # that it has made
    tried: tuple[str, ...]  # the exchanges


class Memory(msgspec.Struct, frozen=True, kw_only=True, eq=False):
    """The stored state of a feed with spot beams."""

    steps: int = 0
    next_key: int = 1
    next_track: int = 1
    settings: str = ""  # those under which the history and sources hold
    history: History | None = None
    sources: tuple[AnySource, ...] = ()
    waits: dict[str, tuple[int, int]] = {}  # for each refused move: the step of its next try, and its wait
    turn: int = 0  # of the moves that can wait, the one that goes first
    unfinished: Unfinished | None = None
    stations: Stations | None = None
    habits: Habits = Habits()
    lines: Lines | None = None  # of the same stations; None until one reports a frequency

    def without_tracks(self) -> "Memory":
        """Keeps the calibration, the stations' health, the feed's habits and the count of ids."""
        return msgspec.structs.replace(self, history=None, sources=(), waits={}, unfinished=None)
