"""Turns msgspec's validation errors into the file's own terms."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator
from difflib import get_close_matches
from typing import Any

import msgspec
from msgspec import inspect

from streamrm.quoting import shown

_WORDS = {
    "str": "text in quotes",
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "array": "a list in [ ]",
    "object": "a table",
}
_LONGEST_WORD = 80  # longer than any key or feed's name; comparing more would take quadratic time

Key = tuple[str, inspect.Field]  # with the name of its table, such as `feeds.NAME.input`


def type_parts(kind: inspect.Type) -> Iterator[inspect.Type]:
    """The type without its optional, annotated and repeated wrappings."""
    if isinstance(kind, inspect.UnionType):
        for member in kind.types:
            yield from type_parts(member)
    elif isinstance(kind, inspect.Metadata):
        yield from type_parts(kind.type)
    elif isinstance(kind, inspect.CollectionType):
        yield from type_parts(kind.item_type)
    else:
        yield kind


def _keys_under(kind: inspect.Type, table: str) -> Iterator[Key]:
    for part in type_parts(kind):
        if isinstance(part, inspect.DictType):
            yield from _keys_under(part.value_type, f"{table}.NAME")
        elif isinstance(part, inspect.StructType):
            if part.tag_field:
                tag = inspect.LiteralType((str(part.tag),))
                yield table, inspect.Field(part.tag_field, part.tag_field, tag)
            for field in part.fields:
                yield table, field
                yield from _keys_under(field.type, f"{table}.{field.encode_name}".lstrip("."))


def all_keys(root: type) -> list[Key]:
    """Every key that a file may have. `directory` is the loader's own."""
    keys = _keys_under(inspect.type_info(root), "")
    return [(table, field) for table, field in keys if table or field.name != "directory"]


def nearest(word: str, choices: Iterable[str]) -> str:
    """What to write for an unknown word: the closest choice, or else all of them."""
    choices, word = list(choices), word[:_LONGEST_WORD].lower()
    by_lower = {choice.lower(): choice for choice in choices}
    close = [name for name in by_lower if name.startswith(f"{word}_")] or get_close_matches(word, by_lower, 1)
    return f"did you mean {by_lower[close[0]]!r}?" if close else f"choose from {', '.join(choices)}"


def unknown_key(word: str, table: str, root: type) -> str:
    """The message for a key that `table` lacks, with the table where it belongs or a likely spelling."""
    keys = all_keys(root)
    beside = list(dict.fromkeys(field.encode_name for home, field in keys if home == table))
    homes = [home for home, field in keys if field.encode_name == word]
    if homes and not any(name.startswith(word) or word.startswith(name) for name in beside):
        advice = f"it belongs under [{homes[0]}]" if homes[0] else "it belongs at the top level"
    else:
        advice = nearest(word, beside)
    return f"unknown key {shown(word)}: {advice}"


def _options(root: type, path: str) -> list[str]:
    kinds = [
        field.type for home, field in all_keys(root) if f"{home}.{field.encode_name}".lstrip(".") == path
    ]
    literals = [part for kind in kinds for part in type_parts(kind) if isinstance(part, inspect.LiteralType)]
    return [str(value) for literal in literals for value in literal.values]


def _fails_alike(convert: Callable[[Any], object], document: Any, error: Exception) -> bool:
    try:
        convert(document)
    except msgspec.ValidationError as again:
        return str(again) == str(error)
    return False


def _named(where: str, document: Any, fails: Callable[[Any], bool]) -> str:
    """msgspec writes [...] for a dictionary's key. The one at fault fails alike when it is left alone."""
    document = node = copy.deepcopy(document)
    steps = []
    for name, index in re.findall(r"(\w+)|\[(\d+|\.\.\.)]", where):
        if index == "...":
            for key, value in list(node.items()):
                node.clear()
                node[name := key] = value
                if fails(document):
                    break
        steps.append(f".{name[:_LONGEST_WORD]}" if name else f"[{index}]")
        node = node[name or int(index)]
    return "".join(steps).lstrip(".")


def _in_words(match: re.Match[str]) -> str:
    return " or ".join(_WORDS.get(name, name) for name in match[1].split(" | ") if name != "null")


def explain(
    error: msgspec.ValidationError, document: Any, root: type, convert: Callable[[Any], object]
) -> str:
    """The error with its key as the file spells it, which is found by running `convert` again."""
    message, _, where = str(error).rpartition(" - at `$.")
    message, where = (message, where.rstrip("`")) if message else (where, "")
    table = re.sub(r"\[\d+]", "", where.replace("[...]", ".NAME"))
    if found := re.fullmatch(r"Object contains unknown field `(.*)`", message, re.DOTALL):
        message = unknown_key(found[1], table, root)
    elif found := re.fullmatch(r"Object missing required field `(.*)`", message):
        message = f"the key {found[1]} is missing: add it"
    elif found := re.fullmatch(r"Invalid (?:enum )?value '?(.*?)'?", message, re.DOTALL):
        message = f"{shown(found[1])} is unknown: {nearest(found[1], _options(root, table))}"
    elif message.startswith("Expected `"):
        message = "e" + re.sub(r"`([^`]*)`", _in_words, message[1:])
    where = _named(where, document, lambda smaller: _fails_alike(convert, smaller, error))
    return f"{where}: {message}" if where else message
