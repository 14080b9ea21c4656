"""Runs the Compose, Kubernetes and systemd files, with their own arguments, paths, hosts and users.

It needs root, the programs of .ci/run, and Debian's bubblewrap, iproute2 and python3-venv. Once the image's
packages are installed, everything runs in a network of its own.

Example: python -m tools.rehearsal /tmp/rehearsal
"""

import argparse
import pwd
import re
import shlex
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import httpx
import yaml
from redis import Redis

from streamrm.service.embedded.children import LOOPBACK, free_port, is_listening
from tests.support.servers import PASSWORD, postgresql
from tools.rehearsal.boxes import (
    DEPLOY,
    ROOT,
    Box,
    build_image,
    entrypoint,
    health_check,
    image_box,
    until,
    volume,
)

SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
_UID, _DYNAMIC_UID = 10_001, 61_999
_SECRETS = ("MQTT_PASSWORD", "REDIS_PASSWORD", "ARCHIVE_PASSWORD", "HTTP_TOKEN")
_PROMETHEUS = ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]


def get(port: int, path: str) -> str:
    """Empty unless it succeeds. The probes have no token."""
    headers = {} if path.endswith("z") else {"Authorization": f"Bearer {PASSWORD}"}
    try:
        answer = httpx.get(f"http://{LOOPBACK}:{port}{path}", headers=headers, trust_env=False, timeout=30)
    except httpx.HTTPError:
        return ""
    return answer.text if answer.is_success else ""


def compose_mounts(name: str, folder: Path, owner: int) -> list[str]:
    """A new volume has the owner of the image's folder."""
    sources = (each.partition(":") for each in SERVICES[name]["volumes"])
    return [f"{DEPLOY / s if s[0] == '.' else volume(folder / s, owner)}:{rest}" for s, _, rest in sources]


@contextmanager
def server(name: str, folder: Path, port: int, *more: str) -> Iterator[None]:
    """Debian's program, as the image's Dockerfile and entry point start it."""
    user, cwd, program = {
        "mosquitto": ("mosquitto", "/", []),
        "redis": ("redis", "/data", []),
        "prometheus": ("nobody", "/prometheus", ["prometheus", *_PROMETHEUS]),
        "alertmanager": ("nobody", "/alertmanager", ["prometheus-alertmanager"]),
    }[name]
    uid = pwd.getpwnam(user).pw_uid
    mounts = compose_mounts(name, folder, uid)
    box = Box(folder / f"{name}.log", mounts, uid=None if name == "mosquitto" else uid, cwd=cwd)
    with box.running([*program, *SERVICES[name].get("command", []), *more]):
        until(partial(is_listening, port), f"{name} listens")
        yield


def check_stopped(box: Box) -> None:
    log = box.log.read_text()
    until(lambda: '"message": "stopped"' in log, f"{box.log.stem} stopped cleanly")
    for line in (line for line in log.splitlines() if '"level": "info"' not in line or "Compiling" in line):
        print(f"   {box.log.stem} said: {line[:300]}")


def compose(image: Path, folder: Path) -> None:
    volume(volume(folder / "streamrm", _UID) / "scene", _UID)
    boxes = {
        name: image_box(image, folder / f"{name}.log", compose_mounts(name, folder, _UID), {})
        for name in ("setup", "streamrm", "simulator")
    }
    setup = [*SERVICES["setup"]["entrypoint"], *SERVICES["setup"]["command"]]
    until(partial(boxes["setup"].succeeds, setup), "setup completes")
    with ExitStack() as stack:
        for name, port in {
            "mosquitto": 1883,
            "redis": 6379,
            "alertmanager": 9093,
            "prometheus": 9090,
        }.items():
            stack.enter_context(server(name, folder, port))
        stack.enter_context(boxes["streamrm"].running([*entrypoint(), *SERVICES["streamrm"]["command"]]))
        until(partial(boxes["streamrm"].succeeds, health_check()), "the health check passes")
        stack.enter_context(boxes["simulator"].running([*entrypoint(), *SERVICES["simulator"]["command"]]))
        until(lambda: "StreamrmHotspot" in get(9093, "/api/v2/alerts"), "a hotspot reaches Alertmanager")
        until(
            lambda: '"ku"' in get(9090, "/api/v1/query?query=streamrm_beams"),
            "Prometheus scrapes the service",
        )
        until(lambda: '"track"' in get(8470, "/api/feeds/ku/sightings"), "the archive has a sighting")
    check_stopped(boxes["streamrm"])


def simulate(folder: Path) -> Path:
    """A short recording, with its stations and orbits."""
    command = ["simulate", str(ROOT / "simulators/field.toml"), "--out", str(folder), "--duration", "10"]
    subprocess.run([sys.executable, "-m", "streamrm", *command], check=True, capture_output=True)
    return folder


def publish(scene: Path, port: int) -> int:
    """Returns how many reports."""
    config = scene / "publishing.toml"
    config.write_text(f'{(scene / "streamrm.toml").read_text()}\n[mqtt]\nurl = "mqtt://{LOOPBACK}:{port}"\n')
    command = ["publish", str(scene / "reports.csv.gz"), "--config", str(config), "--speed", "0"]
    done = subprocess.run(
        [sys.executable, "-m", "streamrm", *command], check=True, capture_output=True, text=True
    )
    return int(re.findall(r"\d[\d,]*", done.stdout + done.stderr)[0].replace(",", ""))


@contextmanager
def serving(folder: Path) -> Iterator[tuple[str, list[str]]]:
    """Its URL, and the paths asked for."""
    asked: list[str] = []

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_: object) -> None:
            asked.append(self.path)

    with ThreadingHTTPServer((LOOPBACK, 0), partial(Handler, directory=str(folder))) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        yield f"http://{LOOPBACK}:{web.server_port}", asked
        web.shutdown()


