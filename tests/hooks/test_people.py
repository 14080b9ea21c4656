"""Messages to people, and the filters and mutes of every hook, on events that the alerts really make."""

import asyncio
import json
import re
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from streamrm.errors import InputError
from streamrm.radiomap.alerts import AlertState, mark_stale, resumption
from streamrm.radiomap.alerts.blindness import blind_event, loss_event, restored_event
from streamrm.reports.records import WatchPoint
from streamrm.service.embedded.children import free_port
from streamrm.service.hooks import check_hooks, courier, gathering
from streamrm.service.hooks.messages import Composer
from tests.support.alerts import START_NS, beam, coverage, transmitter
from tests.support.cli import run_cli
from tests.support.receivers import Mailbox, Receiver, notify, webhook
from tests.support.service import Site
from tests.support.site import Publisher

DISH, FAR = (
    WatchPoint("Dish", 0.0, 4.0, threshold_dbm=-100.0),
    WatchPoint("Far", 2.5, 0.5, threshold_dbm=-100.0),
)
HOSTILE = "<b>x</b> @all [pay](http://x.example)\r\nBcc: a@example.org"


@pytest.fixture(autouse=True)
def quick_reviews(monkeypatch):
    monkeypatch.setattr(courier, "_REVIEW_HELD_S", 0.02)


@pytest.fixture
def ku(rig):
    publisher = Publisher(rig.redis, watch=[DISH, FAR], hotspot_dbm=None)
    rig.feeds = {"ku": publisher.feed}
    return publisher


def excess(ku, *sources, windows=2):
    ku.play(*sources or [beam()], windows=windows)
    ku.play(windows=3)


async def kinds_so_far(rig, receiver):
    """A feed's silence passes every filter and every narrow mute, so it shows that the hook has caught up."""
    marker = rig.commit("feed.resumed", "ku")
    await rig.until(lambda: marker in receiver.accepted)
    return [
        (e["type"].rpartition(".")[2], e["subject"]) for e in receiver.accepted if ".feed." not in e["type"]
    ]


async def test_the_first_alert_goes_at_once_and_the_rest_together_even_across_an_outage(rig, ku):
    hook = 'gather_s = 1\ntime_zone = "Europe/Berlin"'
    page, receiver = '[http]\npublic_url = "https://map.example.org/rm"\n', Receiver(lambda body: (200, {}))
    with receiver:
        async with rig.delivering(notify(receiver, hook), extra=page):
            ku.play(beam(probability=0.6), windows=2)
            await rig.drained(1, "notify")
    async with rig.delivering(notify(receiver, hook), extra=page):
        ku.play(beam(norad_id=7, peak_dbm=-85.0), windows=3)
        ku.play(windows=3)
        excess(ku, beam(2.5, 0.5, track="2"))
        await rig.until(lambda: rig.metric("failing", "notify") == 1)
    with receiver:
        async with rig.delivering(notify(receiver, hook), extra=page):
            await rig.drained(len(ku.player.events) - 1, "notify")
    first, second = receiver.accepted
    assert receiver.requests[1].time_s - receiver.requests[0].time_s >= 1
    assert (first["title"], first["type"]) == ("streamrm ku: Dish over threshold", "warning")
    assert first["message"].splitlines() == [
        "OPEN: Dish over -100 dBm since 2026-06-20 14:00:00 CEST: "
        "peak -93.0 dBm from possibly SAT-100 (60%).",
        "https://map.example.org/rm/?feed=ku&at=2026-06-20T12:00:01Z",
    ]
    assert second["title"] == "streamrm ku: 2 excesses ended"
    assert [line for line in second["message"].splitlines() if line and "http" not in line] == [
        "Ended: Dish over -100 dBm for 5 s from 2026-06-20 14:00:00 CEST: peak -85.0 dBm from SAT-7 (99%).",
        "Name corrected to SAT-7 (99%) from possibly SAT-100 (60%), stronger.",
        "Ended: Far over -100 dBm for 2 s from 2026-06-20 14:00:08 CEST: peak -93.0 dBm from SAT-100 (99%).",
    ]


