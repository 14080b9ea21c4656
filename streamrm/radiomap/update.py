"""The update: what is published for each window."""

import msgspec

from streamrm.errors import InputError
from streamrm.estimation.findings import Beam, Pass, Start, Status, Suspect, Transmitter
from streamrm.estimation.model.field import Field
from streamrm.radiomap.coverage import Coverage
from streamrm.radiomap.hotspot import Hotspot
from streamrm.radiomap.period import Period
from streamrm.times import from_rfc3339
from streamrm.versions import refuse_later

SCHEMA = 1


class Update(msgspec.Struct, frozen=True, kw_only=True):
    """One window's estimate of a feed, from which its whole map can be drawn."""

    schema: int = SCHEMA
    feed: str
    window_start: str
    window_end: str
    status: Status
    start: Start
    stations: int
    beams: tuple[Beam, ...] = ()
    transmitters: tuple[Transmitter, ...] = ()
    passes: tuple[Pass, ...] = ()  # of a `wide` feed
    field: Field | None = None
    watch: dict[str, float | None] = {}  # the beams' power
    watch_total: dict[str, float | None] = {}  # all power above the noise floor
    hotspots: tuple[Hotspot, ...] = ()
    suspect_stations: tuple[Suspect, ...] = ()
    bbox: tuple[float, float, float, float]
    coverage: Coverage | None = None
    residual_db: float | None = None
    noise_db: float | None = None
    floor_dbm: float | None = None
    floor_uncertain: bool = False
    version: str  # of streamrm

    @property
    def period(self) -> Period:
        """The window, in nanoseconds."""
        return Period(from_rfc3339(self.window_start), from_rfc3339(self.window_end))


def encode_update(update: Update) -> bytes:
    """As the JSON that is published and stored."""
    return msgspec.json.encode(update)


def decode_update(data: bytes | str) -> Update:
    """From the JSON of this release or an earlier one. Raises InputError for anything else."""
    try:
        update = msgspec.json.decode(data, type=Update)
    except msgspec.DecodeError as error:
        raise InputError(f"not a streamrm update: {error}") from None
    refuse_later("the update", update.schema, SCHEMA)
    if update.watch and not update.watch_total:  # from a release that knew only beams
        return msgspec.structs.replace(update, watch_total=update.watch)
    return update
