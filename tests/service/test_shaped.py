"""A full recording on the real Starlink catalogue, through Mosquitto, by the commands that a user types."""

import asyncio
import json
from pathlib import Path

import pytest

from tests.support import servers
from tests.support.service import ServiceProcess, streamrm, until

SCENE = Path(__file__).parents[3] / "shared/scenes/shaped"
WINDOWS = 90


@pytest.mark.skipif(not SCENE.is_dir(), reason="../shared/scenes/shaped is absent")
async def test_the_service_gives_what_replay_gives(tmp_path, redis_server, redis_client):
    config, reports = tmp_path / "streamrm.toml", SCENE / "reports.csv.gz"
    text = (SCENE / config.name).read_text()
    for relative in ("../../orbits", "stations.csv", "watch.csv"):
        text = text.replace(f'"{relative}', f'"{SCENE}/{relative}')
    with servers.mosquitto(tmp_path / "broker") as broker:
        # However slowly this machine starts the publisher, the feed is not to go stale meanwhile.
        config.write_text(
            f'{text}\nalerts.stale_s = 3600\n[mqtt]\nurl = "{broker.url}"\n'
            f'[redis]\nurl = "{redis_server.url}"\n[http]\nlisten = "127.0.0.1:0"\n'
        )
        with ServiceProcess(config) as service:
            await service.ready()
            outputs = ["--out", tmp_path / "updates", "--events", tmp_path / "events"]
            finished = await asyncio.gather(
                asyncio.to_thread(streamrm, "publish", reports, "--config", config, "--speed", 0),
                asyncio.to_thread(streamrm, "replay", reports, "--config", config, *outputs),
            )
            assert [each.returncode for each in finished] == [0, 0]
            await until(lambda: redis_client.xlen("streamrm:{ku}:updates") >= WINDOWS, 300)
    for name in ("updates", "events"):
        live = [json.loads(fields[b"json"]) for _, fields in redis_client.xrange(f"streamrm:{{ku}}:{name}")]
        assert live == [json.loads(line) for line in (tmp_path / name).read_text().splitlines()]
    assert redis_client.xlen("streamrm:{ku}:updates") == WINDOWS
