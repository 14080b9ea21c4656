"""`streamrm publish`: a file of reports into the broker."""

import asyncio
import math
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer

from streamrm.config.load import load_config
from streamrm.errors import InputError
from streamrm.quoting import printable
from streamrm.reports.ordering import ordered_reports
from streamrm.reports.records import Report
from streamrm.reports.tables import load_feeds
from streamrm.service.embedded.servers import locate_servers
from streamrm.service.publishing.playback import paced_batches, publish_batches

_ROWS_SHOWN = 10


def _warn(message: str) -> None:
    print(printable(message), file=sys.stderr)


def publish(
    reports: Annotated[Path, typer.Argument(help="CSV, JSON Lines or STRF's .dat, gzipped or not.")],
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    speed: Annotated[float, typer.Option(help="Times real time; 0 is as fast as possible.")] = 1.0,
) -> None:
    """Play a file of reports into the broker, with their times unchanged.

    Example: streamrm publish reports.csv --config streamrm.toml --speed 10
    """

    if not (math.isfinite(speed) and speed >= 0):
        raise InputError("--speed must be a positive number, or 0 for as fast as possible")
    settings = load_config(config)
    rows = ordered_reports(reports, load_feeds(settings, _warn), _warn)
    first = [row for row in [next(rows, None)] if row]  # a bad file is refused before the broker is asked
    skipped: Counter[str] = Counter()

    def usable() -> Iterator[Report]:
        for row in chain(first, rows):
            if isinstance(row, Report):
                yield row
                continue
            skipped[row.outcome] += 1
            if skipped.total() <= _ROWS_SHOWN:
                _warn(f"{reports}: skipped ({row.outcome}): {row.detail}")

    count = asyncio.run(
        publish_batches(locate_servers(settings, settings.mqtt), paced_batches(usable(), speed))
    )
    reasons = ", ".join(f"{number:,} {outcome}" for outcome, number in skipped.most_common())
    print(f"Published {count:,} reports" + (f"; skipped {reasons}." if reasons else "."))


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(publish)
