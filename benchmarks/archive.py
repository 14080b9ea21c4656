"""What the archive costs, and how quickly a month of it answers. Power is simulated.

Two services get the same reports in real time, one with the archive and one without. The first one's rows
are then repeated, under other dates, until they fill a month.

Example: python -m benchmarks.archive --database postgresql
"""

import argparse
import os
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import psutil
from sqlalchemy import func, select, text

from simulators.kills import archive_settings
from simulators.options import SCENARIOS
from simulators.sender import Sender
from simulators.stack import Service, cpu_s, open_stack
from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.radiomap.peaks import Peaks
from streamrm.service.storage.archive import blocks, columns
from streamrm.service.storage.archive.database import Database, insert
from streamrm.service.storage.archive.schema import DOCUMENTS, EVENTS, PEAKS, REPORTS, SIGHTINGS, UPDATES
from streamrm.service.storage.archive.writer import BLOCK_WINDOWS
from streamrm.simulation.scenario import load_scenario
from streamrm.simulation.scene import Scene
from streamrm.times import NS_PER_S, to_rfc3339
from tests.support.servers import any_redis
from tests.support.site import site

_DAY_S, _MINUTE_NS = 86_400, 60 * NS_PER_S
_NEAR_NS = 15 * _MINUTE_NS
_CATALOGUES_A_DAY = 12  # one at each download
_BATCHES_A_WINDOW, _WARM_UP_WINDOWS = 50, 10


