import contextlib
import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrm.errors import InputError
from streamrm.sky import element_set, elements
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.element_set import ElementSet
from streamrm.sky.elements import read_elements
from tests.support.elements import (
    EPOCH_NS,
    OMM_WRITERS,
    WRITERS,
    as_csv,
    as_json,
    as_kvn,
    as_tle,
    as_xml,
    omm,
)

ORBITS = Path(__file__).parents[3] / "shared" / "orbits"
RECORDS = [omm(70001), omm(70002, OBJECT_NAME="CAFÉ 2 [DTC]"), omm(5)]
EXPECTED = tuple(
    ElementSet(
        norad_id=record["NORAD_CAT_ID"],
        name=record["OBJECT_NAME"],
        epoch_ns=EPOCH_NS,
        mean_motion_rev_day=15.12345678,
        eccentricity=0.0012345,
        inclination_deg=53.1234,
        ascending_node_deg=record["RA_OF_ASC_NODE"],
        perigee_argument_deg=87.6543,
        mean_anomaly_deg=record["MEAN_ANOMALY"],
        bstar=-0.00012345,
    )
    for record in RECORDS
)
SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "indented": lambda text: text.replace("\n", "  \n  ").encode(),
    "typographic minus": lambda text: text.replace("-0.0", "−0.0").replace(" -123", " −123").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


def read(text):
    return read_elements(text.encode(), "sky.txt")


@pytest.mark.parametrize("save", SAVED)
@pytest.mark.parametrize("write", WRITERS)
def test_every_format_however_saved_gives_the_same_sets(write, save):
    assert read_elements(SAVED[save](write(RECORDS)), "sky.txt") == elements.Elements(EXPECTED)


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t"),
        lambda text: "Orbits, March\n\n" + text + ",,,,\n",
        lambda text: text.replace("MEAN_MOTION,", "Mean Motion,").replace("EPOCH", "epoch"),
        lambda text: "\n".join(",".join(f'"{c}"' for c in row.split(",")[::-1]) for row in text.splitlines()),
        lambda text: text.replace("T06:00:00.000000", " 08:00:00+02:00"),
        lambda text: text.replace("2026-03-01", "2026-060"),
    ],
)
def test_csv_from_a_spreadsheet(resave):
    assert read(resave(as_csv(RECORDS))) == elements.Elements(EXPECTED)


@pytest.mark.parametrize("write", [as_csv, as_kvn, as_tle])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_files_joined_end_to_end(write, mark):
    assert read(write(RECORDS[:1]) + mark + write(RECORDS[1:])) == elements.Elements(EXPECTED)


def test_two_line_sets_go_by_their_number():
    assert [each.name for each in read(as_tle(RECORDS, None)).sets] == ["70001", "70002", "5"]


@pytest.mark.parametrize(
    ("field", "norad_id"), [("A0001", 100_001), ("J2345", 182_345), ("Z9999", 339_999), ("    5", 5)]
)
def test_alpha5(field, norad_id):
    assert read(as_tle([omm()], number=field)).sets[0].norad_id == norad_id


@pytest.mark.parametrize("write", OMM_WRITERS)
def test_long_numbers_reach_the_view(write):
    catalogue = Catalogue(read(write([omm(799_501_621), omm(340_000)])).sets)
    assert catalogue.view(EPOCH_NS, (-180, -90, 180, 90), 0).norad_ids.tolist() == [340_000, 799_501_621]


@pytest.mark.parametrize("write", OMM_WRITERS)
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"MEAN_MOTION": "nan"}, "revolutions"),
        ({"ECCENTRICITY": 1.5}, "eccentricity"),
        ({"INCLINATION": "high"}, "INCLINATION is 'high'"),
        ({"BSTAR": ""}, "BSTAR is missing"),
        ({"EPOCH": "3/1/2026 6:00"}, "EPOCH is '3/1/2026 6:00'"),
        ({"EPOCH": "2026-02-30T00:00:00"}, "no date"),
        ({"NORAD_CAT_ID": "70.002"}, "digits alone"),
        ({"NORAD_CAT_ID": 10**9}, "nine digits"),
        ({"EPHEMERIS_TYPE": 4}, "EPHEMERIS_TYPE"),
    ],
)
def test_a_bad_set_is_skipped_alone(write, change, reason):
    found = read(write([RECORDS[0], RECORDS[1] | change, RECORDS[2]]))
    assert found.sets == EXPECTED[::2]
    assert [reason in each.reason for each in found.skipped] == [True]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda lines: [*lines[:5], lines[5].replace("53.1", "54.1"), *lines[6:]],
            "line 5: line 2 .* checksum",
        ),
        (lambda lines: [*lines[:5], " ".join(lines[5].split()), *lines[6:]], "line 5: .* columns have moved"),
        (lambda lines: lines[:5] + lines[6:], "line 5: line 2 of the set is missing"),
        (lambda lines: lines[:4] + lines[5:], "line 5: line 1 of the set is missing"),
        (lambda lines: [*lines[:5], lines[2], *lines[6:]], "different catalogue numbers"),
    ],
)
def test_a_damaged_tle_is_skipped_alone(damage, message):
    found = read("\n".join(damage(as_tle(RECORDS).splitlines())))
    assert found.sets == EXPECTED[::2]
    (skipped,) = found.skipped
    assert re.search(message, str(skipped))


