"""What a feed last committed, kept outside Redis, to notice and mend a Redis that has gone back."""

import hashlib
import logging
from contextlib import suppress
from functools import partial

import msgspec

from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.files.outputs import write_whole
from streamrm.service.storage.journal import JournalExtent, Position
from streamrm.service.tasks import in_daemon_thread

log = logging.getLogger(__name__)

BACKUP_VERSION = 1


class Backup(msgspec.Struct, frozen=True, kw_only=True):
    """The store's own fields, as it encodes them."""

    version: int = BACKUP_VERSION
    revision: int = 0  # rises with each commit, and is at least its time in Unix milliseconds
    first_revision: int = 0
    state: bytes = b""
    windows: bytes = b""
    latest: bytes = b""
    position: Position = Position()
    counts: dict[str, int] = {}
    journal: JournalExtent = JournalExtent()


class BackupFile:
    """In `service.data_dir`, for a restart. The service does without, if that cannot be written."""

    def __init__(self, config: Config, feed: str) -> None:
        name = hashlib.sha256(feed.encode()).hexdigest()[:16]
        self._path = config.service.data_folder(config.directory) / "feeds" / f"{name}.msgpack"
        self._redis = f"{config.redis.address}/{config.redis.database}"
        self._feed, self._failing = feed, False

    def read(self) -> Backup | None:
        """None too if it is of another Redis."""
        with suppress(OSError, msgspec.DecodeError):
            redis, backup = msgspec.msgpack.decode(self._path.read_bytes(), type=tuple[str, Backup])
            if redis == self._redis and backup.version <= BACKUP_VERSION:
                return backup
        return None

    async def write(self, backup: Backup) -> None:
        """Never raises: the first failure in a row is logged."""
        try:
            await in_daemon_thread(partial(self._write, backup))
        except (OSError, InputError) as error:
            if not self._failing:
                log.warning(
                    "cannot write to service.data_dir: a loss in Redis during a restart will go unnoticed",
                    extra={"feed": self._feed, "error": str(error)},
                )
            self._failing = True
        else:
            self._failing = False

    def _write(self, backup: Backup) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        for draft in self._path.parent.glob(f".{self._path.name}.*"):  # of a process that was killed
            draft.unlink(missing_ok=True)
        write_whole(self._path, msgspec.msgpack.encode((self._redis, backup)))
