"""The image's entry point, and a first start, each with a cache of its own."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.cases import copy_cases

_ROOT = Path(__file__).parents[2]
_REPLAY = ["replay", "reports.csv", "--config", "streamrm.toml", "--out", "updates.jsonl"]


@pytest.mark.skipif(sys.platform != "linux", reason="the image is Linux")
@pytest.mark.timeout(600)
def test_a_first_start_says_what_it_compiles_and_the_image_then_compiles_nothing(tmp_path):
    folder, binaries = copy_cases("network", tmp_path), tmp_path / "image/bin"
    binaries.mkdir(parents=True)
    shutil.copy(_ROOT / "deploy/entrypoint.sh", binaries / "entrypoint")
    for name, command in (("python", ""), ("streamrm", "-m streamrm")):
        (binaries / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" {command} "$@"\n')
        (binaries / name).chmod(0o755)

    def enter(cache, *arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        command = ["sh", binaries / "entrypoint", *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr

    said = enter("first", *_REPLAY)
    compiled = (folder / "updates.jsonl").read_bytes()
    progress = re.findall(r"Compiling the kernels for (\w+), once: (\d+) of (\d+)", said)
    assert len(progress) > 5 and "could not be copied" in said
    assert progress == [("power", str(n + 1), str(len(progress))) for n in range(len(progress))]

    (tmp_path / "first").rename(tmp_path / "image/kernels")
    enter("image/kernels", "--compile")
    assert list((tmp_path / "image/kernels").rglob("orbit_fits.*.nbc"))
    assert "Compiling" not in enter("empty-volume", *_REPLAY)
    assert (folder / "updates.jsonl").read_bytes() == compiled
