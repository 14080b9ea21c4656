"""Dotted paths into a JSON object. A number indexes an array, and `*` stands for each of its items."""

import re
from functools import lru_cache
from typing import Any

EACH = "*"
_CACHED_PATHS = 4096


@lru_cache(maxsize=_CACHED_PATHS)
def steps_of(path: str) -> tuple[str, ...]:
    """`a[0].b`, `a[*].b` and `a[].b` are other spellings."""
    return tuple(re.sub(r"\[(\d*|\*)\]", lambda index: f".{index[1] or EACH}", path).split("."))


def value_at(record: dict[str, Any], path: str, item: int = 0) -> Any:
    """None where there is none. `item` serves for `*`, and in an array for which the path has no step."""
    value: Any = record.get(path)
    if value is not None or len(steps := steps_of(path)) == 1:
        return value
    value, is_first = record, True
    for step in steps:
        if isinstance(value, list):
            if step.isdecimal():
                index = int(step)
            elif is_first or len(value) == 1:
                index, is_first = item * is_first, False
            else:
                return None  # of a second array, no one item is meant
            value = value[index] if index < len(value) else None
            if step == EACH or step.isdecimal():
                continue
        if not isinstance(value, dict):
            return None
        value = value.get(step)
    return value


def item_count(record: dict[str, Any], path: str) -> int:
    """The length of the array that the path runs through item by item, or 1 if there is none."""
    value: Any = record
    for step in steps_of(path):
        if isinstance(value, list):
            if not step.isdecimal():
                return max(len(value), 1)
            value = value[int(step)] if int(step) < len(value) else None
        else:
            value = value.get(step) if isinstance(value, dict) else None
    return 1


def shared_first_item(one: str, other: str) -> tuple[str, ...] | None:
    """The start of both paths, if that ends at an array's first item."""
    first, second = steps_of(one), steps_of(other)
    ends = (end for end in range(1, len(first)) if first[end - 1] == "0" and first[:end] == second[:end])
    return next((first[:end] for end in ends), None)


def for_each_item(path: str, start: tuple[str, ...]) -> str:
    """The path with `*` for the last step of `start`, if it begins so."""
    steps = steps_of(path)
    return ".".join((*start[:-1], EACH, *steps[len(start) :])) if steps[: len(start)] == start else path