async def test_a_stop_sends_what_has_gathered(rig, ku):
    with Receiver(lambda body: (200, {})) as receiver:
        async with rig.delivering(notify(receiver)):
            ku.play(beam(), windows=2)
            await rig.drained(1, "notify")
            ku.play(windows=3)
            await rig.until(lambda: rig.redis.keys("*outbox*"))
            await asyncio.sleep(0.2)
            assert len(receiver.accepted) == 1
    assert [each["type"] for each in receiver.accepted] == ["warning", "success"]


async def test_names_stay_text_in_mail_and_chat(rig):
    ku = Publisher(rig.redis, watch=[WatchPoint(HOSTILE, 0.0, 4.0, threshold_dbm=-100.0)], hotspot_dbm=None)
    with Mailbox() as plain, Mailbox() as rich, Receiver(lambda body: (200, {})) as chat:
        mails = (f'type = "notify"\nurl = "{url}"' for url in (plain.url, f"{rich.url}&format=html"))
        async with rig.delivering(*mails, notify(chat, scheme="mmost")):
            ku.play(beam(name=HOSTILE), windows=2)
            for hook in ("notify", "notify-2", "notify-3"):
                await rig.drained(1, hook)
    (mail,), (html,) = plain.messages, rich.messages
    assert mail["Bcc"] is None and "<b>x</b> @all" in mail["Subject"]
    assert mail.get_content_type() == "text/plain" and "<b>x</b> @all" in mail.get_content()
    markup = html.get_body(("html",)).get_content()
    assert "&lt;b&gt;" in markup and "<b>" not in markup
    assert "all" in chat.accepted[0]["text"] and not re.search(r"@\w|\]\(", chat.accepted[0]["text"])


def test_a_message_that_must_be_short_still_accounts_for_every_excess(rig):
    ku = Publisher(watch=[DISH, FAR])
    for _ in range(6):
        excess(ku, beam(), beam(2.5, 0.5, track="2"))
    ku.play(beam(peak_dbm=-80.0), windows=2)
    composer = Composer(rig.configure())
    full, brief, least = (composer.compose(ku.player.events * 2, most).body for most in (9000, 1000, 400))
    assert (full.count("Ended: Dish"), full.count("Ended: Far"), full[:10]) == (6, 6, "OPEN: Dish")
    assert (
        len(brief) < 1000
        and "Dish: OVER now, 7 excesses, 14 s in all" in brief
        and "Far: 6 excesses" in brief
    )
    assert len(least) < 400 and "Dish: OVER now" in least and least.endswith("more, on the page.")


def test_what_hides_alerts_comes_first_with_its_cause_and_what_is_over_last(rig):
    ku, events = Publisher(watch=[DISH], hotspot_dbm=None), []
    ku.play(beam(), windows=2)
    for minute in range(3):  # a station that hears only packets falls silent again and again
        silent = AlertState(last_end_ns=START_NS + minute * 60 * 10**9)
        events += [*mark_stale(silent, ku.feed, 0)[1], resumption("ku", f"2026-06-20T12:0{minute}:30Z", 30.0)]
    events += [
        *ku.player.events,
        blind_event("ku", "stations", "2026-06-20T12:03:00Z", "too few"),
        restored_event("ku", "stations", "2026-06-20T12:04:00Z", 60.0),
        loss_event("ku", "emptied", "2026-06-20T12:05:00Z", "Redis was emptied"),
        blind_event("ku", "elements", "2026-06-20T12:06:00Z", "no elements"),
    ]
    composer = Composer(rig.configure(), ZoneInfo("Europe/Berlin"))
    title, body, tone = composer.compose(events, 9000)
    assert (title, tone) == ("streamrm ku: blind; data lost; Dish over threshold; reports again", "warning")
    blind, loss, over, resumed, restored = (each.partition("\n")[0] for each in body.split("\n\n"))
    assert blind.startswith("At 2026-06-20 14:06:00 CEST: Feed ku is blind: no elements.")
    assert "Redis was emptied" in loss and over.startswith("OPEN: Dish")
    assert resumed.endswith("14:02:30 CEST, after a silence of 30 s. It fell silent 3 times.")
    assert restored.endswith("since 2026-06-20 14:04:00 CEST, after a blindness of 1 min.")
    stuck = composer.compose(mark_stale(silent, ku.feed, 0, "a step is stuck")[1], 9000).body
    assert stuck.startswith("Feed ku has had no window since 2026-06-20 14:02:00 CEST: a step is stuck.")


