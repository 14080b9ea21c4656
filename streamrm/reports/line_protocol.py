"""InfluxDB's line protocol, which Telegraf sends unless told otherwise: `name,tag=a field=1.5 time`."""

import re
from typing import Any

from streamrm.quoting import shown
from streamrm.reports.outcomes import Unusable

_WORD = r"(?:[^\\ ,=]|\\.)++"
_VALUE = r'"(?:[^"\\]|\\.)*+"|[^ ,"]++'
_POINT = re.compile(
    rf'(?P<name>(?![#{{\["])(?:[^\\ ,]|\\.)++)(?P<tags>(?:,{_WORD}={_WORD})*+) '
    rf"(?P<fields>{_WORD}=(?:{_VALUE})(?:,{_WORD}=(?:{_VALUE}))*+)(?: (?P<time>\d{{1,19}}))?"
)
_TAG = re.compile(rf"({_WORD})=({_WORD})")
_FIELD = re.compile(rf"({_WORD})=({_VALUE})")
_BOOLEANS = {"t": True, "true": True, "f": False, "false": False}


def is_point(line: str) -> bool:
    """Whether the whole line has the syntax of one metric."""
    return bool(_POINT.fullmatch(line.strip()))


def read_point(line: str) -> dict[str, Any]:
    """The metric as Telegraf's JSON has it. Raises Unusable."""
    point = _POINT.fullmatch(line.strip())
    if point is None:
        raise Unusable(f"{shown(line)} is not line protocol")
    return {
        "name": _unescaped(point["name"]),
        "tags": {_unescaped(key): _unescaped(value) for key, value in _TAG.findall(point["tags"])},
        "fields": {_unescaped(key): _value(value) for key, value in _FIELD.findall(point["fields"])},
        "timestamp": point["time"],
    }


def _unescaped(text: str) -> str:
    return re.sub(r'\\([ ,="\\])', r"\1", text)


def _value(text: str) -> str | bool:
    """Numbers stay text, as in a table, but lose the letter that marks an integer."""
    if text.startswith('"'):
        return _unescaped(text[1:-1])
    return _BOOLEANS.get(text.lower(), re.sub(r"(?<=\d)[iu]$", "", text))
