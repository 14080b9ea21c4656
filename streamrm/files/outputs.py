"""Writing a command's files: never over an input, and never in part."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from stat import S_IWUSR
from typing import IO

from streamrm.errors import InputError

STANDARD_OUTPUT = Path("-")

_drafts: set[Path] = set()


def _is_stream(path: Path) -> bool:
    """A device or a pipe holds nothing to lose. /dev/stdout is one too, whatever it leads to."""
    if path.absolute().is_relative_to("/dev/fd") or str(path) in ("/dev/stdout", "/dev/stderr"):
        return True
    with suppress(OSError):
        return path.is_char_device() or path.is_fifo()
    return False


def _identity(path: Path) -> object:
    """The same for every name of one file: links, and other spellings where case does not count."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def refuse_overwriting(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Raises InputError if an output is one of the inputs, or the same file as another output."""
    taken = {_identity(path): "one of the inputs" for path in inputs if path}
    for path in filter(None, outputs):
        if path != STANDARD_OUTPUT and _is_stream(path):
            continue
        identity = path if path == STANDARD_OUTPUT else _identity(path)
        if identity in taken:
            raise InputError(
                f"{path} names {taken[identity]}, which would be overwritten: choose another name"
            )
        taken[identity] = "another output"


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` when the block ends well. Otherwise `path` stays as it was.

    A link is followed, and permissions are kept. Raises InputError if the file cannot be made or finished.
    """
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    direct = _is_stream(path)
    _drafts.add(draft)
    try:
        with _naming(path):
            if not direct and target.exists() and (target.is_dir() or not target.stat().st_mode & S_IWUSR):
                target.open("ab").close()  # a rename would pass over a folder's or a read-only file's refusal
            file = path.open("ab") if direct else draft.open("xb")
            with suppress(OSError):
                shutil.copymode(target, draft)
        try:
            yield file
            with _naming(path):
                file.flush()
                if not direct:
                    os.fsync(file.fileno())
                    _move(draft, target)
        finally:
            with suppress(OSError):  # it would flush again, and hide the first error
                file.close()
    finally:
        _discard(draft)


def _move(draft: Path, target: Path) -> None:
    try:
        draft.replace(target)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        shutil.copyfile(draft, target)  # a file that is mounted into a container cannot be renamed over


def write_whole(path: Path, content: bytes) -> None:
    """Replaces the file, or leaves it as it was and raises InputError."""
    with replacing(path) as file, _naming(path):
        file.write(content)


def discard_drafts() -> None:
    """For a process that is about to end without unwinding."""
    for draft in list(_drafts):
        _discard(draft)


def _discard(draft: Path) -> None:
    with suppress(OSError):
        draft.unlink()
    _drafts.discard(draft)
