"""The reference against the program: commands, routes, records and Python names."""

import inspect
import re
import shlex
import subprocess
import sys
from typing import get_args, get_type_hints

import pytest
import typer.main
from starlette.routing import Route

import streamrm
from streamrm.cli.app import build_app
from streamrm.config.explain import all_keys
from streamrm.config.hooks import EVENT_KINDS
from streamrm.estimation.findings import Beam, Suspect
from streamrm.radiomap.exposure import COLUMNS
from streamrm.radiomap.hotspot import Hotspot
from streamrm.radiomap.sightings import Sighting
from streamrm.radiomap.update import Update
from streamrm.service.storage.keys import FeedKeys
from streamrm.simulation.scenario import Scenario
from streamrm.web import api, app, page_routes
from tests.support.manual import PAGES, ROOT, code_blocks, first_column, prose, read_page, section, table
from tools.reference import current_pages

PROGRAM = typer.main.get_command(build_app())


def commands(command=PROGRAM, name=""):
    """Every command and group, by the words that name it."""
    found = {name: command}
    for word, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{name} {word}".strip())
    return found


def options(command):
    return {flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")}


def unknown_words(line):
    """The command or options, in what follows `streamrm` on a shell line, that the program does not have."""
    words = shlex.split(re.split(r"\s[|&>#;]|\s2>", line)[0])
    name = max((name for name in commands() if words[: len(name.split())] == name.split()), key=len)
    command, rest = commands()[name], words[len(name.split()) :]
    unknown = (
        {word.partition("=")[0] for word in rest if word.startswith("--")} - options(command) - {"--help"}
    )
    is_group = hasattr(command, "commands")
    return unknown | {word for word in rest[:1] if is_group and not word.startswith("--")}


def test_the_generated_tables_are_current():
    stale = [path.name for path, text in current_pages().items() if text != path.read_text(encoding="utf-8")]
    assert not stale, "run python -m tools.reference"


@pytest.mark.parametrize("name", commands())
def test_help_has_an_example_that_fits(name):
    example = " ".join(commands()[name].help.partition("Example:")[2].split("\n\n")[0].split())
    assert f"streamrm {name}" in example
    assert unknown_words(example.partition("streamrm ")[2]) == set()


def test_a_wrong_command_line_is_noticed():
    assert unknown_words("plot --output map.png | less --raw") == {"--output"}
    assert unknown_words("hooks list") == {"list"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_command_lines_fit_the_program(page):
    text = page.read_text(encoding="utf-8")
    shell = "".join(code for _, code in code_blocks(text, "sh", "bash", "console")).replace("\\\n", " ")
    lines = re.findall(r"(?m)(?:^ *|\$ |\| |bin/)streamrm (.+)", shell)
    lines += re.findall(r"`streamrm ([^`]+)`", prose(text))
    assert {line: unknown for line in lines if (unknown := unknown_words(line))} == {}


def test_help_loads_no_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "streamrm", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "Example: streamrm demo" in done.stdout and "typer" in loaded
    assert loaded.isdisjoint(
        {"numpy", "scipy", "numba", "matplotlib", "skyfield", "sgp4", "shapely", "redis"}
    )


def test_routes_and_their_queries():
    def queries(route):
        source = inspect.getsource(route.endpoint)
        named = set(re.findall(r'_of\(request, "(\w+)"', source))
        named |= {"from", "to"} if "period_of(request)" in source else set()
        return named | {"at"} if "update_of(request)" in source else named

    routes = [route for route in app.PROBES + api.ROUTES + page_routes.ROUTES if isinstance(route, Route)]
    real = {r.path.replace("{feed}", "<feed>"): queries(r) for r in routes if not r.path.startswith("/page/")}
    real["/"].update(("feed", "at"))  # read by the page itself
    assert {row[0][0]: set(row[1]) for row in table("Routes")} == real


@pytest.mark.parametrize(("heading", "record"), [("Updates", Update), ("Beams", Beam), ("Hotspots", Hotspot)])
def test_fields_and_their_choices(heading, record):
    assert first_column(heading) == set(record.__struct_fields__)
    kinds = [
        *get_type_hints(record).values(),
        *(get_type_hints(Suspect).values() if record is Update else ()),
    ]
    choices = {choice for kind in kinds for choice in get_args(kind) if isinstance(choice, str)}
    assert choices <= {name for row in table(heading) for name in row[1]}


def test_event_types():
    assert first_column("Events") == {f"streamrm.{kind}" for kind in EVENT_KINDS}


def test_redis_keys():
    keys = FeedKeys("<feed>")
    assert first_column("Redis keys") == {
        keys.latest,
        keys.updates,
        keys.events,
        keys.live,
        keys.counts,
        keys.named("dead_letters"),
    }


def test_python_names():
    assert first_column("Python") == set(streamrm.__all__)


def fields_in(page, heading):
    cells = re.findall(r"(?m)^\| (`.+?`) \|", section(read_page(page), heading))
    return tuple(re.findall(r"\w+", " ".join(cells)))


def test_the_reports_columns():
    assert fields_in("archive.md", "The watch-point report") == COLUMNS


def test_a_sightings_fields():
    assert set(fields_in("archive.md", "Sightings")) == set(Sighting.__struct_fields__)


def test_every_scenario_and_its_keys():
    page = read_page("simulator.md")
    named = set(re.findall(r"`\[?(\w+)\]?`", page))
    assert {field.name for _, field in all_keys(Scenario)} <= named
    assert {path.stem for path in ROOT.glob("simulators/*.toml")} <= named
