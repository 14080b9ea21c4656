"""Station and watch tables in other people's formats, units and spellings."""

import json
import zipfile

import pytest

from streamrm.config.load import load_config
from streamrm.errors import InputError
from streamrm.reports.outcomes import Unusable
from streamrm.reports.placement import outlier_warnings
from streamrm.reports.positions import read_locator, read_position
from streamrm.reports.records import Station
from streamrm.reports.tables import read_stations, read_watch
from tests.support.cases import CASES, copy_cases
from tests.support.cli import run_cli

NORTH = {"north": (48.3, 7.8, 145)}


@pytest.fixture
def read(tmp_path):
    """Each station's position, and the warnings."""

    def run(content):
        path, warnings = content, []
        if isinstance(content, str):
            path = tmp_path / "table"
            path.write_text(content, "utf-8")
        found = read_stations(path, None, warnings.append).values()
        return {s.name: (round(s.lat_deg, 5), round(s.lon_deg, 5), round(s.alt_m)) for s in found}, warnings

    return run


@pytest.mark.parametrize(
    ("name", "places"),
    [
        ("hash-header.txt", {"101": (52.8, 6.4, 10), "102": (52.3, 5.2, 25)}),
        ("elevation.csv", {"peak": (46.55, 7.98, 3570)}),
        ("locator.csv", {"north": (48.3125, 7.79167, 0)}),
        ("satnogs.json", NORTH),
        (
            "degrees-minutes.csv",
            {"a": (48.50417, 7.25, 0), "b": (48.50417, 7.25, 0), "c": (48.5, 7.25, 0)}
            | {"d": (48.50833, 7.25833, 0)},
        ),
    ],
)
def test_the_cases(read, name, places):
    assert read(CASES / "stations" / name) == (places, [])


def feature(point, **properties):
    return {"type": "Feature", "geometry": {"type": "Point", "coordinates": point}, "properties": properties}


@pytest.mark.parametrize(
    "text",
    [
        "# station lat lon alt\nnorth 48.3 7.8 145\n",
        "\x1b[32m# station lat lon alt\nnorth 48.3 7.8 145\n",
        "Station# lat lon alt\nnorth 48.3 7.8 145\n",
        "% station lat lon alt\n\n# a b c d\nnorth 48.3 7.8 145\n",
        "#\tstation\tlat\tlon\talt\nnorth\t48.3\t7.8\t145\n",
        "# station lat lon alt\n1 north 48.3 7.8 145\n",
        "#,station,lat,lon,alt\n1,north,48.3,7.8,145\n",
        "name lat (deg) lon (deg) elev (m) note\nnorth 48.3 7.8 145 by the old mill\n",
        "station,Latitude (°N),Longitude (°E),height\nnorth,48.3,7.8,145\n",
        "station,lat,lon,Elevation (ft)\nnorth,48.3,7.8,476\n",
        "station,lat,lon,altFeet\nnorth,48.3,7.8,476\n",
        "station,lat,lon,Height [m a.s.l.]\nnorth,48.3,7.8,145\n",
        "station,lat,lon,alt_km\nnorth,48.3,7.8,0.145\n",
        "station,lat,lon,alt\nnorth,48.3,7.8,476 ft\n",
        "station,lat_deg,lat_min,lon_deg,lon_min,alt\nnorth,48,18,7,48,145\n",
        "callsign,lat,lon,grid,alt\nnorth,48.3,7.8,AA00aa,145\n",
        json.dumps({"results": [{"name": "north", "latitude": 48.3, "longitude": 7.8, "elevation": 145}]}),
        json.dumps({"type": "FeatureCollection", "features": [feature([7.8, 48.3, 145], name="north")]}),
        json.dumps(feature([7.8, 48.3, 0], ele=145) | {"id": "north"}),
    ],
)
def test_forms_of_one_station(read, text):
    assert read(text) == (NORTH, [])


def test_columns_that_have_shifted_are_warned_of(read):
    _, warnings = read("Columns: ID Lat Lon Elev Site\n101 52.80 6.40 10 North Field\n")
    assert "look like coordinates" in warnings[-1]


def test_hemispheres_in_columns_of_their_own(read):
    assert read("station,lat,N/S,lon,E/W\na,33.9,S,70.6,West\n")[0] == {"a": (-33.9, -70.6, 0)}


@pytest.mark.parametrize(
    "text", ["48 30 15 S", "S48 30.25", "-48:30:15", "48d30m15sS", "-48d30m15s", "48-30-15S", "4830.25S"]
)
def test_forms_of_one_latitude(text):
    assert read_position(text, 0, None)[0] == pytest.approx(-48.5041667)


@pytest.mark.parametrize("text", ["48 75", "48 30.5 15", "48D30M15S", "48 30 15 E", "-48 30 S"])
def test_a_latitude_that_could_mean_two_things_or_nothing(text):
    with pytest.raises(Unusable):
        read_position(text, 0, None)


def test_a_locator_is_the_middle_of_its_square(read):
    assert read_locator("jj00") == (0.5, 1.0)
    assert read_locator("AA00aa00") == pytest.approx((-90 + 1 / 480, -180 + 1 / 240))
    assert "100 km off" in read("station,locator\na,JN38\n")[1][0]


@pytest.mark.parametrize("cells", [("elevation", "low"), ("Elevation (deg)", "25"), ("height_agl", "12")])
def test_a_column_that_may_be_no_height_is_warned_of(read, cells):
    places, (warning,) = read("station,lat,lon,{}\na,1,2,{}\n".format(*cells))
    assert places == {"a": (1, 2, 0)} and cells[0] in warning


