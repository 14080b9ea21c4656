"""Saves what this release leaves in Redis in mid-run, for later releases to open.

    python -m tests.service.make_stored_state

A released version's file is never made again.
"""

import asyncio
import base64
import gzip
import json
import tempfile
from pathlib import Path

import streamrm
from streamrm.reports.messages import report_fields
from streamrm.service.storage.keys import FeedKeys
from tests.support.servers import any_broker, any_redis
from tests.support.service import STATIONS, Site, reports_of, running, until

FOLDER = Path(__file__).with_name("stored_state")
KEYS = FeedKeys("ku")
_PROCESSED, _JOURNALLED = 7 * STATIONS + 9, 9 * STATIONS


def _encoded(fields):
    return {name.decode(): base64.b64encode(value).decode() for name, value in fields.items()}


async def _capture(site):
    with site.redis() as client:
        async with running(site, roles=["intake"]):
            async with running(site, roles=["estimation"]):
                await site.publish(reports_of()[:_PROCESSED])
                await site.counted(_PROCESSED)
            await site.publish(reports_of()[_PROCESSED:_JOURNALLED])
            await until(lambda: client.xrange(KEYS.journal, _JOURNALLED))
        return {
            "files": {
                name: (site.folder / name).read_text() for name in ("stations.csv", "watch.csv", "walker.csv")
            },
            "feed": site.feed_settings,
            "hashes": {key: _encoded(client.hgetall(key)) for key in (KEYS.state, KEYS.counts)},
            "streams": {
                key: {entry_id.decode(): _encoded(fields) for entry_id, fields in client.xrange(key)}
                for key in (KEYS.journal, KEYS.updates, KEYS.events)
            },
            "next_reports": [
                {"station": each.station} | report_fields(each) for each in reports_of()[_JOURNALLED:]
            ],
        }


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with any_broker(folder / "broker") as broker, any_redis(folder / "redis") as redis:
            stored = asyncio.run(_capture(Site(folder, broker, redis)))
    FOLDER.mkdir(exist_ok=True)
    path = FOLDER / f"{streamrm.__version__}.json.gz"
    path.write_bytes(gzip.compress(json.dumps(stored).encode(), mtime=0))
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
