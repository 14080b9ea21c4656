"""`streamrm replay`: a file of reports in, a file of updates out."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Order(StrEnum):
    AUTO = "auto"
    FILE = "file"
    TIME = "time"


def replay(
    reports: Annotated[Path, typer.Argument(help="CSV, JSON Lines or STRF's .dat, gzipped or not.")],
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    out: Annotated[Path, typer.Option(help="Where the updates go, as JSON Lines; - is standard output.")],
    events: Annotated[Path | None, typer.Option(help="Where the events go, as JSON Lines.")] = None,
    skipped: Annotated[Path | None, typer.Option(help="Where to list every skipped row.")] = None,
    plots: Annotated[Path | None, typer.Option(help="A folder for a picture of each wide pass.")] = None,
    cold: Annotated[bool, typer.Option("--cold", help="Estimate every window from nothing.")] = False,
    order: Annotated[
        Order, typer.Option(help="Play the rows as they stand, or by time. auto sorts where that is needed.")
    ] = Order.AUTO,
) -> None:
    """Turn a file of reports into updates, as the service would. Needs no server.

    Example: streamrm replay reports.csv --config streamrm.toml --out updates.jsonl
    """
    from streamrm.cli.replaying import Outputs, run_replay

    run_replay(reports, config, Outputs(out, events, skipped), cold=cold, order=order.value, plots=plots)


def register(app: typer.Typer) -> None:
    app.command()(replay)
