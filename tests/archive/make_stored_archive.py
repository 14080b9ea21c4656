"""Writes a sample of the archive's present version, with what went into it. Never overwrite a released one.

Example: python -m tests.archive.make_stored_archive
"""

import gzip
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import msgspec
import numpy as np

from streamrm.radiomap.sightings import sightings_of
from streamrm.reports.records import Report
from streamrm.service.storage.archive import schema, writer
from tests.archive.test_copying import catalogue
from tests.support.alerts import FIELD_SIDE, START_NS, a_pass, beam, bump_db, field, transmitter
from tests.support.archive import recording
from tests.support.servers import any_redis


def reports_at(second):
    time_ns = START_NS + second * 10**9
    return [
        Report("ku", "A", time_ns, -100 - second / 4),
        Report("ku", "Zürich", time_ns + 123_456, None, (0.5, 4 / 3, 400.0), 400_451_778.0 + second),
    ]


def main():
    """Two sealed blocks, one of moving beams and one of a field, and then an open one."""
    with (
        TemporaryDirectory() as folder,
        any_redis(Path(folder, "redis")) as store,
        recording(Path(folder), store.url) as recorder,
        mock.patch.multiple(writer, BLOCK_WINDOWS=20, _BLOCK_REPORTS=40),
    ):
        recorder.catalogue = catalogue("SAT")
        noise_db = np.random.default_rng(1).normal(0, 0.3, (20, FIELD_SIDE, FIELD_SIDE))
        scenes = [[beam(lon_deg=4 + second / 97)] for second in range(20)]
        scenes += [[field(noise_db[second] + bump_db(radius_km=150))] for second in range(20)]
        scenes += [[transmitter(0.3, 4.0), a_pass("3", 38, 40)], [beam(track="2")]]
        for second, sources in enumerate(scenes):
            recorder.play(*sources, reports=reports_at(second))
            recorder.archive()
        with closing(sqlite3.connect(recorder.archiver.database.place)) as connection:
            sample = {
                "sql": "\n".join(connection.iterdump()),
                "updates": recorder.ku.updates,
                "events": recorder.events,
                "reports": [each for second in range(len(scenes)) for each in reports_at(second)],
                "sightings": sightings_of(recorder.ku.updates, recorder.ku.feed),
            }
    with Path(__file__).with_name(f"version_{schema.VERSION}.json.gz").open("xb") as file:
        file.write(gzip.compress(msgspec.json.encode(sample), mtime=0))


if __name__ == "__main__":
    main()