def pods(image: Path, folder: Path, config_map: Path) -> Iterator[tuple[Box, list[str], int]]:
    """The pods share one network here, so each is given a port of its own."""
    listed = yaml.safe_load((DEPLOY / "kubernetes/kustomization.yaml").read_text())["resources"]
    found: list[Any] = [
        d for name in listed for d in yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())
    ]
    for workload in (each for each in found if "template" in each["spec"]):
        (container,) = workload["spec"]["template"]["spec"]["containers"]
        for name in (f"{workload['metadata']['name']}-{n}" for n in range(workload["spec"]["replicas"])):
            mounts = [
                f"{config_map}:{each['mountPath']}:ro"
                if each["name"] == "config"
                else f"{volume(folder / name / each['name'], _UID)}:{each['mountPath']}"
                for each in container["volumeMounts"]
            ]
            secrets = {f"STREAMRM_{key}": PASSWORD for key in _SECRETS}
            arguments, port = [word.replace("$(POD)", name) for word in container["args"]], free_port()
            command = [*entrypoint(), *arguments, f"--listen=0.0.0.0:{port}"]
            yield image_box(image, folder / f"{name}.log", mounts, secrets), command, port


def kubernetes(image: Path, folder: Path) -> None:
    scene, config_map = simulate(folder / "scene"), folder / "config"
    (config_map / "..data").mkdir(parents=True)
    with ExitStack() as stack, ExitStack() as broker, ExitStack() as intake:
        url, downloads = stack.enter_context(serving(scene))
        database = stack.enter_context(postgresql()).new_database()
        stack.enter_context(server("redis", folder, 6379, "--requirepass", PASSWORD))
        broker.enter_context(server("mosquitto", folder, 1883))
        settings = (
            (DEPLOY / "kubernetes/streamrm.toml")
            .read_text()
            .replace("celestrak:starlink", f"{url}/walker.csv")
        )
        settings = settings.replace("5432/streamrm", database.rpartition(":")[2])
        for name, text in {
            "streamrm.toml": settings,
            "stations.csv": (scene / "stations.csv").read_text(),
        }.items():
            (config_map / "..data" / name).write_text(text)
            (config_map / name).symlink_to(f"..data/{name}")
        every = list(pods(image, folder, config_map))
        intakes = [pod for pod in every if "--role=intake" in pod[1]]
        with ExitStack() as others:
            for pod in every:
                (intake if pod in intakes else others).enter_context(pod[0].running(pod[1]))
            for box, _, port in every:
                until(partial(get, port, "/readyz"), f"{box.log.stem} is ready")
            until(lambda: len(downloads) == 1, "the pods share one download")
            intake.close()
            broker.close()
            broker.enter_context(server("mosquitto", folder, 1883))
            sent = publish(scene, 1883)
            for box, command, _ in intakes:
                intake.enter_context(box.running(command))
            redis = stack.enter_context(Redis(LOOPBACK, password=PASSWORD))
            until(
                lambda: sum(map(int, redis.hvals("streamrm:{ku}:counts"))) == sent,
                f"all {sent:,} reports are counted, sent with no intake and after a restart of the broker",
            )
            until(
                lambda: '"track"' in get(every[-1][2], "/api/feeds/ku/sightings"),
                "a web pod reads the archive",
            )
    for box, *_ in every:
        check_stopped(box)


def systemd(image: Path, folder: Path) -> None:
    """With the unit's command, variables and folders, as a user with no name or home."""
    unit = dict(re.findall(r"(?m)^(\w+)=(.*)", (DEPLOY / "systemd/streamrm.service").read_text()))
    scene = simulate(folder / "etc")
    with (scene / "streamrm.toml").open("a") as config:
        config.write('\n[service]\ndata_dir = "/var/lib/streamrm"\n')
    mounts = [f"{image}:/opt/streamrm:ro", f"{scene}:/etc/streamrm:ro"]
    mounts += [f"{volume(folder / 'state', _DYNAMIC_UID)}:/var/lib/{unit['StateDirectory']}"]
    mounts += [f"{volume(folder / 'cache', _DYNAMIC_UID)}:/var/cache/{unit['CacheDirectory']}"]
    variables = dict(word.split("=") for word in unit["Environment"].replace("%C", "/var/cache").split())
    box = Box(folder / "unit.log", mounts, uid=_DYNAMIC_UID, environment=variables)
    with box.running(
        ["sh", "-c", f'umask {unit["UMask"]}; exec "$@"', "sh", *shlex.split(unit["ExecStart"])]
    ):
        until(partial(get, 8470, "/readyz"), "the unit is ready, on the embedded servers")
        publish(scene, 1883)
        until(lambda: '"track"' in get(8470, "/api/feeds/ku/sightings"), "the archive has a sighting")
    check_stopped(box)


def main() -> None:
    parts = {each.__name__: each for each in (compose, kubernetes, systemd)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="for the image, the volumes and the logs")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--built", action="store_true", help="use the image that the folder has")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    folder = options.folder.absolute()
    if not options.inside:
        if not options.built:
            build_image(folder / "image")
        again = ["unshare", "--net", sys.executable, "-m", "tools.rehearsal", *sys.argv[1:], "--inside"]
        sys.exit(subprocess.run(again).returncode)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for name in options.only:
        print(f"== {name}", flush=True)
        shutil.rmtree(folder / name, ignore_errors=True)
        (folder / name).mkdir()
        parts[name](folder / "image", folder / name)


if __name__ == "__main__":
    main()
