"""`export`, `report`, `plot` and `evidence` write over no input."""

import pytest

from tests.support.cases import copy_cases, replay_case
from tests.support.cli import run_cli


@pytest.mark.parametrize(
    ("command", "out"),
    [
        (["export"], "stations.csv"),
        (["export"], ".streamrm/archive.sqlite"),
        (["report", "updates.jsonl"], "walker.csv"),
        (["report", "updates.jsonl"], "updates.jsonl"),
        (["plot", "updates.jsonl"], "linked.geojson"),
        (["evidence", "--sighting", "1"], "linked.html"),
    ],
)
def test_an_input_is_refused(tmp_path, capsys, monkeypatch, command, out):
    folder = copy_cases("network", tmp_path)
    replay_case(capsys, folder, "reports.csv")
    (folder / "linked.geojson").symlink_to("watch.csv")
    (folder / "linked.html").symlink_to("stations.csv")
    (folder / ".streamrm").mkdir()
    (folder / ".streamrm" / "archive.sqlite").write_text("the past")
    before = (folder / out).read_bytes()
    monkeypatch.chdir(folder)
    done = run_cli(capsys, *command, "--config", "streamrm.toml", "--out", out)
    assert done.status == 2 and "one of the inputs" in done.err
    assert (folder / out).read_bytes() == before
