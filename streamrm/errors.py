"""The errors that streamrm raises on purpose. Each message names the cause and, if it can, what to do."""


class StreamrmError(Exception):
    """Something outside the program failed, such as a server. Exit status 1."""


class InputError(StreamrmError, ValueError):
    """A configuration, file or argument cannot be used. Exit status 2."""
