"""The POST that webhooks and Alertmanager share, and the webhook itself."""

import base64
import logging
import ssl
from datetime import UTC, datetime

import httpx
from standardwebhooks import Webhook

import streamrm
from streamrm.config.hooks import HookConfig
from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.radiomap.alerts import Event
from streamrm.service.hooks.sender import DeliveryError, Sender
from streamrm.service.secrets import read_secret

# httpx logs each URL, and a chat service's URL is its password.
logging.getLogger("httpx").setLevel(logging.WARNING)

# A proxy in front of a receiver that is being deployed or given a new key answers the first three.
_PASSING_STATUSES = (401, 403, 404, 408, 425, 429)
_LONGEST_RETRY_AFTER_S = 300
_SECRET_BYTES = range(24, 65)
_MAKE_SECRET = "make one with `echo whsec_$(openssl rand -base64 32)`"
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "[::1]")


class HttpSender(Sender):
    """The client, token and certificates of a hook that posts to a URL."""

    def __init__(self, hook: HookConfig, config: Config, key: str) -> None:
        super().__init__(hook, config, key)
        try:
            self.url = httpx.URL(hook.url or "")
        except (httpx.InvalidURL, ValueError):
            raise InputError(f"{key}.url has a host or port that cannot be used") from None
        headers = {"User-Agent": f"streamrm/{streamrm.__version__}"}
        if token := read_secret(hook.token_env, hook.token_file, f"{key}.token"):
            if not (token.isascii() and token.isprintable()):
                raise InputError(f"{key}: the token must be one line of ASCII")
            headers["Authorization"] = f"Bearer {token.strip()}"
        self._client = httpx.AsyncClient(
            headers=headers,
            verify=self._trust(),
            timeout=None,  # the caller limits the whole attempt, which also stops a receiver that drips
            follow_redirects=False,
            mounts={f"all://{host}": None for host in _LOOPBACK_HOSTS},  # never through a proxy
        )

    def _trust(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self.hook.ca_file)
        except OSError as error:
            raise InputError(
                f"{self.key}.ca_file: {self.hook.ca_file} must be a PEM certificate: {error.strerror}"
            ) from None

    async def post(self, url: httpx.URL, body: bytes, headers: dict[str, str]) -> None:
        """The answer's body is never read, so its size does not matter."""
        async with self._client.stream("POST", url, content=body, headers=headers) as response:
            if not response.is_success:
                raise _failure(response)

    async def close(self) -> None:
        """Closes the pooled connections."""
        await self._client.aclose()


def _failure(response: httpx.Response) -> DeliveryError:
    status = response.status_code
    hint = ": redirects are not followed, so give the final url" if 300 <= status < 400 else ""
    retry_after = response.headers.get("Retry-After", "")[:9]
    return DeliveryError(
        f"HTTP {status} {httpx.codes.get_reason_phrase(status)}{hint}",
        refused=status < 500 and status not in _PASSING_STATUSES,
        retry_after_s=min(int(retry_after), _LONGEST_RETRY_AFTER_S) if retry_after.isdecimal() else 0,
    )


class WebhookSender(HttpSender):
    """A CloudEvent in structured mode, with the headers of Standard Webhooks."""

    def __init__(self, hook: HookConfig, config: Config, key: str) -> None:
        secret = read_secret(hook.secret_env, hook.secret_file, f"{key}.secret")
        try:
            self._signer = Webhook(secret) if secret else None
            size = len(base64.b64decode(f"{secret or ''}==".removeprefix("whsec_")))
        except Exception:  # the library's own errors differ from release to release
            raise InputError(f"{key}: the secret must be whsec_ and base64: {_MAKE_SECRET}") from None
        super().__init__(hook, config, key)
        if secret and size not in _SECRET_BYTES:
            self.doubts.append(
                f"{key}: the secret, read as base64, is a key of {size} bytes, and Standard Webhooks asks "
                f"for 24 to 64: {_MAKE_SECRET}"
            )

    async def send(self, event: Event, body: bytes) -> None:
        """Posts the stored bytes, signed if the hook has a secret."""
        now = datetime.now(UTC)
        headers = {
            "Content-Type": "application/cloudevents+json",
            "webhook-id": event.id,
            "webhook-timestamp": str(int(now.timestamp())),
        }
        if self._signer:
            headers["webhook-signature"] = self._signer.sign(event.id, now, body.decode())
        await self.post(self.url, body, headers)
