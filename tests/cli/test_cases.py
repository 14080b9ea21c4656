"""A small network's mishaps, through `replay` and `check`."""

import pytest

from streamrm.reports.cadence import Cadence
from tests.support.cases import copy_cases, replay_case
from tests.support.cli import run_cli
from tests.support.feeds import NOON_NS, make_feed


@pytest.fixture
def network(tmp_path):
    return copy_cases("network", tmp_path)


@pytest.mark.parametrize(
    ("reports", "config"),
    [("reports.csv", "streamrm.toml"), ("watts.csv", "watts.toml"), ("dbw.csv", "streamrm.toml")],
)
def test_any_unit_gives_the_clean_result(network, capsys, reports, config):
    done, updates = replay_case(capsys, network, reports, config=config)
    (beam,) = updates[-1]["beams"]
    assert (beam["name"], beam["peak_dbm"]) == ("WALKER-347", pytest.approx(-87.5, abs=1))
    assert len(updates[-1]["hotspots"]) == 1 and not done.err


def test_the_feed_comes_back_with_the_clocks(network, capsys):
    done, updates = replay_case(capsys, network, "clocks-jump.csv", "--order", "file")
    assert [each["window_start"][11:19] for each in updates] == [f"12:00:{s:02}" for s in range(12) if s != 3]
    assert "330 accepted; skipped 30 future" in done.out
    assert "--order file leaves those rows out" in replay_case(capsys, network, "clocks-jump.csv")[0].err


def test_rare_reports_are_told_the_window_to_set(network, capsys):
    done, _ = replay_case(capsys, network, "once-a-minute.csv")
    checked = run_cli(
        capsys, "check", "--config", network / "streamrm.toml", "--reports", network / "once-a-minute.csv"
    )
    assert "set window_s = 60" in done.err and "set window_s = 60" in checked.out


@pytest.mark.parametrize(
    ("gap_s", "settings", "mend"),
    [(1, {}, None), (2.5, {}, "window_s = 2.5"), (60, {"pattern": "wide"}, None), (3600, {}, "more often")],
)
def test_the_window_is_judged_once_against_the_stations_pace(gap_s, settings, mend):
    cadence = Cadence(make_feed(**settings).config)
    said = [cadence.add(name, NOON_NS + round(turn * gap_s * 1e9)) for turn in range(50) for name in "ABCDEF"]
    assert [mend in each for each in said if each] == [True] * bool(mend)


def test_a_swapped_table_gets_the_hint_that_check_gives(network, capsys):
    table = network / "stations.csv"
    table.write_text(table.read_text().replace("lat_deg,lon_deg", "lon_deg,lat_deg"))
    done, _ = replay_case(capsys, network, "reports.csv")
    assert "30 stations outside bbox" in done.err and "are latitude and longitude swapped?" in done.err


def test_a_station_with_no_fix_stays_where_it_is_listed(tmp_path, capsys):
    done, _ = replay_case(capsys, copy_cases("reports", tmp_path), "no-gps-fix.jsonl")
    assert "15 accepted" in done.out and done.err == (
        "station 'gw1' reports no GPS fix, so its listed position serves\n"
    )