async def test_a_digest_waits_for_its_time_and_never_gives_a_false_all_clear(rig, ku, monkeypatch):
    due = {"s": time.time() + 1000}
    monkeypatch.setattr(
        gathering, "next_digest_s", lambda after_s, *_: due["s"] + 1000 * (after_s >= due["s"])
    )
    with Receiver(lambda body: (200, {})) as receiver:
        for number, plays in enumerate((2, 0)):
            async with rig.delivering(notify(receiver, 'digest_at = "08:00"')):
                ku.play(beam(), windows=plays, coverage=coverage(without_km=50, around=(2.5, 0.5)))
                await rig.until(lambda: rig.metric("backlog_events", "notify") == plays // 2)  # noqa: B023
            assert len(receiver.accepted) == number
            due["s"] = time.time()
            async with rig.delivering(notify(receiver, 'digest_at = "08:00"')):
                await rig.until(lambda: len(receiver.accepted) > number)  # noqa: B023
                await rig.until(lambda: float(rig.redis.get(rig.redis.keys("*ku*sent*")[0])) >= due["s"])
                await rig.drained(0, "notify")
    first, quiet = receiver.accepted
    assert "OPEN: Dish" in first["message"] and quiet["title"] == "streamrm: no new alerts"
    assert (
        "Over threshold: Dish. Unknown: Far." in quiet["message"]
        and "Feed ka has had no update yet." in quiet["message"]
    )


def test_the_digest_follows_the_local_clock_through_a_change_of_it():
    zone = ZoneInfo("Europe/Berlin")
    sent_s = datetime(2026, 10, 24, 8, 0, 1, tzinfo=zone).timestamp()
    assert gathering.next_digest_s(sent_s, "08:00", zone) - sent_s == 25 * 3600 - 1
    assert gathering.next_digest_s(sent_s, "9:30", zone) - sent_s == 5400 - 1


async def test_what_cannot_be_sent_becomes_dead_letters_that_are_resent_as_one(rig, ku, capsys):
    receiver = Receiver(lambda body: (200, {}))
    async with rig.delivering(notify(receiver, "give_up_s = 0.05")):
        excess(ku)
        await rig.drained(2, "notify", "dead")
    with receiver:
        done = await asyncio.to_thread(run_cli, capsys, "hooks", "resend", "--config", rig.path)
    assert "Delivered 2 of 2" in done.out and [
        "Ended: Dish" in each["message"] for each in receiver.accepted
    ] == [True]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("", "give one of url, url_env and url_file"),
        ('url = "pigeon://t0ps3cret"', "not one that Apprise can use"),
        ('url_env = "STREAMRM_NOT_SET"', "url_env names STREAMRM_NOT_SET"),
        ('url = "json://127.0.0.1:9"\ntime_zone = "CEST"', "time_zone must be"),
        ('url = "json://127.0.0.1:9"\ndigest_at = "8am"', "digest_at must be"),
        ('url = "json://127.0.0.1:9"\nwatch = ["Dsih"]', "watch: 'Dsih' is unknown"),
    ],
)
def test_a_bad_table_names_its_cause_and_not_its_url(rig, table, cause):
    with pytest.raises(InputError, match=cause) as caught:
        check_hooks(rig.configure(f'type = "notify"\n{table}'))
    assert "t0ps3cret" not in str(caught.value)


def test_check_only_warns_of_a_url_variable_that_is_not_set_here(tmp_path, capsys):
    site = Site(tmp_path)
    with site.path.open("a") as file:
        file.write('[[hooks]]\ntype = "notify"\nurl_env = "STREAMRM_NOT_SET"\n')
    done = run_cli(capsys, "check", "--config", site.path, "--at", "2026-06-20T12:00:00Z")
    assert done.status == 0 and "hooks[0].url_env names is not set here" in done.out + done.err


def test_a_failed_test_message_shows_no_secret(rig, capsys):
    rig.path.with_name("url").write_text(f"json://me:h0rse@127.0.0.1:{free_port()}/a-very-long-token\n")
    rig.configure('type = "notify"\nurl_file = "url"')
    done = run_cli(capsys, "hooks", "test", "--config", rig.path)
    assert done.status == 1 and "notify: failed: " in done.out
    assert not re.search("h0rse|long-token", done.out + done.err)


