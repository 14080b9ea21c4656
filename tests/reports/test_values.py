import pytest

from streamrm.reports.outcomes import Unusable
from streamrm.reports.positions import read_position
from streamrm.reports.timestamps import TimeReader
from streamrm.reports.values import read_number
from tests.support.feeds import NOON_NS, NOON_S, make_feed


def read_ns(value, **settings):
    return TimeReader(make_feed(input=settings).config).read_ns(value)


@pytest.mark.parametrize(
    "value",
    [
        "2026-06-20T12:00:00.25Z",
        "2026-06-20t12:00:00.250000000z",
        " 2026-06-20 14:00:00,25+02:00 ",
        "2026-06-20T06:30:00.25−05:30",
        "2026-06-20 13:00:00.25 +0100",
        "2026-06-20 12:00:00.25 UTC",
        "20260620T120000.25Z",
        "2026/06/20 12:00:00.25Z",
        "20.06.2026 12:00:00.25Z",
        "6/20/2026 12:00:00.25 PM GMT",
        "Sat, 20 Jun 2026 12:00:00.25 +0000",
        "June 20, 2026 12:00:00.25 UTC",
        "2026-06-20T11:59:60.25Z",
        NOON_S + 0.25,
        f"{NOON_S},25",
        f"{NOON_S:,}.25",
        NOON_S * 10**3 + 250,
        str(NOON_S * 10**6 + 250_000),
        NOON_NS + 250_000_000,
    ],
)
def test_forms_of_one_time(value):
    assert read_ns(value) == NOON_NS + 250_000_000


def test_nanoseconds_survive():
    assert read_ns("2026-06-20T12:00:00.000000007Z") == read_ns(str(NOON_NS + 7)) == NOON_NS + 7


@pytest.mark.parametrize(
    ("value", "settings", "message"),
    [
        ("2026-06-20 12:00:00", {}, "input.time_zone"),
        ("06/07/2026 12:00:00Z", {}, "input.date_order"),
        ("20/06/26 12:00:00Z", {}, "input.date_order"),
        ("20/06/2026 12:00:00Z", {"date_order": "mdy"}, "no real date"),
        ("2026-02-30T12:00:00Z", {}, "no real date"),
        ("2026-10-25 02:30:00", {"time_zone": "Europe/Berlin"}, "daylight saving"),
        ("2026-03-29 02:30:00", {"time_zone": "Europe/Berlin"}, "daylight saving"),
        ("2026-06-20 12:00", {"time_zone": "UTC"}, "no seconds"),
        ("2026-06-20 12:00:00 CEST", {"time_zone": "UTC"}, "neither"),
        ("20260620120000", {}, "digits of a date"),
        ("1.78196E+09", {}, "lost its last digits"),
        ("46193.5", {}, "neither"),
        ("", {}, "missing"),
        (True, {}, "neither"),
    ],
)
def test_a_time_is_never_guessed(value, settings, message):
    with pytest.raises(Unusable, match=message):
        read_ns(value, **settings)


def test_settings_settle_the_zone_and_the_date():
    assert read_ns("2026-06-20 14:00:00", time_zone="Europe/Berlin") == NOON_NS
    assert read_ns("2026-06-20 12:00:00Z", time_zone="Europe/Berlin") == NOON_NS
    assert read_ns("07/06/2026 12:00:00Z", date_order="dmy") == NOON_NS - 13 * 86_400 * 10**9
    assert read_ns("07/06/26 12:00:00Z", date_order="mdy") == NOON_NS + 16 * 86_400 * 10**9


@pytest.mark.parametrize(
    "text", ["-97.125", "−97,125", " –97.125 dBm", "'-97.125", "-9,7125E+01", "－９７．１２５"]
)
def test_forms_of_one_number(text):
    assert read_number(text, "power", "dBm") == -97.125


@pytest.mark.parametrize("text", ["9_7", "-97 dBW", "1,2,3", "10²", "(97)", "0x10"])
def test_what_is_no_number(text):
    with pytest.raises(Unusable, match="not a number"):
        read_number(text, "power", "dBm")


@pytest.mark.parametrize(
    ("cells", "position"),
    [
        (("47,5", "8,25", "2.502"), (47.5, 8.25, 2502)),
        (("47,5", "8,25", "2,502"), (47.5, 8.25, 2.502)),
        (("47.5", "8.25", "2,502"), (47.5, 8.25, 2502)),
        (("47.5", "8.25", "2.502"), (47.5, 8.25, 2.502)),
        (("47.5° S", "W 8.25", "2 502,5 m"), (-47.5, -8.25, 2502.5)),
        (("47°30'N", "-8°15′00″", ""), (47.5, -8.25, 0)),
    ],
)
def test_positions(cells, position):
    assert read_position(*cells) == position


def test_an_altitude_that_reads_two_ways_is_refused():
    with pytest.raises(Unusable, match="two ways"):
        read_position("47", "8", "2,502")
