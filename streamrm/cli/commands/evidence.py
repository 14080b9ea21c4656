"""`streamrm evidence`: a report to send to an operator."""

from pathlib import Path
from typing import Annotated

import typer

from streamrm.cli.past import refuse_inputs, tell_shortfall
from streamrm.config.load import load_config
from streamrm.errors import InputError
from streamrm.files.outputs import write_whole
from streamrm.radiomap.period import parse_period
from streamrm.service.evidence.case import gather_case
from streamrm.service.evidence.document import encode_report
from streamrm.service.storage.loading import load_feed, stored_history


def evidence(
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    sighting: Annotated[
        str | None, typer.Option(metavar="ID", help="As `streamrm sightings` lists it.")
    ] = None,
    watch: Annotated[
        str | None, typer.Option(help="A watch point: the subject, or a sighting's place.")
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="A time, or how long ago.")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="Left out: the newest.")] = None,
    feed: Annotated[str | None, typer.Option(help="Which feed, if there are several.")] = None,
    band: Annotated[str | None, typer.Option(help="The feed's band, in your own words.")] = None,
    out: Annotated[Path, typer.Option(help="The HTML file.")] = Path("evidence.html"),
) -> None:
    """Write a self-contained report of a sighting, or of a watch point over a period, with its data.

    Example: streamrm evidence --config streamrm.toml --watch Observatory --from 12h --out night.html
    """

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: --out must end with .html")
    refuse_inputs(out, None, config)
    settings, period = load_config(config), parse_period(start, end)
    with stored_history(settings, feed) as history:
        case = gather_case(history, load_feed(settings, history.name, str(config)), sighting, watch, period)
    write_whole(out, encode_report(case, band=band).encode(errors="replace"))
    tell_shortfall(case.feed.name, case.caveats)
    print(f"Wrote {out}.")


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(evidence)
