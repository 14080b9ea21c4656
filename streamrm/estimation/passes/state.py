"""What a wide feed remembers between windows. No step writes into these arrays."""

import msgspec
import numpy as np

from streamrm.estimation.findings import Pass
from streamrm.estimation.tracker.state import History
from streamrm.sky.element_set import ElementSet

# One report that stands for a station's line over a few seconds. `track` is 0 until a curve takes it.
ENDED = -1  # in place of the track, once that is over
LINE = np.dtype(
    [
        ("time_s", "<f8"),
        ("frequency_hz", "<f8"),
        ("rss_dbm", "<f4"),
        ("place_m", "<f4", 3),
        ("station", "<i4"),
        ("track", "<i4"),
    ]
)


class Receiver(msgspec.Struct, frozen=True, kw_only=True):
    """What has been learned of one station."""

    name: str
    last_s: float  # when it last reported
    floor_dbm: float | None = None  # None: it has shown none, as with packets
    noise_db: float = 0.0
    rest_hz: float | None = None  # the channel's carrier, by this station's oscillator
    rest_variance_ppm2: float = 0.0
    antenna_db: tuple[float, ...] = ()  # in the order of `power.antenna_prior`
    antenna_variance_db2: tuple[float, ...] = ()


class Regular(msgspec.Struct, frozen=True):
    """A satellite that has been heard on the channel."""

    norad_id: int
    passes: float  # the sum of its probabilities, fading
    companion_passes: float  # likewise, of an unlisted satellite that flies with it
    inclination_deg: float
    mean_motion_rev_day: float
    carrier_ppm: float = 0.0  # over the channel's


class Channel(msgspec.Struct, frozen=True):
    """What has been learned of the feed's frequency channel: who transmits on it, and how cleanly."""

    regulars: tuple[Regular, ...] = ()
    stray_passes: float = 0.0  # of unlisted satellites that fly with no listed one
    noise_ppm: float | None = None  # of one line


class Lesson(msgspec.Struct, frozen=True):
    """What a pass says of the stations, by name, and of the channel. It is learned once, when it is over."""

    rest_hz: dict[str, tuple[float, float]] = {}  # with its variance in ppm²
    noise_ppm: float | None = None
    antennas: dict[str, tuple[tuple[float, ...], tuple[float, ...]]] = {}  # means and variances
    heard_db: dict[str, float] = {}  # the most over its floor, for each station that heard it
    silent: tuple[str, ...] = ()  # those that reported their floor throughout


class Credit(msgspec.Struct, frozen=True):
    """A listed satellite's part in a pass."""

    elements: ElementSet
    probability: float
    companion_probability: float


class Track(msgspec.Struct, frozen=True, kw_only=True):
    """A pass under way, as last judged."""

    number: int
    start_s: float
    end_s: float
    lines: int = 0  # how many lie on its curve; none if it was found from power alone
    local: bool = False  # it is likelier no satellite at all, and is not shown
    shown: Pass
    candidates: tuple[Credit, ...] = ()  # likeliest first
    lesson: Lesson = Lesson()
    signal_dbm: dict[str, float] = {}  # the latest, less the floor, at each station that hears it
    residual_db: float = 0.0


class PassMemory(msgspec.Struct, frozen=True, kw_only=True, eq=False):
    """The stored state of a feed with `pattern = "wide"`."""

    end_ns: int = 0  # of the last window
    reviewed_s: float = 0.0
    closed_s: float = 0.0  # power up to this time belongs to passes that are over
    tracks_begun: int = 0
    receivers: tuple[Receiver, ...] = ()  # in the order of the history's columns
    health: bytes = b""  # records of `tracker.health.RECORD`, likewise
    history: History | None = None
    lines: bytes = b""  # records of LINE, oldest first
    tracks: tuple[Track, ...] = ()
    channel: Channel = Channel()

    def without_tracks(self) -> "PassMemory":
        """Keeps what was learned of the stations and the channel, and the count of tracks."""
        return msgspec.structs.replace(
            self, end_ns=0, reviewed_s=0.0, closed_s=0.0, history=None, lines=b"", tracks=()
        )
