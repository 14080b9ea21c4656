"""Passwords: where they come from, and keeping them out of what is shown."""

import os
import re
from pathlib import Path

from streamrm.config.servers import ServerConfig
from streamrm.errors import InputError

# A server may quote a password back in an error, so every message is checked against those read.
_known: set[str] = set()


def read_login(server: ServerConfig) -> tuple[str | None, str | None]:
    """The user and password for a server."""
    username, in_url = server.url_login
    conceal(in_url)
    password = read_secret(server.password_env, server.password_file, f"{server.scheme}.password")
    return server.username or username, password or in_url


def conceal(*secrets: str | None) -> None:
    """Keeps these out of every message from now on."""
    _known.update(filter(None, secrets))


def read_secret(variable: str | None, path: Path | None, key: str) -> str | None:
    """The secret behind the settings `<key>_env` and `<key>_file`, or None if neither is given."""
    if path is not None:
        secret = _read_file(path, f"{key}_file: {path}")
    elif variable is None:
        return None
    elif not (secret := os.environ.get(variable, "")):
        # A common slip is to write the secret itself there, so only a usual name is quoted.
        named = variable if re.fullmatch(r"[A-Z]+(_[A-Z0-9]+)+", variable) else "an environment variable"
        raise InputError(f"{key}_env names {named}, which is empty or not set: set it")
    _known.add(secret)
    return secret


def _read_file(path: Path, where: str) -> str:
    try:
        secret = path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"{where} cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{where} is not UTF-8 text") from None
    if not secret:
        raise InputError(f"{where} is empty: write the secret in it")
    return secret


def redact(text: str) -> str:
    """With *** for each secret that has been read or concealed."""
    for password in sorted(_known, key=len, reverse=True):
        text = text.replace(password, "***")
    return text


def describe(error: BaseException) -> str:
    """An error in words that are safe to show."""
    return redact(str(error) or type(error).__name__)
