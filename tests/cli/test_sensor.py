import asyncio
import contextlib
import json
import subprocess
import sys
from urllib.parse import urlsplit

import aiomqtt
import numpy as np
import pytest

from streamrm.cli.commands.sensor import broker_config
from streamrm.errors import StreamrmError
from streamrm.reports.messages import MessageReader
from streamrm.service.embedded.children import LOOPBACK, free_port
from streamrm.service.publishing.bridge import Bridge
from tests.support.cli import run_cli
from tests.support.feeds import NOON_NS, make_feed, report
from tests.support.scanners import scanner_row
from tests.support.servers import mosquitto

OPTIONS = ["--feed", "ku", "--station", "A", "--band", "100M:102M", "--offset-db", "-110"]
COMMAND = [sys.executable, "-m", "streamrm", "sensor", *OPTIONS, "--time-zone", "Europe/Berlin"]


def sweeps(seconds):
    row = "2026-06-20, 14:00:{:02}, 100000000, 102000000, 1000000.00, 8, 6.9897, 6.9897, 6.9897\n"
    return "".join(map(row.format, seconds)).encode()


class Cable:
    """A way to the broker that can be cut, while the broker and its subscriber stay up."""

    def __init__(self, broker):
        self.port, self._broker_port, self._writers = free_port(), urlsplit(broker.url).port, []

    async def plug(self):
        self._server = await asyncio.start_server(self._relay, LOOPBACK, self.port)

    def cut(self):
        self._server.close()
        for writer in self._writers:
            writer.close()

    async def _relay(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection(LOOPBACK, self._broker_port)
        self._writers += [writer, far_writer]
        await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader, writer):
        with contextlib.suppress(ConnectionError):
            while data := await reader.read(4096):
                writer.write(data)
        writer.close()


async def received(client, count, feeds=("ku",)):
    reader, reports = MessageReader({name: make_feed(name=name) for name in feeds}), {}
    while len(reports) < count:
        message = await anext(client.messages)
        reports |= dict.fromkeys(reader.read(str(message.topic), message.payload, NOON_NS + 10**11))
    return list(reports)


async def test_it_publishes_a_band_and_buffers_through_an_outage(broker):
    cable = Cable(broker)
    await cable.plug()
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    sensor = await asyncio.create_subprocess_exec(
        *COMMAND, "--url", f"mqtt://{LOOPBACK}:{cable.port}", **pipes
    )
    try:
        async with asyncio.timeout(120), aiomqtt.Client(LOOPBACK, urlsplit(broker.url).port) as client:
            await client.subscribe("streamrm/reports/#", qos=1)
            sensor.stdin.write(sweeps(range(3)))
            before = await received(client, 3)
            cable.cut()
            sensor.stdin.write(sweeps(range(3, 40)))
            sensor.stdin.close()
            assert b"keeping the reports" in await sensor.stderr.readline()
            await cable.plug()
            after = [each for each in await received(client, 37) if each not in before]
            assert await sensor.wait() == 0
    finally:
        cable.cut()
        if sensor.returncode is None:
            sensor.kill()
    assert before + after == [report("A", second - 0.5) for second in range(40)]


async def test_one_sweep_serves_several_feeds_each_with_its_own_line(broker):
    rng, falling_hz = np.random.default_rng(1), [137_441_000 - 130 * second for second in range(10)]
    rows = "".join(
        scanner_row(rng, "rtl_power", 137.5e6, 500, 1024, {hz: 35, 137_662_600: 30}, clock=f"12:00:0{second}")
        for second, hz in enumerate(falling_hz)
    )
    bands = {"falls": "137.43M:137.45M", "quiet": "137.45M:137.47M", "steady": "137.65M:137.67M"}
    options = [word for feed, band in bands.items() for word in ("--feed", feed, "--band", band)]
    command = [*COMMAND[:4], *options, "--station", "A", "--time-zone", "UTC", "--url", broker.url]
    async with asyncio.timeout(120), aiomqtt.Client(LOOPBACK, urlsplit(broker.url).port) as client:
        await client.subscribe("streamrm/reports/#", qos=1)
        await asyncio.to_thread(subprocess.run, command, input=rows.encode(), check=True, timeout=100)
        reports = await received(client, 30, bands)
    assert {feed: [each.frequency_hz for each in reports if each.feed == feed] for feed in bands} == {
        "falls": pytest.approx(falling_hz, abs=15),
        "quiet": [None] * 10,
        "steady": pytest.approx([137_662_600] * 10, abs=15),
    }


@pytest.mark.parametrize(
    ("tuning_hz", "bin_hz", "has_line", "warnings"), [(137e6, 20_000, True, 1), (500e3, 10, False, 0)]
)
def test_wide_bins_are_warned_of_and_a_line_under_1_mhz_is_not_sent(tuning_hz, bin_hz, has_line, warnings):
    rng, carrier = np.random.default_rng(1), {tuning_hz + 5 * bin_hz: 30}
    rows = [
        scanner_row(rng, "rtl_power", tuning_hz, bin_hz, 64, carrier, clock=f"12:00:0{n}") for n in (1, 2)
    ]
    band = f"{tuning_hz:.0f}:{tuning_hz + 10 * bin_hz:.0f}"
    command = [*COMMAND[:8], "--band", band, "--print"]
    done = subprocess.run(command, input="".join(rows), capture_output=True, text=True, check=True)
    assert ["frequency_hz" in json.loads(line) for line in done.stdout.splitlines()] == [has_line] * 2
    assert done.stderr.count("says little") == warnings


async def test_a_full_buffer_drops_the_oldest_and_an_absent_broker_is_an_error_at_the_end():
    warnings = []
    bridge = Bridge(
        broker_config(f"mqtt://{LOOPBACK}:{free_port()}", None), warnings.append, wait_s=0, capacity=10
    )
    with pytest.raises(StreamrmError, match="10 reports were not sent"):
        await bridge.run(report("A", second) for second in range(25))
    assert bridge.dropped == 15 and "dropping the oldest" in warnings[-1]


async def test_a_refused_login_is_an_error_and_no_outage(tmp_path):
    with mosquitto(tmp_path, allow_anonymous="false") as server:
        bridge = Bridge(broker_config(server.url, None), print, wait_s=5)
        with pytest.raises(StreamrmError, match="refuses the login"):
            await bridge.run([report("A")])


def test_it_prints_what_replay_reads():
    done = subprocess.run([*COMMAND, "--print"], input=sweeps([0]), capture_output=True, check=True)
    expected = {"feed": "ku", "station": "A", "time": "2026-06-20T12:00:00Z", "rss_dbm": -100.0}
    assert json.loads(done.stdout) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "one of --url, --config and --print"),
        (["--print", "--feed", "a/b", "--band", "1M:2M"], "--feed 'a/b'"),
        (["--print", "--feed", "ka"], "one --band for each --feed"),
        (["--print", "--feed", "ku", "--band", "1M:2M"], "given twice"),
        (["--print", "--time-zone", "Mars"], "'Mars' is unknown"),
    ],
)
def test_bad_options_exit_2(capsys, options, message):
    done = run_cli(capsys, "sensor", *OPTIONS, *options)
    assert done.status == 2 and message in done.err


def test_a_station_needs_only_the_mqtt_section(tmp_path):
    (tmp_path / "station.toml").write_text('[mqtt]\nurl = "mqtt://127.0.0.1:1"\npassword_file = "secret"\n')
    assert broker_config(None, tmp_path / "station.toml").mqtt.password_file == tmp_path / "secret"
