"""From a feed's journal to its updates: window, step, commit."""

import asyncio
import logging
import time
from collections import Counter
from contextlib import suppress
from typing import NoReturn

from msgspec.structs import replace

from streamrm.errors import StreamrmError
from streamrm.radiomap.alerts import mark_silence
from streamrm.reports.cadence import Cadence
from streamrm.reports.records import Feed, Window
from streamrm.reports.windows import HELD
from streamrm.service.connections import REDIS_ERRORS, pauses_s
from streamrm.service.context import ServiceContext
from streamrm.service.intake import quiet_s
from streamrm.service.journal import Entry, Journal, Position
from streamrm.service.logs import Throttle
from streamrm.service.observatory import Observatory
from streamrm.service.secrets import describe
from streamrm.service.storage.archiver import Archiver, FeedArchiver
from streamrm.service.store import Commit, Progress, Store, Stored, Superseded
from streamrm.service.tasks import until_first_ends
from streamrm.service.workers import Workers
from streamrm.times import from_rfc3339

log = logging.getLogger(__name__)

_PROGRESS_S = 0.5  # how long outcomes wait for a window's commit before they get their own
_WATCH_S = 0.5
_RETRY_S = 5.0


class FeedEstimator:
    """Starts over from the store after any error, which therefore costs only time, and only this feed's."""

    def __init__(
        self,
        context: ServiceContext,
        feed: Feed,
        observatory: Observatory,
        workers: Workers,
        archiver: Archiver | None,
    ) -> None:
        self.feed = feed
        self.observatory = observatory
        self.workers = workers
        self.metrics = context.metrics
        self.settings = context.config.service
        self.journal = Journal(context.redis, feed.name)
        self.store = Store(context.redis, feed.name, self.settings, context.config.archive)
        self.archiver = archiver and FeedArchiver(archiver, feed)
        self.throttle = Throttle()
        self.position: Position | None = None  # all up to here is in a commit or an open window

    async def run(self) -> None:
        self.metrics.own_feed(self.feed.name)
        try:
            archiving = [self.archiver.run(self.observatory.catalogue)] if self.archiver else []
            await until_first_ends(self._estimate(), self._watch_backlog(), *archiving)
        finally:
            self.position = None
            self.metrics.disown_feed(self.feed.name)
            if self.archiver:
                await self.archiver.finish()

    async def _estimate(self) -> NoReturn:
        fields = {"feed": self.feed.name}
        while True:
            try:
                await _Run(self, await self.store.load(self.feed)).work()
            except Superseded:
                log.info("the store has changed: loading it again", extra=fields)
            except REDIS_ERRORS as error:
                if self.throttle.allows("redis"):
                    log.warning("a feed waits for Redis", extra=fields | {"error": describe(error)})
                await asyncio.sleep(0.5)
            except Exception as error:
                self.metrics.feed_errors.labels(self.feed.name).inc()
                if self.throttle.allows("error"):
                    expected = isinstance(error, StreamrmError)
                    log.error(
                        "a feed has stopped", extra=fields | {"error": describe(error)}, exc_info=not expected
                    )
                await asyncio.sleep(_RETRY_S)

    async def _watch_backlog(self) -> NoReturn:
        """On its own, so that the lag keeps rising while a step is stuck."""
        while True:
            await asyncio.sleep(_WATCH_S)
            with suppress(*REDIS_ERRORS):
                backlog = await self.journal.backlog(self.position or await self.store.position())
                self.metrics.backlog.labels(self.feed.name).set(backlog.reports)
                self.metrics.lag.labels(self.feed.name).set(backlog.waited_s)


