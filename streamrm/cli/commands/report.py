"""`streamrm report`: what reached the watch points."""

import io
import sys
from pathlib import Path
from typing import Annotated

import typer

from streamrm.cli.past import End, Start, Updates, narrowed, refuse_inputs, tell_shortfall
from streamrm.config.load import load_config
from streamrm.files.outputs import write_whole
from streamrm.radiomap.exposure import ExposureReport
from streamrm.radiomap.period import parse_period
from streamrm.radiomap.sightings import FinalNames
from streamrm.service.storage.loading import load_feed, open_history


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
    """List when, and how strongly, each source reached a watch point.

    Example: streamrm report updates.jsonl --config streamrm.toml --out watch-report.csv
    """

    period = parse_period(start, end)
    refuse_inputs(out, updates, config)
    with open_history(updates or config, feed) as history:
        chosen = load_feed(load_config(config), history.name, str(config))
        exposures = ExposureReport(narrowed(chosen, watch or ()), min_dbm)
        exposures.add(map(FinalNames(history.sightings(chosen, period)).renamed, history.updates(period)))
        tell_shortfall(chosen.name, [exposures.coverage_sentence(), *history.shortfall(period).sentences()])
    text = io.StringIO()
    exposures.write(text)
    if out is None or out == Path("-"):
        sys.stdout.buffer.write(text.getvalue().encode())
    else:
        write_whole(out, text.getvalue().encode())


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(report)
