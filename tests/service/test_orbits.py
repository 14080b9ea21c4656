"""Orbit sources. Downloads are from a server on loopback only."""

import base64
import gzip
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from streamrm.config.orbits import OrbitsConfig, source_url
from streamrm.config.root import Config
from streamrm.config.servers import RedisConfig
from streamrm.errors import InputError, StreamrmError
from streamrm.service.deployment import with_shared_downloads
from streamrm.service.orbits import downloads
from streamrm.service.orbits.sources import OrbitSources
from tests.support.cases import CASES
from tests.support.elements import as_csv, as_json, as_tle, omm

HOUR_S = 3600
WALKER = (CASES / "network" / "walker.csv").read_bytes()


def body_of(*norad_ids):
    return as_csv([omm(norad_id) for norad_id in norad_ids]).encode()


def ids(orbits):
    return [each.norad_id for each in orbits.catalogue.sets]


class Answering(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.headers)
        status, body, headers = (200, body_of(7), {}) if self.path == "/moved" else self.server.answer
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Answering) as running:
        running.requests, running.answer = [], (200, body_of(1, 2), {})
        running.url = f"http://127.0.0.1:{running.server_port}/gp.php?GROUP=test"
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


class Site:
    """A folder and a clock, from which to start `OrbitSources` again and again."""

    def __init__(self, folder):
        self.folder, self.now_s = folder, 1.8e9

    def start(self, *sources, **settings):
        config = Config(orbits=OrbitsConfig(sources=sources, **settings), feeds={}, directory=self.folder)
        return OrbitSources(config, clock=lambda: self.now_s)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize(
    ("source", "url"),
    [
        (
            "celestrak:Iridium-NEXT",
            "https://celestrak.org/NORAD/elements/gp.php?GROUP=iridium-next&FORMAT=csv",
        ),
        (
            "https://celestrak.org/gp.php?GROUP=a&format=TLE",
            "https://celestrak.org/gp.php?GROUP=a&FORMAT=csv",
        ),
        ("https://celestrak.org/sup-gp.php?FILE=a", "https://celestrak.org/sup-gp.php?FILE=a&FORMAT=csv"),
        ("https://celestrak.org/gp.php?FORMAT=json", "https://celestrak.org/gp.php?FORMAT=json"),
        ("https://example.org/gp.php?FORMAT=tle", "https://example.org/gp.php?FORMAT=tle"),
        ("orbits/starlink.csv", None),
    ],
)
def test_celestrak_is_asked_for_omm(source, url):
    assert source_url(source) == url


@pytest.mark.parametrize(
    "source", ["", "a\0b", "celestrak:", "celestrak:a&b", "ftp://a/b", "http://", "http://a:b"]
)
def test_a_bad_source_is_refused(source):
    with pytest.raises(ValueError, match=r"^sources: "):
        OrbitsConfig(sources=(source,))


def test_sources_merge_and_skipped_sets_are_counted(site, server):
    (site.folder / "a.txt").write_text(as_tle([omm(2), omm(3)]))
    (site.folder / "b.txt").write_text(as_json([omm(100_004), omm(5, ECCENTRICITY=2)]))
    orbits = site.start("a.txt", "b.txt", server.url, exclude=(3,))
    assert (ids(orbits), orbits.skipped_sets, orbits.failing_sources) == ([1, 2, 100_004], 1, 0)
    assert "b.txt: skipped 1 of 2 element sets; item 2: the eccentricity" in orbits.warnings[0]


def test_a_missing_file_or_an_empty_selection_stops_the_start(site, server):
    with pytest.raises(InputError, match=r"cannot read .*gone\.tle \(No such file"):
        site.start(server.url, "gone.tle")
    assert not server.requests
    with pytest.raises(InputError, match=r"leave none of the 2 element sets.*'TESTSAT-1'"):
        site.start(server.url, include=("TEST",))


def test_a_changed_file_reloads_and_a_broken_one_does_not(site, caplog):
    path = site.folder / "sky.csv"
    path.write_bytes(body_of(1))
    orbits = site.start("sky.csv")
    assert not orbits.refresh()
    path.write_bytes(body_of(1, 2))
    assert (orbits.refresh(), ids(orbits), orbits.reloads) == (True, [1, 2], 1)
    for spoil in (lambda: path.write_text("No GP data found"), path.unlink):
        spoil()
        assert (orbits.refresh(), orbits.refresh(), ids(orbits)) == (False, False, [1, 2])
        assert orbits.failing_sources == 1
    assert len([record for record in caplog.records if record.levelname == "WARNING"]) == 2
    path.write_bytes(body_of(1, 2))
    assert (orbits.refresh(), orbits.failing_sources) == (False, 0)


def test_a_half_written_file_loses_no_satellite(site):
    path = site.folder / "sky.csv"
    path.write_bytes(body_of(1, 2, 3))
    orbits = site.start("sky.csv")
    for so_far in (body_of(1), body_of(1, 2)):
        path.write_bytes(so_far)
        assert (orbits.refresh(), ids(orbits)) == (False, [1, 2, 3])
    assert (orbits.refresh(), ids(orbits)) == (True, [1, 2])


