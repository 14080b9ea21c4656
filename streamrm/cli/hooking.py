"""The work of `streamrm hooks`."""

import asyncio
from pathlib import Path

import msgspec

from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.errors import InputError, StreamrmError
from streamrm.service.hooks.commands import DeadLetter, dead_letters, resend, send_test_event
from streamrm.service.hooks.hook import decode_event
from streamrm.terminal import printable


def run_test(path: Path, hook: str | None) -> None:
    errors = asyncio.run(send_test_event(load_config(path), hook, lambda doubt: print(f"warning: {doubt}")))
    for name, error in errors.items():
        print(printable(f"{name}: {f'failed: {error}' if error else 'delivered'}"))
    if failed := [name for name, error in errors.items() if error]:
        raise StreamrmError(f"the test event did not reach {', '.join(failed)}")


def _describe(letter: DeadLetter) -> str:
    event = decode_event(letter.body)
    what = f"{event.id}  {event.time}  {event.type}  {event.subject}" if event else "(unreadable)"
    return f"{letter.hook}  {letter.feed}  {what}"


def list_dead(path: Path, hook: str | None, *, as_json: bool) -> None:
    letters = dead_letters(load_config(path), hook)
    for letter in letters:
        record = {"hook": letter.hook, "error": letter.error, "event": decode_event(letter.body)}
        line = f"{_describe(letter)}  {letter.error}"
        print(msgspec.json.encode(record).decode() if as_json else printable(line))
    if not (letters or as_json):
        print("No dead letters.")


async def _resend(config: Config, letters: list[DeadLetter]) -> int:
    delivered = 0
    async for letter, error in resend(config, letters):
        print(printable(f"{_describe(letter)}  {f'failed: {error}' if error else 'delivered'}"))
        delivered += error is None
    return delivered


def run_resend(path: Path, hook: str | None, event_id: str | None) -> None:
    config = load_config(path)
    letters = dead_letters(config, hook)
    if event_id is not None:
        letters = [each for each in letters if (event := decode_event(each.body)) and event.id == event_id]
        if not letters:
            raise InputError(f"no dead letter has the id {event_id!r}: `streamrm hooks dead` lists them")
    delivered = asyncio.run(_resend(config, letters))
    print(f"Delivered {delivered} of {len(letters)}.")
    if delivered < len(letters):
        raise StreamrmError("those that failed are still dead letters")
