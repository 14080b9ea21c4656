"""A configured hook: its name, its sender, and one attempt with its time-out."""

import asyncio
import hashlib
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

import msgspec

from streamrm.config.explain import nearest
from streamrm.config.hooks import HookConfig
from streamrm.config.root import Config
from streamrm.errors import InputError
from streamrm.quoting import shown
from streamrm.radiomap.alerts import Event
from streamrm.service.hooks.alertmanager import AlertmanagerSender
from streamrm.service.hooks.http import WebhookSender
from streamrm.service.hooks.mqtt import MqttSender
from streamrm.service.hooks.notify import NotifySender
from streamrm.service.hooks.python import PythonSender
from streamrm.service.hooks.sender import DeliveryError, Sender
from streamrm.service.secrets import describe

SENDERS: dict[str, type[Sender]] = {
    "webhook": WebhookSender,
    "alertmanager": AlertmanagerSender,
    "mqtt": MqttSender,
    "python": PythonSender,
    "notify": NotifySender,
}


@dataclass(frozen=True)
class Hook:
    """One `[[hooks]]` table, ready to send."""

    name: str
    identity: str  # the same when hooks are reordered, which changes the names that were not given
    feeds: tuple[str, ...]
    config: HookConfig
    sender: Sender

    async def attempt(self, action: Callable[[], Awaitable[None]]) -> DeliveryError | None:
        """Any failure is returned, in words that are safe to show, since a hook must not stop the service."""
        try:
            await self.sender.start()
            async with asyncio.timeout(self.config.timeout_s):
                await action()
        except DeliveryError as error:
            return DeliveryError(describe(error), refused=error.refused, retry_after_s=error.retry_after_s)
        except TimeoutError:
            return DeliveryError(f"no answer within {self.config.timeout_s:g} s")
        except Exception as error:
            return DeliveryError(f"{type(error).__name__}: {describe(error)}")
        return None

    async def deliver(self, body: bytes) -> DeliveryError | None:
        """One attempt with an event as it is stored. None means that it arrived."""
        if (event := decode_event(body)) is None:
            return DeliveryError("the stream's entry is not an event that this release reads", refused=True)
        return await self.attempt(lambda: self.sender.send(event, body))


def decode_event(body: bytes) -> Event | None:
    """None for what is no event."""
    try:
        return msgspec.json.decode(body, type=Event)
    except (msgspec.DecodeError, UnicodeError):
        return None


def hook_names(config: Config) -> list[str]:
    """Hooks without a name are webhook, webhook-2 and so on."""
    unnamed: Counter[str] = Counter()
    names = []
    for hook in config.hooks:
        unnamed[hook.type] += hook.name is None
        names.append(hook.name or f"{hook.type}-{unnamed[hook.type]}".removesuffix("-1"))
    return names


def _identity(hook: HookConfig) -> str:
    purpose = (hook.type, hook.url, hook.topic, hook.callable, hook.feeds, hook.events, hook.labels)
    # These came later, and count only where given, so that a hook without them keeps its place.
    later = (hook.url_env, hook.url_file and hook.url_file.name, hook.digest_at, *hook.filters)
    named = hook.name or ((purpose, later) if any(later) else purpose)
    return hashlib.sha256(msgspec.json.encode(named, order="sorted")).hexdigest()[:16]


def _check_table(config: Config) -> None:
    names, identities = hook_names(config), [_identity(hook) for hook in config.hooks]
    for index, hook in enumerate(config.hooks):
        if names[index] in names[:index] or identities[index] in identities[:index]:
            raise InputError(f"hooks[{index}] repeats an earlier hook or its name: give each its own name")
        for feed in hook.feeds:
            if feed not in config.feeds:
                raise InputError(
                    f"hooks[{index}].feeds: {shown(feed)} is unknown: {nearest(feed, config.feeds)}"
                )


@asynccontextmanager
async def open_hooks(config: Config, only: str | None = None) -> AsyncIterator[list[Hook]]:
    """The configured hooks, or `only` the one of that name. Their senders are closed at the end."""
    _check_table(config)
    async with AsyncExitStack() as stack:
        hooks = []
        for index, (name, hook) in enumerate(zip(hook_names(config), config.hooks, strict=True)):
            if only in (None, name):
                sender = SENDERS[hook.type](hook, config, f"hooks[{index}]")
                stack.push_async_callback(sender.close)
                hooks.append(Hook(name, _identity(hook), hook.feeds or tuple(config.feeds), hook, sender))
        yield hooks
