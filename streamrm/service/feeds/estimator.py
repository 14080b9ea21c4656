"""From a feed's journal to its updates: window, step, commit."""

import asyncio
import logging
import time
from collections import Counter
from dataclasses import replace as replace_fields
from functools import partial
from typing import NoReturn

from msgspec.structs import replace

from streamrm.errors import InputError, StreamrmError
from streamrm.radiomap.alerts import Event, mark_silence
from streamrm.radiomap.alerts.blindness import loss_event
from streamrm.reports.cadence import Cadence
from streamrm.reports.records import Feed, Window
from streamrm.reports.windows import HELD
from streamrm.service.connections import REDIS_ERRORS, REDIS_PAUSE_S, pauses_s
from streamrm.service.context import ServiceContext
from streamrm.service.feeds.recovery import Recovery
from streamrm.service.feeds.retirement import deployment_of
from streamrm.service.feeds.supervision import Supervisor, count_event
from streamrm.service.intake.receiver import quiet_s
from streamrm.service.logs import Throttle
from streamrm.service.orbits.provider import SkyProvider
from streamrm.service.secrets import describe
from streamrm.service.storage.archive.archiver import Archiver, FeedArchiver
from streamrm.service.storage.journal import Entry, Journal, Position
from streamrm.service.storage.store import Commit, Progress, Store, Stored, Superseded
from streamrm.service.tasks import until_first_ends
from streamrm.service.workers.backends import WorkersDown
from streamrm.service.workers.pool import Workers
from streamrm.times import to_rfc3339

log = logging.getLogger(__name__)

_PROGRESS_S = 0.5  # how long outcomes wait for a window's commit before they get their own
_LONGEST_AWAITED_WINDOW_S = 5.0  # the counts must not lag by a whole long window
_LONG_ENTRY_REPORTS = 100  # after more, the other feeds get a turn
_SILENCE_SLACK_S = 1.0  # for intake's mark of a silence to reach the journal
_RETRY_S = 5.0
_NO_REFUSALS = ("accepted", "duplicate", "ignored", "lost")


class FeedEstimator:
    """Starts over from the store after any error, which therefore costs only time, and only this feed's."""

    def __init__(
        self,
        context: ServiceContext,
        feed: Feed,
        sky_provider: SkyProvider,
        workers: Workers,
        archiver: Archiver | None,
    ) -> None:
        self.context = context
        self.feed = feed
        self.sky_provider = sky_provider
        self.workers = workers
        self.metrics = context.metrics
        self.settings = context.config.service
        self.journal = Journal(context.redis, feed.name)
        self.store = Store(
            context.redis,
            feed.name,
            self.settings,
            context.config.archive,
            deployment=deployment_of(context.config),
        )
        self.recovery = Recovery(context, feed.name, self.store, self.journal)
        self.supervisor = Supervisor(context, feed, self.store, workers)
        self.archiver: FeedArchiver | None = None
        self.throttle = Throttle()
        self._archive = archiver

    async def run(self) -> None:
        """Estimates, supervises and archives the feed until it is cancelled."""
        self.metrics.own_feed(self.feed.name)
        self.supervisor.reset()
        try:
            await until_first_ends(self._follow_tables(), self.supervisor.run(), self.recovery.keep_backup())
        finally:
            self.metrics.disown_feed(self.feed.name)
            await self.recovery.finish()

    async def _follow_tables(self) -> NoReturn:
        """New tables are taken up as after a restart."""
        while True:
            self.feed = self.context.feeds[self.feed.name]
            self.archiver = FeedArchiver(self._archive, self.feed) if self._archive else None
            try:
                archiving = [self.archiver.run(self.sky_provider.catalogue)] if self.archiver else []
                await until_first_ends(self._estimate(), *archiving)
            finally:
                if self.archiver:
                    await self.archiver.finish()

    @property
    def has_new_tables(self) -> bool:
        """Whether the station or watch table was reloaded since this took up the feed."""
        return self.context.feeds[self.feed.name] is not self.feed

    async def _estimate(self) -> None:
        fields = {"feed": self.feed.name}
        while not self.has_new_tables:
            try:
                await self.supervisor.load_notices()
                await _Run(self, await self.recovery.load(self.feed)).work()
            except Superseded:
                log.info("the store has changed: loading it again", extra=fields)
            except REDIS_ERRORS as error:
                self.supervisor.note_refusal()
                if self.throttle.allows("redis"):
                    log.warning("a feed waits for Redis", extra=fields | {"error": describe(error)})
                await asyncio.sleep(REDIS_PAUSE_S)
            except Exception as error:
                self.metrics.feed_errors.labels(self.feed.name).inc()
                self.supervisor.note_stop(_in_words(error))
                if self.throttle.allows("error"):
                    expected = isinstance(error, StreamrmError)
                    log.error(
                        "a feed has stopped", extra=fields | {"error": describe(error)}, exc_info=not expected
                    )
                await asyncio.sleep(_RETRY_S)


