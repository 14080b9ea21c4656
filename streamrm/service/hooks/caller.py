"""The process of a Python hook: one event a line in, one verdict a line out.

It is run by its path and imports nothing of streamrm, so that it starts quickly and stays small.
"""

import asyncio
import inspect
import json
import os
import pkgutil
import queue
import sys
import threading
from typing import IO

# These come of the event or of a bug, and would come again. Others may be a service that is down.
_REFUSALS = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError, NameError)
_LONGEST_ERROR = 300


def _read_until_the_service_ends(source: IO[bytes], lines: queue.SimpleQueue[bytes]) -> None:
    for line in source:
        lines.put(line)
    os._exit(0)  # even from the middle of a call


def _answer(answers: IO[str], error: Exception | None) -> None:
    failure = error and {
        "error": f"{type(error).__name__}: {error}"[:_LONGEST_ERROR],
        "refused": isinstance(error, _REFUSALS),
    }
    sys.stdout.flush()
    print(json.dumps(failure), file=answers, flush=True)


def main(name: str, folder: str) -> None:
    """Imports the function `name` from `folder`, and calls it with each event."""
    # The function's own input and output must not mix with the events and verdicts.
    source, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_read_until_the_service_ends, args=(source, lines), daemon=True).start()
    sys.path.insert(0, folder)
    try:
        function = pkgutil.resolve_name(name)
        if not callable(function):
            raise TypeError("it is not a function")
    except Exception as error:
        _answer(answers, error)
        os._exit(1)
    _answer(answers, None)
    loop = asyncio.new_event_loop()
    while True:
        try:
            result = function(json.loads(lines.get()))
            if inspect.isawaitable(result):
                loop.run_until_complete(result)
        except Exception as error:
            _answer(answers, error)
        else:
            _answer(answers, None)


if __name__ == "__main__":
    main(*sys.argv[1:])
