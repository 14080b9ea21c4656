"""The archive's tables. Times are the reports' own, but for `stored_s`, by which rows expire."""

from typing import Any

from sqlalchemy import BigInteger, Column, Index, Integer, LargeBinary, MetaData, String, Table

VERSION = 1
METADATA = MetaData()


def _key(name: str, kind: Any = BigInteger) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _value(name: str, kind: Any = BigInteger) -> Column[Any]:
    return Column(name, kind, nullable=False)


def _expiring(name: str, *columns: Column[Any] | Index) -> Table:
    """A feed's rows. Their bulk comes last, so that SQLite need not read past it."""
    stored_s = Column("stored_s", BigInteger, nullable=False, index=True)
    return Table(f"streamrm_{name}", METADATA, _key("feed", String), stored_s, *columns)


SCHEMA = Table("streamrm_schema", METADATA, _key("version", Integer))
# How far each feed's streams have been copied. It changes in one transaction with what was copied.
PROGRESS = Table(
    "streamrm_progress", METADATA, _key("feed", String), _value("revision"), _value("data", LargeBinary)
)
# Blocks of a feed's windows never overlap. Small ones are written often, and later sealed into one.
UPDATES = _expiring("updates", _key("end_ns"), _value("start_ns"), _value("data", LargeBinary))
# One for each block of updates. They lie apart, so that a month's timeline reads few pages.
PEAKS = _expiring("peaks", _key("end_ns"), _value("start_ns"), _value("data", LargeBinary))
# A block holds the reports that follow the first `after` of the feed's archive, up to `through`.
REPORTS = _expiring(
    "reports",
    _key("through"),
    _value("after"),
    _value("start_ns"),
    _value("end_ns"),
    _value("data", LargeBinary),
    Index("streamrm_reports_by_time", "feed", "end_ns", "start_ns"),
)
EVENTS = _expiring(
    "events",
    _key("time_ns"),
    _key("id", String),
    _value("serial"),
    _value("type", String),
    _value("data", LargeBinary),
)
# The times span both the sighting and the windows that list it.
SIGHTINGS = _expiring(
    "sightings",
    _key("id", String),
    _value("start_ns"),
    _value("end_ns"),
    _value("data", LargeBinary),
    Index("streamrm_sightings_by_time", "feed", "end_ns", "start_ns"),
)
GAPS = _expiring("gaps", _key("kind", String), _key("revision"), _value("start_ns"), _value("end_ns"))
# The digests of the documents in force, from the window that ends at `end_ns` on.
PROVENANCE = _expiring("provenance", _key("end_ns"), _value("settings", String), _value("elements", String))
DOCUMENTS = Table(
    "streamrm_documents", METADATA, _key("digest", String), _value("stored_s"), _value("data", LargeBinary)
)
