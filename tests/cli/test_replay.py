import gzip
import json
import os
import threading

import pytest

from streamrm.cli.replay_summary import Summary
from streamrm.pipeline import replay as replaying
from streamrm.pipeline.step import StepResult
from streamrm.simulation.folder import write_scene
from tests.support.alerts import beam, bump_db, field, transmitter
from tests.support.cli import run_cli
from tests.support.scenes import SMALL_SKY, make_scene
from tests.support.site import Publisher

WINDOWS = 12


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scene")
    changes = {"stations__count": 60, "region__side_km": 350, "sky__shells": SMALL_SKY, "watch_points": 3}
    write_scene(
        make_scene(
            duration_s=WINDOWS, beams__pause_share=0, beams__most=1, beams__width_deg=[10, 12], **changes
        ),
        folder,
    )
    return folder


@pytest.fixture(scope="module")
def lines(scene):
    return gzip.decompress((scene / "reports.csv.gz").read_bytes()).decode().splitlines()


@pytest.fixture
def replay(scene, tmp_path, capsys):
    def run(rows, *options, config=scene / "streamrm.toml"):
        path, out = tmp_path / "reports.csv", tmp_path / "new" / "updates.jsonl"
        if rows is not None:
            path.write_bytes(rows if isinstance(rows, bytes) else "\n".join(rows).encode())
        done = run_cli(capsys, "replay", path, "--config", config, "--out", out, *options)
        return done, [json.loads(line) for line in out.read_text().splitlines()] if out.exists() else None

    return run


def test_it_writes_an_update_a_window_with_events_and_a_summary(replay, lines, tmp_path):
    done, updates = replay(lines, "--events", tmp_path / "events.jsonl")
    assert done.status == 0
    assert [u["window_start"] for u in updates] == [f"2026-06-20T12:00:{s:02}Z" for s in range(WINDOWS)]
    assert f"Reports: {60 * WINDOWS} accepted" in done.out and f"Updates: {WINDOWS} in" in done.out
    assert updates[-1]["beams"]
    assert "warm" in {update["start"] for update in updates}
    events = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text().splitlines()]
    assert events[0]["type"] == "streamrm.hotspot.appeared"


def test_the_summary_tells_what_no_listed_satellite_is_behind():
    ku, summary = Publisher(), Summary("reports.csv", {}, print, None)
    ku.play(beam(norad_id=7), floor_uncertain=True)
    unlisted = beam(2, 1.5, track="2", probability=0.02, unlisted_probability=0.85)
    ku.play(unlisted, transmitter(-2, 6.5), field(bump_db()), windows=2)
    for update in ku.updates:
        summary.add(StepResult(None, update, ()))
    *found, unexplained, floor = (" ".join(line.split()) for line in summary.lines(0, 0.0)[3:])
    assert found == [
        "Satellites named with probability 0.9 or more: 1",
        "ku SAT-7 (7) 2026-06-20T12:00:00Z to 2026-06-20T12:00:01Z up to 0.99",
        "Beams of unlisted satellites: 1",
        "ku at 2.00°N 1.50°E 2026-06-20T12:00:01Z to 2026-06-20T12:00:03Z up to 0.85",
        "Ground transmitters: 1",
        "ku near 2.00°S 6.50°E (within 8 km) 2026-06-20T12:00:01Z to 2026-06-20T12:00:03Z up to 0.98",
    ]
    assert unexplained.startswith("Updates with unexplained power: 2, up to -95.")
    assert "told from signal in 1 of its updates" in floor and "give floor_dbm" in floor


def test_cold_starts_every_window_from_nothing(replay, lines):
    assert [update["start"] for update in replay(lines[:181], "--cold")[1]] == ["cold"] * 3


def test_bad_rows_are_reported_and_neither_they_nor_the_order_change_the_updates(replay, lines, tmp_path):
    time, station, _ = lines[200].split(",")
    bad = {
        "malformed": "[bold]what",
        "not_finite": f"{time},{station},inf",
        "unknown_station": f"{time},nobody,-90",
        "future": f"2026-06-21T12:00:00Z,{station},-60",
        "duplicate": f"{time},{station},-60",
    }
    _, clean = replay(lines)
    done, updates = replay([*lines[:201], *bad.values(), *lines[201:]])
    assert (done.status, updates) == (0, clean)
    assert all(f"line {202 + index}: skipped as {outcome}" in done.err for index, outcome in enumerate(bad))

    by_station = [lines[0], *sorted(lines[1:], key=lambda line: line.split(",")[1])]
    done, updates = replay(by_station)
    assert "by time" in done.err and updates == clean
    replay(by_station, "--order", "file", "--skipped", tmp_path / "skipped.txt")
    assert (tmp_path / "skipped.txt").read_text().count("skipped as late") > 50


def test_a_window_that_breaks_the_step_is_failed_and_the_next_starts_cold(replay, lines, monkeypatch):
    step = replaying.step

    def brittle(state, window, *rest, **options):
        if window.start_ns // 10**9 % 60 == 2:
            raise FloatingPointError
        return step(state, window, *rest, **options)

    monkeypatch.setattr(replaying, "step", brittle)
    done, updates = replay(lines[:241])
    assert [update["status"] for update in updates] == ["ok", "ok", "failed", "ok"]
    assert updates[3]["start"] == "cold" and "1 failed" in done.out


def test_workers_give_the_same_output_for_several_feeds(replay, lines, scene):
    text = (scene / "streamrm.toml").read_text()
    text += text[text.index("[feeds.") :].replace("[feeds.ku]", "[feeds.ka]")
    rows = [f"feed,{lines[0]}", *(f"{feed},{line}" for line in lines[1:361] for feed in ("ku", "ka"))]
    results = []
    for count in (1, 2):
        (scene / "two.toml").write_text(f"{text}\n[service]\nworkers = {count}\n")
        results.append(replay(rows, config=scene / "two.toml")[1])
    assert results[0] == results[1]
    assert sorted(update["feed"] for update in results[0]) == ["ka"] * 6 + ["ku"] * 6


def test_a_gzip_file_cut_short_is_replayed_as_far_as_it_goes(replay, lines):
    packed = gzip.compress("\n".join(lines).encode())
    done, updates = replay(packed[: len(packed) // 2])
    assert done.status == 2 and "cut short" in done.err
    assert 4 <= len(updates) < WINDOWS


def test_it_reads_a_pipe(replay, lines, tmp_path):
    os.mkfifo(tmp_path / "reports.csv")
    threading.Thread(
        target=(tmp_path / "reports.csv").write_text, args=["\n".join(lines[:61])], daemon=True
    ).start()
    assert [update["stations"] for update in replay(None)[1]] == [60]


@pytest.mark.parametrize(
    ("change", "message"),
    [(("Z,", ","), "input.time_zone"), (("2026-", "2024-"), "no element set is usable")],
)
def test_unusable_input_exits_2_and_writes_nothing(replay, lines, change, message):
    done, updates = replay([line.replace(*change) for line in lines])
    assert (done.status, updates) == (2, None)
    assert message in done.err


def test_it_does_not_overwrite_its_input(replay, lines, tmp_path):
    done, _ = replay(lines, "--events", tmp_path / "reports.csv")
    assert done.status == 2 and "overwritten" in done.err
    assert (tmp_path / "reports.csv").read_text().splitlines() == lines
