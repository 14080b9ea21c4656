"""Structured logs: a fixed sentence, with its particulars as fields (`extra=`)."""

import json
import logging
import sys
import time
from collections.abc import Hashable

from streamrm.quoting import printable
from streamrm.service.secrets import redact
from streamrm.times import to_rfc3339

_STANDARD_FIELDS = frozenset(vars(logging.makeLogRecord({}))) | {"message", "asctime", "color_message"}
_REPEAT_S = 30.0


class LogFormatter(logging.Formatter):
    """A line of JSON or of text for each record."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        """With every known secret blanked out."""
        head = {
            "time": to_rfc3339(round(record.created * 1000) * 1_000_000),
            "level": record.levelname.lower(),
            "message": redact(record.getMessage()),
        }
        fields = {
            key: value if isinstance(value, int | float) else redact(str(value))
            for key, value in vars(record).items()
            if key not in _STANDARD_FIELDS
        }
        if record.exc_info:
            fields["traceback"] = redact(self.formatException(record.exc_info))
        if self._as_json:
            return json.dumps(head | fields)
        traceback = str(fields.pop("traceback", "")).splitlines()
        words = [*head.values(), *(f"{key}={value}" for key, value in fields.items())]
        return "\n    ".join(map(printable, ["  ".join(words), *traceback]))


def configure_logs(*, as_json: bool) -> None:
    """Sends the logs, and Python's warnings, to standard error."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(LogFormatter(as_json))
    # Libraries stay at warnings: httpx would otherwise log each URL, and a hook's is often a secret.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("streamrm").setLevel(logging.INFO)
    logging.captureWarnings(True)


class Throttle:
    """Keeps a lasting trouble to a line every half minute."""

    def __init__(self) -> None:
        self._next_s: dict[Hashable, float] = {}

    def allows(self, *trouble: Hashable) -> bool:
        """Whether this trouble may be logged now. A yes starts its wait."""
        now_s = time.monotonic()
        if now_s < self._next_s.get(trouble, now_s):
            return False
        self._next_s[trouble] = now_s + _REPEAT_S
        return True