def test_a_wrong_checksum_is_read_only_when_asked_for(site, server):
    path = CASES / "orbits" / "wrong-checksum.tle"
    server.answer = 200, path.read_bytes(), {}
    with pytest.raises(InputError, match=r"set orbits\.ignore_checksums"):
        site.start(str(path))
    assert [ids(site.start(each, ignore_checksums=True)) for each in (str(path), server.url)] == [[99901]] * 2


def first_lines(count):
    return b"".join(WALKER.splitlines(keepends=True)[:count])


@pytest.mark.parametrize("cut", [first_lines(240), first_lines(478), WALKER[:-60]], ids=len)
def test_a_file_that_shrinks_loses_no_satellite_and_is_warned_of(site, caplog, cut):
    path = site.folder / "sky.csv"
    path.write_bytes(WALKER)
    orbits = site.start("sky.csv")
    path.write_bytes(cut)
    assert [orbits.refresh() for _ in range(4)] == [False] * 4
    assert (len(orbits.catalogue), orbits.failing_sources) == (480, 1)
    assert caplog.text.count("the catalogue shrank from 480 to") == 1
    path.write_bytes(WALKER)
    assert (orbits.refresh(), orbits.warnings) == (False, [])


def test_a_few_re_entries_are_no_shrinking(site):
    path, lines = site.folder / "sky.csv", WALKER.splitlines(keepends=True)
    path.write_bytes(WALKER)
    orbits = site.start("sky.csv")
    path.write_bytes(b"".join(lines[:50] + lines[55:]))
    assert (orbits.refresh(), orbits.refresh(), len(orbits.catalogue), orbits.warnings) == (
        False,
        True,
        475,
        [],
    )


def test_a_cut_download_with_no_length_keeps_the_good_copy_while_that_is_usable(site, server):
    server.answer = 200, WALKER, {}
    orbits = site.start(server.url)
    server.answer = 200, WALKER[:5000].replace(b"WALKER-1,", b"RENAMED,"), {"Content-Length": None}
    for _ in range(3):
        site.now_s += 2 * HOUR_S
        orbits.refresh()
    for each in (orbits, site.start(server.url)):
        assert (len(each.catalogue), each.catalogue.sets[0].name) == (480, "RENAMED")
        assert "shrank from 480 to 45 objects" in each.problems[0]
    site.now_s += 30 * 24 * HOUR_S
    assert (orbits.refresh(), len(orbits.catalogue), orbits.problems) == (True, 45, [])


@pytest.mark.parametrize("status", [301, 308, 403, 404, 429])
def test_a_week_of_refusals_costs_few_requests_and_a_move_is_reported(site, server, status):
    orbits = site.start(server.url)
    server.answer = status, b"", {"Location": "/moved"}
    for _ in range(7 * 24):
        site.now_s += HOUR_S
        orbits.refresh()
    moved = status < 400
    assert len(server.requests) == 1 + 10 * (1 + moved)
    expected = f"has moved to http://127.0.0.1:{server.server_port}/moved" if moved else f"answered {status}"
    assert expected in site.start(server.url).problems[0] and ids(orbits) == ([7] if moved else [1, 2])
    server.answer = 200, body_of(1, 2), {}
    for hours in (24, 2):
        site.now_s += hours * HOUR_S
        orbits.refresh()
        assert (orbits.downloaded_s, orbits.problems) == (site.now_s, [])


def test_one_request_in_two_hours_across_restarts(site, server):
    orbits = site.start(server.url)
    server.answer = 200, gzip.compress(body_of(1, 3)), {"Content-Encoding": "gzip"}
    site.now_s += 2 * HOUR_S - 1
    assert not orbits.refresh()
    assert (ids(site.start(server.url)), len(server.requests)) == ([1, 2], 1)
    site.now_s += 1
    assert (orbits.refresh(), ids(orbits), orbits.downloaded_s) == (True, [1, 3], site.now_s)
    assert (ids(site.start(server.url)), len(server.requests)) == ([1, 3], 2)


