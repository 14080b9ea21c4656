import asyncio
import json

import pytest
from typer.testing import CliRunner

from streamrm.cli.app import build_app
from streamrm.config.load import load_config
from streamrm.errors import InputError, StreamrmError
from streamrm.service.hooks import check_hooks
from tests.support.receivers import Receiver, webhook

URL = 'url = "http://127.0.0.1:1/"'


def hooks(path, *words):
    return CliRunner().invoke(build_app(), ["hooks", *words, "--config", str(path)])


def configured(folder, *tables):
    text = '[orbits]\nsources = ["none.csv"]\n[feeds.ku]\nbbox = [0, 0, 1, 1]\n'
    (folder / "streamrm.toml").write_text(text + "".join(f"[[hooks]]\n{table}\n" for table in tables))
    return folder / "streamrm.toml"


def test_a_test_event_needs_no_server_and_passes_the_filters(tmp_path):
    down = Receiver()
    with Receiver() as receiver:
        tables = webhook(receiver, 'events = ["feed.*"]'), webhook(down), 'type = "mqtt"'
        path = configured(tmp_path, *tables)
        one, every = hooks(path, "test", "--hook", "webhook"), hooks(path, "test")
    assert (one.exit_code, one.output) == (0, "webhook: delivered\n")
    assert type(every.exception) is StreamrmError
    assert "webhook-2: failed: ConnectError" in every.output
    assert "mqtt: failed: the embedded broker is not running" in every.output
    assert [event["type"] for event in receiver.accepted] == ["streamrm.hook.test"] * 2
    assert "did you mean 'webhook'" in str(hooks(path, "test", "--hook", "webhok").exception)


def test_dead_letters_are_listed_and_sent_again(rig):
    async def bury():
        async with rig.delivering(webhook(receiver)):
            await rig.drained(3, outcome="dead")

    events = [rig.commit(subject=subject) for subject in ("one", "\x1b[2J[bold]two", "three")]
    with Receiver(lambda _: (400, {})) as receiver:
        asyncio.run(bury())
        listing = hooks(rig.path, "dead").output
        assert listing.count("HTTP 400 Bad Request") == 3
        assert "[bold]two" in listing and "\x1b" not in listing
        assert type(hooks(rig.path, "resend").exception) is StreamrmError
        lines = hooks(rig.path, "dead", "--json").output.splitlines()
        assert [json.loads(line)["event"] for line in lines] == events
    with Receiver() as mended:
        rig.configure(webhook(mended))
        assert hooks(rig.path, "resend", "--event", events[2]["id"]).output.endswith("Delivered 1 of 1.\n")
        assert isinstance(hooks(rig.path, "resend", "--event", events[2]["id"]).exception, InputError)
        assert hooks(rig.path, "resend").exit_code == 0
    assert mended.accepted == [events[2], events[0], events[1]]
    assert hooks(rig.path, "dead").output == "No dead letters.\n"


@pytest.mark.parametrize(
    ("table", "mend"),
    [
        (f'type = "webhok"\n{URL}', "did you mean 'webhook'"),
        ('type = "webhook"', "url must be http"),
        ('type = "webhook"\nurl = "127.0.0.1:9000"', "url must be http"),
        ('type = "webhook"\nurl = "http://127.0.0.1:port/"', "url must be http"),
        (f'type = "webhook"\n{URL}\ntopic = "a"', "takes no topic"),
        (f'type = "webhook"\n{URL}\nevents = ["hotspot.apeared"]', "matches none of hotspot.appeared"),
        (f'type = "webhook"\n{URL}\nfeeds = ["kuu"]', "did you mean 'ku'"),
        (f'type = "webhook"\n{URL}\nsecret_env = "NO_SUCH_VARIABLE"', r"hooks\[0\].secret_env .* not set"),
        (f'type = "webhook"\n{URL}\nsecret_env = "SHORT"', "whsec_ and base64"),
        (f'type = "webhook"\n{URL}\nca_file = "streamrm.toml"', "must be a PEM certificate"),
        (f'type = "webhook"\n{URL}\n[[hooks]]\ntype = "webhook"\n{URL}', "give each its own name"),
        (f'type = "alertmanager"\n{URL}\nlabels = {{ feed = "x" }}', "none of alertname"),
        ('type = "mqtt"\ntopic = "streamrm/reports/{feed}/x"', "nor streamrm/reports/"),
        (f'type = "mqtt"\n{URL}', "url must be mqtt://"),
        ('type = "python"\ncallable = "mine.py"', "a module and a function"),
        ('type = "python"\ncallable = "absent:call"', "No module named 'absent'"),
        ('type = "python"\ncallable = "math:pi"', "not a function"),
    ],
)
def test_a_bad_hook_is_refused_with_its_mend(tmp_path, monkeypatch, table, mend):
    monkeypatch.setenv("SHORT", "whsec_q")
    with pytest.raises(InputError, match=mend):
        check_hooks(load_config(configured(tmp_path, table)))
