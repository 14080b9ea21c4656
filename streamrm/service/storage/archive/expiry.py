"""Deletes what is older than `archive.keep_days`, by when it was stored: a recording may be of any date."""

from sqlalchemy import delete, func, select

from streamrm.service.storage.archive.database import Database
from streamrm.service.storage.archive.schema import (
    DOCUMENTS,
    EVENTS,
    GAPS,
    PEAKS,
    PROVENANCE,
    REPORTS,
    SIGHTINGS,
    UPDATES,
)

_STEP_S = 3600  # of rows at a time, so that no transaction is long


def expire(database: Database, before_s: int) -> bool:
    """Deletes some of the oldest rows that were stored before that time. Returns whether any may be left."""
    left = False
    for table in (UPDATES, PEAKS, REPORTS, EVENTS, SIGHTINGS, GAPS):
        with database.transaction() as connection:
            oldest_s = connection.scalar(select(func.min(table.c.stored_s)))
            if oldest_s is not None and oldest_s < before_s:
                until_s = min(oldest_s + _STEP_S, before_s)
                connection.execute(delete(table).where(table.c.stored_s < until_s))
                left |= until_s < before_s
    if not left:
        _expire_provenance(database, before_s)
    return left


def _expire_provenance(database: Database, before_s: int) -> None:
    """A record stays for as long as it is the one in force, or was within the time kept."""
    later = PROVENANCE.alias()
    replaced = select(later.c.feed).where(
        later.c.feed == PROVENANCE.c.feed, later.c.end_ns > PROVENANCE.c.end_ns, later.c.stored_s < before_s
    )
    unused = (
        DOCUMENTS.c.digest.not_in(select(each)) for each in (PROVENANCE.c.settings, PROVENANCE.c.elements)
    )
    with database.transaction() as connection:
        connection.execute(delete(PROVENANCE).where(PROVENANCE.c.stored_s < before_s, replaced.exists()))
        connection.execute(delete(DOCUMENTS).where(DOCUMENTS.c.stored_s < before_s, *unused))
