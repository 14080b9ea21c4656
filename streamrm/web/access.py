"""Who may read what, and the headers that keep a browser to this service's own files."""

import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from streamrm.config.http import HttpConfig
from streamrm.errors import InputError
from streamrm.service.secrets import read_secret

# The probes, and the page's own files, which hold no data and are how a browser is asked for the token.
_OPEN_PATHS = ("/", "/healthz", "/readyz")
_OPEN_FOLDERS = ("/page/files/", "/page/leaflet/")


def read_token(http: HttpConfig) -> str | None:
    """The bearer token that clients must send, if one is configured."""
    secret = read_secret(http.token_env, http.token_file, "http.token")
    if secret is None:
        return None
    token = secret.strip()
    if not (token and token.isascii() and token.isprintable() and " " not in token):
        raise InputError("http: the token must be one word of ASCII: `openssl rand -hex 32` makes a good one")
    return token


def _names_no_site(host_header: str) -> bool:
    """A web site can point its own name at loopback to read a local service, but not an address."""
    try:
        host = urlsplit(f"//{host_header}").hostname or "localhost"
        return host == "localhost" or bool(ipaddress.ip_address(host))
    except ValueError:
        return False


class Access:
    """Middleware that refuses a request without the token, and adds the security headers."""

    def __init__(self, app: ASGIApp, http: HttpConfig, token: str | None) -> None:
        self._app = app
        self._token = token
        self._anyone = http.allow_anonymous
        images = "'self' data:" + (f" {urlsplit(http.tile_url).scheme}:" if http.tile_url else "")
        self._headers = {
            "Content-Security-Policy": f"default-src 'self'; img-src {images}; base-uri 'none'",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-cache",
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Answers one request."""

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self._headers)
            await send(message)

        respond = self._refusal(scope["path"], Headers(scope=scope)) or self._app
        await respond(scope, receive, send_with_headers)

    def _refusal(self, path: str, headers: Headers) -> Response | None:
        if self._anyone or path in _OPEN_PATHS or path.startswith(_OPEN_FOLDERS):
            return None
        if self._token is None:
            reason = "to be reached by a host name, set http.token_env, token_file or allow_anonymous"
            return None if _names_no_site(headers.get("host", "")) else JSONResponse({"error": reason}, 403)
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), self._token.encode()):
            return None
        reason = "send the header Authorization: Bearer <token>"
        return JSONResponse({"error": reason}, 401, {"WWW-Authenticate": "Bearer"})
