"""Whether a last row with no line end was saved so, or lost its end."""

import re
from collections.abc import Sequence

ROWS_COMPARED = 200

_NUMBER = re.compile(r"[-+]?\d+(?:\.(?P<decimals>\d*))?(?P<exponent>e[-+]?\d+)?", re.ASCII)
_LOST_DIGIT = 3.0  # a lost digit divides by ten or more, which leaves room for a column's own spread
_ROWS_OF_A_FIXED_FORMAT = 20
_LOST_EXPONENT_DIGIT = 1e6  # likewise, where a lost digit of the exponent is a factor of 10^9 or so


def _tidy(cell: str) -> str:
    return cell.strip().lower().replace("−", "-").replace(",", ".")


def looks_cut(cell: str, above: Sequence[str]) -> bool:
    """Whether the cell is more like the start of one of its column than like a whole one."""
    cell, cells = _tidy(cell), [_tidy(each) for each in above if each.strip()]
    if not cell or not cells or cell in cells:
        return False
    number, numbers = _NUMBER.fullmatch(cell), [found for found in map(_NUMBER.fullmatch, cells) if found]
    if number is None or not numbers:
        return any(each.startswith(cell) for each in cells)
    decimals = [len(each["decimals"] or "") for each in (number, *numbers)]
    if cell.endswith(".") or (len(numbers) >= _ROWS_OF_A_FIXED_FORMAT and decimals[0] < min(decimals[1:])):
        return True
    size, sizes = abs(float(cell)), [abs(float(each[0])) for each in numbers]
    if all(each["exponent"] for each in numbers):
        return not number["exponent"] or size > _LOST_EXPONENT_DIGIT * max(sizes)
    return not decimals[0] and size * _LOST_DIGIT < min(sizes)
