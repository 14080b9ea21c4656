"""Frequency through the running service: from a file, by the broker and the journal, into an export."""

import asyncio

import pytest

from streamrm.reports.ordering import ordered_reports
from streamrm.reports.tables import load_feeds
from tests.support.service import Site, running, streamrm

READINGS = [(None, 400_451_778.5), (-120.0, 400_451_000.0), (-121.0, None)]
TIMES = [f"2026-06-20T12:00:{10 * n:02}Z" for n in range(3)]


def table(header, *cells):
    return f"time,{header}\n" + "".join(f"{time},{row}\n" for time, row in zip(TIMES, cells, strict=True))


@pytest.mark.parametrize(
    ("text", "mapping", "readings"),
    [
        (table("rss_dbm,frequency_hz", ",400451778.5", "-120,400451000", "-121,"), {}, READINGS),
        (
            table("p,f,ch", ",400.4517785,3", "-120,400.451,3", "-121,,3"),
            {"fields": {"power": "p", "frequency": "f"}, "frequency_unit": "MHz", "where": {"ch": 3}},
            READINGS,
        ),
        (
            table("rssi,frequency,frequency_error", ",400.45,-1778.5", "-120,400.45,-1000", "-121,400.45,0"),
            {"format": "tinygs", "where": {"frequency": 400.45}},
            READINGS,
        ),
        (
            "".join(f"61211.500{n}00 40045100{n} 7.5 70\n" for n in range(3)),
            {},
            [(None, 400_451_000 + n) for n in range(3)],
        ),
    ],
    ids=["own", "mapped", "tinygs", "strf"],
)
async def test_an_export_has_what_was_published(tmp_path, broker, redis_server, text, mapping, readings):
    settings = {"stations": "one.csv", "pattern": "wide", "lateness_s": 0, "input": mapping}
    site = Site(tmp_path, broker, redis_server, feed=settings, service={"silence_s": 1})
    (tmp_path / "one.csv").write_text("station,lat_deg,lon_deg\n0070,48,7\n")
    recording, exported = tmp_path / "recording", tmp_path / "journal.jsonl"
    recording.write_text(text)
    async with running(site):
        published = await asyncio.to_thread(
            streamrm, "publish", recording, "--config", site.path, "--speed", 0
        )
        assert published.stdout == "Published 3 reports.\n", published.stderr
        await site.counted(3)
    assert site.counts() == {"accepted": 3}
    assert "failed" not in [update["status"] for update in site.stream("updates")]
    assert streamrm("export", "--config", site.path, "--out", exported).returncode == 0
    sent, kept = (list(ordered_reports(path, load_feeds(site.config))) for path in (recording, exported))
    assert kept == sent and [(each.rss_dbm, each.frequency_hz) for each in kept] == readings