def test_replicas_share_one_request(site, server):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: ids(site.start(server.url)), range(4))) == [[1, 2]] * 4
    assert len(server.requests) == 1


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((403, body_of(9), {}), "403 Forbidden"),
        ((503, b"", {}), "503"),
        ((200, b"<html><body>Try later</body></html>", {}), "web page"),
        ((200, b"No GP data found", {}), "No GP data found"),
        ((200, b"", {}), "empty"),
        ((200, body_of(9), {"Content-Length": 9999}), "RemoteProtocolError"),
        ((200, b" " * 2**21, {}), "larger than 1 MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_answer_keeps_the_last_good_copy(site, server, monkeypatch, answer, cause):
    monkeypatch.setattr(downloads, "MAX_FILE_BYTES", 2**20)
    orbits, first_s = site.start(server.url), site.now_s
    server.answer = answer
    site.now_s += 2 * HOUR_S
    for _ in range(3):
        assert not orbits.refresh()
        site.now_s += HOUR_S / 2
    for each in (orbits, site.start(server.url)):
        assert (ids(each), each.failing_sources, each.downloaded_s) == ([1, 2], 1, first_s)
        assert cause in each.problems[0]
    assert len(server.requests) == 2
    server.answer = 200, body_of(4), {}
    site.now_s += HOUR_S
    assert (orbits.refresh(), ids(orbits), orbits.failing_sources) == (True, [4], 0)


def test_a_refused_first_download_is_not_repeated_by_restarts(site, server):
    server.answer = 403, b"", {}
    for _ in range(3):
        with pytest.raises(StreamrmError, match=r"403 Forbidden\. The next try is at 2027-01-15T10:00:00Z"):
            site.start(server.url)
    assert len(server.requests) == 1


def test_an_unreached_server_is_tried_again_in_five_minutes(site, server):
    orbits = site.start(server.url)
    server.shutdown()
    server.server_close()
    site.now_s += 2 * HOUR_S
    assert (orbits.refresh(), ids(orbits)) == (False, [1, 2])
    assert "cannot connect" in orbits.problems[0]
    assert "next try is at 2027-01-15T10:05:00Z" in orbits.problems[0]


def test_redirects_are_followed_but_not_for_ever(site, server):
    server.answer = 302, b"", {"Location": "/moved"}
    assert ids(site.start(server.url)) == [7]
    server.answer = 302, b"", {"Location": "/again"}
    with pytest.raises(StreamrmError, match="redirected more than 5 times"):
        site.start(server.url + "2")


def test_secrets_are_sent_and_never_shown(site, server):
    server.answer = 401, b"", {}
    with pytest.raises(StreamrmError, match="GROUP=test: the server answered 401") as raised:
        site.start(server.url.replace("//", "//me:opensesame@") + "&key=opensesame")
    assert "opensesame" not in str(raised.value)
    assert server.requests[0]["Authorization"] == "Basic " + base64.b64encode(b"me:opensesame").decode()


def test_a_damaged_or_unwritable_cache_is_survived(site, server, caplog):
    site.start(server.url)
    (stored,) = site.folder.rglob("*.msgpack")
    stored.write_bytes(stored.read_bytes()[:50])
    assert ids(site.start(server.url)) == [1, 2]
    orbits = site.start(server.url, cache=stored / "under-a-file")
    assert (ids(orbits), orbits.refresh(), len(server.requests)) == ([1, 2], False, 3)
    assert "set orbits.cache" in caplog.text


def pod(folder, server, redis_server, now_s):
    orbits = OrbitsConfig(sources=(server.url,))
    config = Config(orbits=orbits, feeds={}, redis=RedisConfig(url=redis_server.url), directory=folder)
    return OrbitSources(with_shared_downloads(config), clock=lambda: now_s[0])


def test_pods_on_one_redis_share_each_download(tmp_path, server, redis_server):
    now_s = [1.8e9]
    with ThreadPoolExecutor(3) as threads:
        pods = list(threads.map(lambda n: pod(tmp_path / str(n), server, redis_server, now_s), range(3)))
        assert ([ids(each) for each in pods], len(server.requests)) == ([[1, 2]] * 3, 1)
        server.answer, now_s[0] = (200, body_of(1, 2, 3), {}), now_s[0] + 2 * HOUR_S
        assert all(threads.map(OrbitSources.refresh, pods))
        assert ([ids(each) for each in pods], len(server.requests)) == ([[1, 2, 3]] * 3, 2)

        redis_server.stop()
        now_s[0] += 2 * HOUR_S
        restarted = pod(tmp_path / "1", server, redis_server, now_s)
        assert ids(restarted) == [1, 2, 3] and "waits for Redis" in restarted.problems[0]
        newcomer = threads.submit(pod, tmp_path / "new", server, redis_server, now_s)
        redis_server.start()
        assert ids(newcomer.result(60)) == [1, 2, 3]
        restarted.refresh()
        assert (restarted.problems, len(server.requests)) == ([], 3)


def test_a_pod_that_was_refused_takes_anothers_earlier_copy(site, server, redis_server):
    site.start(server.url, cache=site.folder / "served/.streamrm/orbits")
    server.answer, site.now_s = (403, b"", {}), site.now_s + 1
    with pytest.raises(StreamrmError, match="403"):
        site.start(server.url, cache=site.folder / "refused/.streamrm/orbits")
    pods = [pod(site.folder / name, server, redis_server, [site.now_s]) for name in ("served", "refused")]
    assert ([ids(each) for each in pods], len(server.requests)) == ([[1, 2]] * 2, 2)
    assert "and the Redis key streamrm:orbits:" in pods[1].problems[0]


def test_a_full_redis_does_not_keep_a_pod_from_its_orbits(tmp_path, server, redis_server, redis_client):
    redis_client.config_set("maxmemory", 1)
    assert ids(pod(tmp_path, server, redis_server, [1.8e9])) == [1, 2]
