import csv
import io

import pytest
from msgspec.structs import replace

from streamrm.errors import InputError
from streamrm.radiomap.exposure import ExposureReport
from streamrm.reports.records import WatchPoint
from tests.support.alerts import beam, coverage, field, transmitter
from tests.support.site import Publisher

DISH = WatchPoint("Dish", 0.0, 4.0)


def rows(publisher, min_dbm=None):
    report, file = ExposureReport(publisher.feed, min_dbm), io.StringIO()
    report.add(publisher.updates)
    report.write(file)
    return list(csv.DictReader(io.StringIO(file.getvalue(), newline="")))


def test_a_row_says_when_and_how_strongly():
    ku = Publisher(watch=[DISH, WatchPoint("Far", 2.9, 0.1)])
    ku.play()
    ku.play(beam(peak_dbm=-100.0, probability=0.6))
    ku.play(beam(peak_dbm=-90.0, probability=1.0))
    ku.play()
    assert rows(ku) == [
        {
            **{"watch": "Dish", "norad_id": "100", "name": "SAT-100", "probability": "0.8"},
            **{"start": "2026-06-20T12:00:01Z", "end": "2026-06-20T12:00:03Z", "duration_s": "2.0"},
            **{
                "peak_dbm": "-90.0",
                "peak_time": "2026-06-20T12:00:02Z",
                "mean_dbm": "-92.6",
                "known": "true",
            },
            **{
                "source": "satellite",
                "source_probability": "0.8",
                "lat_deg": "",
                "lon_deg": "",
                "error_km": "",
            },
        }
    ]


def test_a_satellites_beams_add_up_and_another_satellite_has_its_own_row():
    ku = Publisher(watch=[DISH])
    ku.play(beam(), beam(track="2"), beam(track="3", norad_id=7))
    assert [(row["norad_id"], row["peak_dbm"]) for row in rows(ku)] == [("7", "-93.0"), ("100", "-89.99")]


def test_missing_windows_are_not_counted_as_lit():
    ku = Publisher(watch=[DISH])
    ku.play(beam(), windows=2)
    ku.player.skip(10)
    ku.play(beam(), coverage=coverage(without_km=200))
    assert [(row["duration_s"], row["known"]) for row in rows(ku)] == [("3.0", "false")]


@pytest.mark.parametrize("source", [beam(), transmitter(0.2, 4.0)])
def test_a_sighting_is_one_row_through_dips_and_the_next_has_its_own(source):
    ku = Publisher(watch=[DISH])
    for between in ([replace(source, peak_dbm=-130.0)], []):
        ku.play(source)
        ku.play(*between, windows=2)
    ku.play(source)
    ku.play()
    ku.play(source, start="cold")  # which numbers the tracks afresh
    spans = [(row["start"][-3:], row["end"][-3:], row["duration_s"]) for row in rows(ku)]
    assert spans == [("00Z", "07Z", "3.0"), ("08Z", "09Z", "1.0")]
    assert rows(ku)[0]["mean_dbm"] == rows(ku)[0]["peak_dbm"]


def test_an_unlisted_satellite_is_one_row_whoever_its_neighbour_is():
    ku = Publisher(watch=[DISH])
    for neighbour in (7, 8, 7):
        ku.play(beam(norad_id=neighbour, probability=0.0, unlisted_probability=0.9))
    assert [(row["source"], row["duration_s"]) for row in rows(ku)] == [("unlisted", "3.0")]
    for neighbours in ((7, 7), (7, 8)):
        unlisted = {"probability": 0.0, "unlisted_probability": 0.9}
        ku.play(*(beam(track=str(k), norad_id=each, **unlisted) for k, each in enumerate(neighbours, 1)))
    assert [row["duration_s"] for row in rows(ku)] == ["5.0", "1.0"]


def test_what_counts_as_lit():
    ku = Publisher(watch=[DISH, WatchPoint("Keen", 0.0, 4.0, threshold_dbm=-120.0)])
    ku.play(beam(peak_dbm=-115.0))
    lit = [[row["watch"] for row in rows(ku, min_dbm)] for min_dbm in (None, -130, -100)]
    assert lit == [["Keen"], ["Dish", "Keen"], []]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", ' =A1,"x"\n'])
def test_a_name_is_never_a_formula(name):
    ku = Publisher(watch=[WatchPoint(name, 0.0, 4.0)])
    ku.play(beam(name=name))
    assert [(row["watch"], row["name"]) for row in rows(ku)] == [(f"'{name}", f"'{name}")]


def test_a_feed_without_watch_points_says_how_to_add_some():
    with pytest.raises(InputError, match="no watch points: list some"):
        ExposureReport(Publisher().feed)


def test_transmitters_and_unexplained_power_have_rows_that_name_no_satellite():
    ku = Publisher(watch=[DISH])
    ku.play(transmitter(0.2, 4.0), windows=2)
    ku.play(field(15.0), windows=3)
    columns = ("source", "norad_id", "name", "probability", "source_probability", "duration_s", "error_km")
    assert [[row[column] for column in columns] for row in rows(ku)] == [
        ["transmitter", "", "", "0.0", "0.98", "2.0", "7.2"],
        ["unexplained", "", "", "0.0", "", "3.0", ""],
    ]
    assert rows(ku)[1]["peak_dbm"] == "-95.14"


def test_an_unlisted_satellite_is_marked_and_kept_apart_from_its_neighbour():
    ku = Publisher(watch=[DISH])
    ku.play(beam(peak_dbm=-100.0), beam(track="2", probability=0.05, unlisted_probability=0.9))
    columns = ("source", "norad_id", "probability", "source_probability", "peak_dbm")
    assert [[row[column] for column in columns] for row in rows(ku)] == [
        ["satellite", "100", "0.99", "0.99", "-100.0"],
        ["unlisted", "100", "0.05", "0.9", "-93.0"],
    ]
