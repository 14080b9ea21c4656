"""The files that need an engine which the tests lack, against schemas and against the program."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import typer.main
import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from streamrm.cli.app import build_app
from streamrm.config.load import load_config
from streamrm.reports.tables import load_feeds
from tests.support.manual import read_page
from tests.support.programs import require
from tests.support.servers import DEPLOY

BIN = Path(sys.executable).parent
KUBERNETES = DEPLOY / "kubernetes"


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def options(arguments):
    """As the program would read them."""
    name, *rest = arguments
    return typer.main.get_command(build_app()).commands[name].make_context(name, rest).params


def manifests():
    names = yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())["resources"]
    return [each for name in names for each in yaml.safe_load_all((KUBERNETES / name).read_text())]


def test_every_rule_has_a_unit_test_that_passes():
    (group,) = yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"]
    cases = yaml.safe_load((DEPLOY / "prometheus/rules.test.yml").read_text())["tests"]
    fired = {check["alertname"] for case in cases for check in case["alert_rule_test"] if check["exp_alerts"]}
    assert fired == {rule["alert"] for rule in group["rules"]}
    assert fired == set(re.findall(r"`(Streamrm\w+)`", read_page("operations.md")))
    run(require("promtool"), "test", "rules", DEPLOY / "prometheus/rules.test.yml")


def test_compose_follows_its_schema_and_mounts_what_exists():
    run(BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    for service in compose["services"].values():
        for source in (volume.partition(":")[0] for volume in service["volumes"]):
            assert (DEPLOY / source).exists() if source.startswith(".") else source in compose["volumes"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


@pytest.mark.skipif(sys.platform != "linux", reason="hadolint is installed on Linux only")
def test_the_image_passes_its_linter_and_copies_what_the_context_has():
    run(BIN / "hadolint", DEPLOY / "Dockerfile")
    lines = [line.split() for line in (DEPLOY / "Dockerfile").read_text().splitlines()]
    copies = (line[1:-1] for line in lines if line[:1] == ["COPY"] and not line[1].startswith("--from"))
    ignore = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    for source in (source for sources in copies for source in sources):
        assert (DEPLOY.parent / source).exists() and f"!{source}" in ignore


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_kubernetes_manifests_follow_the_strict_schema():
    for manifest in manifests():
        kubernetes_validate.validate(manifest, "1.30", strict=True)
    manifest["spec"]["maxUnavailible"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest, "1.30", strict=True)


def test_kubernetes_pods_cover_every_role_and_feed():
    config = load_config(KUBERNETES / "streamrm.toml")
    assert config.mqtt.shared_group is None  # Mosquitto would forget it at a restart
    roles, estimators = set(), set()
    for workload in (each for each in manifests() if "template" in each["spec"]):
        (container,) = workload["spec"]["template"]["spec"]["containers"]
        assert container["ports"][0]["containerPort"] == config.http.address[1]
        for number in range(workload["spec"]["replicas"]):
            pod = f"{workload['metadata']['name']}-{number}"
            given = options([word.replace("$(POD)", pod) for word in container["args"]])
            roles |= set(given["role"])
            if "estimation" in given["role"] and not given["standby"]:
                estimators.add(given["name"])
    assert roles == {"intake", "estimation", "web"}
    assert estimators == set(config.service.replicas)
    assert {feed for feeds in config.service.replicas.values() for feed in feeds} == set(load_feeds(config))


def test_the_unit_passes_systemds_own_check(tmp_path):
    unit = (DEPLOY / "systemd/streamrm.service").read_text()
    (command,) = (line for line in unit.splitlines() if line.startswith("ExecStart="))
    assert str(options(shlex.split(command)[1:])["config"]) == "/etc/streamrm/streamrm.toml"
    (tmp_path / "streamrm.service").write_text(
        unit.replace("/opt/streamrm/bin/streamrm", shutil.which("true"))
    )
    # An unknown key is only a warning, so the exit status is not enough.
    assert "streamrm" not in run(require("systemd-analyze"), "verify", tmp_path / "streamrm.service")


def missing_from(known, ours, path=""):
    if isinstance(ours, dict):
        return [m for key in ours for m in missing_from((known or {}).get(key), ours[key], f"{path}.{key}")]
    if isinstance(ours, list) and known is not None:
        return [m for pair in zip(known, ours, strict=True) for m in missing_from(*pair, path)]
    return [] if known == ours else [path]


def test_grafanas_own_model_knows_every_key_of_the_dashboard():
    register_default_plugins()
    dashboard = json.loads((DEPLOY / "grafana/streamrm.json").read_text())
    dashboard["panels"][0]["tilte"] = "a slip, to show that one is caught"
    known = json.loads(JSONEncoder().encode(Dashboard.from_json(dashboard)))
    assert missing_from(known, dashboard) == [".panels.tilte"]
