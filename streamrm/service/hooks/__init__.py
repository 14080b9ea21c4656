"""Sends committed events to webhooks, Alertmanager, MQTT, Python callables and people."""

from streamrm.service.hooks.commands import check_hooks
from streamrm.service.hooks.delivery import deliver_events, deliver_in_turn

__all__ = ["check_hooks", "deliver_events", "deliver_in_turn"]
