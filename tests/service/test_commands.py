"""`publish`, `export` and `rerun` on a bad day, and the pace of playback."""

import asyncio

import pytest
from typer.testing import CliRunner

from streamrm.cli.app import build_app
from streamrm.errors import InputError, StreamrmError
from streamrm.service.embedded.children import free_port
from streamrm.service.publishing import playback
from streamrm.service.publishing.playback import paced_batches, publish_batches
from streamrm.service.storage.keys import FeedKeys
from tests.support.feeds import report
from tests.support.service import Site


def invoke(site, *arguments):
    words = [*map(str, arguments), "--config", str(site.path)]
    return CliRunner().invoke(build_app(), words, catch_exceptions=False)


def test_rerun_leaves_a_request_for_the_named_feed(tmp_path, redis_server, redis_client):
    site = Site(tmp_path, None, redis_server, ("ku", "ka"))
    assert invoke(site, "rerun", "--feed", "ka").exit_code == 0
    assert redis_client.keys() == [FeedKeys("ka").cold.encode()]
    with pytest.raises(InputError, match=r"'kx' is not in the configuration, which has ku, ka"):
        invoke(site, "rerun", "--feed", "kx")


def test_a_failed_export_spares_the_earlier_one(tmp_path):
    site, out = Site(tmp_path), tmp_path / "journal.jsonl"
    out.write_text("earlier")
    with pytest.raises(StreamrmError, match="start `streamrm run`"):
        invoke(site, "export", "--out", out)
    assert [(path, path.read_text()) for path in tmp_path.glob("journal*")] == [(out, "earlier")]


def test_publish_names_what_is_wrong(tmp_path):
    site, recording = Site(tmp_path), tmp_path / "reports.csv"
    port = free_port()
    site.configure(mqtt={"url": f"mqtt://me:h0rse@127.0.0.1:{port}"})
    with pytest.raises(InputError, match=r"reports\.csv"):
        invoke(site, "publish", recording)
    recording.write_text("time,station,rss_dbm,lat_deg,lon_deg\n2026-06-20T12:00:00Z,A,-90,48,7\n")
    with pytest.raises(InputError, match="--speed"):
        invoke(site, "publish", recording, "--speed", "nan")
    with pytest.raises(StreamrmError, match=rf"broker at 127\.0\.0\.1:{port}, after 0 reports"):
        invoke(site, "publish", recording)


async def test_publishing_outlasts_a_restart_of_the_broker(tmp_path, broker):
    async def batches():
        yield [report("A", 0)]
        broker.kill()
        restart = asyncio.create_task(asyncio.to_thread(broker.start))
        yield [report("A", second) for second in range(1, 500)]
        await restart

    assert await publish_batches(Site(tmp_path, broker).config, batches()) == 500


def test_the_pace_follows_the_reports_and_not_a_wrong_clock(monkeypatch):
    monkeypatch.setattr(playback.time, "monotonic", lambda: 100.0)
    pace = playback._Pace(speed=2)
    due_s = [pace.due_s(second * 10**9) for second in (0, 0, 0, 2, 3600, 4, 6, 8, 10)]
    assert due_s[2:] == [100, 100, 100, 101, 102, 103, 104]


async def test_speed_zero_keeps_the_order():
    reports = [report("A", 3600 * hour) for hour in range(450)]
    assert [each async for batch in paced_batches(reports, 0) for each in batch] == reports
