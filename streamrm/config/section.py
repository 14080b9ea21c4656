"""What every section of the configuration has in common."""

import msgspec


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of the file. The loader resolves `Path` fields against the file's folder.

    A check across keys raises ValueError in `__post_init__`, naming the key and what to change.

    The string under a key is its row in docs/configuration.md, by `python -m tools.reference`. A key in
    `_file` shares the row of its twin in `_env`.
    """
