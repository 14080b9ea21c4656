import pytest

from streamrm.errors import InputError
from streamrm.reports.records import Station, WatchPoint
from streamrm.reports.tables import read_stations, read_watch

HEADER = "station,lat_deg,lon_deg,alt_m\n"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stations.csv"


def test_a_spreadsheet_of_stations_with_known_calibration(path):
    text = (
        "Our network;;;;;\r\n\r\nLongitude;Latitude;Name;Alt (m);Gain [dB];FLOOR_DBM\r\n"
        "9,343;47,249;Säntis;2.502;-0,5;–109,5\r\n;;;;;\r\n-7;-46;007;;;\r\n-7;-46;007;;;\r\n"
    )
    path.write_bytes(text.encode("cp1252"))
    assert read_stations(path) == {
        "Säntis": Station("Säntis", 47.249, 9.343, 2502, -0.5, -109.5),
        "007": Station("007", -46, -7),
    }


def test_watch_points_with_thresholds(path):
    path.write_text(
        'name,lat_deg,lon_deg,threshold_dbm\n"Dish, east",1,2,-105\n#2,3,4,\nTotal,4,6,-105\n', "utf-16"
    )
    assert read_watch(path) == (WatchPoint("Dish, east", 1, 2, 0, -105), WatchPoint("#2", 3, 4))


@pytest.mark.parametrize(
    ("column", "meant"), [("alt_yd", "alt_m"), ("Gain", "gain_db"), ("flor_dbm", "floor_dbm")]
)
def test_a_column_that_is_nearly_an_optional_one_is_warned_of(path, caplog, column, meant):
    path.write_text(f"station,lat_deg,lon_deg,note,{column}\nA,1,2,x,3\n")
    assert read_stations(path) == {"A": Station("A", 1, 2)}
    assert caplog.messages == [f"{path}: the column {column!r} is not read: is it meant to be {meant}?"]


def test_an_unknown_code_page_does_not_matter_in_a_note(path):
    path.write_text("station,lat_deg,lon_deg,note\nA,1,2,Москва\n", "cp1251")
    assert list(read_stations(path)) == ["A"]


def test_every_bad_row_is_named(path):
    path.write_text(HEADER + "A,91,0,0\nB,1,2,3\nB,1,2,4\n,1,2,3\nC,1,nan,3\n")
    with pytest.raises(InputError) as caught:
        read_stations(path)
    assert str(caught.value).replace(f"{path}, ", "").splitlines() == [
        "line 2: lat_deg 91 is outside -90 to 90",
        "line 4: 'B' is listed twice with different values: rename one",
        "line 5: station is missing",
        "line 6: lon_deg 'nan' is not finite",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER, "no stations"),
        ("station,lat_deg,x\nA,1,2\n", "no column for lon_deg"),
    ],
)
def test_an_unusable_table(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_stations(path)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京", "shift_jis"), ("Zürich", "mac_roman")],
)
def test_another_code_page_is_not_read_as_western(path, name, encoding):
    path.write_text(f"{HEADER}{name},1,2,3\n", encoding)
    with pytest.raises(InputError, match=r"line 2.*input\.encoding"):
        read_stations(path)
    assert list(read_stations(path, encoding)) == [name]
