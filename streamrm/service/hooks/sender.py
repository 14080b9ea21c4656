"""What every kind of hook provides. To add a kind, subclass `Sender` and list it in `hook.SENDERS`."""

from abc import ABC, abstractmethod

from streamrm.config.hooks import HookConfig
from streamrm.config.root import Config
from streamrm.radiomap.alerts import Event


class DeliveryError(Exception):
    """`refused`: the receiver is up and objects to this event, so waiting will not help."""

    def __init__(self, message: str, *, refused: bool = False, retry_after_s: float = 0.0) -> None:
        super().__init__(message)
        self.refused = refused
        self.retry_after_s = retry_after_s


class Sender(ABC):
    """Made without any connection, raising InputError for what is wrong in the configuration."""

    def __init__(self, hook: HookConfig, config: Config, key: str) -> None:
        """`key` names the hook's table in messages."""
        self.hook, self.config, self.key = hook, config, key
        self.doubts: list[str] = []  # about settings that work, but are unwise

    @abstractmethod
    async def send(self, event: Event, body: bytes) -> None:
        """Returns once the receiver has the event, whose stored form is `body`. May be cancelled."""

    def wants(self, event_type: str) -> bool:
        """Whether the hook has asked for events of this type."""
        return self.hook.wants(event_type)

    async def start(self) -> None:  # noqa: B027
        """Called before each attempt, outside its time-out."""

    async def close(self) -> None:  # noqa: B027
        """Frees what the attempts opened."""
