"""From Redis into either database: whole, once, and honest about what it missed."""

import asyncio
import sqlite3
import time
from unittest import mock

import msgspec
import pytest
from sqlalchemy import func, select

from streamrm.radiomap.period import ALL_TIME, Period
from streamrm.radiomap.sightings import sightings_of
from streamrm.service.storage.archive import schema, writer
from streamrm.service.storage.archive.database import ArchiveError
from streamrm.service.storage.archive.expiry import expire
from streamrm.service.storage.history import FeedHistory
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.storage.store import Store
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.element_set import ElementSet
from tests.support.alerts import START_NS, beam, transmitter
from tests.support.feeds import report
from tests.support.servers import PASSWORD
from tests.support.service import until

KEYS = FeedKeys("ku")


def seconds(start, end):
    return Period(START_NS + start * 10**9, START_NS + end * 10**9)


def play(recorder, first, last):
    """A new beam every five seconds, and two reports a second."""
    for second in range(first, last):
        beams = [beam(track=str(second // 5), norad_id=second // 5)] if second % 5 < 2 else []
        recorder.play(*beams, reports=[report("A", second), report("B", second + 0.5, -99.25)])


def contents(history, feed):
    events = [msgspec.json.decode(each.data) for each in history.events(ALL_TIME, 1000)]
    reports = [each for page in history.reports() for each in page]
    return list(history.updates()), events, reports, history.sightings(feed)


def expected(recorder):
    updates = recorder.ku.updates
    reports = [r for s in range(len(updates)) for r in (report("A", s), report("B", s + 0.5, -99.25))]
    events = msgspec.json.decode(msgspec.json.encode(recorder.events))
    return updates, events, reports, sightings_of(updates, recorder.ku.feed)


def archive_alone(recorder):
    return FeedHistory("ku", recorder.archiver.database, None)


def rows(recorder, table):
    return recorder.archiver.database.rows(select(func.count()).select_from(table))[0][0]


def test_all_is_kept_while_redis_keeps_little_and_small_blocks_are_sealed(
    record, database, client, monkeypatch
):
    monkeypatch.setattr(writer, "BLOCK_WINDOWS", 10)
    monkeypatch.setattr(writer, "_BLOCK_REPORTS", 24)
    recorder = record(database)
    for first in range(0, 28, 4):
        play(recorder, first, first + 4)
        with recorder.history() as history:  # with the newest still in Redis alone
            assert contents(history, recorder.ku.feed) == expected(recorder)
        recorder.archive()
    assert contents(archive_alone(recorder), recorder.ku.feed) == expected(recorder)
    assert archive_alone(recorder).shortfall(seconds(0, 28)).sentences() == []
    edges = [each.period for each in archive_alone(recorder).peaks(ALL_TIME, by_window=False)]
    assert edges == [seconds(0, 10), seconds(10, 20), seconds(20, 24), seconds(24, 28)]
    assert (rows(recorder, schema.UPDATES), rows(recorder, schema.REPORTS)) == (2 + 2, 2 + 1)
    assert [client.xlen(key) for key in (KEYS.updates, KEYS.events, KEYS.journal)] == [5, 2, 1]
    assert client.xlen(KEYS.overflow(KEYS.updates)) == client.xlen(KEYS.overflow(KEYS.events)) == 0


def test_a_death_on_either_side_of_the_commit_doubles_and_loses_nothing(record, database):
    recorder = record(database)
    play(recorder, 0, 7)
    with mock.patch.object(writer._Writing, "add_reports", side_effect=RuntimeError("dies within")):
        recorder.archive()
    assert rows(recorder, schema.UPDATES) == 0
    recorder.restart()
    with mock.patch.object(recorder.copier._backlog, "release", side_effect=RuntimeError("dies after")):
        recorder.archive()
    play(recorder, 7, 14)
    recorder.restart()
    recorder.archive()
    assert contents(archive_alone(recorder), recorder.ku.feed) == expected(recorder)


def test_two_writers_of_one_feed_write_each_row_once(record, database):
    recorder = record(database, {"keep_updates": 100, "keep_events": 100, "keep_reports": 100})
    copiers = [recorder.copier]
    recorder.archive()
    recorder.restart()
    copiers.append(recorder.copier)
    for turn in range(4):
        play(recorder, 3 * turn, 3 * turn + 3)
        recorder.run(copiers[turn % 2].catch_up())
    assert contents(archive_alone(recorder), recorder.ku.feed) == expected(recorder)


def test_what_redis_holds_at_the_upgrade_is_taken_in(record):
    recorder = record(service={"keep_updates": 8})
    recorder.store = Store(recorder.context.redis, "ku", recorder.config.service)  # as 0.1.0 trimmed
    play(recorder, 0, 12)
    recorder.archive()
    history = archive_alone(recorder)
    assert list(history.updates()) == recorder.ku.updates[4:]
    assert len(history.events(ALL_TIME, 100)) == 2
    assert history.shortfall(ALL_TIME).missing == []
    assert history.shortfall(seconds(1, 20)).missing == [seconds(1, 4), seconds(12, 20)]
    assert recorder.metric("lost_total", feed="ku", kind="updates") == 0


def test_an_outage_shows_and_is_made_good(record, postgres, caplog):
    recorder = record({"url": postgres.new_database()})
    play(recorder, 0, 3)
    recorder.archive()
    postgres.stop()
    try:
        play(recorder, 3, 12)
        recorder.archive()
        assert (recorder.metric("failing"), recorder.archiver.trouble()) == (
            1,
            "cannot be written: see the log",
        )
        with recorder.site(caveats=recorder.context.caveats) as web:
            ready, events = web.get("/readyz"), web.get("/api/feeds/ku/events")
            old = web.get("/api/feeds/ku/power", lat=0, lon=4, at="2026-06-20T12:00:00Z")
    finally:
        postgres.start()
    assert (ready.status_code, ready.text) == (200, "ready\narchive: cannot be written: see the log\n")
    assert (len(events.json()), events.headers["Streamrm-Archive"]) == (2, "unreadable")
    assert old.status_code == 503 and "the archive (PostgreSQL" in old.text
    assert PASSWORD not in old.text + "".join(str(vars(each)) for each in caplog.records)
    recorder.archive()
    assert (recorder.metric("failing"), recorder.archiver.trouble()) == (0, None)
    assert contents(archive_alone(recorder), recorder.ku.feed) == expected(recorder)


def test_an_outage_beyond_the_backlog_leaves_a_recorded_gap(record, database):
    recorder = record(database | {"max_backlog_updates": 3, "max_backlog_reports": 4})
    for first in (0, 2):
        play(recorder, first, first + 2)
        recorder.archive()
    play(recorder, 4, 20)
    with recorder.history() as history:  # even before the archive knows of it
        assert history.shortfall(ALL_TIME).missing == [seconds(4, 12)]
    recorder.archive()
    history = archive_alone(recorder)
    assert list(history.updates()) == recorder.ku.updates[:4] + recorder.ku.updates[12:]
    assert history.shortfall(ALL_TIME).sentences() == [
        "no updates are kept from 2026-06-20T12:00:04Z to 2026-06-20T12:00:12Z"
    ]
    assert history.shortfall(seconds(12, 20)).missing == []
    kept = dict(zip(("updates", "events", "reports"), contents(history, recorder.ku.feed), strict=False))
    for (kind, held), made in zip(kept.items(), expected(recorder), strict=False):
        assert recorder.metric("lost_total", feed="ku", kind=kind) == len(made) - len(held) > 0
        assert len(history.shortfall(ALL_TIME, kind).missing) == 1


def test_a_silence_is_no_gap_and_a_full_redis_gives_up_the_backlog(record):
    recorder = record()
    play(recorder, 0, 2)
    recorder.archive()
    recorder.ku.player.skip(10)
    recorder.play(windows=8)
    with recorder.history() as history:
        assert history.shortfall(ALL_TIME).missing == []
    assert recorder.run(recorder.journal.shed_processed())
    recorder.archive()
    assert archive_alone(recorder).shortfall(ALL_TIME).missing == [seconds(2, 15)]


def test_a_full_disk_is_an_outage(record):
    recorder = record()
    recorder.archive()
    play(recorder, 0, 20)
    with recorder.archiver.database.transaction() as connection:
        connection.exec_driver_sql("PRAGMA max_page_count = 1")  # no more than it has; for this connection
    recorder.archive()
    assert (recorder.metric("failing"), rows(recorder, schema.UPDATES)) == (1, 0)
    recorder.archive()
    assert contents(archive_alone(recorder), recorder.ku.feed) == expected(recorder)


def test_a_damaged_entry_is_a_gap_and_holds_up_nothing(record, client):
    recorder = record(service={"keep_events": 100})
    play(recorder, 0, 3)
    client.xadd(KEYS.events, {"json": b"\xff"})
    play(recorder, 3, 8)
    with recorder.history() as history:
        assert contents(history, recorder.ku.feed) == expected(recorder)
    recorder.archive()
    assert contents(archive_alone(recorder), recorder.ku.feed) == expected(recorder)
    assert recorder.metric("lost_total", feed="ku", kind="events") == 1


@pytest.mark.parametrize("resumes_s", [20, 3])
def test_after_redis_starts_afresh_the_archive_goes_on_and_keeps_the_first_of_a_time(
    record, client, resumes_s
):
    first = record()
    play(first, 0, 6)
    first.archive()
    client.flushall()
    second = record()
    second.ku.player.skip(resumes_s)
    second.play(transmitter(), windows=6)
    second.archive()
    history = archive_alone(second)
    assert list(history.updates()) == first.ku.updates + second.ku.updates[max(6 - resumes_s, 0) :]
    assert history.shortfall(ALL_TIME).missing == ([seconds(6, 20)] if resumes_s == 20 else [])
    assert [each.kind for each in history.sightings(second.ku.feed)] == ["beam", "beam", "transmitter"]


def catalogue(name):
    angles = dict.fromkeys(("ascending_node_deg", "perigee_argument_deg", "mean_anomaly_deg"), 0.0)
    orbit = {"mean_motion_rev_day": 15.0, "eccentricity": 0.0, "inclination_deg": 53.0}
    return Catalogue([ElementSet(norad_id=1, name=name, epoch_ns=START_NS, **orbit, **angles)])


def test_each_window_has_its_settings_and_elements_until_it_expires(record, database):
    recorder = record(database)
    for first, name in ((0, "OLD"), (3, "NEW")):
        recorder.catalogue = catalogue(name)
        play(recorder, first, first + 3)
        with mock.patch("time.time", return_value=time.time() - 86_400 * (40 - first)):
            recorder.archive()
    play(recorder, 6, 9)
    recorder.archive()
    reader = archive_alone(recorder).archive

    def names(period):
        return [reader.elements(each)[0].name for _, each in reader.provenance(period)]

    assert [names(seconds(*edges)) for edges in ((0, 3), (2, 4), (4, 9))] == [
        ["OLD"],
        ["OLD", "NEW"],
        ["NEW"],
    ]
    assert reader.settings(reader.provenance()[0][1]).as_feed() == recorder.ku.feed
    while expire(recorder.archiver.database, round(time.time()) - 30 * 86_400):
        pass
    updates, events, reports, sightings = contents(archive_alone(recorder), recorder.ku.feed)
    assert (updates, len(reports), [each.track for each in sightings]) == (recorder.ku.updates[6:], 6, ["1"])
    assert min(event["time"] for event in events) > "2026-06-20T12:00:06Z"
    assert (names(ALL_TIME), rows(recorder, schema.DOCUMENTS)) == (["NEW"], 2)


def test_a_restart_keeps_the_documents_that_a_killed_process_had_not_written(record):
    recorder = record()
    recorder.catalogue = catalogue("SAME")
    play(recorder, 0, 2)
    recorder.restart()
    running = recorder.portal.start_task_soon(recorder.copier.run, catalogue("SAME"))
    asyncio.run(until(lambda: (reader := archive_alone(recorder).archive) and reader.provenance()))
    running.cancel()
    reader = archive_alone(recorder).archive
    assert [reader.elements(each)[0].name for _, each in reader.provenance()] == ["SAME"]


def test_an_archive_of_a_later_release_is_left_alone(record, tmp_path):
    recorder = record()
    recorder.archive()
    with sqlite3.connect(tmp_path / ".streamrm/archive.sqlite") as connection:
        connection.execute("UPDATE streamrm_schema SET version = 99")
    connection.close()
    later = record()
    play(later, 0, 2)
    later.archive()
    assert (later.metric("failing"), rows(later, schema.UPDATES)) == (1, 0)
    with later.history() as history, pytest.raises(ArchiveError, match=r"version 99.*upgrade"):
        history.update_at(START_NS - 1)
