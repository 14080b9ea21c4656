"""`streamrm verify`: whether an evidence report's data bears out its claim."""

from pathlib import Path
from typing import Annotated

import typer

from streamrm.errors import InputError, StreamrmError
from streamrm.files.outputs import refuse_overwriting, write_whole
from streamrm.quoting import printable
from streamrm.service.evidence.verify import read_bundle, verify_bundle


def verify(
    report: Annotated[Path, typer.Argument(help="As `streamrm evidence` wrote it.")],
    data: Annotated[Path | None, typer.Option(help="Also save its data, as this ZIP file.")] = None,
) -> None:
    """Replay the data inside an evidence report, and compare the result with its claim. Needs no server.

    Example: streamrm verify night.html
    """

    bundle = read_bundle(report)
    if data:
        if data.suffix.lower() != ".zip":
            raise InputError(f"{data}: --data must end with .zip")
        refuse_overwriting([data], [report])
        write_whole(data, bundle)
    comparisons = verify_bundle(bundle, str(report))
    for what, claimed, replayed, agrees in comparisons:
        lines = (
            f"{what}: {'agrees' if agrees else 'DIFFERS'}",
            f"  claimed:  {claimed}",
            f"  replayed: {replayed}",
        )
        print(*map(printable, lines), sep="\n")
    if not all(each.agrees for each in comparisons):
        raise StreamrmError("the replay does not bear the report out")


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(verify)
