import asyncio
import errno
import gzip
import json
import signal
import subprocess
import sys

import aiomqtt
import pytest
from typer.testing import CliRunner

from streamrm.cli.app import build_app
from streamrm.config.load import load_config
from streamrm.errors import InputError, StreamrmError
from streamrm.reports.files import read_reports
from streamrm.reports.tables import load_feeds
from streamrm.service.embedded.children import free_port
from streamrm.simulation.scenario import load_scenario
from streamrm.simulation.scene import Scene
from streamrm.simulation.truth import read_truth
from streamrm.sky.elements import read_elements
from streamrm.sky.selection import select

SCENARIO = """
start = 2026-06-20T12:00:00Z
duration_s = 3
watch_points = 3
stations.count = 10
beams.pause_share = 0
sky.shells = [{inclination_deg = 53, altitude_km = 550, planes = 40, per_plane = 40}]
"""


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(SCENARIO)

    def run(*options, out="scene"):
        arguments = ["simulate", "s.toml", "--out", out, *options]
        return CliRunner().invoke(build_app(), arguments, catch_exceptions=False).stdout

    return run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_folder_reads_back_as_the_scene(simulate, tmp_path):
    said = simulate(
        "--place=-17,180", "--seed", "3", "--set", "beams.pattern=tapered", "--set", "faults.hot=1"
    )
    changes = {
        "region.lat_deg": -17,
        "region.lon_deg": 180,
        "seed": 3,
        "beams.pattern": "tapered",
        "faults.hot": 1,
    }
    scene = Scene(load_scenario(tmp_path / "s.toml", changes))
    feeds = load_feeds(load_config(tmp_path / "scene/streamrm.toml"))
    assert "30 simulated reports" in said
    assert (feeds["ku"].stations, feeds["ku"].watch) == (scene.feed.stations, scene.feed.watch)
    assert feeds["ku"].config.bbox == scene.feed.config.bbox
    assert list(read_reports(tmp_path / "scene/reports.csv.gz", feeds)) == [
        r for w in scene for r in w.reports
    ]
    assert list(read_truth(tmp_path / "scene/truth.jsonl.gz")) == [window.truth for window in scene]
    assert (tmp_path / "scene/faulty_stations.csv").read_text() == f"station,fault\n{min(scene.faults)},hot\n"


def test_the_same_seed_gives_the_same_bytes_and_a_catalogue_file_the_same_reports(simulate, tmp_path):
    simulate(out="a")
    simulate(out="b")
    simulate(
        "--catalogue",
        "a/walker.csv",
        "--set",
        "sky.shells=[{inclination_deg=0,altitude_km=500,planes=1,per_plane=1}]",
        out="c",
    )
    first, second, third = (contents(tmp_path / name) for name in "abc")
    assert first == second
    assert third["reports.csv.gz"] == first["reports.csv.gz"]
    assert load_config(tmp_path / "c/streamrm.toml").orbits.sources == (str(tmp_path / "a/walker.csv"),)


def test_the_configuration_excludes_the_unlisted_satellites_whatever_the_start(simulate, tmp_path):
    simulate("--set", "beams.unlisted_share=0.5")
    simulate("--set", "beams.unlisted_share=0.5", "--start", "now", "--setup-only", out="later")
    orbits, later = (load_config(tmp_path / name / "streamrm.toml").orbits for name in ("scene", "later"))
    sets = read_elements((tmp_path / "scene/walker.csv").read_bytes(), "walker.csv").sets
    scene = Scene(load_scenario(tmp_path / "s.toml", {"beams.unlisted_share": 0.5}))
    assert tuple(select(sets, orbits.include, orbits.exclude)) == scene.catalogue.sets
    assert len(orbits.exclude) == 160 and later.exclude == orbits.exclude


@pytest.mark.parametrize("mishap", ["a full disk", "Ctrl-C", "no broker"])
def test_a_run_that_does_not_finish_leaves_the_earlier_scene_whole(simulate, tmp_path, monkeypatch, mishap):
    simulate()
    with (tmp_path / "scene/streamrm.toml").open("a") as config:
        config.write(f'[mqtt]\nurl = "mqtt://127.0.0.1:{free_port()}"\n')
    before, windows = contents(tmp_path / "scene"), Scene.__iter__

    def cut_short(scene):
        yield next(windows(scene))
        if mishap == "a full disk":
            raise OSError(errno.ENOSPC, "No space left on device")
        signal.raise_signal(signal.SIGINT)
        yield from windows(scene)

    monkeypatch.setattr(Scene, "__iter__", cut_short)
    with pytest.raises(StreamrmError, match=r"No space left|earlier scene|cannot publish"):
        simulate(*(["--publish"] if mishap == "no broker" else ["--seed", "9"]))
    assert contents(tmp_path / "scene") == before


