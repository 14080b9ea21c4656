"""`streamrm sightings`: who was on the air."""

import atexit
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from streamrm.cli.options import End, Start, Updates


@contextmanager
def _quick_start() -> Iterator[None]:
    """Loading is most of this command's time: spare it idle threads and vain collections."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    atexit.register(gc.freeze)
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def sightings(
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    updates: Updates = None,
    start: Start = None,
    end: End = None,
    feed: Annotated[str | None, typer.Option(help="Only this feed.")] = None,
    satellite: Annotated[str | None, typer.Option(help="A catalogue number, or a name with * and ?.")] = None,
    watch: Annotated[str | None, typer.Option(help="Only those that lit this watch point.")] = None,
    min_probability: Annotated[float, typer.Option(help="Only those at least this sure, from 0 to 1.")] = 0.0,
    totals: Annotated[bool, typer.Option("--totals", help="Only the totals for each satellite.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="JSON Lines.")] = False,
) -> None:
    """List each beam, pass and ground transmitter from birth to death, under its final name.

    Example: streamrm sightings --config streamrm.toml --from 12h --watch Observatory
    """
    with _quick_start():
        from streamrm.cli.listing import list_sightings
        from streamrm.radiomap.period import parse_period
        from streamrm.radiomap.sightings import SightingFilter

        wanted, period = SightingFilter(satellite, watch, min_probability), parse_period(start, end)
        list_sightings(updates, config, feed, period, wanted, totals=totals, as_json=as_json)


def register(app: typer.Typer) -> None:
    app.command()(sightings)
