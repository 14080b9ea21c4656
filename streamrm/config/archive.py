"""The archive: which database keeps the past, and for how long."""

from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta

from streamrm.config.section import Section

_POSTGRESQL_SCHEMES = ("postgresql://", "postgres://", "postgresql+psycopg://")


class ArchiveConfig(Section, frozen=True, kw_only=True):
    """No message quotes `url`, which may hold a password."""

    enabled: bool = True
    url: str | None = None  # left out: a SQLite file in the service's data folder
    password_env: str | None = None
    password_file: Path | None = None
    keep_days: Annotated[float, Meta(gt=0, le=36_500)] = 30.0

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
        return url.startswith(_POSTGRESQL_SCHEMES) and urlsplit(url).port != 0
    except ValueError:
        return False