def test_an_unknown_code_page_costs_only_the_name(caplog):
    (found,) = read_elements(as_csv([omm(OBJECT_NAME="Гонец")]).encode("cp1251"), "sky.csv").sets
    assert found.mean_motion_rev_day == 15.12345678
    assert "sky.csv has names in an unknown encoding" in caplog.text


def test_names_are_one_printable_line():
    (found,) = read(as_json([omm(OBJECT_NAME="A\x1b[31m\nB" + "x" * 500)])).sets
    assert found.name == "A [31m B" + "x" * 72


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("No GP data found", "starts with 'No GP data found'"),
        ("<!DOCTYPE html><html><body>Forbidden</body></html>", "web page"),
        ("[]", "no element sets"),
        ("[1, 2]", "not TLE"),
        ("[{}, 2]", "array of OMM objects"),
        ('{"error": "log in"}', "NORAD_CAT_ID is missing"),
        (as_json(RECORDS)[:-40], "cut short"),
        (as_xml(RECORDS)[:-40], "cut short"),
        (as_kvn([omm(MEAN_ELEMENT_THEORY="DSST")]), "only SGP4"),
        ('[{"a":' + "[" * 100_000, "nested too deeply"),
        ("<a>" * 33, "nested more than 32 deep"),
        ('<!DOCTYPE n [<!ENTITY a "aa">]><n>&a;</n>', "DOCTYPE"),
        (as_tle(RECORDS) + "x" * 10_001, "line 10 is longer than 10,000"),
        (as_tle(RECORDS) + "\n" * 8_000_000, "more than 8,000,000 lines"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_a_refusal_names_the_file_and_the_cause(text, cause):
    with pytest.raises(InputError, match=rf"^sky\.txt.*{cause}"):
        read(text)


@pytest.mark.parametrize("write", WRITERS)
def test_too_many_sets(write, monkeypatch):
    monkeypatch.setattr(element_set, "MAX_SETS", 2)
    with pytest.raises(InputError, match="more than 2 element sets"):
        read(write(RECORDS))


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_too_many_bytes(pack, monkeypatch):
    monkeypatch.setattr(elements, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(InputError, match="larger than 1 MiB"):
        read_elements(pack(b" " * 2**21), "sky.gz")


@pytest.mark.slow
@seeded
@given(st.sampled_from(WRITERS), st.data())
def test_damage_gives_a_refusal_or_a_usable_catalogue(write, data):
    content = bytearray(write(RECORDS).encode())
    pieces = st.binary(max_size=4) | st.sampled_from(
        [b'"', b"\n", b"e999", b"-", b"9" * 30, b"\\ud800", b"<"]
    )
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        content[at : at + data.draw(st.integers(0, 6))] = data.draw(pieces)
    with contextlib.suppress(InputError):
        view = Catalogue(read_elements(bytes(content), "f").sets).view(EPOCH_NS, (-180, -90, 180, 90), 0)
        assert np.isfinite(view.position_ecef_m).all()
        assert all(name.isprintable() for name in view.names)


@seeded
@given(st.sampled_from(WRITERS), st.integers(0, 1500))
def test_a_file_cut_short_never_gives_a_wrong_set(write, size):
    with contextlib.suppress(InputError):
        assert set(read(write(RECORDS)[:size]).sets) <= set(EXPECTED)


def test_kvn_cut_within_a_number_is_skipped():
    text = as_kvn(RECORDS)
    found = read(text[: text.rindex("0.00012345") + 7])
    assert (found.sets, len(found.skipped)) == (EXPECTED[:2], 1)


@pytest.mark.slow
@pytest.mark.skipif(not ORBITS.exists(), reason="../shared/orbits is absent")
def test_real_files_load_whole_and_agree_between_formats():
    loaded = {path.name: read_elements(path.read_bytes(), path.name) for path in ORBITS.rglob("*.*")}
    assert [name for name, found in loaded.items() if found.skipped] == []
    assert [each.norad_id for each in loaded["alpha5.tle"].sets] == [100_000, 100_001]
    assert loaded["spacetrack_omm.json"] == loaded["spacetrack_omm.kvn"] == loaded["spacetrack_omm.xml"]
    tle, json = (Catalogue(loaded[f"oneweb_2026-03-26.{end}"].sets) for end in ("tle", "json"))
    first, second = (each.view(tle.sets[0].epoch_ns, (-180, -90, 180, 90), 0) for each in (tle, json))
    assert first.names == second.names
    assert np.abs(first.position_ecef_m - second.position_ecef_m).max() < 5  # a TLE has fewer digits
