"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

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
KERNELS: list[Any] = []  # the dispatchers of all that have been imported


@cache
def _digest(folder: Path) -> str:
    """Of the sources that a kernel may call: the shared scalars, and those in its own folder."""
    shared = [Path(__file__), Path(__file__).with_name("scalars.py")]
    paths = [*shared, *sorted(folder.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:10]


class _LeafLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Hands its code to its callers as it stands, and keeps none. Otherwise a leaf would be optimised and
    made machine code by itself, and again in each caller up to the kernel. With a Numba that has other
    private names than these, it only takes longer."""

    def _optimize_final_module(self) -> None:
        if getattr(self, "_shared_module", False) is None:
            self._shared_module = self._final_module.clone()
            for module, linkage in ((self._shared_module, "linkonce_odr"), (self._final_module, "internal")):
                for function in module.functions:
                    if not function.is_declaration and function.linkage.name in ("external", "linkonce_odr"):
                        function.linkage = linkage
        super()._optimize_final_module()


class _LeafCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        self.state.library = _LeafLibrary(self.state.targetctx.codegen(), "leaf")
        return super().define_pipelines()


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Optimises once, and does not interleave vector loops, which makes several copies of each and gains
    nothing over a few hundred stations. With a Numba that has other private names, it only takes longer."""

    def _optimize_final_module(self) -> None:
        if not (hasattr(llvm, "create_pass_builder") and hasattr(self.codegen, "_tm")):
            return super()._optimize_final_module()  # type: ignore[no-any-return]
        options = llvm.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.loop_interleaving, options.slp_vectorization = True, False, False
        builder = llvm.create_pass_builder(self.codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _FillerCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()
        return super().define_pipelines()


def leaf(function: Function) -> Function:
    """Compiles an inner function that allocates nothing. Counting references would double its time."""
    return cast(
        Function, numba.njit(**_OPTIONS, **_INLINED, _nrt=False, pipeline_class=_LeafCompiler)(function)
    )


def spliced(function: Function) -> Function:
    """Compiles a function as part of its callers. Apart, each would optimise all that it calls again."""
    return cast(Function, numba.njit(**_OPTIONS, inline="always")(function))


def _cached(function: Function, **options: object) -> Function:
    # Numba notices a change to the function's own file only, so the name carries a digest of them all.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    try:
        KERNELS.append(numba.njit(**_OPTIONS, **options, cache=True)(function))
    except RuntimeError:  # nowhere to write a cache: compile at each start
        KERNELS.append(numba.njit(**_OPTIONS, **options)(function))
    return cast(Function, KERNELS[-1])


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls, and caches it on disk."""
    return _cached(function)


def filler(function: Function) -> Function:
    """A `kernel` that allocates nothing and fills its caller's arrays, and so counts no references."""
    return _cached(function, _nrt=False, pipeline_class=_FillerCompiler)
