"""The refusal of what a later release has stored. Each stored format carries a version."""

from streamrm.errors import InputError, StreamrmError


def refuse_later(what: str, version: int, newest: int, error: type[StreamrmError] = InputError) -> None:
    """Raises if `what` is of a version beyond the `newest` that this release reads."""
    if version > newest:
        raise error(f"{what} has version {version}, and this release reads {newest}: upgrade")
