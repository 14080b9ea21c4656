"""`streamrm hooks`: try the hooks, and deal with what they could not deliver."""

import asyncio
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.errors import InputError, StreamrmError
from streamrm.quoting import printable
from streamrm.service.hooks.commands import DeadLetter, dead_letters, resend_letters, send_test_event
from streamrm.service.hooks.hook import decode_event

_Config = Annotated[Path, typer.Option(help="The configuration file.")]
_Hook = Annotated[str | None, typer.Option(help="Only the hook of this name.")]


def test(config: _Config, hook: _Hook = None) -> None:
    """Send a test event to each hook, whatever its filters. Needs no running service.

    Example: streamrm hooks test --config streamrm.toml
    """

    errors = asyncio.run(send_test_event(load_config(config), hook, lambda doubt: print(f"warning: {doubt}")))
    for name, error in errors.items():
        print(printable(f"{name}: {f'failed: {error}' if error else 'delivered'}"))
    if failed := [name for name, error in errors.items() if error]:
        raise StreamrmError(f"the test event did not reach {', '.join(failed)}")


def dead(
    config: _Config,
    hook: _Hook = None,
    as_json: Annotated[bool, typer.Option("--json", help="JSON Lines, with each whole event.")] = False,
) -> None:
    """List the events that a hook gave up on, oldest first.

    Example: streamrm hooks dead --config streamrm.toml
    """

    letters = dead_letters(load_config(config), hook)
    for letter in letters:
        record = {"hook": letter.hook, "error": letter.error, "event": decode_event(letter.body)}
        line = f"{_describe(letter)}  {letter.error}"
        print(msgspec.json.encode(record).decode() if as_json else printable(line))
    if not (letters or as_json):
        print("No dead letters.")


def resend(
    config: _Config,
    hook: _Hook = None,
    event: Annotated[str | None, typer.Option(help="Only the event with this id.")] = None,
) -> None:
    """Send dead letters again, oldest first. Those delivered leave the list.

    Example: streamrm hooks resend --config streamrm.toml --hook webhook
    """

    settings = load_config(config)
    letters = dead_letters(settings, hook)
    if event is not None:
        letters = [each for each in letters if (dead := decode_event(each.body)) and dead.id == event]
        if not letters:
            raise InputError(f"no dead letter has the id {event!r}: `streamrm hooks dead` lists them")
    delivered = asyncio.run(_resend(settings, letters))
    print(f"Delivered {delivered} of {len(letters)}.")
    if delivered < len(letters):
        raise StreamrmError("those that failed are still dead letters")


def _describe(letter: DeadLetter) -> str:
    event = decode_event(letter.body)
    what = f"{event.id}  {event.time}  {event.type}  {event.subject}" if event else "(unreadable)"
    return f"{letter.hook}  {letter.feed}  {what}"


async def _resend(config: Config, letters: list[DeadLetter]) -> int:
    delivered = 0
    async for letter, error in resend_letters(config, letters):
        print(printable(f"{_describe(letter)}  {f'failed: {error}' if error else 'delivered'}"))
        delivered += error is None
    return delivered


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    hooks = typer.Typer(
        no_args_is_help=True,
        rich_markup_mode=None,
        help="Try the hooks, and list or re-send their dead letters.\n\n"
        "Example: streamrm hooks test --config streamrm.toml",
    )
    for command in (test, dead, resend):
        hooks.command()(command)
    app.add_typer(hooks, name="hooks")
