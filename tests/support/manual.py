"""Reads the manual's Markdown: its sections, code blocks and tables."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("deploy/**/*.md")])
_BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
_ESTIMATE = r"(-?\d+[.,]\d+|\d+(?=%))"


def read_page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def code_blocks(text, *languages):
    """(language, code) of each fenced block in one of these languages."""
    blocks = (
        (language, re.sub(f"(?m)^{indent}", "", code)) for indent, language, code in _BLOCK.findall(text)
    )
    return [(language, code) for language, code in blocks if language in languages]


def examples(text):
    """(language, code, output) of each block to paste. The output is any `text` block right under it."""
    blocks = list(_BLOCK.finditer(text))
    for block, below in zip(blocks, [*blocks[1:], None], strict=False):
        if block[2] in ("sh", "python"):
            is_output = below and below[2] == "text" and not text[block.end() : below.start()].strip()
            yield block[2], block[3], below[3] if is_output else None


def agrees(shown, printed):
    """Whether a page shows what was printed. A line of `...` stands for any lines.

    Estimates, which have a point, a comma or a percent sign, may differ as between kinds of processor.
    """
    lines = (
        r"(?:.*\n)*?"
        if line == "..."
        else _ESTIMATE.join(map(_loosely, re.split(_ESTIMATE, line)[::2])) + r" *\n"
        for line in shown.splitlines()
    )
    match = re.fullmatch("".join(lines), printed + "\n")
    return bool(match) and all(map(_is_close, re.findall(_ESTIMATE, shown), match.groups()))


def _loosely(words):
    return r"\s+".join(map(re.escape, re.split(" +", words)))


def _is_close(shown, printed):
    last_place = 10.0 ** -len(shown.partition(".")[2])
    expected, real = (float(each.replace(",", "")) for each in (shown, printed))
    return abs(real - expected) <= max(1.5 * last_place, 0.003 * abs(expected), 0.02)


def prose(text):
    return _BLOCK.sub("", text)


def section(text, heading):
    """From a heading to the next one of any level."""
    return re.search(rf"(?ms)^#+ {re.escape(heading)}\n(.*?)(?=^##+ |\Z)", text)[1]


def table(heading):
    """The rows of a table in the reference: for each cell, the names in backticks."""
    rows = [line for line in section(read_page("interface.md"), heading).splitlines() if line.startswith("|")]
    return [[re.findall("`([^`]+)`", cell) for cell in row.split("|")[1:-1]] for row in rows[2:]]


def first_column(heading):
    return {name for row in table(heading) for name in row[0]}
