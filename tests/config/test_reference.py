"""The pages on the configuration and the inputs say what the code does."""

import re
import tomllib
from pathlib import Path

import msgspec
import pytest
from msgspec import inspect

from streamrm import limits
from streamrm.config.explain import all_keys, type_parts
from streamrm.config.load import PATTERN_NAMES, load_config
from streamrm.config.root import Config
from streamrm.radiomap import geotiff
from streamrm.reports.outcomes import OUTCOMES
from tests.support.manual import first_column

DOCS = Path(__file__).parents[2] / "docs"
REFERENCE = (DOCS / "configuration.md").read_text("utf-8")
INPUTS = (DOCS / "inputs.md").read_text("utf-8")
SMALLEST, *EXAMPLES = re.findall(r"```toml\n(.*?)```", REFERENCE + INPUTS, re.DOTALL)


def is_table(kind):
    kind = kind.value_type if isinstance(kind, inspect.DictType) else kind
    return any(isinstance(part, inspect.StructType) for part in type_parts(kind))


KEYS = {(table, field.name): field for table, field in all_keys(Config) if not is_table(field.type)}
ROWS = {
    (table, key): ("".join(default).strip(" `"), meaning)
    for heading, text in re.findall(r"(?ms)^##+ (.*?)\n(.*?)(?=^##|\Z)", REFERENCE)
    for table in re.findall(r"\[([\w.]+)\]", heading)
    for keys, *default, meaning in (row.split("|") for row in re.findall(r"(?m)^\| (`.*) \|$", text))
    for key in re.findall(r"\w+", keys)
}


def real_default(field):
    if field.required:
        return "required"
    default = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
    return list(default) if isinstance(default, tuple) else default


def written_default(text):
    return text if text == "required" else tomllib.loads(f"x = {text}")["x"] if text else None


def test_the_reference_has_every_key_with_its_default():
    written = {key: written_default(default) for key, (default, _) in ROWS.items()}
    assert written == {key: real_default(field) for key, field in KEYS.items()}


def test_the_reference_lists_every_choice():
    choices = [(("feeds.NAME", "pattern"), name) for name in PATTERN_NAMES]
    for key, field in KEYS.items():
        literals = [part for part in type_parts(field.type) if isinstance(part, inspect.LiteralType)]
        choices += [(key, value) for literal in literals for value in literal.values]
    assert [(key, value) for key, value in choices if f"`{value}`" not in ROWS[key][1]] == []


@pytest.mark.parametrize("example", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_examples_load(tmp_path, example):
    (tmp_path / "plain.toml").write_text(SMALLEST, "utf-8")
    (tmp_path / "more.toml").write_text(SMALLEST + example, "utf-8")
    assert load_config(tmp_path / "more.toml") != load_config(tmp_path / "plain.toml")


def test_every_outcome_is_explained():
    assert first_column("Outcomes") == {*OUTCOMES, "lost"}


def test_the_stated_limits_are_the_real_ones():
    table = INPUTS.split("| Limit |")[1].split("\n\n")[0]
    units = {"": 1, "MiB": 1 << 20, "GiB": 1 << 30}
    stated = [
        int(n.replace(",", "")) * units[unit] for n, unit in re.findall(r"\| ([\d,]+) ?(\w*) \|", table)
    ]
    assert stated == [*(value for name, value in vars(limits).items() if name.isupper()), geotiff.MAX_SIZE]
