"""In place of a container engine, bubblewrap gives each program a bare, read-only root and its user."""

import json
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
HOSTS = "127.0.0.1 localhost streamrm mosquitto redis postgresql prometheus alertmanager\n"
_PATH = "/usr/local/bin:/usr/sbin:/usr/bin"
_FROM_HOST = ("/usr", "/etc/passwd", "/etc/group", "/etc/ssl", "/etc/fonts", "/sys/devices/system/cpu")


def until(condition: Callable[[], object], what: str) -> None:
    deadline_s = time.monotonic() + 240
    while not condition():
        if time.monotonic() > deadline_s:
            raise SystemExit(f"FAILED: {what}")
        time.sleep(0.5)
    print(f"ok: {what}", flush=True)


def instructions(name: str) -> list[str]:
    """The Dockerfile's lines of one kind."""
    return re.findall(rf"(?m)^{name} (.*)", (DEPLOY / "Dockerfile").read_text().replace("\\\n", ""))


def build_image(folder: Path) -> None:
    """The Dockerfile's first stage, on Debian's Python. `folder` is its /opt/streamrm."""
    source = folder.with_name("src")
    shutil.rmtree(source, ignore_errors=True)
    (source / "bin").mkdir(parents=True)
    (source / "bin/python").write_text('#!/bin/sh\nexec /usr/bin/python3 "$@"\n')
    (source / "bin/python").chmod(0o755)
    (folder / "bin").mkdir(parents=True, exist_ok=True)
    for *names, target in (line.split() for line in instructions("COPY") if not line.startswith("--from")):
        place = folder / Path(target).relative_to("/opt/streamrm") if target[0] == "/" else source / target
        if target.endswith("/"):
            place.mkdir(exist_ok=True)
        subprocess.run(["cp", "-R", *names, place], cwd=ROOT, check=True)
    box = ["bwrap", "--dev-bind", "/", "/", "--tmpfs", "/opt", "--bind", str(folder), "/opt/streamrm"]
    for script in (line for line in instructions("RUN") if "/opt/streamrm" in line):
        command = [*box, "--setenv", "PATH", f"{source}/bin:{_PATH}", "sh", "-ec", script]
        subprocess.run(command, cwd=source, check=True, stdout=subprocess.DEVNULL)


def volume(folder: Path, uid: int, gid: int | None = None) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    shutil.chown(folder, uid, uid if gid is None else gid)
    return folder


class Box:
    """`mounts` are SOURCE:TARGET or SOURCE:TARGET:ro. Without `uid` the program starts as root."""

    def __init__(
        self,
        log: Path,
        mounts: Sequence[str],
        *,
        uid: int | None = None,
        cwd: str = "/",
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.log = log
        hosts = log.with_name("hosts")
        hosts.write_text(HOSTS)
        words = ["bwrap", "--die-with-parent", "--clearenv", "--dev", "/dev", "--proc", "/proc"]
        words += ["--perms", "1777", "--tmpfs", "/tmp", "--perms", "1777", "--tmpfs", "/dev/shm"]
        for name in ("bin", "sbin", "lib", "lib64"):
            words += ["--symlink", f"usr/{name}", f"/{name}"]
        for mount in (*(f"{path}:{path}:ro" for path in _FROM_HOST), f"{hosts}:/etc/hosts:ro", *mounts):
            source, target, *mode = mount.split(":")
            words += ["--perms", "755", "--dir", str(Path(target).parent)]
            words += ["--ro-bind" if mode else "--bind", source, target]
        for name, value in ({"PATH": _PATH} | dict(environment or {})).items():
            words += ["--setenv", name, value.replace("$PATH", _PATH)]
        words += ["--remount-ro", "/", "--chdir", cwd, "--cap-add", "ALL"]
        if uid is not None:
            words += ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", "--no-new-privs"]
            words += ["--inh-caps=-all", "--ambient-caps=-all", "--bounding-set=-all"]
        self._words = words

    def succeeds(self, command: Sequence[str]) -> bool:
        with self.log.with_suffix(".commands").open("ab") as log:
            return subprocess.run([*self._words, *command], stdout=log, stderr=log).returncode == 0

    @contextmanager
    def running(self, command: Sequence[str]) -> Iterator[psutil.Popen]:
        """Ends it as an engine does, with SIGTERM to the first process alone."""
        with self.log.open("ab") as log:
            outer = psutil.Popen([*self._words, *command], stdout=log, stderr=log)
        try:
            yield outer
        finally:
            for first in outer.children() if outer.poll() is None else ():
                first.send_signal(signal.SIGTERM)
            outer.wait(45)


def image_box(image: Path, log: Path, mounts: Sequence[str], environment: Mapping[str, str]) -> Box:
    """With the user, folder and variables of the Dockerfile's last stage."""
    own = dict(word.split("=", 1) for word in instructions("ENV")[-1].split())
    folder, uid = instructions("WORKDIR")[-1], int(instructions("USER")[-1].partition(":")[0])
    variables = own | {"HOME": folder} | dict(environment)
    return Box(log, [f"{image}:/opt/streamrm:ro", *mounts], uid=uid, cwd=folder, environment=variables)


def entrypoint() -> list[str]:
    return list(json.loads(instructions("ENTRYPOINT")[-1]))


def health_check() -> list[str]:
    return list(json.loads(instructions("HEALTHCHECK")[-1].partition("CMD")[2]))
