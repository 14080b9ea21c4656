"""Where the past is kept, and for how long."""

from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta

from streamrm.config.section import Section

FILE_NAME = "archive.sqlite"

_Count = Annotated[int, Meta(ge=1, le=10**12)]


class ArchiveConfig(Section, frozen=True, kw_only=True):
    """No message quotes `url`, which may hold a password."""

    enabled: bool = True
    """Whether there is an archive."""
    url: str | None = None
    """`postgresql://USER@HOST:PORT/DATABASE`, with any of libpq's options. Left out: a SQLite file."""
    password_env: str | None = None
    """The password."""
    password_file: Path | None = None
    keep_days: Annotated[float, Meta(gt=0, le=36_500)] = 30.0
    """How long a row is kept after it was stored."""
    max_backlog_updates: _Count = 20_000
    """A feed's updates, and as many events, that Redis holds while the database is away."""
    max_backlog_reports: _Count = 5_000_000
    """The same for reports."""

    def __post_init__(self) -> None:
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if self.url is None and (self.password_env or self.password_file):
            raise ValueError("the SQLite file takes no password: give url, or leave it out")
        if self.url is not None and not _is_postgresql(self.url):
            raise ValueError(
                "url must be postgresql://USER@HOST:PORT/DATABASE; leave it out for a SQLite file in "
                "service.data_dir"
            )


def _is_postgresql(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("postgresql", "postgres", "postgresql+psycopg") and parts.port != 0
    except ValueError:
        return False
