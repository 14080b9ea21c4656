"""`streamrm.load_map`, `streamrm plot` and `streamrm report`."""

import csv
import gzip
import json
from datetime import UTC, datetime

import pytest
from typer.testing import CliRunner

import streamrm
from streamrm.cli.app import build_app
from streamrm.errors import InputError, StreamrmError
from streamrm.radiomap.update import encode_update
from tests.support.alerts import beam, transmitter
from tests.support.site import Publisher

CONFIG = """
[orbits]
sources = ["unused.tle"]
[feeds.ku]
bbox = [0, -3, 8, 3]
stations = "stations.csv"
watch = "watch.csv"
"""


def played(client=None, name="ku"):
    publisher = Publisher(client, name)
    for peak_dbm in (-90.0, -91.0, -92.0):
        publisher.play(beam(peak_dbm=peak_dbm))
    return b"".join(encode_update(update) + b"\n" for update in publisher.updates)


def peak_dbm(source, **options):
    return streamrm.load_map(source, **options).at(0, 4).power_dbm


def run(command):
    return CliRunner().invoke(build_app(), command, catch_exceptions=False).stdout


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "updates.jsonl").write_bytes(played())
    (tmp_path / "streamrm.toml").write_text(CONFIG)
    (tmp_path / "stations.csv").write_text("station,lat_deg,lon_deg\nA,1,2\n")
    (tmp_path / "watch.csv").write_text("name,lat_deg,lon_deg\nDish,0,4\nMast,0.1,4\n")
    return tmp_path


def test_a_map_from_a_file(folder):
    assert peak_dbm("updates.jsonl") == -92
    assert peak_dbm(folder / "updates.jsonl", at="2026-06-20T12:00:01.5Z") == -91
    assert peak_dbm("updates.jsonl", at=datetime(2026, 6, 20, 12, tzinfo=UTC)) == -90
    assert peak_dbm(played().splitlines()[1]) == -91


@pytest.mark.parametrize(
    "resave",
    [
        gzip.compress,
        lambda lines: lines.decode().replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda lines: json.dumps([json.loads(line) for line in lines.splitlines()]).encode(),
        lambda lines: json.dumps(json.loads(lines.splitlines()[-1]), indent=2).encode("utf-8-sig"),
    ],
)
def test_the_forms_that_updates_are_saved_in(tmp_path, resave):
    (tmp_path / "saved").write_bytes(resave(played()))
    assert peak_dbm(tmp_path / "saved") == -92


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (b"", {}, "holds no updates"),
        (played()[:-50], {}, "line 3: not a streamrm update"),
        (b"time,station,rss_dbm\n", {}, "line 1: not a streamrm update"),
        (played().replace(b"00:01Z", b"00:01"), {}, "line 1: window_end must be a time with its zone"),
        (b"[orbits]\n", {}, "not JSON"),
        (played().replace(b'"schema":1', b'"schema":2'), {}, "version 2.*upgrade"),
        (played() + played(name="ka"), {}, "several feeds: name one of 'ka', 'ku'"),
        (played(), {"feed": "ka"}, "no feed 'ka', only 'ku'"),
        (played(), {"at": "2026-06-20T12:00:03Z"}, "no update's window holds"),
        (played(), {"at": "noon"}, "a time with its zone"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_source_names_its_cause(tmp_path, content, options, cause):
    (tmp_path / "saved").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        streamrm.load_map(tmp_path / "saved", **options)


def test_names_in_a_code_page_are_not_misread_silently(tmp_path):
    (tmp_path / "saved").write_bytes(played().replace(b"SAT-100", "Гонец".encode("cp1251")))
    with pytest.warns(UserWarning, match="save the file as UTF-8"):
        assert peak_dbm(tmp_path / "saved") == -92


def test_a_map_and_a_report_from_redis(folder, redis_server, redis_client):
    played(redis_client)
    (folder / "live.toml").write_text(f'{CONFIG}[redis]\nurl = "{redis_server.url}"\n')
    assert peak_dbm(redis_server.url) == peak_dbm("live.toml") == -92
    assert peak_dbm(redis_server.url, feed="ku", at="2026-06-20T12:00:01Z") == -91
    assert run("report --config live.toml") == run("report updates.jsonl --config streamrm.toml")
    with pytest.raises(InputError, match="no feed 'ka', only 'ku'"):
        peak_dbm(redis_server.url, feed="ka")
    redis_server.stop()
    with pytest.raises(StreamrmError, match="cannot be read") as caught:
        peak_dbm(redis_server.url.replace("//", "//:hunter2@"))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "start"), [("map.png", b"\x89PNG"), ("map.TIF", b"II*\0"), ("map.geojson", b'{"type":"FeatureC')]
)
def test_plot_writes_the_form_that_the_name_asks_for(folder, name, start):
    run(f"plot updates.jsonl --config streamrm.toml --out {name}")
    assert (folder / name).read_bytes().startswith(start)


def test_plot_writes_transmitters_to_a_file_named_for_them(folder):
    (folder / "ground.jsonl").write_bytes(encode_update(Publisher().play(transmitter(), windows=2)))
    for name, kind in (("map.geojson", "MultiPolygon"), ("ku-transmitters.geojson", "Point")):
        run(f"plot ground.jsonl --out {name}")
        assert [f["geometry"]["type"] for f in json.loads((folder / name).read_text())["features"]] == [kind]


def test_report_for_one_watch_point(folder):
    run("report updates.jsonl --config streamrm.toml --watch Dish --min-dbm -91.5 --out lit.csv")
    (row,) = csv.DictReader((folder / "lit.csv").read_text().splitlines())
    assert (row["watch"], row["duration_s"], row["peak_dbm"]) == ("Dish", "2.0", "-90.0")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("plot", "give a file of updates"),
        ("plot updates.jsonl --out map.bmp", "must end with one of"),
        ("plot updates.jsonl --out nowhere/map.tif", "cannot be written"),
        ("plot --config streamrm.toml", "start `streamrm run`"),
        ("report updates.jsonl --config streamrm.toml --watch dsh", "did you mean 'Dish'"),
        ("report updates.jsonl --config streamrm.toml --out watch.csv", "names one of the inputs"),
    ],
)
def test_commands_name_the_mend(folder, command, cause):
    with pytest.raises(StreamrmError, match=cause):
        run(command)
