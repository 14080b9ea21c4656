"""Downloads element sets sparingly, and keeps the last good copy on disk."""

import contextlib
import fcntl
import hashlib
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from urllib.parse import urlsplit

import httpx
import msgspec
from msgspec.structs import replace

import streamrm
from streamrm.config.root import Config
from streamrm.errors import InputError, StreamrmError
from streamrm.files.outputs import write_whole
from streamrm.quoting import LONGEST_QUOTE
from streamrm.service.orbits.sharing import SharedRecord
from streamrm.sky.elements import MAX_FILE_BYTES, Elements, read_elements
from streamrm.sky.shrinkage import has_shrunk

CACHE_VERSION = 1
_TIMEOUT_S = 20.0  # for each step of the exchange
_DEADLINE_S = 180.0  # for the whole body
_MAX_REDIRECTS = 5
_UNREACHED_PAUSE_S = 300.0  # a request that never left this machine has cost the server nothing
_DAY_S = 86_400.0
_LONGEST_PAUSE_S = _DAY_S  # after refusals
_MOVED = (httpx.codes.MOVED_PERMANENTLY, httpx.codes.PERMANENT_REDIRECT)

logger = logging.getLogger(__name__)
logging.getLogger("httpx").setLevel(logging.WARNING)  # it would log each URL, secrets and all


class DownloadRecord(msgspec.Struct, frozen=True, kw_only=True):
    """All that is known of one URL. It is stored whole, so its parts cannot disagree."""

    version: int = CACHE_VERSION
    attempted_s: float | None = None
    succeeded_s: float | None = None
    problem: str | None = None  # with the last attempt
    reached: bool = True  # whether the last attempt got through to a server
    body: bytes = b""  # the last good copy
    shrunken_body: bytes = b""  # a later one that lacks many of its objects
    refusals: int = 0  # answers in a row that were errors or moves: CelesTrak blocks those who go on
    moved_to: str | None = None  # without its secrets


class _RefusedError(StreamrmError):
    """The server answered with an error."""


class _UnreachedError(StreamrmError):
    """No connection could be made."""


def public_url(url: str) -> str:
    """The URL for logs and errors: without a password, or any query value that could be a token."""
    parts = urlsplit(url)
    harmless = ("GROUP", "FILE", "NAME", "CATNR", "INTDES", "FORMAT")
    query = "&".join(pair for pair in parts.query.split("&") if pair.partition("=")[0].upper() in harmless)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2], query=query, fragment="").geturl()


def _read_body(response: httpx.Response) -> bytes:
    if response.status_code != httpx.codes.OK:
        raise _RefusedError(f"the server answered {response.status_code} {response.reason_phrase}")
    if response.headers.get("Content-Encoding", "identity").lower() not in ("identity", "gzip"):
        raise StreamrmError("the server compressed its answer with something other than gzip")
    body = bytearray()
    deadline_s = time.monotonic() + _DEADLINE_S
    for chunk in response.iter_raw():  # still compressed: `read_elements` unpacks it, within its limit
        body += chunk
        if len(body) > MAX_FILE_BYTES:
            raise StreamrmError(f"the answer is larger than {MAX_FILE_BYTES >> 20} MiB")
        if time.monotonic() > deadline_s:
            raise StreamrmError(f"the answer took longer than {_DEADLINE_S:.0f} s")
    return bytes(body)


def _fetch(url: str, on_move: Callable[[str], None]) -> bytes:
    headers = {"User-Agent": f"streamrm/{streamrm.__version__}", "Accept-Encoding": "gzip"}
    reached, for_good = False, True
    try:
        with httpx.Client(headers=headers, timeout=_TIMEOUT_S) as client:
            request = client.build_request("GET", url)
            for _ in range(_MAX_REDIRECTS + 1):  # by hand, since httpx would read each redirect's whole body
                with contextlib.closing(client.send(request, stream=True)) as response:
                    if response.next_request is None:
                        return _read_body(response)
                    request, reached = response.next_request, True
                    if for_good := for_good and response.status_code in _MOVED:
                        on_move(public_url(str(request.url))[:LONGEST_QUOTE])
    except (httpx.HTTPError, httpx.InvalidURL, OSError, UnicodeError) as error:
        if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout) and not reached:
            raise _UnreachedError(f"cannot connect ({error})") from None
        raise StreamrmError(f"the request failed ({type(error).__name__}: {error})") from None
    raise _RefusedError(f"the server redirected more than {_MAX_REDIRECTS} times")


