"""Whatever blinds a feed leaves its alerts standing, and is told once, with its cause."""

import json

import pytest

from tests.support.cases import copy_cases, replay_case


def replayed(capsys, folder, reports="reports.csv"):
    _, updates = replay_case(capsys, folder, reports, "--events", folder / "events.jsonl")
    events = map(json.loads, (folder / "events.jsonl").read_text().splitlines())
    return updates, [(each["type"].removeprefix("streamrm."), each["time"][17:19], each) for each in events]


def expire_after_8_s(folder):
    config = folder / "streamrm.toml"
    config.write_text(config.read_text().replace("[orbits]", f"[orbits]\nmax_age_days = {43_208 / 86_400}"))


def test_elements_that_expire_are_told_at_the_first_blind_window(tmp_path, capsys):
    folder = copy_cases("network", tmp_path)
    expire_after_8_s(folder)
    updates, events = replayed(capsys, folder)
    assert [event[:2] for event in events] == [("hotspot.appeared", "02"), ("health.blind", "09")]
    assert events[1][2]["subject"] == "elements" and "max_age_days" in events[1][2]["data"]["summary"]
    assert {spot["state"] for each in updates[8:] for spot in each["hotspots"]} == {"unknown"}


def test_a_hotspot_outlasts_the_expiry_of_all_but_a_few_element_sets(tmp_path, capsys):
    folder = copy_cases("network", tmp_path)
    expire_after_8_s(folder)
    orbits = folder / "walker.csv"
    orbits.write_text(orbits.read_text().replace("2026-06-20T00:00", "2026-06-20T00:01", 2))
    updates, events = replayed(capsys, folder)
    assert "hotspot.cleared" not in [kind for kind, *_ in events] and updates[-1]["hotspots"]


@pytest.mark.parametrize("gone_s", [range(3, 8), [3, 5, 7]], ids=["for a while", "on and off"])
def test_stations_that_go_and_return_are_told_once(tmp_path, capsys, gone_s):
    folder = copy_cases("network", tmp_path)
    header, *rows = (folder / "reports.csv").read_text().splitlines()
    kept = [row for row in rows if int(row[17:19]) not in gone_s or "S000" in row]
    (folder / "few.csv").write_text("\n".join([header, *kept, ""]))
    _, events = replayed(capsys, folder, "few.csv")
    assert [(kind, second, each["subject"]) for kind, second, each in events[1:]] == [
        ("health.blind", "04", "stations"),
        ("health.restored", "11", "stations"),
    ]
