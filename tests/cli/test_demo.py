"""`streamrm demo`, as a user runs it."""

import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager

import httpx
import msgspec
import psutil
from playwright.sync_api import expect

from streamrm.cli.demo_display import Display, compare
from streamrm.simulation.truth import TrueBeam, TrueTransmitter, Truth
from tests.support.alerts import beam, transmitter
from tests.support.browser import chromium
from tests.support.scenes import SMALL_SKY, make_scene
from tests.support.site import Publisher


@contextmanager
def demo(folder, *options, **environment):
    (folder / "temp").mkdir()
    with subprocess.Popen(
        [sys.executable, "-m", "streamrm", "demo", *options],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder / "temp")} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def read_until(process, pattern):
    printed = ""
    for line in process.stdout:
        printed += line
        if re.search(pattern, line):
            return printed
    raise AssertionError(f"no {pattern!r} in:\n{printed}{process.stderr.read()}")


def test_the_demo_shows_the_truth_and_leaves_nothing_behind(tmp_path):
    opener = tmp_path / "opener"
    opener.write_text('#!/bin/sh\necho "$1" > opened\n')
    opener.chmod(0o755)
    with chromium() as browser, demo(tmp_path, "--port", "0", BROWSER=str(opener)) as process:
        printed = read_until(process, r"(WALKER-\d+) .* \1 .* right")
        printed += read_until(process, "^a ground transmitter")
        url = re.search(r"http://127.0.0.1:\d+/", printed)[0]
        assert "power is simulated" in printed and "first start compiles" in printed
        assert httpx.get(f"{url}readyz", trust_env=False).status_code == 200
        page = browser.new_page()
        page.goto(url)
        expect(page.locator("#beams")).to_contain_text("✓ In truth WALKER-", timeout=60_000)
        expect(page.locator("#simulated")).to_be_visible()
        assert (tmp_path / "opened").read_text() == f"{url}\n"
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # as Ctrl-C does, and with the page still open
        assert "windows of simulated power" in process.stdout.read()
        assert (process.wait(), process.stderr.read()) == (0, "")
    assert len(children) >= 2 and [child for child in children if child.is_running()] == []
    assert list((tmp_path / "temp").iterdir()) == []


def test_the_demo_stops_by_itself(tmp_path):
    with demo(tmp_path, "--port", "0", "--duration", "0.5", "--no-browser") as process:
        printed, complaints = process.communicate()
    assert (process.returncode, complaints) == (0, "") and "The stations are reporting" in printed


def test_a_taken_port_is_refused(tmp_path):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        demo(tmp_path, "--port", str(taken.getsockname()[1])) as process,
    ):
        _, complaints = process.communicate()
    assert process.returncode == 1 and "Address already in use" in complaints


def test_misses_and_ghosts_are_shown_too():
    common = {"age_s": 9, "lat_deg": 0, "radius_km": 40, "width_deg": 8, "peak_dbm": -93}
    found, missed = TrueBeam(norad_id=1, lon_deg=4, **common), TrueBeam(norad_id=2, lon_deg=6, **common)
    update = Publisher().play(beam(0, 1, track="ghost"), beam(0, 4.1))
    truth = Truth(window_start=update.window_start, beams=(found, missed), watch_with_floor_dbm=())
    assert compare(truth, update) == [(found, update.beams[1]), (missed, None), (None, update.beams[0])]


def test_unlisted_satellites_and_ground_transmitters_are_shown_on_both_sides(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    common = {"age_s": 9, "lat_deg": 0, "radius_km": 40, "width_deg": 8, "peak_dbm": -93, "name": "SAT-100"}
    unlisted = {"probability": 0.1, "unlisted_probability": 0.8}
    update = msgspec.structs.replace(
        Publisher().play(),
        beams=(beam(0, 1, **unlisted), beam(0, 3), beam(0, 5, probability=0, unlisted_probability=0.95)),
        transmitters=(transmitter(1, 4.1), transmitter(2, 7)),
    )
    truth = Truth(
        window_start=update.window_start,
        beams=tuple(TrueBeam(norad_id=n, lon_deg=x, **common) for n, x in [(None, 1), (None, 3), (100, 5)]),
        transmitters=tuple(TrueTransmitter(lat_deg=1, lon_deg=x, age_s=9) for x in (4, 6)),
        watch_with_floor_dbm=(),
    )
    with Display(make_scene(sky__shells=SMALL_SKY), "") as display:
        display.show(truth, update)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert {
        "an unlisted satellite -93.0 an unlisted satellite -93.0 80% 0.0 km right",
        "an unlisted satellite -93.0 SAT-100 -93.0 99% 0.0 km wrong",
        "SAT-100 -93.0 an unlisted satellite -93.0 95% 0.0 km wrong",
        "a ground transmitter a ground transmitter 98% 11.1 km right",
        "a ground transmitter not found",
        "a ground transmitter 98% ghost",
        "located 1 of 2 ground transmitters, with 1 ghosts.",
    } <= set(lines)
