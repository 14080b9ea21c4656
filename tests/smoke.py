"""Each dependency at work once. `make lowest` runs it on the lowest versions that pyproject.toml allows."""

import asyncio
import base64
import re

import httpx
import pytest
import typer.main
from standardwebhooks import Webhook

import streamrm
from streamrm.cli.app import build_app
from streamrm.errors import InputError
from streamrm.service.storage.journal import decode_entry
from tests.support.cases import copy_cases, replay_case
from tests.support.cli import run_cli
from tests.support.manual import first_column
from tests.support.receivers import Receiver, notify, webhook
from tests.support.service import ServiceProcess, until

SECRET = "whsec_" + base64.b64encode(bytes(range(32))).decode()
SERVERS = """
[mqtt]
embedded_port = 0
[redis]
embedded_port = 0
[http]
listen = "127.0.0.1:0"
[service]
silence_s = 2
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(copy_cases("network", tmp_path))
    return tmp_path / "network"


def succeeds(capture, line):
    done = run_cli(capture, *line.split())
    assert done.status == 0, done.err
    return done.out


def test_help_and_a_wrong_option(capsys):
    for name in ["", *typer.main.get_command(build_app()).commands]:
        assert "Usage" in succeeds(capsys, f"{name} --help")
    assert run_cli(capsys, "replay", "--order", "none").status == 2
    assert "Missing option" in run_cli(capsys, "check").err


def test_a_damaged_journal_entry_is_named():
    with pytest.raises(InputError, match="is damaged"):
        decode_entry("ku", (b"1-0", {b"version": b"1", b"at_ms": b"0", b"reports": b"\x01"}))


def test_replay_and_its_exports(folder, capsys):
    done, updates = replay_case(capsys, folder, "reports.csv")
    assert done.status == 0 and updates[-1]["beams"][0]["name"] == "WALKER-347"
    assert "is usable" in succeeds(capsys, "check --config streamrm.toml --reports reports.csv")
    for name, start in {"map.png": b"\x89PNG", "map.tif": b"II", "map.geojson": b"{"}.items():
        succeeds(capsys, f"plot updates.jsonl --out {name}")
        assert (folder / name).read_bytes().startswith(start)
    assert "WALKER-347" in succeeds(capsys, "sightings updates.jsonl --config streamrm.toml")
    assert "WALKER-347" in streamrm.replay("reports.csv", "streamrm.toml").sightings().to_string()


def visit_every_route(web):
    (sighting, *_) = web.get("/api/feeds/ku/sightings").json()["sightings"]
    queries = {"power": "?lat=48.5&lon=7", "evidence.html": f"?sighting={sighting['id']}"}
    for route in first_column("Routes") - {"/api/feeds/<feed>/live"}:
        answer = web.get(route.replace("<feed>", "ku") + queries.get(route.rpartition("/")[2], ""))
        assert answer.status_code == 200, (route, answer.text)
    assert web.get(re.search(r'src="([^"]*main.js)"', web.get("/").text)[1]).status_code == 200
    assert web.get("/api/feeds/none/latest").status_code == 404


def publish_and_follow(web, capture):
    with web.stream("GET", "/api/feeds/ku/live") as live:
        succeeds(capture, "publish reports.csv --config streamrm.toml --speed 0")
        assert any("WALKER-347" in line and "12:00:12Z" in line for line in live.iter_lines())


async def test_the_service_with_every_route_the_live_stream_and_hooks(folder, capsys, monkeypatch):
    monkeypatch.setenv("SECRET", SECRET)
    with Receiver() as program, Receiver() as people, (folder / "streamrm.toml").open("a") as config:
        hooks = webhook(program, 'secret_env = "SECRET"'), notify(people, "gather_s = 0")
        print(SERVERS, *hooks, sep="\n[[hooks]]\n", file=config, flush=True)
        with ServiceProcess(folder / "streamrm.toml") as service:
            web = httpx.Client(base_url=await service.ready(), trust_env=False, timeout=120)
            await asyncio.to_thread(publish_and_follow, web, capsys)
            await until(lambda: program.accepted and people.accepted)
            assert Webhook(SECRET).verify(program.requests[0].body, program.requests[0].headers)
            await until(lambda: web.get("/api/feeds/ku/sightings").json()["sightings"])
            visit_every_route(web)
            service.process.terminate()
            assert service.process.wait(60) == 0
    await asyncio.to_thread(succeeds, capsys, "export --config streamrm.toml --out kept.jsonl")
    assert len((folder / "kept.jsonl").read_text().splitlines()) == 360
