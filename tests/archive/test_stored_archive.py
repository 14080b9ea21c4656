"""An archive of each version opens whole, and is carried on."""

import gzip
import sqlite3
from contextlib import closing
from pathlib import Path

import msgspec
from msgspec.structs import replace

from streamrm.estimation.model.field import Field
from streamrm.radiomap.alerts import Event
from streamrm.radiomap.period import ALL_TIME
from streamrm.radiomap.sightings import Sighting
from streamrm.radiomap.update import Update
from streamrm.reports.records import Report
from streamrm.service.storage.archive import writer
from streamrm.service.storage.history import FeedHistory
from tests.support.alerts import beam


class Sample(msgspec.Struct):
    sql: str
    updates: list[Update]
    events: list[Event]
    reports: list[Report]
    sightings: list[Sighting]


def alike(updates):
    """Another build of zlib may pack the same field in other bytes."""
    return [replace(each, field=each.field and Field.of(*each.field.nodes_db())) for each in updates]


def test_version_1(record, monkeypatch):
    data = gzip.decompress(Path(__file__).with_name("version_1.json.gz").read_bytes())
    sample, recorder = msgspec.json.decode(data, type=Sample), record()
    path = Path(recorder.archiver.database.place)
    path.parent.mkdir()
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(sample.sql)

    history = FeedHistory("ku", recorder.archiver.database, None)
    assert alike(history.updates()) == alike(sample.updates)
    events = [msgspec.json.decode(each.data, type=Event) for each in history.events(ALL_TIME, 100)]
    assert events == sorted(sample.events, key=lambda each: each.time)
    assert [each for page in history.reports() for each in page] == sample.reports
    assert history.sightings(recorder.ku.feed) == sample.sightings
    assert history.peaks(ALL_TIME, by_window=False)[0].watch_dbm == {"Dish": -93.0}
    ((_, provenance),) = history.archive.provenance()
    assert history.archive.settings(provenance).as_feed().watch == recorder.ku.feed.watch
    assert [each.name for each in history.archive.elements(provenance)] == ["SAT"]

    monkeypatch.setattr(writer, "BLOCK_WINDOWS", 20)
    recorder.ku.player.skip(len(sample.updates))
    recorder.play(beam(track="2"), windows=20)  # which seals the open block
    recorder.archive()
    assert alike(history.updates()) == alike([*sample.updates, *recorder.ku.updates])
    last = history.sightings(recorder.ku.feed)[-1]
    assert (last.id, last.duration_s) == (sample.sightings[-1].id, 21)
