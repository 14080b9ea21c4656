"""`streamrm export`: the reports as a file that `replay` reads."""

import gzip
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, BinaryIO, cast

import typer

from streamrm.cli.past import End, Start, tell_shortfall
from streamrm.config.load import load_config
from streamrm.config.named_files import named_files
from streamrm.errors import InputError
from streamrm.files.outputs import refuse_overwriting, replacing
from streamrm.radiomap.period import parse_period
from streamrm.service.storage.operations import choose_feeds, export_reports


def export(
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    out: Annotated[
        Path, typer.Option(help="A JSON Lines file, gzipped if it ends in .gz; - is standard output.")
    ],
    feed: Annotated[list[str] | None, typer.Option(help="Only this feed; may be repeated.")] = None,
    start: Start = None,
    end: End = None,
) -> None:
    """Write the reports that the service's archive and journal hold to a file that replay reads.

    Example: streamrm export --config streamrm.toml --from 1h --out journal.jsonl.gz
    """

    settings = load_config(config)
    refuse_overwriting([out], named_files(settings, config))
    feeds, period = choose_feeds(settings, feed), parse_period(start, end)

    def write(file: BinaryIO) -> int:
        count, shortfalls = export_reports(settings, feeds, period, file)
        for name, shortfall in shortfalls.items():
            tell_shortfall(name, shortfall.sentences("reports"))
        return count

    if out == Path("-"):
        write(sys.stdout.buffer)
        return
    try:
        with replacing(out) as plain:
            packing = (
                gzip.GzipFile(out.name, "wb", fileobj=plain) if out.suffix == ".gz" else nullcontext(plain)
            )
            with packing as file:
                count = write(cast(BinaryIO, file))
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}") from None
    print(f"Exported {count:,} reports to {out}.")


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(export)