def test_a_scenario_may_not_read_a_table_that_it_would_write(simulate, tmp_path):
    simulate()
    (tmp_path / "s.toml").write_text(SCENARIO + 'stations.table = "scene/stations.csv"\n')
    with pytest.raises(InputError, match="one of the inputs"):
        simulate()


def test_a_users_files_are_not_overwritten_and_additions_are_kept(simulate, tmp_path):
    (tmp_path / "stations.csv").write_text("mine")
    with pytest.raises(InputError, match=r"stations\.csv that is not the simulator's"):
        simulate(out=".")
    assert (tmp_path / "stations.csv").read_text() == "mine"
    simulate()
    with (tmp_path / "scene/streamrm.toml").open("a") as config:
        config.write("[service]\nsilence_s = 9\n")
    simulate("--place=10,20", "--setup-only")
    config = load_config(tmp_path / "scene/streamrm.toml")
    assert config.service.silence_s == 9 and config.feeds["ku"].bbox[1] < 10
    assert not (tmp_path / "scene/truth.jsonl.gz").exists()


@pytest.mark.parametrize(
    "options, cause",
    [
        (["--set", "beams.mots=3"], "did you mean 'most'"),
        (["--set", "beams.pattern=round"], "choose from airy"),
        (["--set", "beams.width_deg=[9,5]"], "swap its two numbers"),
        (["--set", "beams.axis_ratio=[0.5,2]"], "beams.axis_ratio"),
        (["--set", "transmitters.reach_km=[90,50]"], "reach_km must be .least, most."),
        (["--set", "feed_width_deg=[20,4]"], "feed_width_deg must be .least, most."),
        (["--set", "faults.hot=11"], "11 faulty stations of 10"),
        (["--set", "watch_points.x=1"], "watch_points is not a table"),
        (["--set", "seed"], "KEY=VALUE"),
        (["--place", "north"], "LAT,LON"),
        (["--place", "91,0"], "region.lat_deg"),
        (["--start", "2026-06-20T12:00:00"], "start"),
        (["--start", "2150-06-20T12:00:00Z"], "start must be from 1973 to 2099"),
        (["--duration", "inf"], "no end"),
        (["--duration", "nan"], "duration_s"),
        (["--catalogue", "absent.tle"], "cannot be read"),
        (["--start", "now", "--publish", "--speed", "2"], "only at speed 1"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(simulate, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(*options)
    assert not (tmp_path / "scene").exists()


async def test_an_endless_scene_is_published_live_and_a_signal_leaves_whole_files(simulate, tmp_path, broker):
    simulate("--setup-only")
    with (tmp_path / "scene/streamrm.toml").open("a") as config:
        config.write(f'[mqtt]\nurl = "{broker.url}"\n')
    command = [
        "-m",
        "streamrm",
        "simulate",
        "s.toml",
        "--out",
        "scene",
        "--publish",
        "--start",
        "now",
        "--duration",
        "inf",
    ]
    async with aiomqtt.Client("127.0.0.1", broker.port) as client, asyncio.timeout(120):
        await client.subscribe("streamrm/reports/ku/+", qos=1)
        process = await asyncio.create_subprocess_exec(sys.executable, *command, stdout=subprocess.DEVNULL)
        try:
            received = [await anext(client.messages)]
        finally:
            process.send_signal(signal.SIGTERM)
        assert await process.wait() == 0
        rows = gzip.decompress((tmp_path / "scene/reports.csv.gz").read_bytes()).decode().splitlines()[1:]
        received += [await anext(client.messages) for _ in rows[1:]]
    payloads = [(str(message.topic).rpartition("/")[2], json.loads(message.payload)) for message in received]
    assert [f"{report['time']},{station},{report['rss_dbm']}" for station, report in payloads] == rows
