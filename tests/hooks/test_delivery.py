import asyncio
import base64
import json
import logging
import ssl
import threading
import time

import pytest
import trustme
from standardwebhooks import Webhook, WebhookVerificationError

from streamrm.errors import InputError
from streamrm.service.hooks.commands import dead_letters
from streamrm.service.hooks.courier import backoff_s
from streamrm.service.storage.keys import FeedKeys
from tests.support.receivers import Receiver, webhook

SECRET = "whsec_" + base64.b64encode(b"not much of a secret, this one").decode()


async def test_a_webhook_is_a_signed_cloud_event_with_one_id_on_every_retry(rig, monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", SECRET)
    (rig.path.parent / "token").write_text("open-sesame\n")
    statuses = iter([500, 404, 429, 503, 200])
    with Receiver(lambda _: (next(statuses), {})) as receiver:
        async with rig.delivering(webhook(receiver, 'secret_env = "HOOK_SECRET"\ntoken_file = "token"')):
            event = rig.commit()
            await rig.drained(1)
            assert (rig.metric("failures_total"), rig.metric("failing")) == (4, 0)
    assert len(receiver.requests) == 5
    for request in receiver.requests:
        assert Webhook(SECRET).verify(request.body, request.headers) == event
        assert request.headers["webhook-id"] == event["id"]
        assert request.headers["Content-Type"] == "application/cloudevents+json"
        assert request.headers["Authorization"] == "Bearer open-sesame"
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRET).verify(request.body.replace(b"ku", b"ka"), request.headers)


async def test_an_outage_across_a_restart_loses_nothing_and_keeps_the_order_across_feeds(rig):
    receiver, events = Receiver(), []
    async with rig.delivering(webhook(receiver)):
        with receiver:
            events.append(rig.commit())
            await rig.drained(1)
        for feed in ["ka", "ku", "ku", "ka", "ku"]:
            events.append(rig.commit(feed=feed))
            await asyncio.sleep(0.003)
        await rig.until(lambda: (rig.metric("failing"), rig.metric("backlog_events")) == (1, 5))
    events.append(rig.commit(feed="ka"))
    async with rig.delivering(webhook(receiver)):
        await rig.until(lambda: rig.metric("failing"))
        with receiver:
            await rig.drained(6)
    assert receiver.accepted == events


async def test_a_restart_of_redis_is_ridden_out(rig):
    with Receiver() as receiver:
        async with rig.delivering(webhook(receiver)):
            events = [rig.commit()]
            await rig.drained(1)
            rig.server.kill()
            await asyncio.sleep(0.1)
            await asyncio.to_thread(rig.server.start)
            events.append(rig.commit())
            await rig.drained(2)
    assert receiver.accepted == events


async def test_a_hook_keeps_its_place_when_moved_in_the_file_or_given_a_new_url(rig):
    steady, down, mended = Receiver(), Receiver(), Receiver()
    with steady:
        async with rig.delivering(webhook(steady), webhook(down)):
            event = rig.commit()
            await rig.drained(1)
        async with rig.delivering(webhook(down), webhook(steady)):
            await rig.until(lambda: rig.metric("failing") and rig.metric("backlog_events") == 1)
        with mended:
            async with rig.delivering(webhook(mended), webhook(steady)):
                await rig.drained(1)
    assert steady.accepted == mended.accepted == [event]
    with down:
        async with rig.delivering(webhook(down)):
            later = rig.commit()
            await rig.drained(1)
    assert down.accepted == [later]


async def test_a_new_hook_is_spared_old_events(rig):
    rig.commit(id=f"{int(time.time() - 3600) * 1000}-0")
    recent = rig.commit()
    with Receiver() as receiver:
        async with rig.delivering(webhook(receiver)):
            await rig.drained(1)
            assert rig.metric("events_total", outcome="lost") == 0
    assert receiver.accepted == [recent]


async def test_filters_by_feed_and_type(rig):
    with Receiver() as receiver:
        filters = 'feeds = ["ka"]\nevents = ["watch.*", "streamrm.feed.stale"]'
        async with rig.delivering(webhook(receiver, filters)):
            rig.commit("watch.exceeded")
            rig.commit("feed.resumed", feed="ka")
            wanted = [rig.commit("watch.recovered", feed="ka"), rig.commit("feed.stale", feed="ka")]
            await rig.drained(2)
    assert receiver.accepted == wanted


async def test_a_receiver_that_hangs_times_out_and_holds_up_no_other(rig):
    released = threading.Event()
    with Receiver(lambda _: (released.wait(60) and 204, {})) as stuck, Receiver() as quick:
        hooks = webhook(stuck, "timeout_s = 600"), webhook(stuck, 'name = "brief"\ntimeout_s = 0.1')
        async with rig.delivering(*hooks, webhook(quick)):
            events = [rig.commit() for _ in range(3)]
            await rig.drained(3, "webhook-2")
            await rig.until(lambda: rig.metric("failures_total", "brief") >= 2)
            assert (quick.accepted, stuck.accepted) == (events, [])
            released.set()
            await rig.drained(3)


