"""Simulates what rtl_power would print while one satellite passes, for docs/one-station.md.

It writes satellites.csv, twelve made-up orbits, and sweeps.csv into the working folder.
"""

import csv
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from skyfield.api import EarthSatellite, load, wgs84

ANTENNA = wgs84.latlon(48.5, 7.0)
START = datetime(2026, 6, 20, 12, tzinfo=UTC)
SWEEP_S, SWEEPS = 5, 240
LOW_HZ, BIN_HZ, BINS = 137_450_000, 500, 200
CARRIER_HZ = 137_500_300  # 300 Hz high, as a cheap receiver would read it
FLOOR_DB, NOISE_DB = -40.0, 0.3  # of one bin, on the scanner's own scale
SNR_AT_1000_KM_DB = 35.0
LIGHT_KM_S = 299_792.458
SENDER = "SAT-7"


def element_set(number):
    """Three orbital planes of four satellites, as a row of CelesTrak's CSV."""
    plane, place = divmod(number - 1, 4)
    return {
        "OBJECT_NAME": f"SAT-{number}",
        "OBJECT_ID": "",
        "EPOCH": f"{START:%Y-%m-%dT%H:%M:%S.%f}",
        "MEAN_MOTION": 14.5,
        "ECCENTRICITY": 0.001,
        "INCLINATION": 53,
        "RA_OF_ASC_NODE": 30 * plane,
        "ARG_OF_PERICENTER": 0,
        "MEAN_ANOMALY": (90 * place + 30 * plane + 190) % 360,
        "EPHEMERIS_TYPE": 0,
        "CLASSIFICATION_TYPE": "U",
        "NORAD_CAT_ID": 90_000 + number,
        "ELEMENT_SET_NO": 1,
        "REV_AT_EPOCH": 0,
        "BSTAR": 0,
        "MEAN_MOTION_DOT": 0,
        "MEAN_MOTION_DDOT": 0,
    }


def sweeps(elements):
    """Rows of rtl_power, which stamps the end of each sweep and prints its last bin twice."""
    clock, rng = load.timescale(), np.random.default_rng(1)
    path = EarthSatellite.from_omm(clock, elements) - ANTENNA
    bins_hz = LOW_HZ + BIN_HZ * np.arange(BINS)
    for index in range(SWEEPS):
        end = START + timedelta(seconds=SWEEP_S * (index + 1))
        seen = path.at(clock.from_datetime(end - timedelta(seconds=SWEEP_S / 2)))
        elevation, _, distance, _, _, range_rate = seen.frame_latlon_and_rates(ANTENNA)
        received_hz = CARRIER_HZ * (1 - range_rate.km_per_s / LIGHT_KM_S)
        antenna_gain = max(np.sin(elevation.radians), 0)
        snr = 10 ** (SNR_AT_1000_KM_DB / 10) * antenna_gain * (1000 / distance.km) ** 2
        line = snr * np.sinc((bins_hz - received_hz) / BIN_HZ) ** 2
        levels = [f"{db:.2f}" for db in FLOOR_DB + 10 * np.log10(1 + line) + rng.normal(0, NOISE_DB, BINS)]
        head = f"{end:%Y-%m-%d, %H:%M:%S}, {LOW_HZ}, {LOW_HZ + BINS * BIN_HZ}, {BIN_HZ:.2f}, 2500"
        yield ", ".join([head, *levels, levels[-1]]) + "\n"


def main():
    sets = {each["OBJECT_NAME"]: each for each in map(element_set, range(1, 13))}
    with Path("satellites.csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.DictWriter(file, list(sets[SENDER]))
        table.writeheader()
        table.writerows(sets.values())
    Path("sweeps.csv").write_text("".join(sweeps(sets[SENDER])), encoding="utf-8")
    print(f"Wrote satellites.csv and sweeps.csv: {SENDER} transmits")


if __name__ == "__main__":
    main()