class _Run:
    """The work on one feed from one loading of its store."""

    def __init__(self, owner: FeedEstimator, stored: Stored) -> None:
        self._owner = owner
        self._feed, self._metrics, self._store = owner.feed, owner.metrics, owner.store
        self._state = stored.state
        self._position = self._committed_position = owner.position = stored.position
        self._windower = stored.windower
        self._cadence = Cadence(self._feed.config)
        self._last_refused: dict[str, str] = {}  # a station, by outcome
        self._outcomes: Counter[str] = Counter()
        self._published_ns = from_rfc3339(stored.latest.window_end) if stored.latest else 0
        self._progressed_s = self._accepted_s = time.monotonic()
        if stored.latest:
            self._metrics.show_update(stored.latest, stored.updated_s)
        if stored.latest and stored.latest.bbox != self._feed.config.bbox:
            log.warning(
                "bbox has changed: alerts outside the new one will end as disabled",
                extra={"feed": self._feed.name, "before": stored.latest.bbox},
            )

    async def work(self) -> NoReturn:
        journal = self._owner.journal
        while True:
            page = await journal.read(self._position)
            for stored in page:
                await self._process(journal.decode(stored))
            if not page:
                await self._store.check_current()
            waited_s = time.monotonic() - self._progressed_s
            if self._position != self._committed_position and (waited_s > self._patience_s or not page):
                await self._commit(Commit(progress=self._progress()))
            await self._announce_silence()

    @property
    def _patience_s(self) -> float:
        return min(self._feed.config.window_s, 5.0) + _PROGRESS_S

    async def _process(self, entry: Entry) -> None:
        # After a crash the first of an entry's windows may be committed, and the entry itself not.
        windows = [window for window in self._admit(entry) if window.start_ns >= self._published_ns]
        for window in windows:
            await self._publish(window, self._progress() if window is windows[-1] else None)
            self._metrics.latency.labels(self._feed.name).observe(max(0.0, time.time() - entry.at_ms / 1000))
        self._owner.position = entry.position
        if len(entry.reports) > 100:
            await asyncio.sleep(0)

    def _admit(self, entry: Entry) -> list[Window]:
        missing = entry.position.reports - len(entry.reports) - self._position.reports
        if missing > 0:
            self._outcomes["lost"] += missing
        self._position = entry.position
        received_ns = entry.at_ms * 1_000_000
        judged = [(report, self._windower.add(report, received_ns)) for report in entry.reports]
        for report in entry.reports:
            if warning := self._cadence.add(report.station, report.time_ns):
                log.warning("%s", warning, extra={"feed": self._feed.name})
        windows = self._windower.pop_closed() if entry.reports else self._windower.flush()
        judged += self._windower.pop_settled()
        outcomes = [outcome for _, outcome in judged]
        self._last_refused |= {outcome: report.station for report, outcome in judged if outcome != "accepted"}
        self._outcomes.update(outcome for outcome in outcomes if outcome != HELD)
        if "accepted" in outcomes:
            self._accepted_s = time.monotonic()
        return windows

    def _progress(self) -> Progress:
        return Progress(self._position, self._windower.checkpoint(), dict(self._outcomes))

    async def _publish(self, window: Window, progress: Progress | None) -> None:
        cold = await self._store.cold_requested()
        with self._metrics.step.labels(self._feed.name).time():
            sky = await self._owner.observatory.view(self._feed, window)
            job = self._owner.workers.submit(self._state, window, sky, self._feed, cold=cold)
            state, update, events = await asyncio.wrap_future(job)
        archiver, catalogue = self._owner.archiver, self._owner.observatory.served[self._feed.name]
        provenance = await archiver.provenance(catalogue) if archiver else None
        await self._commit(
            Commit(
                state=state,
                update=update,
                events=events,
                progress=progress,
                provenance=provenance,
                ran_cold=cold,
            )
        )

    async def _announce_silence(self) -> None:
        silent_s = time.monotonic() - self._accepted_s
        # Not before the open windows have closed, or they would at once announce a recovery.
        if silent_s < quiet_s(self._feed.config, self._owner.settings) + 1:
            return
        alerts, events = mark_silence(self._state.alerts, self._feed, silent_s, time.time_ns(), live=True)
        if events and not (await self._owner.journal.backlog(self._position)).reports:
            await self._commit(Commit(state=replace(self._state, alerts=alerts), events=events))

    async def _commit(self, commit: Commit) -> None:
        """Repeats it until Redis answers, since only the answer tells whether it counts."""
        for pause_s in pauses_s():
            try:
                await self._store.commit(commit)
                break
            except REDIS_ERRORS as error:
                if self._owner.throttle.allows("commit"):
                    log.error("cannot commit", extra={"feed": self._feed.name, "error": describe(error)})
            await asyncio.sleep(pause_s)
        self._state = commit.state or self._state
        if commit.update:
            self._metrics.count_update(commit.update)
        for event in commit.events:
            self._metrics.events.labels(self._feed.name).inc()
            log.info("%s", event.data.summary, extra={"feed": self._feed.name, "event": event.type})
        if commit.progress:
            self._count(commit.progress)

    def _count(self, progress: Progress) -> None:
        self._committed_position, self._progressed_s = progress.position, time.monotonic()
        self._outcomes.clear()
        for outcome, count in progress.outcomes.items():
            self._metrics.reports.labels(self._feed.name, outcome).inc(count)
            fields = {"feed": self._feed.name, "outcome": outcome, "reports": count}
            if outcome == "lost":
                log.error("something removed unprocessed reports from the journal", extra=fields)
            elif outcome != "accepted" and self._owner.throttle.allows(outcome):
                fields["station"] = self._last_refused.get(outcome, "")
                log.warning("reports are in no window", extra=fields)