def _decoded(data: bytes) -> DownloadRecord:
    """What cannot be read says nothing."""
    with contextlib.suppress(msgspec.DecodeError, UnicodeError):
        if (record := msgspec.msgpack.decode(data, type=DownloadRecord)).version == CACHE_VERSION:
            return record
    return DownloadRecord()


def _merged(ours: DownloadRecord, theirs: DownloadRecord) -> DownloadRecord:
    """The later attempt, with the later good copy."""
    earlier, later = sorted((ours, theirs), key=lambda record: record.attempted_s or 0)
    if (earlier.succeeded_s or 0) <= (later.succeeded_s or 0):
        return later
    return replace(
        later, succeeded_s=earlier.succeeded_s, body=earlier.body, shrunken_body=earlier.shrunken_body
    )


class Download:
    """One URL. Processes that share the folder or Redis share its attempts, so replicas add none."""

    def __init__(self, url: str, config: Config) -> None:
        self.record = DownloadRecord()
        self._url = url
        orbits, name = config.orbits, hashlib.sha256(url.encode()).hexdigest()[:24]
        self.read = partial(read_elements, ignore_checksums=orbits.ignore_checksums)
        self._interval_s = orbits.refresh_hours * 3600
        self._max_age_s = orbits.max_age_days * _DAY_S
        self.path = (
            orbits.cache or config.service.data_folder(config.directory) / "orbits"
        ) / f"{name}.msgpack"
        self._shared = SharedRecord(config, name) if orbits.shared and config.redis.url else None

    @property
    def places(self) -> str:
        """What to delete for a fresh start."""
        return f"{self.path} and the Redis key {self._shared.key}" if self._shared else str(self.path)

    def update(self, now_s: float) -> None:
        """Brings `record` up to date, with one request at most. May raise SharingAway in place of that."""
        if not self._due(now_s):
            return
        with self._turn():
            with contextlib.suppress(OSError):
                self.record = _merged(self.record, _decoded(self.path.read_bytes()))
            with self._shared.turn() if self._shared else contextlib.nullcontext(b"") as stored:
                own, shared = self.record, _decoded(stored)
                self.record = _merged(own, shared)
                if self._due(now_s):
                    self._attempt(now_s)
                elif self._shared and own != shared:
                    self._store(self.record)

    def retry_s(self) -> float:
        """When the next request may be made."""
        return (self.record.attempted_s or 0.0) + self._pause_s()

    def _pause_s(self) -> float:
        if not self.record.reached:
            return _UNREACHED_PAUSE_S
        backed_off_s = self._interval_s * 2.0 ** min(self.record.refusals - 1, 10)
        return max(self._interval_s, min(backed_off_s, _LONGEST_PAUSE_S))

    def _due(self, now_s: float) -> bool:
        # An attempt far in the future was stamped by a wrong clock, and must not block downloads until then.
        attempted_s = self.record.attempted_s
        return attempted_s is None or not -self._interval_s < now_s - attempted_s < self._pause_s()

    def _attempt(self, now_s: float) -> None:
        # Stored first, so that a process which dies and restarts in a loop still asks only once.
        self._store(replace(self.record, attempted_s=now_s, problem="it was interrupted", reached=True))
        moves: list[str] = []
        refused = False
        try:
            body = _fetch(self._url, moves.append)
            record = self._with_answer(body, self.read(body, "the answer"), now_s)
        except _UnreachedError as error:
            self._store(replace(self.record, problem=str(error), reached=False))
            return
        except StreamrmError as error:
            record, refused = replace(self.record, problem=str(error)), isinstance(error, _RefusedError)
        refusals = self.record.refusals + 1 if refused or moves else 0
        self._store(replace(record, refusals=refusals, moved_to=moves[-1] if moves else None))

    def _with_answer(self, body: bytes, elements: Elements, now_s: float) -> DownloadRecord:
        """Without a Content-Length, only its size shows that an answer was cut."""
        record = self.record
        if record.succeeded_s is not None and now_s - record.succeeded_s < self._max_age_s:
            with contextlib.suppress(InputError):
                if has_shrunk(self.read(record.body, "the stored copy"), elements):
                    return replace(record, problem=None, shrunken_body=body)
        return DownloadRecord(attempted_s=now_s, succeeded_s=now_s, body=body)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # `_store` reports a folder that cannot be written
                self.path.parent.mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context(self.path.with_suffix(".lock").open("a")), fcntl.LOCK_EX)
            yield

    def _store(self, record: DownloadRecord) -> None:
        self.record = record
        data = msgspec.msgpack.encode(record)
        if self._shared:
            self._shared.write(data)
        try:
            write_whole(self.path, data)
        except InputError as error:
            logger.warning(
                "%s, so a restart will download again: set orbits.cache to a writable folder", error
            )
