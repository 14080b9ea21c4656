"""`streamrm report`: what lit the watch points."""

from pathlib import Path
from typing import Annotated

import typer

from streamrm.cli.options import End, Start, Updates


def report(
    config: Annotated[Path, typer.Option(help="The configuration, which lists the watch points.")],
    updates: Updates = None,
    out: Annotated[Path | None, typer.Option(help="The CSV file. Left out: standard output.")] = None,
    feed: Annotated[str | None, typer.Option(help="Which feed, if there are several.")] = None,
    watch: Annotated[list[str] | None, typer.Option(help="Only this watch point. May be repeated.")] = None,
    min_dbm: Annotated[
        float | None, typer.Option(help="The least power that counts. Left out: the noise floor.")
    ] = None,
    start: Start = None,
    end: End = None,
) -> None:
    """List when, and how strongly, each source lit a watch point.

    Example: streamrm report updates.jsonl --config streamrm.toml --out watch-report.csv
    """
    from streamrm.cli.exporting import write_report
    from streamrm.radiomap.period import parse_period

    write_report(updates, config, out, feed, watch or (), min_dbm, parse_period(start, end))


def register(app: typer.Typer) -> None:
    app.command()(report)
