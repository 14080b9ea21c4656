"""From a few stations' own files to a replay, by `init` and `check`."""

import json
from pathlib import Path

import pytest

from streamrm.config.load import load_config
from streamrm.reports.tables import load_feeds
from streamrm.simulation.folder import write_setup
from tests.support.cli import run_cli
from tests.support.scenes import SMALL_SKY, make_scene

FILES = {
    "one.csv": "station,lat_deg,lon_deg\nroof,48,7\n",
    "sites.txt": "0070 AB  48.0  7.0  30  Ann Berg\n4321 CD  -33.9  118.5  1  Chris Dale\n",
    "out.dat": "".join(f"61211.{500000 + 58 * n} {437100000 - 300 * n}.0 8.5 70\n" for n in range(12)),
    "lines.csv": "time,frequency_hz\n"
    + "".join(f"2026-06-20T12:00:{5 * n:02}Z,437100000\n" for n in range(12)),
    "packets.csv": "time_utc,station,lat_deg,lon_deg,freq_hz,power_dbm,freq_error_hz\n"
    + "".join(f"2026-06-20T12:00:{5 * n:02}Z,G,48,7,437000000,-120,{100 * n + 100}\n" for n in range(12)),
    "packets.jsonl": "".join(
        json.dumps(
            {"unix_GS_time": 1781956800 + 5 * n, "rssi": -120, "frequency": 437, "frequency_error": 100}
        )
        + "\n"
        for n in range(12)
    ),
}
CHECK = ("check", "--config", "streamrm.toml")


@pytest.fixture(scope="module")
def orbits(tmp_path_factory):
    config = load_config(write_setup(make_scene(sky__shells=SMALL_SKY), tmp_path_factory.mktemp("sky")))
    return config.directory / config.orbits.sources[0]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    return lambda *words: run_cli(capsys, *words)


def written():
    return load_config(Path("streamrm.toml"))


def edit(old, new):
    Path("streamrm.toml").write_text(Path("streamrm.toml").read_text("utf-8").replace(old, new), "utf-8")


@pytest.mark.parametrize(
    ("options", "source", "include", "advised"),
    [
        ([], "celestrak:active", (), True),
        (["--orbits", "celestrak:starlink"], "celestrak:starlink", (), True),
        (["--orbits", "celestrak:orbcomm"], "celestrak:orbcomm", (), False),
        (["--satellite", 'A "b"*, 00005', "--satellite", "C"], "celestrak:active", ('A "b"*', 5, "C"), False),
    ],
)
def test_a_short_list_is_taken_or_asked_for(run, options, source, include, advised):
    done = run("init", "one.csv", *options)
    config = written()
    assert (config.orbits.sources, config.orbits.include) == ((source,), include)
    feed = config.feeds["main"]
    assert (feed.pattern, feed.window_s, feed.min_elevation_deg) == ("wide", 5, 0)
    assert ("No short list" in done.out and "--satellite" in done.out) == advised


def test_a_handful_of_stations_get_passes_even_at_the_spacing_of_a_network(run):
    rows = "".join(f"S{n},{n // 3 * 0.4},{n % 3 * 0.4}\n" for n in range(6))
    Path("six.csv").write_text(f"station,lat_deg,lon_deg\n{rows}")
    run("init", "six.csv")
    assert written().feeds["main"].pattern == "wide"


def test_a_long_file_of_elements_is_no_short_list(run, orbits):
    assert "No short list" in run("init", "one.csv", "--orbits", orbits).out
    assert 'warning: pattern "wide" wants a short list' in run(*CHECK, "--reports", "lines.csv").out
    done = run("init", "one.csv", "--orbits", orbits, "--satellite", "walker-1?", "--force")
    assert "Satellites on the list: 10." in done.out
    assert "warning" not in run(*CHECK, "--reports", "lines.csv").out
    edit('"walker-1?"', '"walker-1?", "WALKR-2"')
    assert "'WALKR-2' matches no satellite" in run(*CHECK, "--reports", "lines.csv").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--satellite", "walker"], "a name must be whole, as in 'WALKER-"),
        (["--satellite", "7"], "7 matches no satellite"),
        (["--satellite", "celestrak:noaa"], "give it with --orbits"),
        (["--satellite", " "], "is empty"),
        (["--reports", "out.dat"], "site 70 is not in the station table"),
        (["--out", "one.csv", "--force"], "one of the inputs"),
    ],
)
def test_init_refuses_and_writes_nothing(run, orbits, options, message):
    done = run("init", "one.csv", "--orbits", orbits, *options)
    assert done.status == 2 and message in done.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == FILES


@pytest.mark.parametrize(
    ("words", "powers", "span"),
    [
        (["sites.txt", "--reports", "out.dat"], 0, "437.0967 to 437.1000"),
        (["one.csv", "--reports", "lines.csv"], 0, "437.1000 to 437.1000"),
        (["packets.csv"], 12, "436.9988 to 436.9999"),
        (["one.csv", "--reports", "packets.jsonl"], 12, "436.9999 to 436.9999"),
    ],
)
def test_a_users_file_goes_through_init_check_and_replay(run, orbits, words, powers, span):
    held = (
        f"12 reports from 1 of the stations: {powers} with a power, and 12 with a frequency, from {span} MHz"
    )
    done = run("init", *words, "--orbits", orbits, "--satellite", "WALKER-1??")
    assert held in done.out
    assert len(load_feeds(written())["main"].stations) == 1
    checked = run(*done.out.partition("Next: streamrm")[2].split())
    assert (
        held in checked.out and "usable at 2026-06-20T12:00:" in checked.out and "warning" not in checked.out
    )
    replayed = run("replay", words[-1], "--config", "streamrm.toml", "--out", "updates.jsonl")
    assert "Reports: 12 accepted\n" in replayed.out and "failed" not in replayed.out


def test_a_dense_network_without_power_gets_passes(run, orbits):
    rows = "".join(f"2026-06-20T12:00:00Z,S{n},{n // 8 * 0.2},{n % 8 * 0.2},4e8\n" for n in range(64))
    Path("dense.csv").write_text(f"time,station,lat_deg,lon_deg,frequency_hz\n{rows}")
    run("init", "dense.csv", "--orbits", orbits)
    assert written().feeds["main"].pattern == "wide"
    edit('"wide"', '"auto"')
    assert "warning: beams are mapped from power" in run(*CHECK, "--reports", "dense.csv").out


def test_an_unread_frequency_and_skipped_rows_are_told(run, orbits):
    run("init", "packets.csv", "--orbits", orbits)
    edit('format = "tinygs"', "")
    Path("more.csv").write_text(FILES["packets.csv"] + "soon,G,48,7,437000000,-120,1\n")
    checked = run(*CHECK, "--reports", "more.csv").out
    assert "warning: 1 row skipped as malformed, such as line 14" in checked
    replayed = run("replay", "more.csv", "--config", "streamrm.toml", "--out", "updates.jsonl").err
    assert [text.count("the column 'freq_hz' is not read") for text in (checked, replayed)] == [1, 1]
