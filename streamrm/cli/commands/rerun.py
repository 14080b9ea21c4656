"""`streamrm rerun`: asks the running service for a cold start."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from streamrm.config.load import load_config
from streamrm.service.storage.operations import choose_feeds, request_cold


def rerun(
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    feed: Annotated[list[str] | None, typer.Option(help="Only this feed; may be repeated.")] = None,
) -> None:
    """Make the service estimate its next window from nothing, rather than from the last one.

    Example: streamrm rerun --config streamrm.toml --feed ku
    """

    settings = load_config(config)
    feeds = choose_feeds(settings, feed)
    asyncio.run(request_cold(settings, feeds))
    print(f"The next window of {', '.join(feeds)} will start cold.")


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(rerun)
