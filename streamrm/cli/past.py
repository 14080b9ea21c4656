"""What the commands about the past share: their arguments, their guards and their warnings."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from streamrm.config.explain import nearest
from streamrm.config.load import load_config
from streamrm.config.named_files import named_files
from streamrm.errors import InputError
from streamrm.files.outputs import refuse_overwriting
from streamrm.quoting import printable
from streamrm.reports.records import Feed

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


def tell_shortfall(feed: str, sentences: Sequence[str]) -> None:
    """Says on standard error what an answer about the feed does not cover."""
    for sentence in sentences:
        print(printable(f"streamrm: feed {feed}: {sentence}"), file=sys.stderr)


def refuse_inputs(out: Path | None, updates: str | None, config: Path | None) -> None:
    """Refuses an output that is the file of updates, the configuration, or a file that it names."""
    named = named_files(load_config(config), config) if config else []
    refuse_overwriting([out], [Path(updates) if updates else None, *named])


def narrowed(feed: Feed, names: Sequence[str]) -> Feed:
    """With only these watch points, if any are named."""
    known = [point.name for point in feed.watch]
    for name in names:
        if name not in known:
            raise InputError(f"feed {feed.name} has no watch point {name!r}: {nearest(name, known)}")
    return replace(feed, watch=tuple(point for point in feed.watch if not names or point.name in names))
