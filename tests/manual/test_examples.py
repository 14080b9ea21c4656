"""Runs the manual's examples word for word, and compares what they print. Only the ports differ."""

import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamrm.config.load import load_config
from streamrm.service.embedded.children import free_port
from streamrm.simulation.truth import read_truth
from tests.support.manual import PAGES, ROOT, agrees, code_blocks, examples, first_column, read_page, table
from tests.support.programs import require

SETTING_UP, REHEARSAL, MOVING_ON = re.split(r"## [57]\. ", read_page("first-alert.md"))
FREE_PORTS = "[mqtt]\nembedded_port = 0\n[redis]\nembedded_port = 0\n"
ONLY_WITH_DOWNLOADS = "streamrm_orbits_downloaded_timestamp_seconds"


class Reader:
    """Pastes a page's blocks into one shell, which stays open as a terminal would."""

    def __init__(self, folder):
        self.folder, self.address = folder, f"127.0.0.1:{free_port()}"
        self._shell = subprocess.Popen(
            [require("bash"), "-e", "-o", "pipefail"],
            cwd=folder,
            env=os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "no_proxy": "*"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )

    def follow(self, text):
        """What each block printed, which must be what the page shows under it."""
        outputs = []
        for language, code, shown in examples(text):
            outputs.append(self._paste(language, code))
            assert shown is None or agrees(shown, outputs[-1]), f"{code}\nprinted:\n{outputs[-1]}"
        return outputs

    def wait_for(self, route, text):
        """Waits for what a person, who is slower, would find already there."""
        deadline = time.monotonic() + 60
        while text not in httpx.get(f"http://{self.address}{route}", trust_env=False).text:
            assert time.monotonic() < deadline, f"{route} never gave {text}"
            time.sleep(0.2)

    def _paste(self, language, code):
        script = code if language == "sh" else f"python - <<'END'\n{code}END\n"
        print(
            script.replace("127.0.0.1:8470", self.address),
            "echo; echo FINISHED",
            file=self._shell.stdin,
            flush=True,
        )
        printed = ""
        for line in self._shell.stdout:
            if line == "FINISHED\n":
                return printed.strip()
            printed += line
        pytest.fail(f"this block failed:\n{code}\n{printed}")

    def close(self):
        with suppress(ProcessLookupError):
            os.killpg(self._shell.pid, signal.SIGTERM)
        self._shell.communicate()


@pytest.fixture(scope="module")
def reader(tmp_path_factory):
    """Has followed the page as far as the first alert, so the service is running."""
    require("curl")
    reader = Reader(tmp_path_factory.mktemp("first-alert"))
    try:
        reader.follow(SETTING_UP)
        with (reader.folder / "streamrm.toml").open("a") as config:
            config.write(FREE_PORTS)
        reader.printed = reader.follow(REHEARSAL)
        reader.wait_for("/api/feeds/ku/latest", '"window_end":"2026-06-20T12:00:20Z"')
        yield reader
        reader.follow(MOVING_ON)
        with pytest.raises(httpx.ConnectError):
            httpx.get(f"http://{reader.address}/healthz", trust_env=False)
    finally:
        reader.close()


@pytest.fixture(scope="module")
def metrics(reader):
    """The samples of each family, by its name on the wire."""
    text = httpx.get(f"http://{reader.address}/metrics", trust_env=False).text
    return {
        family.name + "_total" * (family.type == "counter"): family.samples
        for family in text_string_to_metric_families(text)
        if family.name.startswith("streamrm_") and not family.name.endswith("_created")
    }


def test_the_first_alert_is_of_the_simulated_beam(reader):
    true_beam = next(read_truth(reader.folder / "rehearsal/truth.jsonl.gz")).beams[0]
    alert = re.search(
        r"streamrm.hotspot.appeared Hotspot appeared: (\S+) dBm at (\S+)°N (\S+)°E", reader.printed[-1]
    )
    assert alert, reader.printed[-1]
    assert float(alert[1]) == pytest.approx(true_beam.peak_dbm, abs=1.5)
    assert (float(alert[2]), float(alert[3])) == pytest.approx(
        (true_beam.lat_deg, true_beam.lon_deg), abs=0.1
    )


def test_the_map_pages_examples(reader):
    reader.follow(read_page("map.md"))
    assert (reader.folder / "map.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((reader.folder / "hotspots.geojson").read_bytes())["features"]


def test_the_archive_pages_examples(reader):
    reader.follow(read_page("archive.md"))
    rows = list(csv.DictReader((reader.folder / "report.csv").read_text().splitlines()))
    assert {row["watch"] for row in rows} == {"Observatory"}
    assert (reader.folder / "night.zip").read_bytes().startswith(b"PK")


@pytest.mark.parametrize("page", ["alerts.md", "interface.md"])
def test_other_examples_on_the_running_service(reader, page):
    reader.wait_for("/api/feeds", '"stale":true')
    assert reader.follow(read_page(page))


@pytest.mark.parametrize(
    ("page", "folder"), [("one-station.md", "out/one-station"), ("simulator.md", "."), ("study.md", ".")]
)
def test_examples_that_need_only_a_clone(page, folder, tmp_path):
    for name in ("examples", "simulators"):
        (tmp_path / name).symlink_to(ROOT / name)
    (tmp_path / folder).mkdir(parents=True, exist_ok=True)
    with closing(Reader(tmp_path / folder)) as reader:
        assert reader.follow(read_page(page))


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("Wrote it\nSAT-7 at  -89.6 dBm (97%)", True),
        ("SAT-7 at -88.5 dBm (98%)", False),
        ("SAT-8 at -89.5 dBm (98%)", False),
        ("SAT-7 at -89.5 dBm (90%)", False),
        ("SAT-7 at -89.5 dBm (98%)\nAn error", False),
    ],
)
def test_stale_output_is_noticed(printed, expected):
    assert agrees("...\nSAT-7 at -89.5 dBm (98%)\n", printed) is expected


def test_the_reference_lists_the_real_metrics(metrics):
    documented = {name: set(row[1]) for row in table("Metrics") for name in row[0]}
    real = {name: set(samples[0].labels) - {"le"} for name, samples in metrics.items()}
    assert documented == real | {ONLY_WITH_DOWNLOADS: set()}
    outcomes = {sample.labels["outcome"] for sample in metrics["streamrm_reports_total"]}
    assert first_column("Outcomes") == outcomes


def test_other_pages_name_only_real_metrics():
    named = {
        name for page in PAGES for name in re.findall(r"\bstreamrm_[a-z_]*[a-z]\b", page.read_text("utf-8"))
    }
    assert {re.sub("_(bucket|count|sum)$", "", name) for name in named} == first_column("Metrics")


@pytest.mark.parametrize("page", ["alerts.md", "deployment.md", "first-alert.md"])
def test_the_settings_that_pages_show_load(page, tmp_path):
    for _, settings in code_blocks(read_page(page), "toml"):
        orbits = "" if "[orbits]" in settings else '[orbits]\nsources = ["a.tle"]\n'
        (tmp_path / "streamrm.toml").write_text(f"{settings}{orbits}[feeds.ku]\nbbox = [0, 0, 1, 1]\n")
        assert list(load_config(tmp_path / "streamrm.toml").feeds) == ["ku"]
