"""The strongest line of a power spectrum, if one stands clear of the floor."""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks, peak_prominences
from scipy.special import rgamma, stdtr

from streamrm.arrays import Floats, Ints

FALSE_LINE_CHANCE = 1e-6  # that noise gives a line, in a whole band of any number of bins
_LEAST_OVER_FLOOR = 2.0  # 3 dB: a long average shows the receiver's own ripple, which is no noise
_FEWEST_FLOOR_BINS = 32  # a hop with fewer borrows the others'
_SIGMA_PER_MAD = 1.4826
_BINS_PER_DEGREE = 4  # of freedom: a median deviation is 37% efficient, and a window correlates neighbours
_LOBE_BINS = 3  # a carrier has no more than this over a quarter of its peak

# The window cos^2p spreads a carrier's amplitude over x bins as 1 / (G(1 + p + x) G(1 + p - x)), where G is
# the gamma function. The rows do not name their window, so p is fitted: 0 is none, and 1 is Hann's.
_AROUND = np.arange(-2, 3)
_ORDERS, _OFFSETS = (
    each.reshape(-1, 1) for each in np.meshgrid([0, 0.75, 1, 2, 4], np.linspace(-0.6, 0.6, 481))
)
_SHAPES = (rgamma(1 + _ORDERS + _AROUND - _OFFSETS) * rgamma(1 + _ORDERS - _AROUND + _OFFSETS)) ** 2
_LEAST_SIGMA_SHARE = 1e-3  # of the floor's cube root, since levels are printed to two decimals
_LOBE_EDGE_RATIO = 4  # of a line's peak to the bins that bound it: 6 dB


class Spectrum(NamedTuple):
    """The bins of one or more hops, side by side."""

    centres_hz: Floats  # (bins,), rising
    power: Floats  # (bins,), linear
    hops: Ints  # (bins,): the tuning that each bin was measured in, which has a floor of its own


def strongest_line_hz(spectrum: Spectrum, low_hz: float, high_hz: float) -> float | None:
    """Bins outside the band show the floor, and which rises are only the skirt of a neighbour's line."""
    centres_hz, power, hops = spectrum
    if len(power) < len(_AROUND):
        return None
    slack_hz = (centres_hz[1] - centres_hz[0]) / 2
    inside = (centres_hz >= low_hz - slack_hz) & (centres_hz <= high_hz + slack_hz)
    peaks = find_peaks(power)[0]
    peaks = peaks[inside[peaks]]
    if not len(peaks):
        return None
    # Prominence is a peak's height over the saddle that joins it to any higher one.
    prominences = peak_prominences(power, peaks)[0]
    best = int(np.argmax(np.minimum(prominences, power[peaks] - np.median(power))))
    peak = int(peaks[best])
    noise = power[_floor_bins(hops, peak)]
    floor = max(float(np.median(noise)), power[peak] - prominences[best])
    if not 0 < _LEAST_OVER_FLOOR * floor <= power[peak]:
        return None
    if _noise_chance(power[peak], floor, noise) * inside.sum() > FALSE_LINE_CHANCE:
        return None
    line_hz = float(np.interp(_centre_bin(power, peak, floor), np.arange(len(power)), centres_hz))
    return line_hz if low_hz <= line_hz <= high_hz else None


def _floor_bins(hops: Ints, peak: int) -> Ints:
    """The nearer half of the peak's hop, since the floor falls off towards a hop's edges."""
    bins = np.flatnonzero(hops == hops[peak])
    count = max(len(bins) // 2, _FEWEST_FLOOR_BINS)
    if len(bins) < count:
        bins = np.arange(len(hops))
    return bins[np.argsort(np.abs(bins - peak), kind="stable")[:count]]


def _noise_chance(peak: float, floor: float, noise: Floats) -> float:
    """That one bin of noise is so high. The number of transforms averaged is not known."""
    # Averaged noise is gamma distributed, and its cube root close to normal (Wilson and Hilferty).
    roots = np.cbrt(noise)
    sigma = _SIGMA_PER_MAD * np.median(np.abs(roots - np.median(roots)))
    height = (np.cbrt(peak) - np.cbrt(floor)) / max(sigma, _LEAST_SIGMA_SHARE * np.cbrt(floor))
    by_spread = stdtr(len(noise) / _BINS_PER_DEGREE, -height)
    # Few bins say little of the spread, but it is never wider than one transform's, which is exponential.
    ranks = len(noise) - 1 - np.arange(len(noise) // 2)
    at_worst = np.prod(ranks / (ranks + peak / floor))
    return float(min(by_spread, at_worst))


def _centre_bin(power: Floats, peak: int, floor: float) -> float:
    """A carrier is fitted with a window's shape. A wider signal has no one peak, and gives its centroid."""
    excess = np.maximum(power - floor, 0)
    low = np.flatnonzero(excess < excess[peak] / _LOBE_EDGE_RATIO)
    first, last = low[low < peak].max(initial=0), low[low > peak].min(initial=len(power) - 1)
    if last - first - 1 > _LOBE_BINS:
        return float(np.average(np.arange(first, last + 1), weights=excess[first : last + 1]))
    present = (peak + _AROUND >= 0) & (peak + _AROUND < len(power))
    bins, shapes = peak + _AROUND[present], _SHAPES[:, present]
    expected = floor + shapes * excess[bins].sum() / shapes.sum(axis=1, keepdims=True)
    misfit = ((np.sqrt(expected) - np.sqrt(power[bins])) ** 2).sum(axis=1)  # noise is even in amplitude
    return peak + float(_OFFSETS[np.argmin(misfit), 0])
