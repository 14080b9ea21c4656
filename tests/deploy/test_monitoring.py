"""A real Prometheus scrapes the demo, and the Compose stack's own commands run as local processes."""

import json
import os
import re
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
import yaml

from streamrm.service.embedded.children import LOOPBACK, ChildServer, free_port
from tests.support.programs import require
from tests.support.receivers import alertmanager
from tests.support.servers import DEPLOY, Server, mosquitto

STREAMRM = str(Path(sys.executable).with_name("streamrm"))
DASHBOARD = json.loads((DEPLOY / "grafana/streamrm.json").read_text())
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def get(url, **params):
    return httpx.get(url, params=params, trust_env=False, verify=False, timeout=60)  # no TLS: skip its set-up


def until(condition, what):
    deadline_s = time.monotonic() + 300
    while not (result := condition()):
        assert time.monotonic() < deadline_s, what
        time.sleep(0.25)
    return result


def localised(text, places):
    return re.sub("|".join(map(re.escape, places)), lambda found: str(places[found[0]]), text)


@contextmanager
def running(arguments, folder):
    with subprocess.Popen([STREAMRM, *arguments], cwd=folder, stdout=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def compose_redis(folder):
    """Compose's own command. Redis enters each `dir` as it reads it, and the image has only the volume."""
    assert "\ndir " not in (DEPLOY / "redis/redis.conf").read_text()
    folder.mkdir()
    port, places = free_port(), {"/etc/streamrm": DEPLOY / "redis", "/data": folder, "0.0.0.0": LOOPBACK}
    program, *arguments = (localised(word, places) for word in SERVICES["redis"]["command"])
    return Server(
        "redis", ChildServer("redis", [require(program), *arguments, "--port", str(port)], port, folder)
    )


def start_compose_services(stack, folder, places):
    """Only host names, ports and mount points differ from compose.yaml."""
    (folder / "servers.toml").write_text(localised((DEPLOY / "compose/servers.toml").read_text(), places))
    commands = {
        name: [localised(word, places) for word in SERVICES[name]["command"]]
        for name in ("setup", "streamrm", "simulator")
    }
    environment = os.environ | {"PATH": f"{Path(STREAMRM).parent}:{os.environ['PATH']}"}
    for _ in range(2):  # as on a second `up`
        subprocess.run(
            [*SERVICES["setup"]["entrypoint"], *commands["setup"]], cwd=folder, env=environment, check=True
        )
    port = int(places["streamrm:8470"].rpartition(":")[2])
    service = stack.enter_context(
        Server("http", ChildServer("run", [STREAMRM, *commands["streamrm"]], port, folder))
    )
    until(lambda: get(f"{service.url}/readyz").is_success, "the service is ready")
    stack.enter_context(running(commands["simulator"], folder))


def prometheus(folder, places, demo_port):
    """The shipped settings and rules, faster, with the demo as a second job and one target that is down."""
    settings = yaml.safe_load(localised((DEPLOY / "prometheus/prometheus.yml").read_text(), places))
    settings["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    settings["scrape_configs"][0]["static_configs"].append(
        {"targets": [places["streamrm:8470"]], "labels": {"__metrics_path__": "/absent", "instance": "gone"}}
    )
    settings["scrape_configs"].append(
        {"job_name": "demo", "static_configs": [{"targets": [f"{LOOPBACK}:{demo_port}"]}]}
    )
    (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))
    (folder / "rules.yml").write_text(
        (DEPLOY / "prometheus/rules.yml").read_text().replace("for: 2m", "for: 0s")
    )
    port = free_port()
    command = [require("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
    return Server(
        "http", ChildServer("prometheus", [*command, f"--web.listen-address={LOOPBACK}:{port}"], port, folder)
    )


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    require("prometheus")
    folder, demo_port = tmp_path_factory.mktemp("stack"), free_port()
    with ExitStack() as stack:
        broker = stack.enter_context(mosquitto(folder / "mosquitto"))
        store = stack.enter_context(compose_redis(folder / "redis"))
        manager = stack.enter_context(alertmanager(folder / "alertmanager"))
        stack.enter_context(running(["demo", "--no-browser", "--port", str(demo_port)], folder))
        address = f"{LOOPBACK}:{free_port()}"
        places = {
            "mosquitto:1883": f"{LOOPBACK}:{broker.port}",
            "redis:6379": f"{LOOPBACK}:{store.port}",
            "alertmanager:9093": f"{LOOPBACK}:{manager.port}",
            "streamrm:8470": address,
            "0.0.0.0:8470": address,
            "/etc/scenarios": DEPLOY.parent / "simulators",
            "/etc/streamrm": folder,
        }
        start_compose_services(stack, folder, places)
        server = stack.enter_context(prometheus(folder, places, demo_port))
        until(lambda: get(f"{server.url}/-/ready").is_success, "Prometheus is ready")
        api = f"{server.url}/api/v1"
        enough = 'count(sum by (job) (increase(streamrm_updates_total{status="ok"}[1m])) > 2) == 2'
        until(lambda: values(api, enough), "both services make maps")
        yield SimpleNamespace(api=api, alertmanager=manager.url)


def values(api, query):
    answer = get(f"{api}/query", query=query).json()
    assert answer["status"] == "success", (query, answer)
    return [series for series in answer["data"]["result"] if series["value"][1] != "NaN"]


@pytest.mark.parametrize("job", ["demo", "streamrm"])
def test_every_query_of_the_dashboard_draws_something(live, job):
    variables = {"$job": job, "$feed": ".+", "$__rate_interval": "1m"}
    for target in (target for panel in DASHBOARD["panels"] for target in panel["targets"]):
        found = values(live.api, localised(target["expr"], variables))
        hookless = job == "demo" and "streamrm_hook_" in target["expr"]
        assert bool(found) != hookless, target["expr"]
        assert all(set(re.findall(r"{{(\w+)}}", target["legendFormat"])) <= set(s["metric"]) for s in found)
    for variable in (each for each in DASHBOARD["templating"]["list"] if each["type"] == "query"):
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert get(f"{live.api}/label/{label}/values", **{"match[]": localised(selector, variables)}).json()[
            "data"
        ]


def test_the_rules_read_series_that_exist_and_pass_a_healthy_service(live):
    (group,) = get(f"{live.api}/rules").json()["data"]["groups"]
    for rule in group["rules"]:
        assert rule["health"] == "ok", rule
        for selector in re.findall(r"streamrm_\w+(?:{[^}]*})?", rule["query"]):
            assert values(live.api, selector), selector
    assert [rule["name"] for rule in group["rules"] if rule["state"] == "firing"] == ["StreamrmDown"]


def test_alertmanager_gets_the_rules_alerts_and_the_simulated_hotspots(live):
    def names():
        return {alert["labels"]["alertname"] for alert in get(f"{live.alertmanager}/api/v2/alerts").json()}

    until(lambda: "StreamrmDown" in names(), "the rule's alert arrives")
    until(lambda: "StreamrmHotspot" in names(), "a hotspot arrives")
