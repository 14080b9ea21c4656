"""Keeps a step's linear algebra on one thread: more would only spin on matrices this small, and could change
the last bits."""

from contextlib import AbstractContextManager
from functools import cache
from typing import cast

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[object]:
    """A context in which BLAS uses one thread. The limit is for the whole process."""
    return cast(AbstractContextManager[object], _libraries().limit(limits=1, user_api="blas"))
