"""Element sets in archives, and TLEs inside JSON or CSV."""

import io
import json
import zipfile

import pytest

from streamrm.errors import InputError
from streamrm.sky import elements
from streamrm.sky.elements import read_elements
from tests.support.cases import CASES

TLE = (CASES / "reports" / "orbits.tle").read_text()
NAME, FIRST, SECOND = TLE.splitlines()
CLEAN = read_elements(TLE.encode(), "clean")


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


FORMS = {
    "zip": (CASES / "orbits" / "one-file.zip").read_bytes(),
    "satnogs": (CASES / "orbits" / "satnogs.json").read_bytes(),
    "a desktop's zip": zipped(
        {"sets/": "", "sets/a.txt": TLE, "__MACOSX/sets/._a.txt": "\0\5", ".DS_Store": "x"}
    ),
    "line1": json.dumps({"name": NAME, "line1": FIRST, "line2": SECOND}).encode(),
    "csv": f"TLE_LINE0,TLE_LINE1,TLE_LINE2\n0 {NAME},{FIRST},{SECOND}\n".encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_one_object(form):
    assert read_elements(FORMS[form], form) == CLEAN and CLEAN.sets[0].norad_id == 99901


def test_an_archives_files_merge_and_one_that_has_no_sets_is_counted():
    walker = (CASES / "network" / "walker.csv").read_text()
    found = read_elements(zipped({"a.tle": TLE, "README": "Fetched daily", "b.csv": walker}), "all")
    assert len(found.sets) == 481 and [each.place for each in found.skipped] == ["'README'"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (zipped({"a": TLE + " " * 2**19, "b": " " * 2**19}), "larger than 1 MiB"),
        (FORMS["zip"][:100], "cut short"),
        (zipped({"[Content_Types].xml": ""}), "save it as CSV"),
        (json.dumps([{"tle1": FIRST}]).encode(), "line 2 of the set is cut short"),
        ((CASES / "orbits" / "wrong-checksum.tle").read_bytes(), "its checksum is 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_refused(monkeypatch, data, message):
    monkeypatch.setattr(elements, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(InputError, match=message):
        read_elements(data, "source")


def test_a_row_of_csv_that_is_cut_in_its_last_number_is_skipped():
    header, *rows = (line.split(",") for line in (CASES / "network" / "walker.csv").read_text().splitlines())
    text = "\n".join(
        ",".join([*row[:3], *row[4:], row[3]]) for row in (header, *rows)
    )  # the mean motion last
    assert not read_elements(text.encode(), "whole").skipped
    assert "cut short" in read_elements(text[:-4].encode(), "cut").skipped[0].reason
