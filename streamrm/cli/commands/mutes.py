"""`streamrm mutes`: keep some alerts from the hooks for a while."""

from pathlib import Path
from typing import Annotated

import typer

_Config = Annotated[Path, typer.Option(help="The configuration file.")]


def add(
    config: _Config,
    until: Annotated[str, typer.Option(metavar="TIME", help="As 2026-06-20T18:00Z, or how long, as 2h.")],
    reason: Annotated[str, typer.Option(help="Why. The page shows it.")],
    feed: Annotated[str | None, typer.Option(help="Only this feed.")] = None,
    watch: Annotated[str | None, typer.Option(help="Only this watch point.")] = None,
    satellite: Annotated[str | None, typer.Option(help="Only alerts that are all this satellite's.")] = None,
    hook: Annotated[str | None, typer.Option(help="Only for the hook of this name.")] = None,
) -> None:
    """Mute alerts from now on. They are still shown and archived.

    Example: streamrm mutes add --config streamrm.toml --watch Observatory --until 2h --reason maintenance
    """
    from streamrm.cli.muting import add_mute

    add_mute(config, until, reason, feed=feed, watch=watch, satellite=satellite, hook=hook)


def list_(
    config: _Config, as_json: Annotated[bool, typer.Option("--json", help="JSON Lines.")] = False
) -> None:
    """List the mutes in force.

    Example: streamrm mutes list --config streamrm.toml
    """
    from streamrm.cli.muting import list_mutes

    list_mutes(config, as_json=as_json)


def end(mute: Annotated[str, typer.Argument(help="Its id.")], config: _Config) -> None:
    """End a mute early. The hooks then get the alerts that are still open.

    Example: streamrm mutes end 3f9a1c --config streamrm.toml
    """
    from streamrm.cli.muting import end_mute

    end_mute(config, mute)


def register(app: typer.Typer) -> None:
    mutes = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Mute some alerts for a while.\n\nExample: streamrm mutes list --config streamrm.toml",
    )
    for name, command in {"add": add, "list": list_, "end": end}.items():
        mutes.command(name)(command)  # type: ignore[type-var]
    app.add_typer(mutes, name="mutes")
