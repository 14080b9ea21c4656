"""Where the page and the API listen, and who may use them."""

import ipaddress
import re
from pathlib import Path

from streamrm.config.section import Section

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[^:\s/]+)):(?P<port>[0-9]{1,5})")


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach the host. No name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class HttpConfig(Section, frozen=True, kw_only=True):
    """`[http]`."""

    listen: str = "127.0.0.1:8470"
    """Beyond loopback it needs a token or `allow_anonymous`."""
    token_env: str | None = None
    """The bearer token."""
    token_file: Path | None = None
    allow_anonymous: bool = False
    """Let anyone who can reach the port read the map."""
    public_url: str | None = None
    """The page's address, for links in messages. Left out: `listen`."""
    tile_url: str | None = None
    """Background tiles, with `{z}`, `{x}` and `{y}`. Left out: built-in coasts and towns."""
    tile_attribution: str = ""
    """The tiles' credit, as plain text."""

    def __post_init__(self) -> None:
        host, _ = self.address
        ways_in = (self.token_env is not None) + (self.token_file is not None) + self.allow_anonymous
        if ways_in > 1:
            raise ValueError("keep only one of token_env, token_file and allow_anonymous")
        if not ways_in and not is_loopback(host):
            raise ValueError(
                f"listen = {self.listen!r} reaches beyond this machine: give a bearer token with token_env "
                "or token_file, or set allow_anonymous = true to let anyone read the map"
            )
        if self.public_url is not None and not re.fullmatch(r"https?://[^\s?#]+", self.public_url):
            raise ValueError("public_url must look like https://spectrum.example.org/")
        if self.tile_url is not None and not _is_tile_template(self.tile_url):
            raise ValueError("tile_url must look like https://tiles.example.org/{z}/{x}/{y}.png")

    @property
    def page_url(self) -> str | None:
        """None where the address that it listens on is none to give to a person."""
        if self.public_url:
            return self.public_url.removesuffix("/") + "/"
        host, port = self.address
        return f"http://{self.listen}/" if port and host not in ("0.0.0.0", "::") else None

    @property
    def address(self) -> tuple[str, int]:
        """The host and port of `listen`."""
        match = _ADDRESS.fullmatch(self.listen)
        if not match or int(match["port"]) > 65535:
            raise ValueError(
                f'listen = {self.listen!r} must be a host and a port, as in "127.0.0.1:8470" or "[::1]:8470"'
            )
        return match["ipv6"] or match["host"], int(match["port"])


def _is_tile_template(url: str) -> bool:
    fields = set(re.findall(r"\{([^}]*)\}", url.replace("{-y}", "{y}")))
    return url.startswith(("http://", "https://")) and fields - {"s", "r"} == {"x", "y", "z"}