def test_a_threshold_in_other_units(tmp_path):
    (tmp_path / "watch").write_text("name,lat,lon,Threshold (dBW)\ndish,1,2,-130\n")
    assert read_watch(tmp_path / "watch")[0].threshold_dbm == -100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name lat lon alt\na 1 2 3\nSite 2 52.8 6.4 10\n", "line 3: 5 cells under a header of 4"),
        (json.dumps([feature([[1, 2], [3, 4]], name="a")]), "item 1"),
        (json.dumps({"crs": "EPSG:3857", "features": []}), "not WGS 84"),
        ('[{"name": "a", "x": 1}]', "no key for lat_deg and lon_deg"),
        ('[{"name": "a", "lat": 1', "cut short"),
    ],
)
def test_what_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_table_that_looks_cut_is_warned_of(read):
    text = (CASES / "network" / "stations.csv").read_text()
    assert read(text.rstrip())[1] == []
    assert "'S029' has no line end" in read(text[:-10])[1][0]


def write_workbook(path, sheets):
    def cell(place, value):
        content = f' t="inlineStr"><is><t>{value}</t></is>' if isinstance(value, str) else f"><v>{value}</v>"
        return f'<c r="{place}"{content}</c>'

    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    numbers = range(len(sheets))
    with zipfile.ZipFile(path, "w") as book:
        listed = "".join(f'<sheet name="{name}" r:id="r{n}"/>' for n, name in enumerate(sheets))
        book.writestr("xl/workbook.xml", f'<workbook xmlns:r="{kind}"><sheets>{listed}</sheets></workbook>')
        link = '<Relationship Id="{}" Type="' + kind + '/{}" Target="{}"/>'
        links = "".join(link.format(f"r{n}", "worksheet", f"worksheets/{n}.xml") for n in numbers)
        book.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        start = link.format("r", "officeDocument", "xl/workbook.xml")
        book.writestr("_rels/.rels", f"<Relationships>{start}</Relationships>")
        for number, rows in enumerate(sheets.values()):
            data = "".join(
                f'<row r="{row}">' + "".join(map(cell, [f"{c}{row}" for c in "BCDEFGHIJ"], values)) + "</row>"
                for row, values in rows.items()
            )
            book.writestr(
                f"xl/worksheets/{number}.xml", f"<worksheet><sheetData>{data}</sheetData></worksheet>"
            )
    return path


def test_a_workbook_with_a_title_and_several_sheets(read, tmp_path, capsys):
    header = ["Name", "Latitude", "Longitude", "Altitude (m)"]
    sheets = {
        "Notes": {1: ["Surveyed in June"]},
        "Watch points": {1: header, 2: ["dish", 1, 2, 3]},
        "Stations": {1: ["Our network"], 3: header, 4: ["north", 48.3, 7.8, 145], 5: [101, 48, 7]},
    }
    path = write_workbook(tmp_path / "network.xlsx", sheets)
    assert read(path) == (NORTH | {"101": (48, 7, 0)}, [])
    assert [point.name for point in read_watch(path)] == ["dish"]
    assert run_cli(capsys, "init", path, "--out", tmp_path / "streamrm.toml").status == 0


def test_a_workbook_that_is_damaged_or_vast_is_refused(read, tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"a": {1: ["name"], 1_000_000: list(range(9))}})
    with pytest.raises(InputError, match="limit of 5,000,000 cells"):
        read(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        read(path)


def init(capsys, folder, table):
    orbits = CASES / "network" / "walker.csv"
    done = run_cli(capsys, "init", folder / table, "--out", folder / "streamrm.toml", "--orbits", orbits)
    return done, load_config(folder / "streamrm.toml").feeds["main"].bbox


def test_init_and_check_name_a_station_far_from_the_rest(tmp_path, capsys):
    folder = copy_cases("stations", tmp_path)
    done, bbox = init(capsys, folder, "one-row-swapped.csv")
    assert bbox == (5.92, 47.79, 8.06, 49.18)
    checked = run_cli(capsys, "check", "--config", folder / "streamrm.toml", "--at", "2026-06-20T12:00:00Z")
    for said in (done.out, checked.out):
        assert "'S002' is 6,1" in said and "km from the rest: are its latitude and longitude swapped?" in said


@pytest.mark.parametrize(
    ("place", "hint"), [((48, -7), "longitude the wrong sign"), ((0, 0), "no position"), ((4.8, 7), "check")]
)
def test_other_slips_of_one_row(place, hint):
    stations = [Station("a", 48, 7), Station("b", 48.2, 7.1), Station("c", 48.1, 7.4), Station("x", *place)]
    (warning,) = outlier_warnings(stations)
    assert "'x'" in warning and hint in warning


def test_two_clusters_have_no_outliers():
    assert outlier_warnings([Station(str(n), 48 + n / 10, 7 + 60 * (n < 4)) for n in range(10)]) == []


@pytest.mark.parametrize(("sign", "bbox"), [("", (-180, 89.04, 180, 90)), ("-", (-180, -90, 180, -89.04))])
def test_a_box_around_a_pole_holds_it(tmp_path, capsys, sign, bbox):
    text = (CASES / "stations" / "pole.csv").read_text()
    (tmp_path / "pole.csv").write_text(text.replace(",89.", f",{sign}89."))
    assert init(capsys, tmp_path, "pole.csv")[1] == bbox
