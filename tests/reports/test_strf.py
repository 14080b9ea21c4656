import gzip

import pytest

from streamrm.errors import InputError
from streamrm.reports.files import read_reports
from streamrm.reports.records import Report, Station
from streamrm.reports.tables import read_stations
from tests.support.feeds import NOON_NS, make_feed, outcomes

SITES = """\
# No ID   Latitude Longitude   Elev   Observer
0070 AB   48.5000   -7.2500     30    Ann Berg
4321 CD\t -33.9000  118.5000     -1.   The dish, north (new)
#4322 CD  -33.0000  118.0000      1    Gone

5000 EF    1.0000    2.0000      3
5000 9F    1.5000    2.5000      4    Moved
"""


@pytest.fixture
def read(tmp_path):
    def read(text, stations=("0070", "4321"), feeds=("ku",)):
        (tmp_path / "out.dat").write_bytes(text if isinstance(text, bytes) else text.encode())
        return list(read_reports(tmp_path / "out.dat", {name: make_feed(stations, name) for name in feeds}))

    return read


@pytest.mark.parametrize(
    "line",
    [
        "61211.500125 437100250.500000 12.500000 70",  # rfplot and rffind
        "61211.500125\t 437100250.500\t  12.500\t0070",  # rffit
        "26/06/20 12:00:10.8 437100250.5 12.5 0070",
        "61211,500125 437100250,5 nan 70",
    ],
)
@pytest.mark.parametrize("station", ["0070", "70"])
def test_a_measurement_has_a_frequency_and_no_power(read, line, station):
    expected = Report("ku", station, NOON_NS + 10_800_000_000, None, None, 437_100_250.5)
    assert read(f"# a pass\r\n\r\n{line}\r\n", [station]) == [expected]


def test_of_several_peaks_in_one_spectrum_the_strongest_is_kept(read):
    rows = [(1, 5.5, 70), (2, 9.0, 70), (3, 6.0, 70), (4, 5.0, 4321)]
    items = read("".join(f"61211.5 43710000{n} {flux} {site}\n" for n, flux, site in rows))
    assert outcomes(items) == ["duplicate", "duplicate", "accepted", "accepted"]
    assert [item.detail[:6] for item in items[:2]] == ["line 1", "line 3"]
    assert [item.frequency_hz for item in items[2:]] == [437_100_002, 437_100_004]


@pytest.mark.parametrize(
    ("line", "outcome", "cause"),
    [
        ("61211.6 143050000 6 70 9999", "ignored", "radar echo"),
        ("61211.6 437100000 6 71", "unknown_station", "site 71"),
        ("61211.6 437.1 6 70", "out_of_range", "1 MHz"),
        ("61211.6 0 6 70", "malformed", "frequency is missing"),
        ("40600.5 437100000 6 70", "out_of_range", "before 1973"),
        ("61211.6 4371", "malformed", "MJD, frequency, flux and site"),
    ],
)
def test_a_bad_line_costs_only_itself(read, line, outcome, cause):
    bad, good = read(f"{line}\n61211.5 437100000 6 70\n")
    assert outcomes([bad, good]) == [outcome, "accepted"]
    assert bad.detail.startswith("line 1: ") and cause in bad.detail


def test_a_cut_file_gives_all_its_whole_lines(tmp_path):
    text = "".join(f"61211.5{n:05} 437100000 6 70\n" for n in range(20))
    (tmp_path / "out.dat.gz").write_bytes(gzip.compress(text.encode())[:-4])
    reports = []
    with pytest.raises(InputError, match="cut short"):
        for report in read_reports(tmp_path / "out.dat.gz", {"ku": make_feed(["70"])}):
            reports.append(report)
    assert len(reports) == 20


def test_several_feeds_cannot_share_measurements(read):
    with pytest.raises(InputError, match="name no feed"):
        read("61211.5 437100000 6 70\n", feeds=("ku", "ka"))


@pytest.mark.parametrize("text", [SITES, SITES.partition("\n")[2], SITES.removeprefix("# ")])
def test_sites(tmp_path, text):
    (tmp_path / "sites.txt").write_text(text)
    assert list(read_stations(tmp_path / "sites.txt").values()) == [
        Station("0070", 48.5, -7.25, 30),
        Station("4321", -33.9, 118.5, -1),
        Station("5000", 1.5, 2.5, 4),
    ]


def test_a_like_table_is_read_by_its_own_header(tmp_path):
    (tmp_path / "table.txt").write_text("station kind lng lat alt\n70 AB 7.25 48.5 30\n")
    assert read_stations(tmp_path / "table.txt") == {"70": Station("70", 48.5, 7.25, 30)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{SITES}6000 GH 12.5\n", "line 8: .* is not STRF's number"),
        (f"{SITES}6000 GH 112.5 3 4 Swapped\n", "line 8: lat_deg"),
        ("61211.5 437100000 6 70\n", "the table is STRF's sites.txt"),
    ],
)
def test_what_is_no_list_of_sites(tmp_path, text, message):
    (tmp_path / "sites.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_stations(tmp_path / "sites.txt")
