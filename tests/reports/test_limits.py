"""Input past a limit is refused by name, in a process whose memory is capped."""

import gzip
import json
import subprocess
import sys

import pytest

from streamrm import limits
from tests.support.feeds import NOON

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")

CAPPED = """
import json, resource, sys
from pathlib import Path
from streamrm.config.load import load_config
from streamrm.errors import InputError
from streamrm.reports.messages import MessageReader
from streamrm.reports.ordering import ordered_reports
from streamrm.reports.tables import read_stations, read_watch
from tests.support.feeds import make_feed

feeds = {"ku": make_feed()}
readers = {
    "config": load_config,
    "stations": read_stations,
    "watch": read_watch,
    "reports": lambda path: list(ordered_reports(path, feeds)),
    "payload": lambda path: MessageReader(feeds).read("streamrm/reports/ku/A", path.read_bytes(), 0),
}
size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + (192 << 20),) * 2)
answers = {}
for path in Path(sys.argv[1]).iterdir():
    try:
        answers[path.name] = repr(readers[path.name.split()[0]](path))[:1000]
    except (InputError, MemoryError) as error:
        answers[path.name] = repr(error)
print(json.dumps(answers))
"""

ORBITS = '[orbits]\nsources = ["a.csv"]\n'
HEADER = "time,station,rss_dbm\n"
GIGABYTE = 1 << 30


def bomb(start, filler):
    return gzip.compress(start.encode()) + gzip.compress(filler * (1 << 20)) * 2048


def places(count):
    return "name,lat_deg,lon_deg\n" + "".join(f"P{index},1,2\n" for index in range(count))


# A number stands for so many zero bytes, which take no room on disk.
CASES = {
    "config size": (lambda: GIGABYTE, "limit of 4 MiB"),
    "config arrays": (lambda: "a = " + "[" * 500_000, "limit of 32"),
    "config dotted key": (lambda: "a." * 500_000 + "a = 1", "limit of 32"),
    "config quoted key": (lambda: "[" + '"a=".' * 200_000 + "a]", "limit of 32"),
    "config tables": (lambda: ORBITS + "x = " + "{a = " * 40 + "1" + "}" * 40, "limit of 32"),
    "config feeds": (lambda: ORBITS + "".join(f"[feeds.f{n}]\n" for n in range(1001)), "limit is 1,000"),
    "stations size": (lambda: GIGABYTE, "limit of 64 MiB"),
    "stations bomb": (lambda: bomb("", b" "), "200 times"),
    "stations lines": (lambda: "\n" * 30_000_000, "limit of 1,100,000 lines"),
    "stations columns": (lambda: ("," * 1_000_000 + "\n") * 20, "limit of 16,384 columns"),
    "stations count": (lambda: places(limits.MAX_STATIONS + 1), "limit of 100,000 rows"),
    "watch count": (lambda: places(limits.MAX_WATCH_POINTS + 1), "limit of 10,000 rows"),
    "reports bomb": (lambda: bomb(HEADER, b"x"), "200 times"),
    "reports one line": (lambda: 100 * GIGABYTE, "limit of 1,048,576 characters"),
    "reports name": (lambda: f"{HEADER}{NOON},{'x' * 129},-100", "limit of 128"),
    "reports nesting": (lambda: '{"a":' * 100_000, "limit of 32"),
    "payload size": (lambda: 20 << 20, "limit is 1,048,576"),
    "payload nesting": (lambda: "[" * limits.MAX_PAYLOAD_BYTES, "limit of 32"),
    "payload count": (lambda: "[" + "{}," * 300_000 + "{}]", "limit of 25,000"),
}


@pytest.fixture(scope="module")
def answers(tmp_path_factory, pytestconfig):
    folder = tmp_path_factory.mktemp("limits")
    for name, (make, _) in CASES.items():
        content = make()
        with (folder / name).open("wb") as file:
            if isinstance(content, int):
                file.truncate(content)
            else:
                file.write(content if isinstance(content, bytes) else content.encode())
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, folder], capture_output=True, cwd=pytestconfig.rootpath
    )
    for path in folder.iterdir():
        path.unlink()
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_past_a_limit_the_refusal_names_it(answers, name):
    assert CASES[name][1] in answers[name]
