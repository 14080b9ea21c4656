"""Reads the configuration file. Each error names the file, the key and what to change."""

import re
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec

from streamrm.config.explain import explain, nearest, unknown_key
from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.files.text import read_text
from streamrm.limits import MAX_CONFIG_BYTES, MAX_FEEDS, MAX_NESTING
from streamrm.quoting import shown

_Root = TypeVar("_Root")

# Safe as one level of an MQTT topic, inside a Redis hash tag, in a route and as a file name.
FEED_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}")
# This layer cannot import estimation.model.patterns; a test keeps the two in step.
PATTERN_NAMES = ("auto", "airy", "array", "s1528", "sinc2", "wide")
_QUOTED = r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*"""  # or a comment
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[^.,=\n]*+){{{MAX_NESTING}}}")
_TOML_HINTS = {
    r"[“”‘’]": "use straight quotes",
    r'=.*"[^"]*\\': "write paths with / or in single quotes, since \\ starts an escape",
    r"=\s*-?\d+,\d+\s*(#|$)": "write numbers with a decimal point",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*[^\s\"'\[{\d+-]": "put text in quotes",
}
_LONGEST_HINTED_LINE = 1000  # characters: a search of more could take quadratic time


def load_config(path: Path | str) -> Config:
    """Reads and checks a configuration file. Its paths are relative to the file's folder."""
    path = Path(path)
    document = read_document(path)
    _check_outline(document, path)
    config = convert_document(document, Config, path)
    for name, feed in config.feeds.items():
        if feed.pattern not in PATTERN_NAMES:
            advice = nearest(feed.pattern, PATTERN_NAMES)
            raise InputError(f"{path}: feeds.{name}.pattern: {shown(feed.pattern)} is unknown: {advice}")
    # Not the hook's own check, since `streamrm check` goes on without a variable that is not set.
    for index, hook in enumerate(config.hooks):
        if hook.type == "notify" and not (hook.url or hook.url_env or hook.url_file):
            raise InputError(
                f"{path}: hooks[{index}]: give one of url, url_env and url_file, for an Apprise URL"
            )
    return msgspec.structs.replace(config, directory=path.absolute().parent)


def read_document(path: Path) -> dict[str, Any]:
    """A TOML file, however it was saved."""
    text = re.sub(r"\r\n?", "\n", read_text(path, MAX_CONFIG_BYTES))
    too_deep = InputError(f"{path}: nested deeper than the limit of {MAX_NESTING}")
    # The parser takes quadratic time and memory on these.
    if _LONG_DOTTED_KEY.search(re.sub(_QUOTED, "", text)):
        raise too_deep
    try:
        document = tomllib.loads(_plain_outside_strings(text).rstrip("\0\x1a"))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None
    if _is_deeper(document, MAX_NESTING):
        raise too_deep
    if "\ufffd" in repr(document):
        raise InputError(f"{path}: some of its text is in an unknown code page: save it as UTF-8")
    return document


def convert_document(document: dict[str, Any], root: type[_Root], path: Path) -> _Root:
    """Checks a document against a Struct. Its paths are relative to the file."""
    convert = partial(msgspec.convert, type=root, dec_hook=_path_resolver(path.absolute().parent))
    try:
        return cast(_Root, convert(document))
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {explain(error, document, root, convert)}") from None


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    parts = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(part, levels - 1) for part in parts)


def _path_resolver(directory: Path) -> Callable[[type, Any], Path]:
    def resolve(_: type, value: Any) -> Path:
        if not isinstance(value, str) or not value or "\0" in value:
            raise ValueError("expected a path in quotes")
        return Path.home() / value[2:] if value.startswith("~/") else directory / value

    return resolve


def _plain_outside_strings(text: str) -> str:
    """Undoes a word processor's minus signs and spaces. Quoted text and comments are left as they are."""
    plain = {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": ""}
    pattern = f"{_QUOTED}|[{''.join(plain)}]"
    return re.sub(pattern, lambda match: plain.get(match[0], match[0]), text)


def _hint(text: str, message: str) -> str:
    """The line itself is not quoted, as it may hold a password."""
    found = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1 if found else -1][:_LONGEST_HINTED_LINE]
    return next((f": {hint}" for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line)), "")


def _check_outline(document: dict[str, Any], path: Path) -> None:
    keys = [key for key in Config.__struct_fields__ if key != "directory"]
    for key in document:
        if key not in keys:
            raise InputError(f"{path}: {unknown_key(key, '', Config)}")
    if "orbits" not in document:
        raise InputError(f'{path}: orbits is missing: add [orbits] with sources = ["starlink.csv"]')
    feeds = document.get("feeds")
    if not feeds or not isinstance(feeds, dict) or not all(isinstance(f, dict) for f in feeds.values()):
        raise InputError(
            f"{path}: feeds needs a table for each feed, such as [feeds.ku] with bbox and stations; "
            "`streamrm init` writes one"
        )
    if len(feeds) > MAX_FEEDS:
        raise InputError(f"{path}: {len(feeds):,} feeds, and the limit is {MAX_FEEDS:,}: split the file")
    for name in feeds:
        if not FEED_NAME.fullmatch(name):
            raise InputError(
                f"{path}: feeds: the name {shown(name)} goes into topics, keys and routes: use up to 64 of "
                "the letters a to z, digits, _, - and ., and start with a letter or digit"
            )
