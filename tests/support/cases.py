"""Made-up inputs, each after a mishap that users have had."""

import json
import shutil
from pathlib import Path

from tests.support.cli import run_cli

CASES = Path(__file__).parents[1] / "cases"


def copy_cases(kind, folder):
    return Path(shutil.copytree(CASES / kind, folder / kind))


def replay_case(capture, folder, reports, *options, config="streamrm.toml"):
    """What the command printed, and its updates."""
    out = folder / "updates.jsonl"
    done = run_cli(capture, "replay", folder / reports, "--config", folder / config, "--out", out, *options)
    return done, [json.loads(line) for line in out.read_text().splitlines()] if out.exists() else None
