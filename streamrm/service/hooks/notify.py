"""Messages to people, by chat, e-mail or push, through Apprise."""

import logging
import re
from collections.abc import Iterable, Sequence
from datetime import UTC
from functools import partial
from zoneinfo import ZoneInfo

from streamrm.config.hooks import HookConfig
from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.quoting import LONGEST_QUOTE
from streamrm.radiomap.alerts import Event
from streamrm.service.hooks.messages import Composer
from streamrm.service.hooks.sender import DeliveryError, Sender
from streamrm.service.secrets import conceal, read_secret
from streamrm.service.tasks import in_daemon_thread

# Its complaints come back with each attempt, and are logged from there without the URL's secrets.
logging.getLogger("apprise").propagate = False

# Apprise escapes text for HTML and Markdown, but a chat finds mentions and hidden links even in plain text.
_CHAT_MARKUP = re.compile(r"(?<=@)(?=\S)|(?<=<)(?=[!#]|\w+:)|(?<=\])(?=\()|(?<=!)(?=\w)")
_LITERAL_SCHEMES = ("json", "form", "xml", "mailto")
_LEAST_SECRET_CHARS = 12  # of a part of the URL; shorter ones would blank out ordinary words in the logs


class NotifySender(Sender):
    """Sends to the one service that an Apprise URL names."""

    def __init__(self, hook: HookConfig, config: Config, key: str) -> None:
        super().__init__(hook, config, key)
        self.composer = Composer(config, ZoneInfo(hook.time_zone) if hook.time_zone else UTC)
        # `streamrm check` may have none.
        if (url := read_secret(hook.url_env, hook.url_file, f"{key}.url") or hook.url) is not None:
            self._use(url.strip())

    def _use(self, url: str) -> None:
        import apprise  # it takes a second to load its services

        passwords = re.findall(r"//[^/:@]*:([^/@]+)@", url)
        conceal(url, *passwords, *re.findall(rf"[\w%+-]{{{_LEAST_SECRET_CHARS},}}", url))
        asset = apprise.AppriseAsset(
            app_id="streamrm", app_desc="streamrm", image_url_mask="", image_url_logo="", async_mode=False
        )
        service = apprise.Apprise.instantiate(url, asset=asset)
        if service is None or not service.enabled:
            raise InputError(
                f"{self.key}.url is not one that Apprise can use: write it as ntfys://HOST/TOPIC, "
                "mailtos://USER:PASSWORD@HOST?to=ADDRESS or json://HOST:PORT/"
            )
        self._apprise = apprise.Apprise([service], asset=asset)
        self._most_chars = int(service.body_maxlen)
        self._is_chat = url.lower().partition("://")[0].removesuffix("s") not in _LITERAL_SCHEMES

    async def send(self, event: Event, body: bytes) -> None:
        """A message of this event alone."""
        await self.send_all([event])

    async def send_all(self, events: Iterable[Event], preface: Sequence[str] = ()) -> None:
        """As one message."""
        await in_daemon_thread(partial(self._post, list(events), preface))

    def _post(self, events: Sequence[Event], preface: Sequence[str]) -> None:
        message = self.composer.compose(events, self._most_chars, preface)
        title, body = (inert(text) if self._is_chat else text for text in message[:2])
        with self._apprise.notify(body, title, message.tone, body_format="text") as result:
            if not result:
                reasons = dict.fromkeys(" ".join(entry.message.split()) for entry in result.logs())
                raise DeliveryError(
                    " ".join(reasons)[:LONGEST_QUOTE] or "the service did not take the message"
                )


def inert(text: str) -> str:
    """With a space of no width wherever a name could otherwise call a whole channel, or hide a link."""
    return _CHAT_MARKUP.sub("\u200b", text)
