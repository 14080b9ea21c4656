"""The arguments that the commands about the past share."""

from typing import Annotated

import typer

Updates = Annotated[
    str | None,
    typer.Argument(help="A file of updates or a redis:// URL. Left out: --config's archive and Redis."),
]
Start = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="TIME", help="As 2026-06-20T12:00Z, or how long ago, as 12h. Left out: the oldest."
    ),
]
End = Annotated[str | None, typer.Option("--to", metavar="TIME", help="Likewise. Left out: the newest.")]