async def test_a_redirect_is_not_followed_and_ends_as_a_dead_letter(rig):
    with Receiver() as elsewhere, Receiver(lambda _: (307, {"Location": elsewhere.url})) as receiver:
        async with rig.delivering(webhook(receiver)):
            event = rig.commit()
            await rig.drained(1, outcome="dead")
    (letter,) = dead_letters(rig.context.config)
    assert json.loads(letter.body) == event
    assert "redirects are not followed" in letter.error
    assert (len(receiver.requests), elsewhere.requests) == (3, [])


async def test_a_refused_or_unreadable_event_does_not_block_the_next(rig):
    with Receiver(lambda body: (422 if b"poison" in body else 200, {})) as receiver:
        async with rig.delivering(webhook(receiver)):
            rig.commit(subject="poison")
            rig.redis.xadd(FeedKeys("ku").events, {"other": b"\xff"})
            sound = rig.commit()
            await rig.drained(1)
    assert receiver.accepted == [sound]
    assert len(dead_letters(rig.context.config)) == 2


async def test_an_event_is_given_up_in_the_end_and_the_url_stays_out_of_the_log(rig, caplog):
    caplog.set_level(logging.INFO)
    with Receiver(lambda _: (500, {})) as receiver:
        receiver.url += "/t0ps3cret"
        async with rig.delivering(webhook(receiver, "give_up_s = 0.01")):
            rig.commit()
            await rig.drained(1, outcome="dead")
    assert [letter.error for letter in dead_letters(rig.context.config)] == ["HTTP 500 Internal Server Error"]
    assert "dead letter" in caplog.text
    assert "t0ps3cret" not in str([vars(record) for record in caplog.records])


async def test_retry_after_is_heeded(rig):
    answers = iter([(429, {"Retry-After": "1"}), (200, {})])
    with Receiver(lambda _: next(answers)) as receiver:
        async with rig.delivering(webhook(receiver)):
            rig.commit()
            await rig.drained(1)
    assert receiver.requests[1].time_s - receiver.requests[0].time_s >= 1


def test_the_back_off_doubles_up_to_its_limit():
    for failures, most_s in [(1, 0.25), (2, 0.5), (5, 4), (7, 15), (10**6, 15)]:
        assert 0.8 * most_s <= backoff_s(failures, 15) <= most_s


async def test_events_trimmed_unsent_are_counted_and_a_deleted_stream_is_followed(rig):
    with Receiver() as receiver:
        async with rig.delivering(webhook(receiver)):
            first = rig.commit()
            await rig.drained(1)
        events = [rig.commit(maxlen=2, approximate=False) for _ in range(5)]
        async with rig.delivering(webhook(receiver)):
            await rig.drained(2)
            rig.redis.delete(FeedKeys("ku").events)
            last = rig.commit()
            await rig.drained(3)
            assert rig.metric("events_total", outcome="lost") == 3
    assert receiver.accepted == [first, *events[3:], last]


async def test_https_needs_a_trusted_certificate(rig):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(rig.path.parent / "ca.pem")
    with Receiver(tls=tls) as receiver:
        async with rig.delivering(webhook(receiver, 'name = "own"\nca_file = "ca.pem"'), webhook(receiver)):
            event = rig.commit()
            await rig.drained(1, "own")
            await rig.until(lambda: rig.metric("failing"))
    assert receiver.accepted == [event]


@pytest.mark.parametrize(
    ("events", "kinds"),
    [
        ([], ["watch.exceeded", "feed.stale"]),
        (["*"], ["watch.exceeded", "feed.stale"]),
        (["watch.*", "*.changed"], ["watch.exceeded"]),
        (["pass.*"], ["pass.ended"]),
        (["*", "pass.ended"], ["watch.exceeded", "pass.ended", "feed.stale"]),
        (["watch.*", "streamrm.watch.changed"], ["watch.exceeded", "watch.changed"]),
    ],
)
async def test_newer_types_go_only_to_hooks_that_ask_for_them(rig, events, kinds):
    with Receiver() as receiver:
        async with rig.delivering(webhook(receiver, f"events = {events}")):
            for kind in ("watch.exceeded", "watch.changed", "pass.ended", "feed.stale"):
                rig.commit(kind)
            await rig.drained(len(kinds))
    assert [event["type"] for event in receiver.accepted] == [f"streamrm.{kind}" for kind in kinds]


def test_alertmanager_is_not_given_passes_which_would_fire_for_ever(rig):
    with pytest.raises(InputError, match=r"pass\.ended is no alert"):
        rig.configure('type = "alertmanager"\nurl = "http://127.0.0.1:9093"\nevents = ["pass.*"]')
