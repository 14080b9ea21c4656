"""No command writes over an input, or leaves part of an output in place of a good one."""

import gzip
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from streamrm.errors import InputError
from streamrm.files.outputs import refuse_overwriting, replacing, write_whole
from tests.support.cases import copy_cases, replay_case
from tests.support.cli import run_cli


@pytest.fixture
def network(tmp_path):
    return copy_cases("network", tmp_path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "name",
    ["reports.csv", "streamrm.toml", "stations.csv", "watch.csv", "walker.csv", "token", "soft", "hard"],
)
def test_replay_refuses_every_file_that_it_or_the_service_reads(network, capsys, name):
    (network / "token").write_text("secret")
    (network / "soft").symlink_to("stations.csv")
    (network / "hard").hardlink_to(network / "walker.csv")
    with (network / "streamrm.toml").open("a") as config:
        config.write('[http]\ntoken_file = "token"\n')
    before = contents(network)
    done, _ = replay_case(capsys, network, "reports.csv", "--events", network / name)
    assert done.status == 2 and "one of the inputs" in done.err
    assert contents(network) == before


def test_a_cut_input_does_not_replace_the_whole_result(network, capsys):
    packed = gzip.compress((network / "reports.csv").read_bytes())
    (network / "cut.gz").write_bytes(packed[:-500])
    (network / "updates.jsonl").write_text('"good"')
    done, updates = replay_case(capsys, network, "cut.gz")
    assert (done.status, updates) == (2, ["good"]) and "cut short" in done.err


def test_init_refuses_its_table_even_with_force(network, capsys):
    before = contents(network)
    done = run_cli(capsys, "init", network / "stations.csv", "--out", network / "stations.csv", "--force")
    assert done.status == 2 and contents(network) == before


def test_two_outputs_cannot_be_one_file_but_can_be_one_device(tmp_path):
    refuse_overwriting([Path(os.devnull)] * 2, [])
    with pytest.raises(InputError, match="another output"):
        refuse_overwriting([tmp_path / "new", tmp_path / "x" / ".." / "new"], [])


def test_a_failure_leaves_the_earlier_file_and_no_draft(tmp_path):
    write_whole(tmp_path / "out", b"good")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "out") as file:
        file.write(b"part")
        raise ZeroDivisionError
    assert contents(tmp_path) == {"out": b"good"}


def test_a_link_stays_a_link_and_permissions_stay(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    write_whole(tmp_path / "link", b"new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").read_bytes() == b"new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to_and_a_folder_is_refused_before_the_work(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with os.fdopen(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_whole(tmp_path / "pipe", b"through")
        assert reader.read() == b"through"
    with pytest.raises(InputError, match="Is a directory"), replacing(tmp_path):
        pytest.fail("the work began")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_replay_keeps_the_earlier_output(network, number):
    header, *rows = (network / "reports.csv").read_text().splitlines(keepends=True)
    minutes = (row.replace("T12:00", f"T12:{minute:02}") for minute in range(60) for row in rows)
    (network / "long.csv").write_text(header + "".join(minutes))
    (network / "updates.jsonl").write_text("good\n")
    before = contents(network)
    arguments = ["replay", "long.csv", "--config", "streamrm.toml", "--out", "updates.jsonl"]
    with subprocess.Popen(
        [sys.executable, "-m", "streamrm", *arguments],
        cwd=network,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # a background job ignores Ctrl-C
    ) as process:
        while process.poll() is None and not any(each.stat().st_size for each in network.glob(".*.partial")):
            time.sleep(0.02)
        process.send_signal(number)
        assert process.stderr.read() == b"streamrm: stopped; no file was replaced\n"
    assert process.returncode == 128 + number
    assert contents(network) == before
