"""Rows as the scanners print them, from sampled carriers and noise through a real transform."""

import numpy as np
from scipy.signal import get_window

WINDOWS = {"rtl_power": "boxcar", "soapy_power": "hann", "hackrf_sweep": "hann"}


def transform(rng, carriers, bins, window="hann", averages=16):
    """`carriers` maps a place, in bins from the tuning, to its dB over one bin's noise. The floor is 1."""
    samples = (rng.normal(size=(averages, bins)) + 1j * rng.normal(size=(averages, bins))) / np.sqrt(2)
    for place, level_db in carriers.items():
        turns = place * np.arange(bins) / bins + rng.random((averages, 1))
        samples += np.sqrt(10 ** (level_db / 10) / bins) * np.exp(2j * np.pi * turns)
    taper = get_window(window, bins)
    return np.fft.fftshift(np.mean(np.abs(np.fft.fft(samples * taper)) ** 2, axis=0)) / np.sum(taper**2)


def scanner_row(rng, tool, tuning_hz, bin_hz, bins, carriers_hz, *, clock="12:00:00", crop=0.0, averages=16):
    places = {(line_hz - tuning_hz) / bin_hz: level_db for line_hz, level_db in carriers_hz.items()}
    levels = list(10 * np.log10(transform(rng, places, bins, WINDOWS[tool], averages)))
    half_hz = bin_hz * int(bins * (1 - crop)) / 2
    low_hz, high_hz = tuning_hz - half_hz, tuning_hz + half_hz
    if tool == "rtl_power":
        cut = int(bins * crop / 2)
        levels = [*levels[cut : bins - cut], levels[bins - cut - 1]]
    if tool == "hackrf_sweep":  # the quarter that starts three eighths of the span below the tuning
        levels = levels[1 + bins // 8 :][: bins // 4]
        low_hz, high_hz = tuning_hz - 3 * half_hz / 4, tuning_hz - half_hz / 4
    cells = ", ".join(f"{level:.2f}" for level in levels)
    return f"2026-06-20, {clock}, {low_hz:.0f}, {high_hz:.0f}, {bin_hz:.2f}, {averages}, {cells}\n"
