"""The catalogue that the configuration asks for, kept current."""

import logging
import threading
import time
from collections.abc import Callable
from pathlib import Path

from streamrm.config.orbits import source_url
from streamrm.config.root import Config
from streamrm.errors import InputError, StreamrmError
from streamrm.service.orbits.downloads import Download, public_url
from streamrm.service.orbits.sharing import SharingAway
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.elements import MAX_FILE_BYTES, Elements, read_elements
from streamrm.sky.selection import select
from streamrm.sky.shrinkage import has_shrunk, with_lost
from streamrm.times import NS_PER_S, to_rfc3339

logger = logging.getLogger(__name__)

_REDIS_PAUSE_S = 1.0


class _FileSource:
    def __init__(self, path: Path, ignore_checksums: bool) -> None:
        self.name = str(path)
        self.elements = Elements(())
        self.problem: str | None = None
        self._path, self._ignore_checksums = path, ignore_checksums
        self._stamp: tuple[int, ...] | None = None
        self._good = self.elements  # the last copy that had not shrunk
        self._unsettled: Elements | None = None

    def update(self) -> None:
        try:
            stamp = self._stamp_now()
            if stamp != self._stamp:
                self._stamp, self._unsettled = stamp, None
                self._read()
            elif self._unsettled:
                self._adopt(self._unsettled)
        except OSError as error:
            self._stamp = None
            self.problem = f"cannot read {self.name} ({error.strerror}): check orbits.sources"
        except InputError as error:
            self.problem = str(error)

    def _read(self) -> None:
        with self._path.open("rb") as file:
            elements = read_elements(
                file.read(MAX_FILE_BYTES + 1), self.name, ignore_checksums=self._ignore_checksums
            )
        if {each.norad_id for each in self.elements.sets} <= {each.norad_id for each in elements.sets}:
            self._adopt(elements)
        else:  # perhaps half written, which would end tracks: it serves once it has stopped changing
            self._unsettled = elements

    def _adopt(self, elements: Elements) -> None:
        self._unsettled = None
        if has_shrunk(self._good, elements):
            self.elements, what = with_lost(self._good, elements)
            self.problem = f"{self.name}: {what}. Repair the file, or restart if it is meant so"
            return
        if gone := {each.norad_id for each in self.elements.sets} - {each.norad_id for each in elements.sets}:
            logger.warning(
                "%s no longer lists %d of its objects, such as %d", self.name, len(gone), min(gone)
            )
        self._good, self.elements, self.problem = elements, elements, None

    def _stamp_now(self) -> tuple[int, ...]:
        status = self._path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class _UrlSource:
    def __init__(self, name: str, download: Download, clock: Callable[[], float]) -> None:
        self.name = name
        self.elements = Elements(())
        self.problem: str | None = None
        self.download = download
        self._clock = clock
        self._bodies = b"", b""
        self._shrinkage: str | None = None

    def update(self) -> None:
        away = self._update_download()
        record = self.download.record
        failure = record.problem
        if (record.body, record.shrunken_body) != self._bodies:
            try:
                self._read(record.body, record.shrunken_body)
            except InputError as error:
                failure = failure or str(error)
        retry, path = to_rfc3339(round(self.download.retry_s()) * NS_PER_S), self.download.places
        problems = (
            away and f"{self.name} waits for Redis, which shares its downloads: {away}",
            failure
            and f"cannot download {self.name}: {failure}. The next try is at {retry}, "
            f"or at the next start if you delete {path}",
            self._shrinkage
            and f"{self.name}: {self._shrinkage}. If it is meant so, delete {path} and restart",
            record.moved_to
            and f"{self.name} has moved to {record.moved_to}: put that in orbits.sources. Until then it is "
            f"asked less and less often, next at {retry}",
        )
        self.problem = "; ".join(filter(None, problems)) or None

    def _update_download(self) -> str | None:
        """Gives the reason if Redis is away. With no copy to go on with, it waits for Redis."""
        while True:
            try:
                self.download.update(self._clock())
                return None
            except SharingAway as error:
                if self.download.record.body:
                    return str(error)
                time.sleep(_REDIS_PAUSE_S)

    def _read(self, good: bytes, shrunken: bytes) -> None:
        elements, shrinkage = self.download.read(good, "the stored copy"), None
        if shrunken:
            elements, shrinkage = with_lost(elements, self.download.read(shrunken, "the stored copy"))
        self.elements, self._shrinkage, self._bodies = elements, shrinkage, (good, shrunken)


