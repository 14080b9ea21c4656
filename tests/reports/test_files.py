import csv
import gzip
import json
import re
from pathlib import Path

import pytest

from streamrm.errors import InputError
from streamrm.limits import MAX_LINE_CHARS
from streamrm.pipeline.replay import windows_of
from streamrm.reports import ordering
from streamrm.reports.files import read_reports
from streamrm.reports.ordering import open_recording, ordered_reports
from streamrm.times import to_rfc3339
from tests.support.feeds import NOON, NOON_S, make_feed, outcomes, report

PACKETS = Path(__file__).parents[3] / "shared/measured/tinygs-2026-02/packets.csv"
CLEAN = f"time,station,rss_dbm\n{NOON},Zürich,-100.5\n2026-06-20T12:00:01Z,B,-99.25\n"
EXPECTED = [report("Zürich", 0, -100.5), report("B", 1, -99.25)]
RECORDS = [
    json.dumps({"time": NOON, "station": "Zürich", "rss_dbm": -100.5}),
    json.dumps({"Time": NOON_S + 1, "STATION": "B", "rss_dbm": "-99.25"}),
]


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "reports"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def feeds(stations=("Zürich", "B"), **mapping):
    return {"ku": make_feed(stations, input=mapping)}


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "quoted decimal commas": re.sub(r"(-\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "title and blanks": "Power by time, station\n,,\n\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "minus": CLEAN.replace(",-", ",−"),
    "decomposed": CLEAN.replace("ü", "u\u0308"),
    "header": f"RSS (dBm),Station,TIME\n-100.5,Zürich,{NOON}\n-99.25,B,{NOON_S + 1}\n",
    "joined": CLEAN.replace("-100.5\n", "-100.5\n# second file\n\ufefftime,station,rss_dbm\n"),
    "note of two lines": CLEAN.replace("dbm\n", "dbm,note\n").replace(".5\n", '.5,"rain,\nthen ""sun"""\n'),
    "date and time": "date,time (UTC),station,rss_dbm\n"
    "2026-06-20,12:00:00,Zürich,-100.5\n2026-06-20,12:00:01,B,-99.25",
    "json lines": "\r\n\r\n".join(RECORDS).encode("utf-8-sig"),
    "json array": "[\n" + ",\n".join(RECORDS) + "\n]\n",
    "indented json": json.dumps([json.loads(record) for record in RECORDS], indent=2),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(write, form):
    assert list(read_reports(write(FORMS[form]), feeds())) == EXPECTED


@pytest.mark.parametrize(
    ("row", "outcome", "cause"),
    [
        (f"{NOON},B,loud", "malformed", "'loud' is not a number"),
        (f"{NOON},B,NaN", "not_finite", "'NaN'"),
        (f"{NOON},B,-99,5", "malformed", "decimal comma"),
        (f"{NOON},B", "malformed", "power is missing"),
        (f'{NOON},"B,-99', "malformed", "quotation mark"),
        (f"{NOON},C,-99", "unknown_station", "'C'"),
        (f"{NOON},\x1b[2J,-99", "malformed", r"'\x1b[2J'"),
        ("2099-01-01T00:00:00Z,B,-99", "future", "2099"),
        ("2026-06-20 12:00:00,B,-99", "malformed", "input.time_zone"),
        ("x" * (MAX_LINE_CHARS + 9), "malformed", "limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_row_is_reported_with_its_line_and_changes_nothing_else(write, row, outcome, cause):
    first, bad, second = ordered_reports(write(CLEAN.replace(".5\n", f".5\n\n{row}\n")), feeds())
    assert [first, second] == EXPECTED
    assert bad.outcome == outcome
    assert bad.detail.startswith("line 4: ") and cause in bad.detail


@pytest.mark.parametrize("bad", ['{"time": "2026', "{", "[1, 2", "words"])
@pytest.mark.parametrize("line", [1, 2, 3])
def test_a_bad_json_line_changes_nothing_else(write, bad, line):
    lines = [*RECORDS[: line - 1], bad, *RECORDS[line - 1 :]]
    items = list(read_reports(write("\n".join(lines)), feeds()))
    assert items.pop(line - 1).detail.startswith(f"line {line}: not JSON")
    assert items == EXPECTED


def test_a_code_page_that_is_not_western_needs_its_setting(write):
    path = write(CLEAN.replace("Zürich", "Москва").encode("cp1251"))
    assert "input.encoding" in next(read_reports(path, feeds(["Москва", "B"]))).detail
    assert next(read_reports(path, feeds(["Москва", "B"], encoding="cp1251"))).station == "Москва"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("time,station,rss_dbm\n", "no rows"),
        (
            "time,station,level\n1,2,3\n",
            "no column for rss_dbm: line 1 has 'time', 'station', 'level'.*input.fields",
        ),
        ("time,station,rss_dbm,RSS_dBm\n", "two columns"),
        (CLEAN.replace("Z,", ","), r"2 malformed, such as line 2.*input\.time_zone"),
        (b"PK\x03\x04workbook", "save it as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-8] + bytes(8), "damaged"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unusable_file_names_the_cause(write, content, message):
    with pytest.raises(InputError, match=message):
        list(ordered_reports(write(content), feeds()))


def test_several_feeds_need_a_feed_column(write):
    both = feeds() | {"ka": make_feed(name="ka")}
    with pytest.raises(InputError, match="feed column"):
        list(read_reports(write(CLEAN), both))
    items = list(read_reports(write(f"feed,time,station,rss_w\nka,{NOON},A,1e-13\nkx,{NOON},A,1\n"), both))
    assert items[0] == report("A", feed="ka")
    assert outcomes(items) == ["accepted", "unknown_feed"]


def test_mapped_columns_with_a_filter_and_the_only_station(write):
    path = write(f"when;f;P\n{NOON};137,5;-130\n{NOON};138;-120\n")
    mapping = {"fields": {"time": "when", "power": "P"}, "power_unit": "dBW", "where": {"f": 137.5}}
    items = list(read_reports(path, feeds(["A"], **mapping)))
    assert items[0] == report("A")
    assert outcomes(items) == ["accepted", "ignored"]
    assert list(read_reports(write("\n".join(RECORDS[:1])), feeds(**mapping))) == EXPECTED[:1]


@pytest.mark.skipif(not PACKETS.exists(), reason="the shared recordings are absent")
@pytest.mark.parametrize("mapping", [{}, {"fields": {"time": "time_utc", "power": "power_dbm"}}])
def test_a_tinygs_spreadsheet_reads_as_it_is(mapping):
    items = list(ordered_reports(PACKETS, feeds([], **mapping)))
    assert outcomes(items) == ["accepted"] * 298
    rows = csv.DictReader(PACKETS.read_text().splitlines())
    written = [(row["station"], float(row["power_dbm"]), float(row["lon_deg"])) for row in rows]
    assert [(item.station, item.rss_dbm, item.position[1]) for item in items] == written


def table(reports):
    return "time,station,rss_dbm\n" + "".join(
        f"{to_rfc3339(r.time_ns)},{r.station},{r.rss_dbm}\n" for r in reports
    )


def stream(count, seconds):
    return [report(f"S{index}", second + index / 1000) for second in range(seconds) for index in range(count)]


ORDERS = {
    "by station": lambda reports: sorted(reports, key=lambda each: each.station),
    "newest first": lambda reports: reports[::-1],
    "halves swapped": lambda reports: reports[len(reports) // 2 :] + reports[: len(reports) // 2],
    "shuffled": lambda reports: sorted(reports, key=lambda each: each.time_ns // 1000 * 7919 % 10_007),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("count", "seconds"), [(2, 3), (3, 700), (40, 80)])
def test_a_file_out_of_order_is_sorted_in_bounded_memory(write, monkeypatch, order, count, seconds):
    monkeypatch.setattr(ordering, "_RUN_ROWS", 450)
    reports = stream(count, seconds)
    listed, skipped = feeds(count + 30), []
    with open_recording(write(table(ORDERS[order](reports))), listed) as recording:
        windows = [
            window for _, window in windows_of(recording.rows(), listed, lambda *row: skipped.append(row))
        ]
    assert skipped == []
    assert [sorted(window.time_ns) for window in windows] == [
        [each.time_ns for each in reports[first : first + count]] for first in range(0, len(reports), count)
    ]


def test_the_order_of_arrival_is_kept_under_a_slow_clock_and_a_late_row(write):
    reports = [
        report("S1", (r.time_ns / 1e9 - NOON_S) - 3600) if r.station == "S1" else r for r in stream(3, 50)
    ]
    with open_recording(write(table([*reports, report("S0", 2.5)])), feeds(3)) as recording:
        assert not recording.sorts


def test_a_simulation_of_next_century_is_not_all_in_the_future(write):
    assert outcomes(ordered_reports(write(CLEAN.replace("2026", "2126")), feeds())) == ["accepted"] * 2
