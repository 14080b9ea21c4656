"""The mishaps of the broker's side, each with a service of its own."""

import socket
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial

import httpx
import psutil

from simulators.checks import Check
from simulators.sender import Sender
from simulators.stack import Service, wait_until
from simulators.trial import Trial
from streamrm.config.load import load_config
from streamrm.service.embedded.children import LOOPBACK
from streamrm.service.embedded.servers import locate_servers
from tests.support import programs
from tests.support.receivers import alertmanager

Mishap = Callable[[Trial], Iterator[Check]]


def _restart_broker(trial: Trial, *settings: str) -> None:
    """With more lines in its configuration, of which the last for a key holds."""
    with (trial.stack.broker.folder / "mosquitto.conf").open("a") as file:
        file.writelines(f"{line}\n" for line in settings)
    trial.stack.broker.start()


def _expect_unready(trial: Trial, service: Service, words: str) -> Check:
    def names_it() -> bool:
        return words in (said := service.readiness()) and said.startswith("waiting")

    return trial.expect(f"it is not ready, and says {words!r}", names_it, True)


def _expect_recovery(trial: Trial) -> Check:
    trial.service.await_ready()
    trial.send(5)
    return trial.expect("it goes on, and loses nothing", lambda: trial.counts().total() - trial.sent, 0)


def broker_forgot(trial: Trial) -> Iterator[Check]:
    with trial.stopped():
        trial.stack.broker.stop()
        (trial.stack.broker.folder / "mosquitto.db").unlink()
        trial.stack.broker.start()
    yield trial.expect_told("health.loss", "broker")
    yield trial.expect("the metric rises", lambda: trial.service.metric("streamrm_losses_total"), 1)
    yield _expect_recovery(trial)


def broker_restarted_alone(trial: Trial) -> Iterator[Check]:
    with trial.stopped():
        _restart_broker(trial)
        trial.send(5)
    yield _expect_recovery(trial)
    yield Check("no loss is announced", str(told := trial.heard("health.loss")), not told)


def broker_crowded(trial: Trial) -> Iterator[Check]:
    with trial.stopped():
        _restart_broker(trial, "max_connections 10")
    trial.play(1)
    time.sleep(1)  # for the first probe, without which a refusal is put down to the probe's id
    with ExitStack() as crowd:
        for _ in range(50):  # Mosquitto lets in a few more than its limit
            crowd.enter_context(socket.create_connection((LOOPBACK, trial.stack.broker.port)))
        yield _expect_unready(trial, trial.service, "no new connection")
    yield _expect_recovery(trial)


def broker_setting(trial: Trial, line: str, words: str) -> Iterator[Check]:
    (trial.stack.broker.folder / "acl").write_text("topic write streamrm/reports/#\n")
    with trial.stopped():
        _restart_broker(trial, line)
    yield trial.expect_logged(words)
    yield Check("it runs", trial.service.readiness(), trial.service.is_ready())


def shared_group(trial: Trial) -> Iterator[Check]:
    with trial.stopped():
        trial.edit_config("[mqtt]", '[mqtt]\nshared_group = "intake"')
    yield trial.expect_logged("forgets shared subscriptions")


def same_client_id(trial: Trial) -> Iterator[Check]:
    other = trial.stack.config_path.with_name("other.toml")
    other.write_text(trial.stack.config_path.read_text().replace(f"[feeds.{trial.feed}]", "[feeds.other]"))
    with Service(other, "--role", "intake") as second:
        yield _expect_unready(trial, second, "mqtt.client_id")
        yield _expect_recovery(trial)


def standby_hands_back(trial: Trial) -> Iterator[Check]:
    with Service(trial.stack.config_path, "--role", "intake", "--name", "spare", "--standby") as spare:

        def series() -> list[str]:
            lines = httpx.get(f"{spare.url}/metrics", trust_env=False).text.splitlines()
            return [line.rpartition(" ")[2] for line in lines if '{server="mqtt"}' in line]

        with trial.stopped():
            yield trial.expect("the standby connects", series, ["1.0"])
        yield trial.expect("its series goes when it hands back", series, [])
    yield _expect_recovery(trial)


def embedded_broker_hung(trial: Trial) -> Iterator[Check]:
    with trial.stopped():
        trial.edit_config(f'url = "{trial.stack.broker.url}"', "embedded_port = 0")
    port = locate_servers(load_config(trial.stack.config_path)).mqtt.address.port
    children = psutil.Process(trial.service.pid).children()
    (broker,) = (child for child in children if "streamrm.service.embedded.broker" in child.cmdline())
    broker.suspend()
    yield _expect_unready(trial, trial.service, "broker")
    yield trial.expect_logged("an embedded server does not answer")
    wait_until(lambda: not broker.is_running(), "the hung broker to end")
    trial.service.await_ready()
    with Sender(port) as trial.sender:
        yield _expect_recovery(trial)


def alertmanager_away(trial: Trial) -> Iterator[Check]:
    with alertmanager(trial.stack.config_path.with_name("alertmanager")) as manager:

        def firing() -> list[str]:
            alerts = httpx.get(f"{manager.url}/api/v2/alerts", trust_env=False).json()
            return sorted(
                each["labels"]["subject"] for each in alerts if "Hotspot" in each["labels"]["alertname"]
            )

        with trial.stopped():
            trial.edit_config("[service]", "[service]\nkeep_events = 1")
            hook = f'[[hooks]]\ntype = "alertmanager"\nurl = "{manager.url}"\nmax_backoff_s = 1\n'
            trial.edit_config("[mqtt]", f"{hook}[mqtt]")
        yield trial.expect_hotspots("the open hotspots fire", firing)
        manager.stop()
        while trial.hotspots & (still := {each["id"] for each in trial.updates()[-1]["hotspots"]}):
            trial.play(20)
        manager.start()
        yield trial.expect("with their ends trimmed, only the open ones fire", firing, sorted(still))


def _with(program: str, mishap: Mishap) -> Mishap:
    return (
        mishap if programs.find(program) else lambda _: iter([Check(f"it needs {program}", "skipped", None)])
    )


_ON_MOSQUITTO: dict[str, Mishap] = {
    "broker-forgot": broker_forgot,
    "broker-alone": broker_restarted_alone,
    "broker-crowded": broker_crowded,
    "broker-qos-0": partial(broker_setting, line="max_qos 0", words="grants only QoS 0"),
    "broker-unreadable": partial(broker_setting, line="acl_file acl", words="lets this login read"),
}
BROKER_MISHAPS: dict[str, Mishap] = {
    name: _with("mosquitto", each) for name, each in _ON_MOSQUITTO.items()
} | {
    "shared-group": shared_group,
    "same-client-id": same_client_id,
    "standby-back": standby_hands_back,
    "embedded-hung": embedded_broker_hung,
    "alertmanager-away": _with("prometheus-alertmanager", alertmanager_away),
}
