"""Windows of the test's own choosing, committed and archived by the service's own code."""

import json
from contextlib import contextmanager

from anyio.from_thread import start_blocking_portal

from streamrm.config.load import load_config
from streamrm.reports.records import WatchPoint
from streamrm.service.connections import connect_redis
from streamrm.service.context import ServiceContext
from streamrm.service.storage.archive.archiver import FeedArchiver, open_archiver
from streamrm.service.storage.journal import Batch, Journal
from streamrm.service.storage.opening import open_stores
from streamrm.service.storage.store import Commit, Progress, Store
from tests.support.alerts import BOX
from tests.support.site import Publisher, site

DISH = WatchPoint("Dish", 0.0, 4.0, threshold_dbm=-100.0)


class Recorder:
    """One feed, `ku`. `play` commits, and `archive` copies what has been committed."""

    def __init__(self, folder, redis_url, archive, service, watch, options):
        self.ku, self.path, self.catalogue = Publisher(watch=watch, **options), folder / "streamrm.toml", None
        rows = (
            f'"{p.name.replace(chr(34), 2 * chr(34))}",{p.lat_deg},{p.lon_deg},{p.threshold_dbm}\n'
            for p in watch
        )
        (folder / "watch.csv").write_text("name,lat_deg,lon_deg,threshold_dbm\n" + "".join(rows))
        tables = {
            "orbits": {"sources": ["unused"]},
            "feeds.ku": {"bbox": BOX, "watch": "watch.csv"},
            "redis": {"url": redis_url},
            "archive": archive,
            "service": service,
        }
        lines = (
            f"[{name}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in t.items())
            for name, t in tables.items()
        )
        self.path.write_text("".join(lines))
        self.config = load_config(self.path)
        self.context = ServiceContext(config=self.config, feeds={}, redis=connect_redis(self.config))
        self.store = Store(self.context.redis, "ku", self.config.service, self.config.archive)
        self.journal = Journal(self.context.redis, "ku")

    def run(self, coroutine):
        """On a loop in a thread of its own, since Playwright keeps the test's."""
        return self.portal.call(lambda: coroutine)

    @property
    def events(self):
        return self.ku.player.events

    def play(self, *sources, windows=1, reports=(), **changes):
        for _ in range(windows):
            before = len(self.events)
            update = self.ku.play(*sources, **changes)
            self.run(self._commit(update, self.events[before:], reports))

    async def _commit(self, update, events, reports):
        progress = None
        if reports:
            await self.journal.append(Batch.empty()._replace(reports=list(reports)), "test", 10**9)
            progress = Progress(await self.journal.end(), b"", {})
        provenance = self.catalogue and await self.copier.provenance(self.catalogue)
        await self.store.commit(
            Commit(update=update, events=events, progress=progress, provenance=provenance)
        )

    def restart(self):
        """As a new process would."""
        self.copier = self.archiver.feeds["ku"] = FeedArchiver(self.archiver, self.ku.feed)

    def archive(self):
        self.run(self.copier.catch_up())

    def metric(self, name, **labels):
        return self.context.metrics.registry.get_sample_value(f"streamrm_archive_{name}", labels)

    @contextmanager
    def history(self):
        with open_stores(self.config) as stores:
            yield stores.history("ku")

    def site(self, **options):
        folder = self.config.service.data_folder(self.config.directory)
        return site(
            self.config.redis.url, self.ku.feed, data_dir=folder, archive=self.config.archive, **options
        )


@contextmanager
def recording(folder, redis_url, archive=None, service=None, watch=(DISH,), **options):
    """Redis keeps five updates, two events and one report, unless `service` says otherwise."""
    service = {"keep_updates": 5, "keep_events": 2, "keep_reports": 1} | (service or {})
    recorder = Recorder(folder, redis_url, archive or {}, service, watch, options)
    with start_blocking_portal() as recorder.portal, open_archiver(recorder.context) as recorder.archiver:
        recorder.restart()
        try:
            yield recorder
        finally:
            recorder.run(recorder.context.redis.aclose())