def _in_words(error: Exception) -> str:
    if isinstance(error, WorkersDown):
        return "no worker can run its steps: see the log"
    if isinstance(error, InputError):
        return "its stored state or journal is damaged, or of a later release: the log says what to do"
    return "it has stopped on an error: see the log"


class _Run:
    """The work on one feed from one loading of its store."""

    def __init__(self, owner: FeedEstimator, stored: Stored) -> None:
        self._owner = owner
        self._feed, self._metrics, self._store = owner.feed, owner.metrics, owner.store
        self._state = stored.state
        self._supervisor = owner.supervisor
        self._position = self._committed_position = self._supervisor.position = stored.position
        self._at_ms = 0
        self._supervisor.note_alerts(stored.state.alerts)
        self._windower = stored.windower
        self._cadence = Cadence(self._feed.config)
        self._last_refused: dict[str, str] = {}  # a station, by outcome
        self._outcomes: Counter[str] = Counter()
        self._published = stored.latest.period if stored.latest else None  # until a window follows it
        self._counts_before: dict[str, int] = {}  # as of the last accepted report
        self._progressed_s = self._accepted_s = time.monotonic()
        if stored.latest:
            self._metrics.show_update(stored.latest, stored.updated_s)
        if stored.latest and stored.latest.bbox != self._feed.config.bbox:
            log.warning(
                "bbox has changed: alerts outside the new one will end as disabled",
                extra={"feed": self._feed.name, "before": stored.latest.bbox},
            )

    async def work(self) -> None:
        """Until the feed has new tables."""
        journal, self._counts_before = self._owner.journal, await self._store.counts()
        while not self._owner.has_new_tables:
            page = await journal.read(self._position)
            for stored in page:
                if self._owner.has_new_tables:  # the entry may be from a station that only they list
                    return
                await self._process(journal.decode(stored))
            if not page:
                await self._check_idle()
            waited_s = time.monotonic() - self._progressed_s
            if self._position != self._committed_position and (waited_s > self._patience_s or not page):
                await self._commit(Commit(progress=self._progress()))
            await self._announce_silence()

    async def _check_idle(self) -> None:
        vanished = await self._owner.journal.vanished(self._position)
        await self._store.check_current()
        if vanished:
            self._outcomes["lost"] += vanished
            self._position = self._supervisor.position = Position(self._position.reports + vanished)
        if self._position == self._committed_position:
            self._supervisor.note_progress()

    @property
    def _patience_s(self) -> float:
        return min(self._feed.config.window_s, _LONGEST_AWAITED_WINDOW_S) + _PROGRESS_S

    async def _process(self, entry: Entry) -> None:
        windows = self._unpublished(self._admit(entry))
        for window in windows:
            await self._publish(window, self._progress() if window is windows[-1] else None)
            self._metrics.latency.labels(self._feed.name).observe(max(0.0, time.time() - entry.at_ms / 1000))
        self._supervisor.position = entry.position
        if len(entry.reports) > _LONG_ENTRY_REPORTS:
            await asyncio.sleep(0)

    def _unpublished(self, windows: list[Window]) -> list[Window]:
        """After a crash the first of an entry's windows may be committed, and the entry itself not."""
        published = self._published
        if published is None or not windows:
            return windows
        ends_ns = [window.end_ns for window in windows]
        if published.end_ns in ends_ns:
            windows = windows[ends_ns.index(published.end_ns) + 1 :]
        elif not self._windower.went_back:
            windows = [window for window in windows if window.start_ns >= published.end_ns]
        self._published = None if windows else published
        return windows

    def _admit(self, entry: Entry) -> list[Window]:
        missing = entry.position.reports - len(entry.reports) - self._position.reports
        if missing > 0:
            self._outcomes["lost"] += missing
        self._position, self._at_ms = entry.position, entry.at_ms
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
        return Progress(self._position, self._windower.checkpoint(), dict(self._outcomes), self._at_ms)

    async def _publish(self, window: Window, progress: Progress | None) -> None:
        cold = await self._store.cold_requested()
        with self._metrics.step.labels(self._feed.name).time(), self._supervisor.stepping():
            sky = await self._owner.sky_provider.view(self._feed, window)
            job = self._owner.workers.submit(self._state, window, sky, self._feed, cold=cold)
            state, update, events = await asyncio.wrap_future(job)
        archiver, catalogue = self._owner.archiver, self._owner.sky_provider.served[self._feed.name]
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
        if silent_s < quiet_s(self._feed.config, self._owner.settings) + _SILENCE_SLACK_S:
            return
        silence = partial(mark_silence, self._state.alerts, self._feed, silent_s, time.time_ns(), live=True)
        if not silence()[1] or (await self._owner.journal.backlog(self._position)).reports:
            return
        alerts, events = silence(why=self._supervisor.blindness() or await self._why_none_is_accepted())
        await self._commit(Commit(state=replace(self._state, alerts=alerts), events=events))

    async def _why_none_is_accepted(self) -> str | None:
        """None if no report has come."""
        if self._windower.leap_is_on_trial:
            return "most stations' clocks have leapt ahead, and their reports wait until that has lasted"
        refused = Counter(await self._store.counts()) - Counter(self._counts_before)
        worst = [each for each, _ in refused.most_common() if each not in _NO_REFUSALS]
        return f"reports come, and are refused as {worst[0]}" if worst else None

    async def _commit(self, commit: Commit) -> None:
        """Repeats it until Redis answers, since only the answer tells whether it counts."""
        commit = replace_fields(
            commit, events=[*self._losses(commit), *self._supervisor.untold(commit.events)]
        )
        for pause_s in pauses_s():
            try:
                await self._store.commit(commit)
                break
            except REDIS_ERRORS as error:
                self._supervisor.note_refusal()
                if self._owner.throttle.allows("commit"):
                    log.error("cannot commit", extra={"feed": self._feed.name, "error": describe(error)})
            await asyncio.sleep(pause_s)
        self._state = commit.state or self._state
        self._supervisor.note_progress(commit.update)
        self._supervisor.note_alerts(self._state.alerts)
        if commit.update:
            self._metrics.count_update(commit.update)
        for event in commit.events:
            count_event(self._owner.context, event)
            self._owner.recovery.note_events()
        if commit.progress:
            self._count(commit.progress)
        if self._store.counts_had_fallen:
            await self._owner.recovery.tell_of_counts()

    def _losses(self, commit: Commit) -> list[Event]:
        """A journal that is evicted again and again is told of as seldom as it is logged."""
        lost = commit.progress.outcomes.get("lost") if commit.progress else None
        if not lost or not self._owner.throttle.allows("lost"):
            return []
        what = f"{lost:,} reports left the journal before they were processed"
        return [loss_event(self._feed.name, "journal", to_rfc3339(time.time_ns()), what)]

    def _count(self, progress: Progress) -> None:
        self._committed_position, self._progressed_s = progress.position, time.monotonic()
        self._outcomes.clear()
        if "accepted" in progress.outcomes and self._store.backup:
            self._counts_before = self._store.backup.counts
        for outcome, count in progress.outcomes.items():
            self._metrics.reports.labels(self._feed.name, outcome).inc(count)
            fields = {"feed": self._feed.name, "outcome": outcome, "reports": count}
            if outcome == "lost":
                self._metrics.losses.labels(self._feed.name, "journal").inc()
                log.error("something removed unprocessed reports from the journal", extra=fields)
            elif outcome != "accepted" and self._owner.throttle.allows(outcome):
                fields["station"] = self._last_refused.get(outcome, "")
                log.warning("reports are in no window", extra=fields)
