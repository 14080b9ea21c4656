"""Users' text in a message, a log or on a terminal."""

_LONGEST_SHOWN = 60  # characters
LONGEST_QUOTE = 300  # characters of a topic, an address or a server's own words
MOST_LISTED = 15  # names in one message


def shown(value: object) -> str:
    """A user's value for a message: quoted, short and without control characters."""
    text = repr(value[:_LONGEST_SHOWN] if isinstance(value, str) else value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[: _LONGEST_SHOWN - 3]}..."


def printable(line: str) -> str:
    """Control characters are shown as escapes, so that a name cannot move the cursor or forge a line."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in line)
