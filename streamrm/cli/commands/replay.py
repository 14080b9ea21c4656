"""`streamrm replay`: a file of reports in, a file of updates out."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import IO, Annotated, NamedTuple

import msgspec
import typer
from rich.console import Console
from rich.progress import Progress

from streamrm.cli.interrupts import stopping_at_once
from streamrm.cli.replay_summary import Summary
from streamrm.config.load import load_config
from streamrm.config.named_files import named_files
from streamrm.config.root import Config
from streamrm.errors import InputError, StreamrmError
from streamrm.estimation.model.patterns import WIDE
from streamrm.estimation.tracker.warmup import announcing_compiles, load_kernels
from streamrm.files.outputs import STANDARD_OUTPUT, refuse_overwriting, replacing
from streamrm.pipeline.replay import Submit, replay, windows_of, with_last_passes
from streamrm.pipeline.step import StepResult
from streamrm.quoting import printable
from streamrm.radiomap.update import encode_update
from streamrm.reports.ordering import Order, Recording, open_recording
from streamrm.reports.records import Feed
from streamrm.reports.tables import load_feeds
from streamrm.service.orbits.sources import OrbitSources
from streamrm.service.workers.pool import open_workers

_ROWS_WORTH_WORKERS = 20_000


class _Outputs(NamedTuple):
    updates: Path
    events: Path | None
    skipped: Path | None


class _OrderOption(StrEnum):
    AUTO = "auto"
    FILE = "file"
    TIME = "time"


def replay_file(
    reports: Annotated[Path, typer.Argument(help="CSV, JSON Lines or STRF's .dat, gzipped or not.")],
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    out: Annotated[Path, typer.Option(help="Where the updates go, as JSON Lines; - is standard output.")],
    events: Annotated[Path | None, typer.Option(help="Where the events go, as JSON Lines.")] = None,
    skipped: Annotated[Path | None, typer.Option(help="Where to list every skipped row.")] = None,
    plots: Annotated[Path | None, typer.Option(help="A folder for a picture of each wide pass.")] = None,
    cold: Annotated[bool, typer.Option("--cold", help="Estimate every window from nothing.")] = False,
    order: Annotated[
        _OrderOption,
        typer.Option(help="Play the rows as they stand, or by time. auto sorts where that is needed."),
    ] = _OrderOption.AUTO,
) -> None:
    """Turn a file of reports into updates, as the service would. Needs no server.

    Example: streamrm replay reports.csv --config streamrm.toml --out updates.jsonl
    """

    settings, outputs = load_config(config), _Outputs(out, events, skipped)
    refuse_overwriting(outputs, [reports, *named_files(settings, config)])
    started_s = time.monotonic()
    try:
        with stopping_at_once():
            recording, summary = _play(
                settings, load_feeds(settings, _warn), reports, outputs, cold, order.value
            )
    except BrokenPipeError:
        raise  # as in `| head`: the command line's framework exits quietly
    except OSError as error:
        raise StreamrmError(f"the replay stopped: {error}") from None
    elapsed_s = time.monotonic() - started_s
    try:
        if plots:
            summary.draw_passes(plots)
    finally:  # a folder that cannot be written must not cost the answer
        lines = summary.lines(recording.row_count, elapsed_s)
        print(*lines, sep="\n", file=sys.stderr if STANDARD_OUTPUT in outputs else sys.stdout)
    if recording.cut_short:
        raise InputError(f"{recording.cut_short}; the rows before that have been replayed")


def _warn(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _keep_earlier_outputs(outputs: _Outputs, recording: Recording) -> None:
    """A file that is cut short is replayed as far as it goes, but not over what may be the whole result."""
    for path in filter(None, outputs if recording.cut_short else ()):
        if path != STANDARD_OUTPUT and path.is_file() and path.stat().st_size:
            raise InputError(
                f"{recording.cut_short}, and {path} exists: to replay the rows before that, "
                "choose another name"
            )


def _create(path: Path | None, stack: ExitStack) -> IO[bytes] | None:
    if path is None or path == STANDARD_OUTPUT:
        return sys.stdout.buffer if path else None
    with suppress(OSError):  # `replacing` says why the file cannot be made
        path.parent.mkdir(parents=True, exist_ok=True)
    return stack.enter_context(replacing(path))


def _workers(config: Config, recording: Recording, stack: ExitStack) -> Submit | None:
    """None runs the steps here: one feed's follow each other anyway, and workers are slow to start."""
    settings, feed_count = config.service, recording.feed_count
    wanted = settings.workers > 1 if settings.workers else recording.row_count > _ROWS_WORTH_WORKERS
    if not settings.dask_scheduler and not (wanted and feed_count > 1):
        return None
    return stack.enter_context(open_workers(settings, feed_count)).submit


def _warnings(orbits: OrbitSources, recording: Recording, reports: Path) -> Iterator[str]:
    yield from orbits.warnings
    if warning := orbits.catalogue.check(recording.typical_ns):
        yield warning
    yield from sorted(recording.advice)
    if recording.sorts:
        yield f"{reports}: playing the rows by time; --order file plays them as they stand"


def _write(result: StepResult, updates: IO[bytes] | None, events: IO[bytes] | None) -> None:
    if updates:
        updates.write(encode_update(result.update) + b"\n")
    if events:
        events.writelines(msgspec.json.encode(event) + b"\n" for event in result.events)
    if sys.stdout.buffer in (updates, events):  # whole lines, also if a signal ends the process
        sys.stdout.buffer.flush()


def _play(
    config: Config, feeds: dict[str, Feed], reports: Path, outputs: _Outputs, cold: bool, order: Order
) -> tuple[Recording, Summary]:
    console = Console(stderr=True)
    progress = Progress(
        console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    )
    with progress, ExitStack() as stack:
        task = progress.add_task("Reading", total=None)
        orbits = OrbitSources(config)
        recording = stack.enter_context(open_recording(reports, feeds, order))
        _keep_earlier_outputs(outputs, recording)
        for warning in _warnings(orbits, recording, reports):
            _warn(warning)
        updates, events, skipped = (_create(path, stack) for path in outputs)
        summary = Summary(str(reports), feeds, _warn, skipped)
        submit = _workers(config, recording, stack)
        if submit is None and any(feed.config.pattern != WIDE for feed in feeds.values()):
            progress.update(task, description="Loading the estimator")
            stack.enter_context(announcing_compiles(partial(console.print, highlight=False)))
            load_kernels()
        progress.reset(task, description="Replaying")
        rows = progress.track(recording.rows(), recording.row_count, task_id=task)
        results = replay(windows_of(rows, feeds, summary.skip), orbits.catalogue, cold=cold, submit=submit)
        for result in with_last_passes(results, feeds):
            _write(result, updates, events)
            summary.add(result)
    return recording, summary


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command("replay")(replay_file)
