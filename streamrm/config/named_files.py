"""The files that a configuration reads, which no command may write over."""

from collections.abc import Iterator
from pathlib import Path

import msgspec

from streamrm.config.archive import FILE_NAME
from streamrm.config.orbits import source_url
from streamrm.config.root import Config


def named_files(config: Config, path: Path) -> list[Path]:
    """The configuration's file at `path`, and its tables, element files, secrets, keys and archive."""
    sources = (config.directory / source for source in config.orbits.sources if not source_url(source))
    archive = config.service.data_folder(config.directory) / FILE_NAME
    return [path, archive, *sources, *_paths(config)]


def _paths(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, msgspec.Struct):
        yield from _paths(msgspec.structs.astuple(value))
    elif isinstance(value, dict | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _paths(part)
