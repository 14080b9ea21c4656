"""The service on a good day, with bad reports among the good."""

import asyncio
import json

from streamrm.reports.messages import encode_message
from streamrm.reports.ordering import ordered_reports
from streamrm.reports.tables import load_feeds
from streamrm.service.connections import mqtt_client
from streamrm.service.storage.keys import FeedKeys
from streamrm.service.storage.operations import request_cold
from tests.support.service import STATIONS, WINDOWS, Site, reports_of, running, sample, streamrm, until


async def test_two_feeds_equal_their_replays(tmp_path, broker, redis_server, redis_client):
    site = Site(tmp_path, broker, redis_server, feeds=("ku", "ka"))
    live = redis_client.pubsub()
    live.subscribe(FeedKeys("ku").live)
    async with running(site) as context:
        assert sample(context, "reports_total", feed="ka", outcome="late") == 0
        await site.publish(
            [each for pair in zip(reports_of("ku"), reports_of("ka"), strict=True) for each in pair]
        )
        await site.assert_undisturbed("ku")
        await site.assert_undisturbed("ka")
        updates = site.stream("updates")
        await until(
            lambda: sample(context, "reports_total", feed="ku", outcome="accepted") == STATIONS * WINDOWS
        )
        assert sample(context, "updates_total", feed="ku", status="ok") == len(updates)
        assert sample(context, "step_seconds_count", feed="ku") == len(updates)
        assert sample(context, "beams", feed="ku") == len(updates[-1]["beams"])
        assert 0 < sample(context, "element_age_seconds", feed="ku") < 86_400
    assert json.loads(redis_client.get(FeedKeys("ku").latest)) == updates[-1]
    heard = [live.get_message(timeout=5) for _ in range(len(updates) + 1)]
    assert [json.loads(message["data"]) for message in heard[1:]] == updates


async def test_bad_reports_are_counted_and_harm_nothing(tmp_path, broker, redis_server):
    site, reports = Site(tmp_path, broker, redis_server), reports_of()
    half = len(reports) // 2
    topic, good = encode_message([reports[half - 1]])
    time = json.loads(good)["time"]
    bad = {
        "duplicate": (topic, good),
        "late": encode_message([reports[0]]),
        "malformed": (topic, b"\xff{"),
        "oversized": (topic, b" " * 2_000_000),
        "not_finite": (topic, f'{{"time": "{time}", "rss_dbm": NaN}}'),
        "future": (topic, '{"time": "2199-01-01T00:00:00Z", "rss_dbm": -90}'),
        "unknown_station": ("streamrm/reports/ku/stranger", good),
        "wrong_sender": (topic, json.dumps({"time": time, "rss_dbm": -20, "station": reports[half].station})),
    }
    async with running(site) as context:
        await site.publish(reports[:half])
        async with mqtt_client(site.config) as client:
            for message in [*bad.values(), ("streamrm/reports/x/A", good)]:
                await client.publish(*message, qos=1)
        await site.publish(reports[half:])
        await site.assert_undisturbed(**dict.fromkeys(bad, 1))
        assert site.counts("") == {"unknown_feed": 1}
        assert [sample(context, "reports_total", feed="ku", outcome=outcome) for outcome in bad] == [1] * len(
            bad
        )


async def test_silence_closes_the_last_windows_and_then_announces_itself(tmp_path, broker, redis_server):
    feed = {"lateness_s": 0.1, "alerts": {"stale_s": 2}}
    site = Site(tmp_path, broker, redis_server, feed=feed, service={"silence_s": 0.1})

    def news():
        return [event["type"] for event in site.stream("events") if event["type"].startswith("streamrm.feed")]

    async with running(site):
        await site.publish(reports_of()[:STATIONS])
        await until(lambda: site.stream("updates") and news()[-1:] == ["streamrm.feed.stale"])
        assert [update["stations"] for update in site.stream("updates")] == [STATIONS]
        before = news()
        await site.publish(reports_of()[STATIONS : 2 * STATIONS])
        await until(lambda: len(site.stream("updates")) == 2)
        assert news()[len(before)] == "streamrm.feed.resumed"


async def test_a_cold_start_can_be_requested(tmp_path, broker, redis_server):
    site, half = Site(tmp_path, broker, redis_server), STATIONS * WINDOWS // 2
    async with running(site):
        await site.publish(reports_of()[:half])
        await site.counted(half)
        done = len(site.stream("updates"))
        await request_cold(site.config, ["ku"])
        await site.publish(reports_of()[half:])
        await site.counted(2 * half)
    assert [update["start"] for update in site.replayed(reports_of())[0][done : done + 2]] == ["warm", "warm"]
    assert [update["start"] for update in site.stream("updates")[done : done + 2]] == ["cold", "warm"]


async def test_a_published_file_is_exported_as_it_went_in(tmp_path, broker, redis_server):
    site = Site(tmp_path, broker, redis_server)
    recording, exported = tmp_path / "reports.jsonl", tmp_path / "journal.jsonl.gz"
    rows = [json.loads(encode_message([each])[1]) | {"station": each.station} for each in reports_of()]
    recording.write_text("".join(json.dumps(row) + "\n" for row in [*rows, {"station": "nobody"}]))
    async with running(site, roles=["intake"]) as context:
        published = await asyncio.to_thread(
            streamrm, "publish", recording, "--config", site.path, "--speed", 50
        )
        assert published.stdout.startswith(f"Published {len(rows)} reports; skipped 1 "), published.stderr
        with site.redis() as client:
            await until(lambda: client.xrange(FeedKeys("ku").journal, len(rows)))
        assert sample(context, "connected", server="mqtt") == 1
    assert streamrm("export", "--config", site.path, "--out", exported).returncode == 0
    assert list(ordered_reports(exported, load_feeds(site.config))) == reports_of()
