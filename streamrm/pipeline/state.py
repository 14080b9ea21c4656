"""What a feed remembers from one window to the next, and its stored form."""

from typing import Any

import msgspec
import numpy as np

from streamrm.errors import InputError
from streamrm.estimation.passes.migration import PassMemoryV1, migrated_passes
from streamrm.estimation.passes.state import PassMemory
from streamrm.estimation.tracker.migration import MemoryV1, migrated
from streamrm.estimation.tracker.state import Memory
from streamrm.radiomap.alerts import AlertState
from streamrm.versions import refuse_later

STATE_VERSION = 2


class State(msgspec.Struct, frozen=True, kw_only=True):
    """All that the next step needs. A feed has `beams` or `passes`, according to its pattern."""

    version: int = STATE_VERSION
    beams: Memory | None = None
    passes: PassMemory | None = None
    alerts: AlertState = msgspec.field(default_factory=AlertState)


class _StateV1(msgspec.Struct):
    beams: MemoryV1 | None = None
    passes: PassMemoryV1 | None = None
    alerts: AlertState = msgspec.field(default_factory=AlertState)


class _Versioned(msgspec.Struct):
    version: int


def _from_array(array: object) -> object:
    if isinstance(array, np.generic):
        return array.item()
    if not isinstance(array, np.ndarray):
        raise NotImplementedError(f"a state cannot hold a {type(array).__name__}")
    return array.dtype.str, array.shape, array.tobytes()


def _to_array(_: type, stored: Any) -> object:
    dtype, shape, data = stored
    return np.frombuffer(data, dtype).reshape(shape).copy()


def encode_state(state: State) -> bytes:
    """As MessagePack, with each array as its type, shape and bytes."""
    return msgspec.msgpack.encode(state, enc_hook=_from_array)


def decode_state(data: bytes) -> State:
    """Migrates an earlier version. Raises InputError for a later one, or for damaged bytes."""
    try:
        version = msgspec.msgpack.decode(data, type=_Versioned).version
        refuse_later("the stored state", version, STATE_VERSION)
        if version == STATE_VERSION:
            return msgspec.msgpack.decode(data, type=State, dec_hook=_to_array)
        old = msgspec.msgpack.decode(data, type=_StateV1)
        return State(
            beams=migrated(old.beams) if old.beams else None,
            passes=migrated_passes(old.passes) if old.passes else None,
            alerts=old.alerts,
        )
    except InputError:
        raise
    except (msgspec.DecodeError, ValueError, TypeError, IndexError, SyntaxError) as error:
        raise InputError(f"the stored state is damaged: {error}") from None
