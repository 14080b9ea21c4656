"""Live radio maps of LEO satellites from ground stations' received power."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING

from streamrm.errors import InputError, StreamrmError

if TYPE_CHECKING:
    from streamrm.estimation.snapshot import SnapshotFit, estimate_snapshot
    from streamrm.notebook import Updates, load_updates, replay
    from streamrm.radiomap.map import RadioMap
    from streamrm.service.storage.loading import load_map

__version__ = version("streamrm")
__all__ = [
    "InputError",
    "RadioMap",
    "SnapshotFit",
    "StreamrmError",
    "Updates",
    "estimate_snapshot",
    "load_map",
    "load_updates",
    "replay",
]

# Imported on first use, so that `streamrm --help` does not load the numerics.
_HOMES = {
    "RadioMap": "streamrm.radiomap.map",
    "SnapshotFit": "streamrm.estimation.snapshot",
    "Updates": "streamrm.notebook",
    "estimate_snapshot": "streamrm.estimation.snapshot",
    "load_map": "streamrm.service.storage.loading",
    "load_updates": "streamrm.notebook",
    "replay": "streamrm.notebook",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'streamrm' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
