"""The connection to SQLite or PostgreSQL, and the little in which they differ."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sqlalchemy import (
    URL,
    Connection,
    Engine,
    Executable,
    Row,
    Table,
    create_engine,
    event,
    inspect,
    make_url,
)
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from streamrm.config.archive import FILE_NAME
from streamrm.config.root import Config
from streamrm.errors import InputError, StreamrmError
from streamrm.quoting import LONGEST_QUOTE
from streamrm.service.secrets import conceal, describe, read_secret
from streamrm.service.storage.archive.schema import METADATA, SCHEMA, VERSION
from streamrm.versions import refuse_later

_LOCK_WAIT_S = 10
# A server that has gone without a word is given up after about half a minute.
_POSTGRESQL_OPTIONS = {
    "connect_timeout": "5",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "4",
    "tcp_user_timeout": "30000",
    "application_name": "streamrm",
}


class ArchiveError(StreamrmError):
    """The database is away, full, damaged or of a later release."""


class Database:
    """Connects on first use. Raises InputError for what is wrong in the configuration."""

    def __init__(self, config: Config) -> None:
        self._path: Path | None = None
        if config.archive.url is None:
            self._path = config.service.data_folder(config.directory) / FILE_NAME
            self._engine, self.place = _sqlite_engine(self._path), str(self._path)
        else:
            url = _postgresql_url(config)
            self._engine = create_engine(url, pool_pre_ping=True, hide_parameters=True)
            self.place = f"PostgreSQL's {url.database or 'database'} at {url.host or 'localhost'}"
        self._checked = False

    def close(self) -> None:
        """Closes the pooled connections. A later use opens new ones."""
        self._engine.dispose()

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (SQLAlchemyError, OSError) as error:
            self._checked = False
            self._engine.dispose()  # the file may have been replaced, or the server restarted
            reason = " ".join(describe(getattr(error, "orig", None) or error).split())[:LONGEST_QUOTE]
            raise ArchiveError(f"the archive ({self.place}) cannot be {verb}: {reason}") from None

    def exists(self) -> bool:
        """Whether anything was ever written. It creates nothing."""
        with self._explained("read"):
            if self._path and not self._path.exists():
                return False
            if not self._checked:
                with self._engine.connect() as connection:
                    self._checked = self._has_schema(connection)
            return self._checked

    def _has_schema(self, connection: Connection) -> bool:
        if not inspect(connection).has_table(SCHEMA.name):
            return False
        version = max(connection.scalars(SCHEMA.select()), default=None)
        refuse_later(f"the archive ({self.place})", version or 0, VERSION, ArchiveError)
        return version is not None

    def rows(self, query: Executable) -> Sequence[Row[*tuple[Any, ...]]]:
        """The whole answer, read on a connection that is given back at once."""
        with self._explained("read"), self._engine.connect() as connection:
            return connection.execute(query).all()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """Creates the archive if there is none."""
        with self._explained("written"):
            if self._path and not self._path.exists():
                self._checked = False
                self._engine.dispose()  # or writes would go on into a file that someone has deleted
                self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not self._checked:
                self._create()
            with self._engine.begin() as connection:
                yield connection

    def _create(self) -> None:
        with self._engine.begin() as connection:
            if self._path:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL")  # readers then never hold up a write
                connection.exec_driver_sql("BEGIN IMMEDIATE")  # the driver would commit each table alone
            else:
                connection.exec_driver_sql("SELECT pg_advisory_xact_lock(hashtext('streamrm'))")
            if not self._has_schema(connection):
                METADATA.create_all(connection)
                insert(connection, SCHEMA, [{"version": VERSION}])
        self._checked = True


def insert(
    connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]], *, replacing: bool = False
) -> None:
    """A row whose key is taken is left out, unless it is `replacing` the old one."""
    if rows:
        connection.execute(_insertion(connection.dialect.name, table, replacing), rows)


@cache
def _insertion(dialect: str, table: Table, replacing: bool) -> Executable:
    statement = sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)
    if not replacing:
        return statement.on_conflict_do_nothing()
    values = {each.name: statement.excluded[each.name] for each in table.columns if not each.primary_key}
    return statement.on_conflict_do_update(index_elements=list(table.primary_key), set_=values)


def _sqlite_engine(path: Path) -> Engine:
    url = URL.create("sqlite", database=str(path))
    engine = create_engine(url, connect_args={"timeout": _LOCK_WAIT_S}, hide_parameters=True)
    # Redis lets go of what a commit has taken, so the commit must outlast a power cut.
    event.listen(engine, "connect", lambda connection, _: connection.execute("PRAGMA synchronous = FULL"))
    return engine


def _postgresql_url(config: Config) -> URL:
    archive = config.archive
    if find_spec("psycopg") is None:
        raise InputError("archive.url needs PostgreSQL's driver: pip install 'streamrm[postgresql]'")
    try:
        url = make_url(archive.url or "")
    except (ArgumentError, ValueError):
        raise InputError("archive.url must be postgresql://USER@HOST:PORT/DATABASE") from None
    conceal(url.password, *url.normalized_query.get("password", ()))
    password = read_secret(archive.password_env, archive.password_file, "archive.password") or url.password
    return url.set(
        drivername="postgresql+psycopg", password=password, query=_POSTGRESQL_OPTIONS | dict(url.query)
    )