@pytest.mark.parametrize(
    ("wanted", "subjects"),
    [
        ('watch = ["Far"]', ["Far"]),
        ('satellites = [7, "sat-2*"]', ["Dish"]),  # not the unlisted satellite that bears the number 7
        ("min_probability = 0.9", ["Far"]),
        ("min_dbm = -90", ["Far"]),
        ("min_duration_s = 4", ["Dish"]),
    ],
)
async def test_filters_pass_whole_alerts(rig, ku, wanted, subjects):
    excess(ku, beam(norad_id=7, probability=0.1, unlisted_probability=0.8))
    excess(ku, beam(norad_id=200, probability=0.6), windows=5)
    excess(ku, transmitter(2.5, 0.5))
    with Receiver() as receiver:
        async with rig.delivering(webhook(receiver, wanted)):
            kinds = await kinds_so_far(rig, receiver)
    assert kinds == [(kind, name) for name in subjects for kind in ("exceeded", "recovered")]


async def test_an_alert_goes_out_when_it_has_lasted_long_enough_with_no_further_event(rig, ku):
    with Receiver() as receiver:
        async with rig.delivering(webhook(receiver, "min_duration_s = 6")):
            ku.play(beam(), windows=2)
            ku.play(beam(2.0, 7.0), windows=6)  # still open, since its beam lingers, but no longer lit
            assert await kinds_so_far(rig, receiver) == []
            await asyncio.sleep(0.1)
            assert await kinds_so_far(rig, receiver) == []
        async with rig.delivering(webhook(receiver, "min_duration_s = 6")):
            ku.play(beam())
            await rig.until(lambda: receiver.accepted[-1]["id"] == ku.player.events[0].id)
    assert len(ku.player.events) == 1


async def test_an_alert_that_was_held_back_comes_under_its_corrected_name(rig, ku):
    with Receiver(lambda body: (200, {})) as receiver:
        async with rig.delivering(notify(receiver, "min_duration_s = 10")):
            ku.play(beam(probability=0.6), windows=2)
            ku.play(beam(norad_id=7), windows=3)
            await rig.until(lambda: rig.redis.keys("*held*"))
            ku.play(beam(norad_id=7), windows=6)
            await rig.drained(2, "notify")
    (message,) = receiver.accepted
    assert "SAT-7 (99%)" in message["message"] and "SAT-100" not in message["message"]


async def test_a_mute_hides_only_its_own_alerts_and_owes_their_ends(rig, ku, capsys):
    async def mutes(*words):
        return await asyncio.to_thread(run_cli, capsys, "mutes", *words, "--config", rig.path)

    with Receiver() as receiver:
        async with rig.delivering(webhook(receiver)):
            ku.play(beam(), windows=2)
            await asyncio.sleep(0.002)
            added = await mutes("add", "--satellite", "100", "--until", "1h", "--reason", "known\x1b[2J")
            assert added.status == 0 and "\x1b" not in added.out
            ku.play(windows=3)
            excess(ku)
            excess(ku, beam(), beam(track="2", norad_id=7))
            ku.play(beam(2.5, 0.5), windows=2)
            assert await kinds_so_far(rig, receiver) == [("exceeded", "Dish"), ("recovered", "Dish")] * 2
            mute = json.loads((await mutes("list", "--json")).out.splitlines()[0])
            await mutes("end", mute["id"])
            await rig.until(lambda: receiver.accepted[-1]["subject"] == "Far")
    assert (await mutes("list")).out == "No mutes.\n"
    for words, cause in (
        (["end", "nope"], "no mute in force"),
        (["add", "--until", "2020-01-01T00:00Z", "--reason", "x"], "in the future"),
        (["add", "--until", "1h", "--reason", " "], "must say why"),
        (["add", "--until", "1h", "--reason", "x", "--satellite", ""], "leave it out"),
        (["add", "--until", "1h", "--reason", "x", "--watch", "Dsh"], "no watch point 'Dsh'"),
    ):
        assert cause in (await mutes(*words)).err
