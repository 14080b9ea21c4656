"""The sensor's search for a line, on simulated spectra: python -m benchmarks.lines"""

import numpy as np
from scipy.signal import get_window

from streamrm.arrays import Floats
from streamrm.reports.spectra import Spectrum, strongest_line_hz

_TRIALS = 100
_NOISE_TRIALS = 10_000
_ROLL_OFF_DB = 8.0


def _line(power: Floats) -> float | None:
    spectrum = Spectrum(np.arange(len(power), dtype=float), power, np.zeros(len(power), dtype=np.int64))
    return strongest_line_hz(spectrum, 0, len(power))


def _errors_bins(rng: np.random.Generator, bins: int, averages: int, window: str, level_db: float) -> Floats:
    """Of the lines found. `level_db` is the carrier over the noise in one bin's width."""
    errors = []
    for place in bins / 2 + rng.random(_TRIALS):
        noise = rng.normal(size=(averages, 2 * bins)).view(complex) / np.sqrt(2)
        carrier = np.sqrt(10 ** (level_db / 10) / bins) * np.exp(2j * np.pi * place * np.arange(bins) / bins)
        line = _line(np.mean(np.abs(np.fft.fft((noise + carrier) * get_window(window, bins))) ** 2, axis=0))
        if line is not None:
            errors.append(line - place)
    return np.array(errors)


def main() -> None:
    rng = np.random.default_rng(1)
    print("| Bins | Averaged | Window | False lines | Found 9 times in 10 from | RMS error, bins |")
    for bins, averages in ((32, 100), (1024, 1), (1024, 100)):
        passband = 10 ** (-_ROLL_OFF_DB / 10 * np.linspace(-1, 1, bins) ** 2)
        sweeps = (rng.gamma(averages, size=bins) * passband ** (trial % 2) for trial in range(_NOISE_TRIALS))
        false_lines = sum(_line(power) is not None for power in sweeps)
        for window in ("boxcar", "hann"):
            trials = (
                (level_db, _errors_bins(rng, bins, averages, window, level_db)) for level_db in range(60)
            )
            level_db, errors = next(trial for trial in trials if len(trial[1]) >= 0.9 * _TRIALS)
            rms = np.sqrt(np.mean(errors**2))
            print(f"| {bins} | {averages} | {window} | {false_lines} | {level_db} dB | {rms:.2f} |")


if __name__ == "__main__":
    main()