class OrbitSources:
    """Loads every source. After that, one that fails keeps serving its last good copy.

    Raises InputError if a file cannot be used or the filters leave nothing, and StreamrmError if there
    are only URLs and none has ever been downloaded.
    """

    def __init__(self, config: Config, *, clock: Callable[[], float] = time.time) -> None:
        self._config = config.orbits
        self._sources = [_source(text, config, clock) for text in dict.fromkeys(config.orbits.sources)]
        self._lock = threading.Lock()
        self._filter_problem: str | None = None
        self.reloads = 0
        for source in sorted(self._sources, key=lambda source: isinstance(source, _UrlSource)):
            source.update()
            if source.problem and isinstance(source, _FileSource):
                raise InputError(source.problem)  # before any request is spent
        if not any(source.elements.sets for source in self._sources):
            raise StreamrmError("; ".join(self.problems))
        self.catalogue = self._merge()

    @property
    def problems(self) -> list[str]:
        """Why a source is not current: one sentence each."""
        found = [source.problem for source in self._sources] + [self._filter_problem]
        return [problem for problem in found if problem]

    @property
    def warnings(self) -> list[str]:
        """The problems, and a sentence for each source with skipped sets."""
        return self.problems + [
            f"{source.name}: skipped {len(skipped):,} of {len(skipped) + len(source.elements.sets):,} "
            f"element sets; {skipped[0]}"
            for source in self._sources
            if (skipped := source.elements.skipped)
        ]

    @property
    def failing_sources(self) -> int:
        """How many `problems` there are."""
        return len(self.problems)

    @property
    def skipped_sets(self) -> int:
        """Sets that could not be read. `Catalogue.health` counts those that cannot be propagated."""
        return sum(len(source.elements.skipped) for source in self._sources)

    @property
    def downloaded_s(self) -> float | None:
        """The Unix time of the oldest copy in use: 0 if a URL has none, and None if there are no URLs."""
        records = [source.download.record for source in self._sources if isinstance(source, _UrlSource)]
        return min((record.succeeded_s or 0.0 for record in records), default=None)

    def refresh(self) -> bool:
        """Rereads changed files and downloads what is due. Blocks. Returns whether `catalogue` is new."""
        with self._lock:
            known = self.warnings
            before = [source.elements.sets for source in self._sources]
            for source in self._sources:
                source.update()
            changed = before != [source.elements.sets for source in self._sources] and self._reload()
            for warning in self.warnings:
                if warning not in known:
                    logger.warning("%s", warning)
            return changed

    def _reload(self) -> bool:
        try:
            self.catalogue, self._filter_problem = self._merge(), None
        except InputError as error:
            self._filter_problem = str(error)
            return False
        self.reloads += 1
        logger.info("reloaded the element sets of %d objects", len(self.catalogue))
        return True

    def _merge(self) -> Catalogue:
        sets = [each for source in self._sources for each in source.elements.sets]
        chosen = select(sets, self._config.include, self._config.exclude)
        if not chosen:
            raise InputError(
                f"orbits.include and orbits.exclude leave none of the {len(sets):,} element sets. Give "
                f"numbers such as {sets[0].norad_id}, or whole names such as {sets[0].name!r}, where * "
                "stands for any text"
            )
        return Catalogue(chosen, max_age_days=self._config.max_age_days)


def _source(text: str, config: Config, clock: Callable[[], float]) -> _FileSource | _UrlSource:
    url = source_url(text)
    if url is None:
        return _FileSource(config.directory / text, config.orbits.ignore_checksums)
    return _UrlSource(public_url(url), Download(url, config), clock)
