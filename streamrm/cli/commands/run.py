"""`streamrm run`: the live service."""

import asyncio
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from msgspec.structs import replace

from streamrm.config.load import load_config
from streamrm.errors import InputError
from streamrm.service.leases import Replica
from streamrm.service.logs import configure_logs
from streamrm.service.runner import run_service
from streamrm.web.server import serve


class Role(StrEnum):
    """The parts of the service that can run in processes of their own."""

    INTAKE = "intake"
    ESTIMATION = "estimation"
    WEB = "web"


class LogFormat(StrEnum):
    """The choices of --log-format."""

    AUTO = "auto"
    JSON = "json"
    TEXT = "text"


def run(
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    role: Annotated[list[Role] | None, typer.Option(help="Do only this part; may be repeated.")] = None,
    name: Annotated[str, typer.Option(help="This replica's name. Keep it across restarts.")] = "main",
    standby: Annotated[bool, typer.Option("--standby", help="Work only in place of a dead replica.")] = False,
    listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="In place of http.listen.")] = None,
    log_format: Annotated[LogFormat, typer.Option(help="auto is text on a terminal.")] = LogFormat.AUTO,
) -> None:
    """Turn reports from MQTT into updates in Redis, until stopped by a signal.

    Example: streamrm run --config streamrm.toml
    """

    settings = load_config(config)
    if listen is not None:
        try:
            settings = replace(settings, http=replace(settings.http, listen=listen))
        except ValueError as error:
            raise InputError(f"--listen: {error}") from None

    configure_logs(
        as_json=not sys.stderr.isatty() if log_format == LogFormat.AUTO else log_format == LogFormat.JSON
    )
    roles = [each.value for each in Role if not role or each in role]
    asyncio.run(
        run_service(settings, tasks=[serve], roles=roles, replica=Replica(name=name, standby=standby))
    )


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(run)
