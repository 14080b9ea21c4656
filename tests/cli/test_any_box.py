"""Stations that fall silent under a beam give no all-clear, however large the box."""

import json

import pytest

from streamrm import load_map
from streamrm.reports.tables import read_stations
from tests.support.cases import copy_cases, replay_case


@pytest.mark.parametrize("bbox", ["[-180, -90, 180, 90]", "[-30, 20, 60, 75]", "[5, 47, 9, 53]"])
def test_the_hotspot_stays_as_unknown(tmp_path, capsys, bbox):
    folder = copy_cases("network", tmp_path)
    config = folder / "world.toml"
    config.write_text(config.read_text().replace("[-180, -90, 180, 90]", bbox))
    done, updates = replay_case(capsys, folder, "world-reports.csv", config="world.toml")
    assert [each["state"] for each in updates[-1]["hotspots"]] == ["unknown"]
    assert "cleared" not in done.out and "recovered" not in done.out
    first, last = (load_map(json.dumps(updates[index]).encode()) for index in (2, -1))
    for station in read_stations(folder / "world-stations.csv").values():
        assert first.known(station.lat_deg, station.lon_deg)
        assert last.known(station.lat_deg, station.lon_deg) == station.name.startswith("Q")
    assert not first.known(47.1, 8.9)
    # The stations stop after 5 s and count as silent 10 s later. From then on nothing is said of the beam.
    assert [len(each["beams"]) for each in updates] == [1] * 14 + [0] * 26
    assert set(updates[-1]["watch"].values()) == {None}
    assert "1 health.blind" in done.out + done.err
