"""The public Python surface for notebooks, and the example notebook."""

import base64
import sys

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient

import streamrm
from streamrm.estimation.snapshot_problem import SnapshotBeam
from streamrm.radiomap.update import encode_update
from streamrm.reports.records import WatchPoint
from streamrm.simulation.folder import REPORTS_NAME, write_scene
from tests.support.alerts import BOX, beam, coverage, transmitter
from tests.support.manual import ROOT
from tests.support.service import small_scene
from tests.support.site import Publisher


def test_dir_lists_the_surface_and_all_of_it_loads():
    assert dir(streamrm) == sorted([*streamrm.__all__, "__version__"])
    assert all(getattr(streamrm, name) for name in dir(streamrm))


def test_a_dataframe_replays_as_its_file_does_and_says_what_it_skipped(tmp_path):
    config = write_scene(small_scene(), tmp_path)
    table = pd.read_csv(tmp_path / REPORTS_NAME, parse_dates=["time"], date_format="ISO8601")
    table["time"] = table["time"].dt.tz_convert("Asia/Kolkata")
    with pytest.warns(UserWarning, match="skipped 1 unknown_station; line 2: .*'nobody'"):
        updates = streamrm.replay(
            pd.concat([table[:1].assign(station="nobody"), table]).set_index("time"), config
        )
    assert list(updates) == list(streamrm.replay(tmp_path / REPORTS_NAME, config))
    assert updates.sightings()["norad_id"][0] == next(iter(small_scene())).truth.beams[0].norad_id
    with pytest.raises(streamrm.InputError, match="zone"):
        streamrm.replay(table.assign(time=table["time"].dt.tz_localize(None)), config)
    with pytest.raises(streamrm.InputError, match="a file's path or a pandas DataFrame, not a list"):
        streamrm.replay([], config)


@pytest.fixture
def load(tmp_path):
    ku = Publisher(watch=[WatchPoint("$Dish$ ^", 0.0, 4.0)])
    ku.play(beam(norad_id=7, probability=0.5))
    ku.play(beam(), transmitter(2.0, 7.0))
    ku.play()
    ku.play(coverage=coverage(without_km=200))
    (tmp_path / "updates.jsonl").write_bytes(b"\n".join(map(encode_update, ku.updates)))
    (tmp_path / "watch.csv").write_text("name,lat_deg,lon_deg\n$Dish$ ^,0,4\n")
    config = tmp_path / "streamrm.toml"
    config.write_text(f'[orbits]\nsources = ["a"]\n[feeds.ku]\nbbox = {list(BOX)}\nwatch = "watch.csv"\n')
    return lambda **period: streamrm.load_updates(config, file=tmp_path / "updates.jsonl", **period)


def test_tables_keep_unknown_apart_from_quiet_and_have_final_names(load):
    updates = load()
    np.testing.assert_allclose(updates.watch()["$Dish$ ^"], [-93, -93, -np.inf, np.nan], atol=0.01)
    assert updates.watch().index[1] == pd.Timestamp("2026-06-20T12:00:01Z")
    assert updates.sightings()["norad_id"].tolist() == [100, pd.NA]
    assert updates.map(at=updates.sightings()["start"][1]).update == updates[1]
    assert "$Dish$ ^" in [text.get_text() for text in updates.plot().axes[0].texts]
    with pytest.warns(UserWarning, match="no updates are kept from 2026-06-20T11:00:00Z"):
        first = load(start="2026-06-20T11:00Z", end=pd.Timestamp("2026-06-20T12:00:01Z"))
    assert (len(first), first.sightings()["name"].tolist()) == (1, ["SAT-100"])


def test_an_empty_period_gives_empty_tables_and_no_pandas_names_the_extra(load, monkeypatch):
    empty = load(start="2026-06-21T00:00Z")
    assert (empty.watch().shape, len(empty.sightings())) == ((0, 1), 0)
    with pytest.raises(streamrm.InputError, match="no such window"):
        empty.map()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(streamrm.StreamrmError, match=r"streamrm\[pandas\]"):
        empty.watch()


def test_a_snapshot_finds_its_pattern_and_is_sure_only_where_it_can_be():
    rng, centre = np.random.default_rng(1), np.array([6_378_137.0, 0, 0])
    stations = centre + rng.uniform(-150e3, 150e3, (200, 3)) * [0, 1, 1]
    twin, hidden = [550e3, 250.1e3, 350e3], [-13e6, 0, 0]
    satellites = centre + np.array([hidden, [550e3, -400e3, 0], [550e3, 250e3, 350e3], twin])
    truth = streamrm.SnapshotFit((SnapshotBeam(2, centre, 8.0, 100.0),), 0.0, "airy", False, satellites)
    power = (1 + truth.power_at(stations)) * rng.lognormal(0, 0.05, 200)
    alone = streamrm.estimate_snapshot(stations, power, satellites[:3], pattern="auto", noise="db")
    assert (alone.pattern, alone.active) == ("airy", [2])
    np.testing.assert_allclose(alone.probabilities, [0, 0, 1], atol=0.01)
    twins = streamrm.estimate_snapshot(stations, power, satellites, pattern="airy", noise="db")
    np.testing.assert_allclose(twins.probabilities, [0, 0, 0.5, 0.5], atol=0.15)


def test_the_example_notebook_runs_and_draws_its_map(tmp_path, monkeypatch):
    for variable in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/replay.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300).execute()
    *_, table, series, drawn = (
        cell.outputs[-1].get("data") for cell in notebook.cells if cell.get("outputs")
    )
    assert "WALKER-" in table["text/plain"] and "image/png" in series
    (tmp_path / "map.png").write_bytes(base64.b64decode(drawn["image/png"]))
    assert (tmp_path / "map.png").stat().st_size > 50_000
