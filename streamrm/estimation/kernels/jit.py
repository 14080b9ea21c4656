"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. Infinity and NaN keep their meaning: no index may come of either.
_OPTIONS = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# A call left in the code would go to whichever kernel's copy was loaded first, and each copy rounds in its
# own way: a process that had compiled the kernels would then differ from one that loaded them.
_INLINED = {"no_cpython_wrapper": True, "forceinline": True}


def _digest(function: Callable[..., Any]) -> str:
    """Of the sources that a kernel may call: the shared scalars, and those in its own folder."""
    shared = [Path(__file__), Path(__file__).with_name("scalars.py")]
    own = Path(function.__code__.co_filename).parent.glob("*.py")
    return hashlib.sha256(b"".join(path.read_bytes() for path in [*shared, *sorted(own)])).hexdigest()[:10]


def leaf(function: Function) -> Function:
    """Compiles an inner function that allocates nothing. Counting references would double its time."""
    return cast(Function, numba.njit(**_OPTIONS, **_INLINED, _nrt=False)(function))


def spliced(function: Function) -> Function:
    """Compiles a function as part of its callers. Apart, each would optimise all that it calls again."""
    return cast(Function, numba.njit(**_OPTIONS, inline="always")(function))


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls, and caches it on disk."""
    # Numba notices a change to the function's own file only, so the name carries a digest of them all.
    function.__qualname__ += f"_{_digest(function)}"
    try:
        return cast(Function, numba.njit(**_OPTIONS, cache=True)(function))
    except RuntimeError:  # nowhere to write a cache: compile at each start
        return cast(Function, numba.njit(**_OPTIONS)(function))
