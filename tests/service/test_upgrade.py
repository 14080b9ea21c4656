"""Release 0.1.0 itself, from the repository's history, and this one after it."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tomllib

import msgspec
import pytest

from streamrm.config.load import load_config
from streamrm.service.storage.keys import FeedKeys
from tests.support.manual import ROOT, code_blocks
from tests.support.programs import SYSTEM
from tests.support.receivers import Receiver, webhook
from tests.support.service import STATIONS, WINDOWS, Site, reports_of, running, until

RELEASE = "3ef5ed2"
TOTAL = STATIONS * WINDOWS
# Its kernels take over a minute to compile, so they run as Python. They then give NumPy's numbers.
RUN = """
import functools, msgspec
for codec in msgspec.json, msgspec.msgpack:
    codec.encode = functools.partial(codec.encode, enc_hook=lambda number: number.item())
from streamrm.cli.app import main
main()
"""
READ = """
import sys, msgspec
from streamrm.config.load import load_config
print(msgspec.json.encode([load_config(path) for path in sys.argv[1:]], enc_hook=str).decode())
"""
LEAST = {"orbits": {"sources": ["a.tle"]}, "feeds": {"ku": {"bbox": [0, 0, 1, 1]}}}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """A folder with its files."""
    command = ["git", "archive", RELEASE, "streamrm", "docs", "deploy"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        (pytest.fail if SYSTEM else pytest.skip)(f"this checkout lacks commit {RELEASE}")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


def in_release(folder, program, *arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(folder), "NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.Popen(command, cwd=folder, env=environment, **options)


async def test_this_release_carries_on_where_that_one_was_killed(
    release, tmp_path, broker, redis_server, redis_client, monkeypatch
):
    """The set-up has what this release warns of, or cannot use, and that one took."""
    (tmp_path / "a-file").touch()
    rules = {"stale_s": 3600, "watch_dbm": -109}
    feed = {"alerts": rules, "max_beams": 1, "pattern": "airy", "range_loss": False}  # little to search
    site = Site(tmp_path, broker, redis_server, feed=feed, service={"data_dir": "a-file/data"})
    stations = tmp_path / "stations.csv"
    stations.write_text(stations.read_text() + "far,7.0,48.5,0")
    monkeypatch.setenv("SECRET", "abc")
    reports, keys, log_path = reports_of(), FeedKeys("ku"), tmp_path / "release.log"
    with Receiver() as receiver, log_path.open("wb") as log:
        hook = f"[[hooks]]\n{webhook(receiver)}\nsecret_env = 'SECRET'\n"
        site.path.write_text(site.path.read_text().replace("archive = {}\n", "") + hook)
        site.config = load_config(site.path)
        old = in_release(release, RUN, "run", "--config", site.path, stderr=log)
        try:
            await until(lambda: '"ready"' in log_path.read_text() or old.poll() is not None)
            assert old.poll() is None, log_path.read_text()
            await site.publish(reports[: 7 * STATIONS - 5])
            await until(lambda: redis_client.xlen(keys.updates) >= 3 and receiver.accepted)
        finally:
            old.kill()
            old.wait()
        assert msgspec.msgpack.decode(redis_client.hget(keys.state, "state"))["version"] == 1
        before = site.stream("updates")
        await site.publish(reports[7 * STATIONS - 5 : 9 * STATIONS])  # these wait in the broker
        async with running(site):
            await site.publish(reports[9 * STATIONS :])
            await site.counted(TOTAL)
            events = [each for each in site.stream("events") if each["type"] != "streamrm.watch.changed"]
            await until(lambda: {each["id"] for each in events} <= {each["id"] for each in receiver.accepted})

    updates = site.stream("updates")
    assert site.counts().pop("accepted") == TOTAL and set(site.counts()) <= {"accepted", "duplicate", "late"}
    assert [int(each["window_start"][17:19]) for each in updates] == list(range(WINDOWS - 3))
    assert {each["stations"] for each in updates} == {STATIONS}
    for after in updates[len(before) :]:
        assert after["start"] == "warm"
        assert (
            [beam["track"] for beam in after["beams"]]
            == [beam["track"] for beam in before[-1]["beams"]]
            != []
        )
        assert (
            [spot["id"] for spot in after["hotspots"]]
            == [spot["id"] for spot in before[-1]["hotspots"]]
            != []
        )
    openings = [(each["type"], each["subject"]) for each in events if "changed" not in each["type"]]
    assert len(openings) == len(set(openings))
    assert {kind for kind, _ in openings} == {"streamrm.hotspot.appeared", "streamrm.watch.exceeded"}


def completed(settings):
    """An example with whatever it leaves to the reader."""
    listed = [name for names in settings.get("service", {}).get("replicas", {}).values() for name in names]
    feeds = {name: {} for name in listed or ["ku"]} | settings.get("feeds", {})
    return LEAST | settings | {"feeds": {name: LEAST["feeds"]["ku"] | feed for name, feed in feeds.items()}}


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {as_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


def differences(old, new, where=""):
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            found for key in old for found in differences(old[key], new.get(key, "gone"), f"{where}.{key}")
        ]
    if isinstance(old, list) and isinstance(new, list):
        return [found for pair in zip(old, new, strict=True) for found in differences(*pair, where)]
    return [] if old == new else [(where, old, new)]


def test_every_configuration_that_it_shipped_or_showed_has_the_same_values_and_defaults(release, tmp_path):
    pages = (page.read_text() for page in sorted(release.glob("docs/*.md")))
    examples = [code for page in pages for _, code in code_blocks(page, "toml")]
    examples += [path.read_text() for path in release.glob("deploy/*/*.toml")]
    paths = [tmp_path / f"{index}.toml" for index in range(len(examples))]
    for path, example in zip(paths, examples, strict=True):
        sections = completed(tomllib.loads(example))
        path.write_text("".join(f"{key} = {as_toml(value)}\n" for key, value in sections.items()))
    old = json.loads(in_release(release, READ, *paths, stdout=subprocess.PIPE).communicate()[0])
    new = json.loads(msgspec.json.encode(list(map(load_config, paths)), enc_hook=str))
    assert len(old) >= 17 and "archive" not in old[0]
    assert differences(old, new) == []