def _run_live(scene: Scene, folder: Path, archive: list[str]) -> Path:
    with ExitStack() as stack:
        sides = []
        for name, settings in (("with", archive), ("without", ["[archive]", "enabled = false"])):
            servers = stack.enter_context(open_stack(scene, folder / name, settings))
            service = stack.enter_context(Service(servers.config_path))
            service.await_ready()
            sides.append((servers, service, stack.enter_context(Sender(servers.broker.port))))

        def spent_s() -> list[tuple[float, float, float]]:
            """By each side's own process, by its workers, and by its Redis."""
            own_s = [cpu_s(psutil.Process(service.pid)) for _, service, _ in sides]
            return [
                (own, service.cpu_s() - own, cpu_s(psutil.Process(servers.store.pid)))
                for own, (servers, service, _) in zip(own_s, sides, strict=True)
            ]

        windows, due_s = list(scene), time.monotonic()
        for number, window in enumerate(windows):
            if number == _WARM_UP_WINDOWS:
                before_s = spent_s()
            for batch in range(_BATCHES_A_WINDOW):
                due_s += 1 / _BATCHES_A_WINDOW
                time.sleep(max(due_s - time.monotonic(), 0))
                first, last = (len(window.reports) * edge // _BATCHES_A_WINDOW for edge in (batch, batch + 1))
                for report in window.reports[first:last]:
                    for _, _, sender in sides:
                        sender.send_reports([report])
        (own, _, redis), (plain, workers, plain_redis) = (
            [b - a for a, b in zip(*pair, strict=True)] for pair in zip(before_s, spent_s(), strict=True)
        )
    print(f"Processor time without it: {plain:.1f} s in the service, {workers:.1f} s in its worker")
    share = (own - plain) / (plain + workers)
    print(f"The archive adds {own - plain:.1f} s, or {share:.1%}; and {redis - plain_redis:.1f} s in Redis")
    return folder / "with" / "streamrm.toml"


def _bytes_on_disk(database: Database, config: Config) -> int:
    if config.archive.url:
        return database.rows(text("SELECT pg_database_size(current_database())"))[0][0]
    pages, free, size = (
        database.rows(text(f"PRAGMA {name}"))[0][0] for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * size


def _print_size(database: Database, duration_s: float) -> None:
    parts = {
        table.name.removeprefix("streamrm_"): database.rows(select(func.sum(func.length(table.c.data))))[0][0]
        for table in (REPORTS, UPDATES, EVENTS, SIGHTINGS, DOCUMENTS)
    }
    daily = {
        name: size * (_CATALOGUES_A_DAY if name == "documents" else _DAY_S / duration_s)
        for name, size in parts.items()
    }
    print(
        f"A day's data: {sum(daily.values()) / 1e6:.0f} MB:",
        ", ".join(f"{n} {s / 1e6:.1f}" for n, s in daily.items()),
    )


def _redated(data: bytes, start_ns: int, minutes: int, shift_ns: int) -> bytes:
    for minute_ns in range(start_ns, start_ns + (minutes + 1) * _MINUTE_NS, _MINUTE_NS):
        data = data.replace(*(to_rfc3339(minute_ns + shift)[:17].encode() for shift in (0, shift_ns)))
    return data


def _copies(
    table: object, rows: list[dict], start_ns: int, minutes: int, shift_ns: int, opened_ns: list[int]
) -> Iterator[dict]:
    """Reports, events and the updates that no question opens keep their times inside: they are only bulk."""
    for old in rows:
        row = old | {key: old[key] + shift_ns for key in ("start_ns", "end_ns", "time_ns") if key in old}
        if table is UPDATES and any(abs(row["start_ns"] - each) < _NEAR_NS for each in opened_ns):
            block = msgspec.msgpack.decode(old["data"], type=blocks.UpdateBlock)
            block.text = columns.compress(
                _redated(columns.decompress(block.text), start_ns, minutes, shift_ns)
            )
            row["data"] = msgspec.msgpack.encode(block)
        elif table is PEAKS:
            peaks = msgspec.msgpack.decode(old["data"], type=Peaks)
            moved = msgspec.structs.replace(peaks, start_ns=row["start_ns"], end_ns=row["end_ns"])
            row["data"] = msgspec.msgpack.encode(moved)
        elif table is SIGHTINGS:
            name = f"{row['start_ns'] // 10**6}-{old['id'].partition('-')[2]}"
            data = _redated(old["data"], start_ns, minutes, shift_ns).replace(
                old["id"].encode(), name.encode()
            )
            row |= {"id": name, "data": data}
        elif table is REPORTS:
            row |= {key: old[key] + shift_ns // 10**6 for key in ("after", "through")}
        yield row


def _fill(database: Database, start_ns: int, minutes: int, days: int, moments_ns: list[int]) -> None:
    """Backwards from the run, which stays the newest part."""
    end_ns = start_ns + minutes * _MINUTE_NS
    tables = {
        table: [
            row._asdict()
            for row in database.rows(select(table).where(table.c.get("start_ns", EVENTS.c.time_ns) < end_ns))
        ]
        for table in (UPDATES, PEAKS, REPORTS, EVENTS, SIGHTINGS)
    }
    shifts_ns = range(-days * _DAY_S * NS_PER_S, 0, minutes * _MINUTE_NS)
    opened_ns = [start_ns + shifts_ns[0], start_ns, *moments_ns, *(t + _DAY_S * NS_PER_S for t in moments_ns)]
    for first in range(0, len(shifts_ns), 50):
        with database.transaction() as connection:
            for table, rows in tables.items():
                some = (
                    _copies(table, rows, start_ns, minutes, shift, opened_ns)
                    for shift in shifts_ns[first : first + 50]
                )
                insert(connection, table, [row for copies in some for row in copies])


def _print_time(what: str, ask: Callable[[int], object], moments_ns: list[int]) -> None:
    times_s, before_s = [], sum(os.times()[:4])
    for moment_ns in moments_ns:
        started_s = time.perf_counter()
        ask(moment_ns)
        times_s.append(time.perf_counter() - started_s)
    processor_s = (sum(os.times()[:4]) - before_s) / len(times_s)
    print(
        f"{what}: {statistics.median(times_s):.2f} s, and at most {max(times_s):.2f} s of {len(times_s)}; "
        f"{processor_s:.2f} s of the processor",
        flush=True,
    )


def _time_questions(scene: Scene, path: Path, moments_ns: list[int]) -> None:
    config, feed = load_config(path), scene.feed
    stores = {"data_dir": config.service.data_folder(config.directory), "archive": config.archive}
    with any_redis(path.parent / "empty") as store, site(store.url, feed, **stores) as web:

        def get(route: str, **query: str) -> dict:
            return web.get(route.format(feed.name), **query).raise_for_status().json()

        def day(start_ns: int) -> dict[str, str]:
            return {"from": to_rfc3339(start_ns), "to": to_rfc3339(start_ns + _DAY_S * NS_PER_S)}

        def open_moment(time_ns: int) -> None:
            at = get("/page/traces/{}", at=to_rfc3339(time_ns), limit="300")[150]["time"]
            get("/page/frames/{}", at=at)

        def command(start_ns: int) -> None:
            period = [word for name, edge in day(start_ns).items() for word in (f"--{name}", edge)]
            words = [sys.executable, "-m", "streamrm", "sightings", "--config", path, "--json", *period]
            # With compiled bytecode, as pip leaves a package, whatever this environment has.
            cached = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(path.parent / "bytecode")}
            subprocess.run(words, check=True, capture_output=True, env=os.environ | cached)

        count = get("/api/feeds/{}/sightings", **day(moments_ns[0]))["count"]
        _print_time(
            f"A day's {count:,} sightings", lambda at: get("/api/feeds/{}/sightings", **day(at)), moments_ns
        )
        command(moments_ns[0])
        _print_time("The same by the command, with its start-up", command, moments_ns[:5])
        _print_time("A moment on the page, with its 300 windows", open_moment, moments_ns)
        _print_time("The timeline of the whole archive", lambda _: get("/page/overviews/{}"), moments_ns[:5])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--database", choices=("sqlite", "postgresql"), default="sqlite")
    parser.add_argument("--scenario", type=Path, default=SCENARIOS / "field.toml")
    parser.add_argument("--blocks", type=int, default=2, help="of two minutes, to run in real time")
    parser.add_argument("--days", type=int, default=30, help="each takes about 0.2 GB of temporary files")
    options = parser.parse_args()
    duration_s = options.blocks * BLOCK_WINDOWS + 5  # so that the last block is sealed
    scene = Scene(load_scenario(options.scenario, {"duration_s": duration_s, "watch_points": 10}))
    rng = random.Random(1)
    moments_ns = [scene.start_ns - rng.randrange(_DAY_S, options.days * _DAY_S) * NS_PER_S for _ in range(20)]
    with TemporaryDirectory() as folder, archive_settings(options.database) as archive:
        path = _run_live(scene, Path(folder), archive)
        config = load_config(path)
        database = Database(config)
        _print_size(database, duration_s)
        _fill(database, scene.start_ns, duration_s // 60, options.days, moments_ns)
        print(
            f"On disk, with indexes: {_bytes_on_disk(database, config) / options.days / 1e6:.0f} MB a day",
            flush=True,
        )
        _time_questions(scene, path, moments_ns)


if __name__ == "__main__":
    main()
