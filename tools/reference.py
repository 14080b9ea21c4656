"""Rewrites the manual's tables of settings and of commands from the code.

Example: python -m tools.reference
"""

import ast
import inspect
import json
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import msgspec
import typer.main

from streamrm.cli.app import build_app
from streamrm.config.alerts import AlertsConfig
from streamrm.config.archive import ArchiveConfig
from streamrm.config.feed import FeedConfig
from streamrm.config.hooks import HookConfig
from streamrm.config.http import HttpConfig
from streamrm.config.inputs import FieldNames, InputConfig
from streamrm.config.orbits import OrbitsConfig
from streamrm.config.section import Section
from streamrm.config.servers import MqttConfig, RedisConfig, ServerConfig, ServiceConfig

DOCS = Path(__file__).parents[1] / "docs"
SECTIONS = {
    "`[orbits]`": OrbitsConfig,
    "`[feeds.NAME]`": FeedConfig,
    "`[feeds.NAME.alerts]`": AlertsConfig,
    "`[feeds.NAME.input]`": InputConfig,
    "`[feeds.NAME.input.fields]`": FieldNames,
    "`[mqtt]` and `[redis]`": ServerConfig,
    "`[mqtt]`": MqttConfig,
    "`[redis]`": RedisConfig,
    "`[service]`": ServiceConfig,
    "`[archive]`": ArchiveConfig,
    "`[http]`": HttpConfig,
    "`[[hooks]]`": HookConfig,
}

Row = tuple[str, ...]


def _descriptions(section: type[Section]) -> dict[str, str]:
    """The string under each key that the class itself declares."""
    (definition,) = ast.parse(inspect.getsource(section)).body
    return {
        key.target.id: " ".join(below.value.value.split())
        for key, below in pairwise(definition.body)
        if isinstance(key, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def _default(field: msgspec.structs.FieldInfo) -> str:
    if field.required:
        return "required"
    value = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
    return "" if value is None else f"`{json.dumps(value)}`"


def settings_table(section: type[Section]) -> list[Row]:
    """A row for each described key. The column of defaults is left out where there are none."""
    fields = {field.name: field for field in msgspec.structs.fields(section)}
    rows = []
    for key, meaning in _descriptions(section).items():
        names = [key, key.removesuffix("_env") + "_file"] if key.endswith("_env") else [key]
        rows.append((", ".join(f"`{name}`" for name in names), _default(fields[key]), meaning))
    table = [("Key", "Default", "Meaning"), *rows]
    return table if any(default for _, default, _ in rows) else [(key, text) for key, _, text in table]


def _command_rows(command: Any, words: tuple[str, ...] = ()) -> Iterator[Row]:
    if hasattr(command, "commands"):
        for word, child in command.commands.items():
            yield from _command_rows(child, (*words, word))
        return
    arguments = [
        each.name.upper() if each.required else f"[{each.name.upper()}]"
        for each in command.params
        if each.param_type_name == "argument"
    ]
    options = [f"`{flag}`" for each in command.params for flag in each.opts if flag.startswith("--")]
    first_sentence = re.split(r"\.\s", command.help)[0]
    yield f"`{' '.join([*words, *arguments])}`", ", ".join(options), " ".join(first_sentence.split())


def commands_table() -> list[Row]:
    """A row for each command, with the first sentence of its help."""
    return [("Command", "Options", "Purpose"), *_command_rows(typer.main.get_command(build_app()))]


def _with_table(page: str, heading: str, table: list[Row]) -> str:
    """The page, with the first table under the heading replaced."""
    header, *rows = ("|" + "".join(f" {cell} |" if cell else " |" for cell in row) + "\n" for row in table)
    old = re.compile(r"(?m)(^\|.*\n)+").search(page, page.index(f"# {heading}\n"))
    return "".join([page[: old.start()], header, "|---" * len(table[0]) + "|\n", *rows, page[old.end() :]])


def current_pages() -> dict[Path, str]:
    """What each page with generated tables should hold."""
    tables = {
        DOCS / "configuration.md": {heading: settings_table(each) for heading, each in SECTIONS.items()},
        DOCS / "interface.md": {"Commands": commands_table()},
    }
    pages = {path: path.read_text(encoding="utf-8") for path in tables}
    for path, by_heading in tables.items():
        for heading, table in by_heading.items():
            pages[path] = _with_table(pages[path], heading, table)
    return pages


if __name__ == "__main__":
    for path, text in current_pages().items():
        path.write_text(text, encoding="utf-8")
