"""Passes made up for the tests: straight flights past a few stations, with noise."""

import numpy as np

from streamrm.estimation.findings import Alternative, Curve, Pass, Samples
from streamrm.times import to_rfc3339
from tests.support.alerts import START_NS

CARRIER_HZ = 400.45e6
SPURIOUS_HZ = 40e3


def _flight(time_s, closest_s, miss_km):
    along_km = 7.2 * (time_s - closest_s)
    range_km = np.hypot(along_km, miss_km)
    return -73 - 20 * np.log10(range_km / 800), CARRIER_HZ * (1 - 7.2 * along_km / range_km / 299_792)


def made_pass(*, stations=("A",), count=60, power=True, frequency=True, start_ns=START_NS, **changes):
    """A sample every 5 s, of SAT-100. Every fifteenth frequency is spurious."""
    noise = np.random.default_rng(1).normal(size=(2, count))
    time_s, station = np.arange(count) * 5.0, np.arange(count) % len(stations)

    def columns(rss_dbm, frequency_hz, absent):
        return {
            "rss_dbm": tuple(rss_dbm.tolist()) if power else absent,
            "frequency_hz": tuple(frequency_hz.tolist()) if frequency else absent,
        }

    flights = {
        norad_id: _flight(time_s, 150 + late_s + 60 * station / len(stations), miss_km + 20 * station)
        for norad_id, late_s, miss_km in ((100, 0, 900), (7, 4, 800), (None, -2, 1000))
    }
    rss_dbm, frequency_hz = flights[100]
    frequency_hz = frequency_hz + 100 * noise[1] + SPURIOUS_HZ * (np.arange(count) % 15 == 14)
    fields = {
        "track": "p1",
        "start": to_rfc3339(start_ns),
        "end": to_rfc3339(start_ns + round(time_s[-1] * 1e9)),
        "norad_id": 100,
        "name": "SAT-100",
        "probability": 0.85,
        "unlisted_probability": 0.04,
        "alternatives": (Alternative(7, 0.11, "SAT-7"),),
        "carrier_hz": CARRIER_HZ if frequency else None,
        "samples": Samples(
            station=tuple(stations[index] for index in station),
            time_s=tuple(time_s.tolist()),
            **columns(rss_dbm + 0.5 * noise[0], frequency_hz, (None,) * count),
        ),
        "curves": tuple(Curve(norad_id=key, **columns(*flight, ())) for key, flight in flights.items()),
    }
    return Pass(**fields | changes)
