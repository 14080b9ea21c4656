"""The faults whose right result is not a replay's. Each has a service of its own, and its own checks."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

from msgspec.structs import replace

from simulators.broker_mishaps import BROKER_MISHAPS
from simulators.checks import Check
from simulators.stack import Service, wait_until
from simulators.trial import Trial
from streamrm.reports.messages import encode_message
from streamrm.reports.records import Report
from streamrm.service.storage.keys import FeedKeys
from streamrm.times import NS_PER_S, from_rfc3339

_HOUR_NS = 3600 * NS_PER_S
_LONE_WINDOWS = 800  # sent at once, they count as a backlog, which is slow to outvote the silent
_LEAP_S = 330  # past the five minutes for which a leap is on trial


def _all_counted(trial: Trial) -> Check:
    return trial.expect("every report is counted once", lambda: trial.counts().total() - trial.sent, 0)


def redis_went_back(trial: Trial, kind: str) -> Iterator[Check]:
    redis = trial.stack.redis
    copy = {key: redis.dump(key) for key in redis.keys(trial.keys.named("*")) if kind == "rolled_back"}
    trial.play(10)
    before = trial.updates()
    with redis.pipeline() as at_once:
        at_once.flushall()
        for key, data in copy.items():
            at_once.restore(key, 0, data)
        at_once.execute()
    trial.play(60)
    yield trial.expect_told("health.loss", kind)
    yield trial.expect_logged("Redis has lost data")
    yield trial.expect("the metric rises", lambda: trial.service.metric("streamrm_losses_total"), 1)
    yield _all_counted(trial)
    after = [each for each in trial.updates() if each not in before]
    joined = after[0]["window_start"] == before[-1]["window_end"] and after[0]["start"] == "warm"
    yield Check("the next update follows the last, with its tracks", after[0]["window_start"], joined)

    def left_open() -> list[str]:
        still = [each["id"] for each in trial.updates()[-1]["hotspots"]]
        return sorted(trial.heard("hotspot.cleared") + still)

    appeared = partial(trial.heard, "hotspot.appeared")
    yield trial.expect(
        "each hotspot clears once, or is open", lambda: left_open() == sorted(appeared()), True
    )


def journal_deleted(trial: Trial) -> Iterator[Check]:
    before = trial.sent
    with trial.stopped(), Service(trial.stack.config_path, "--role", "intake"):
        trial.send(5)
        wait_until(lambda: trial.stack.journalled(trial.feed) >= trial.sent, "the reports to be journalled")
        trial.stack.redis.delete(trial.keys.journal)
    yield trial.expect("what was waiting is lost", lambda: trial.counts()["lost"], trial.sent - before)
    updates = len(trial.updates())
    trial.play(10)
    yield trial.expect_told("health.loss", "journal")
    yield Check("updates go on", f"{len(trial.updates()) - updates} more", len(trial.updates()) > updates)
    yield _all_counted(trial)


def window_changed(trial: Trial) -> Iterator[Check]:
    window_s, late = trial.scene.scenario.window_s, trial.counts()["late"]
    with trial.stopped():
        trial.edit_config(f"window_s = {window_s}", f"window_s = {10 * window_s}")
    trial.play(35)
    gaps = sum(one["window_end"] != other["window_start"] for one, other in pairwise(trial.updates()))
    yield Check("the windows have no gap and no overlap", f"{gaps} have", not gaps)
    yield trial.expect("no timely report is late", lambda: trial.counts()["late"] - late, 0)
    yield _all_counted(trial)


def box_moved(trial: Trial) -> Iterator[Check]:
    west, south, east, north = bbox = trial.scene.feed.config.bbox
    with trial.stopped():
        trial.edit_config(json.dumps(bbox), json.dumps([west, -north, east, -south]))
    trial.play(8)
    yield trial.expect_hotspots(
        "the hotspots end as disabled", partial(trial.heard, "hotspot.cleared", "disabled")
    )
    yield trial.expect_logged("bbox has changed")


def feed_renamed(trial: Trial) -> Iterator[Check]:
    with trial.stopped():
        trial.edit_config(f"[feeds.{trial.feed}]", "[feeds.renamed]")
    yield trial.expect_hotspots(
        "the hotspots end as disabled", partial(trial.heard, "hotspot.cleared", "disabled")
    )
    yield trial.expect_logged("a feed has left the configuration")


def _blinded(trial: Trial, cause: str) -> Iterator[Check]:
    yield trial.expect_told("health.blind", cause)
    yield trial.expect("the metric shows it", lambda: trial.service.metric("streamrm_feed_blind"), 1)
    spots = trial.updates()[-1]["hotspots"]
    yield trial.expect_hotspots(
        "the hotspots stand", lambda: [s["id"] for s in spots if s["state"] == "unknown"]
    )


def elements_expired(trial: Trial) -> Iterator[Check]:
    with trial.stopped():
        trial.edit_config("[orbits]", "[orbits]\nmax_age_days = 0.01")
    trial.play(15)
    yield from _blinded(trial, "elements")
    yield trial.expect_logged("no element set is usable")


def stations_gone(trial: Trial) -> Iterator[Check]:
    last = sorted(trial.scene.feed.stations)[:2]
    trial.play(_LONE_WINDOWS, lambda report: report if report.station in last else None)
    yield from _blinded(trial, "stations")


def clocks_leapt(trial: Trial) -> Iterator[Check]:
    window_s = trial.scene.scenario.window_s
    trial.play(round(_LEAP_S / window_s), lambda report: replace(report, time_ns=report.time_ns + _HOUR_NS))
    ahead_ns, late = from_rfc3339(trial.updates()[-1]["window_end"]), trial.counts()["late"]
    trial.play(20)
    back_s = (ahead_ns - from_rfc3339(trial.updates()[-1]["window_end"])) / NS_PER_S
    yield Check("the feed follows the clocks back", f"by {back_s:g} s", 0 < 3600 - back_s <= 25 * window_s)
    late = trial.counts()["late"] - late
    yield Check("under a window's reports are late", str(late), late < len(trial.scene.feed.stations))
    yield _all_counted(trial)


def station_added(trial: Trial) -> Iterator[Check]:
    table = trial.stack.config_path.with_name("stations.csv")
    _, first, *_ = table.read_text().splitlines()
    name = first.partition(",")[0]
    table.write_text(table.read_text() + first.replace(name, "newcomer", 1) + "\n")
    yield trial.expect_logged("reloaded the tables")
    trial.play(8, lambda report: replace(report, station="newcomer") if report.station == name else report)
    yield trial.expect("no report is from an unknown station", lambda: trial.counts()["unknown_station"], 0)


def reports_retained(trial: Trial) -> Iterator[Check]:
    report = Report(trial.feed, min(trial.scene.feed.stations), trial.scene.start_ns, -100.0)
    trial.sender.send(*encode_message([report]), retain=True)
    trial.sent += 1
    trial.play(1)
    with trial.stopped():
        trial.stack.broker.stop()
        trial.stack.broker.start()
    yield trial.expect("the retained copy is ignored", lambda: trial.counts()["ignored"], 1)


def hook_damaged(trial: Trial) -> Iterator[Check]:
    positions = trial.keys.named("hooks")
    with trial.stopped():
        stored = trial.stack.redis.hgetall(positions)
        (second,) = (key for key, value in stored.items() if json.loads(value)["hook"] == "webhook-2")
        trial.stack.redis.hset(positions, second, b"\xff")
    yield trial.expect_logged("a hook has stopped")
    before = len(trial.heard("hotspot.changed"))
    trial.play(60)
    yield trial.expect("the other hook goes on", lambda: len(trial.heard("hotspot.changed")) > before, True)


def second_deployment(trial: Trial) -> Iterator[Check]:
    """With a feed and a client id of its own, on the same broker and Redis."""
    folder, ours = trial.stack.config_path.parent, trial.feed
    text = trial.stack.config_path.read_text().replace(f"[feeds.{ours}]", "[feeds.other]")
    (folder / "other.toml").write_text(text.replace("[mqtt]", '[mqtt]\nclient_id = "other"'))
    with Service(folder / "other.toml") as other:
        other.await_ready()
        trial.feed = "other"
        trial.send(10)
        yield trial.expect(
            "its hooks deliver",
            lambda: any(each.startswith("other") for each in trial.heard("hotspot.appeared")),
            True,
        )
        updates = trial.stack.redis.xlen(FeedKeys("other").updates)
        yield Check("both are ready", f"{updates} updates", other.is_ready() and trial.service.is_ready())
    disabled = trial.heard("hotspot.cleared", "disabled")
    yield Check("the first one's alerts stand", f"{len(disabled)} disabled", not disabled)


MISHAPS: dict[str, Callable[[Trial], Iterator[Check]]] = {
    "redis-emptied": partial(redis_went_back, kind="emptied"),
    "redis-restored": partial(redis_went_back, kind="rolled_back"),
    "journal-deleted": journal_deleted,
    "window-changed": window_changed,
    "box-moved": box_moved,
    "feed-renamed": feed_renamed,
    "elements-expired": elements_expired,
    "stations-gone": stations_gone,
    "clocks-leapt": clocks_leapt,
    "station-added": station_added,
    "reports-retained": reports_retained,
    "hook-damaged": hook_damaged,
    "second-deployment": second_deployment,
    **BROKER_MISHAPS,
}
