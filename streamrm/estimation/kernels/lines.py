"""From lines to runs, and from runs to traces. Frequencies are in ppm: a million times their logarithm."""

import math

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.jit import kernel, leaf, spliced
from streamrm.estimation.kernels.scalars import TINIEST, exp

# A run's Kalman filter: its last line's time, the frequency and slope then, their covariance, how many lines
# it has, and how many of its station's reports have not continued it since.
TIME, VALUE, SLOPE, VALUE_VARIANCE, COVARIANCE, SLOPE_VARIANCE, LINES, MISSES = range(8)
NO_LINE = -1
_MOST_CONDITIONS = 64  # of a trace's runs, from which the rest are predicted
_CARRIER_SWINGS = 10  # the spread of a carrier: so wide that it says nothing
_BRIDGING_LINES = 2  # a run with no more lines knows its slope too poorly to bridge a missed report
_NEWS_RATIO = 4  # of a run's noise to its predicted variance, beyond which the run adds nothing


@leaf
def _predicted(run: Floats, time_s: float, bend: float) -> tuple[float, float, float, float]:
    """The Kalman prediction for a slope that walks at random: the value, its variance, its covariance with
    the slope, and the slope's variance."""
    after_s = time_s - run[TIME]
    wander = bend**2 * after_s
    covariance = run[COVARIANCE] + after_s * run[SLOPE_VARIANCE]
    variance = run[VALUE_VARIANCE] + after_s * (run[COVARIANCE] + covariance) + wander * after_s**2 / 3
    slope_variance = run[SLOPE_VARIANCE] + wander
    return run[VALUE] + after_s * run[SLOPE], variance, covariance + wander * after_s / 2, slope_variance


@leaf
def _beyond(first: Ints, second: Ints) -> int:
    """One more than the greatest index in either."""
    most = 0
    for indices in (first, second):
        for index in indices:
            most = max(most, index)
    return most + 1


@kernel
def link(
    filters: Floats, owners: Ints, used: int, stations: Ints, times_s: Floats, values: Floats, limits: Floats
) -> tuple[Ints, Floats]:
    """Gives each report's line to the run at its station that it continues, or else to a new one. `filters`
    and `owners`, the runs' stations, are updated, and have room after the first `used`. `limits` is the
    noise, the spread of a new run's slope, its wander, the gate, and the widest spread that may be bridged.
    Returns each report's run, and sums for a Newton step in the log of the noise's variance."""
    noise, slope, bend, gate, widest = limits[0], limits[1], limits[2], limits[3], limits[4]
    runs, sums = np.full(len(values), NO_LINE), np.zeros(2)
    # Each station's runs as a chain, from its newest back.
    before, newest = np.full(len(owners), NO_LINE), np.full(_beyond(owners, stations), NO_LINE)
    for r in range(used):
        before[r], newest[owners[r]] = newest[owners[r]], r
    for i in range(len(values)):
        best, least, r = NO_LINE, np.inf, newest[stations[i]]
        while r != NO_LINE:
            value, variance, _, _ = _predicted(filters[r], times_s[i], bend)
            bridged = filters[r, LINES] > _BRIDGING_LINES and variance < widest**2 + noise**2
            squared = (values[i] - value) ** 2 / (variance + noise**2)
            cost = squared + math.log(variance + noise**2)
            if (bridged or not filters[r, MISSES]) and squared < gate**2 and cost < least:
                best, least = r, cost
            filters[r, MISSES], r = filters[r, MISSES] + 1, before[r]
        if best != NO_LINE:
            run = filters[best]
            value, variance, covariance, slope_variance = _predicted(run, times_s[i], bend)
            total, surprise = variance + noise**2, values[i] - value
            share = noise**2 / total
            sums[0] += share * (surprise**2 / total - 1)
            sums[1] += share
            run[TIME], run[VALUE] = times_s[i], values[i] - share * surprise
            run[SLOPE] += covariance / total * surprise
            run[VALUE_VARIANCE], run[COVARIANCE] = variance * share, covariance * share
            run[SLOPE_VARIANCE] = slope_variance - covariance**2 / total
            run[LINES], run[MISSES] = run[LINES] + 1, 0
        elif not math.isnan(values[i]):
            best, used = used, used + 1
            run, owners[best] = filters[best], stations[i]
            before[best], newest[stations[i]] = newest[stations[i]], best
            run[TIME], run[VALUE], run[LINES] = times_s[i], values[i], 1
            run[VALUE_VARIANCE], run[SLOPE_VARIANCE] = noise**2, slope**2
        runs[i] = best
    return runs, sums


@leaf
def _prior(first: Floats, second: Floats, swing: float, out: Floats) -> None:
    """Fills (2, 2) with the covariance of two runs' values and slopes. A run is its place (3), its mean time
    and half its length, all over the surface's ranges; its slope is the change over that half."""
    apart = (first[0] - second[0]) ** 2 + (first[1] - second[1]) ** 2 + (first[2] - second[2]) ** 2
    lag, inner, outer = first[3] - second[3], first[4] - second[4], first[4] + second[4]
    # By each run's later or earlier end.
    both_late, both_early = exp(-(apart + (lag + inner) ** 2) / 2), exp(-(apart + (lag - inner) ** 2) / 2)
    late_early, early_late = exp(-(apart + (lag + outer) ** 2) / 2), exp(-(apart + (lag - outer) ** 2) / 2)
    quarter, alike, unlike = swing**2 / 4, both_late + both_early, late_early + early_late
    out[0, 0], out[1, 1] = (
        quarter * (alike + unlike) + (_CARRIER_SWINGS * swing) ** 2,
        quarter * (alike - unlike),
    )
    out[0, 1] = quarter * (both_late - both_early - late_early + early_late)
    out[1, 0] = quarter * (both_late - both_early + late_early - early_late)


@spliced
def _condition(
    where: Floats, noise: Floats, swing: float, new: int, traces: Ints, belief: Floats, gains: Floats, k: int
) -> None:
    """One more run of a trace, as its Gaussian process's `k`th and next observations. `belief` (R, 5) is
    each free run's two residuals and their covariance."""
    block = np.empty((2, 2))
    first = math.sqrt(belief[new, 2] + noise[new, 0])
    lean = belief[new, 3] / first
    second = math.sqrt(max(belief[new, 4] - lean**2, 0.0) + noise[new, 1])
    value = belief[new, 0] / first
    slope = (belief[new, 1] - lean * value) / second
    for r in range(len(traces)):
        if traces[r] != NO_LINE:
            continue
        _prior(where[r], where[new], swing, block)
        for a in range(2):
            by_value, by_slope = block[a, 0], block[a, 1]
            for j in range(k):
                by_value -= gains[r, a, j] * gains[new, 0, j]
                by_slope -= gains[r, a, j] * gains[new, 1, j]
            gains[r, a, k] = by_value / first
            gains[r, a, k + 1] = (by_slope - lean * by_value / first) / second
            belief[r, a] -= gains[r, a, k] * value + gains[r, a, k + 1] * slope
        for j in range(k, k + 2):
            belief[r, 2] -= gains[r, 0, j] ** 2
            belief[r, 3] -= gains[r, 0, j] * gains[r, 1, j]
            belief[r, 4] -= gains[r, 1, j] ** 2


@leaf
def _log_density(belief: Floats, noise: Floats) -> float:
    first, both, second = belief[2] + noise[0], belief[3], belief[4] + noise[1]
    determinant = max(first * second - both**2, TINIEST)
    squares = second * belief[0] ** 2 - 2 * both * belief[0] * belief[1] + first * belief[1] ** 2
    return -float(squares / determinant + math.log(determinant)) / 2


@leaf
def _is_news(belief: Floats, noise: Floats) -> bool:
    """Whether a run would tell its trace more than that predicts."""
    return bool(belief[2] > noise[0] / _NEWS_RATIO or belief[4] > noise[1] / _NEWS_RATIO)


@kernel
def cluster(
    where: Floats, seen: Floats, noise: Floats, alone: Floats, swing: float, seeds: Ints, most: int
) -> tuple[Ints, Ints, float]:
    """Grows traces, always by the run that one of them predicts best. A trace is a Gaussian process in place
    and time. `seen` (R, 2) is each run's value and slope, `noise` their variances, and `alone` their log
    density in a trace not yet known. Traces start from all the `seeds` at once, and then from the first run
    left over. Returns each run's trace, each trace's seed, and the log odds against all runs being alone."""
    count, block = len(seen), np.empty((2, 2))
    traces, starts, conditions = np.full(count, NO_LINE), np.empty(most, np.int64), np.zeros(most, np.int64)
    beliefs, gains = np.empty((most, count, 5)), np.empty((most, count, 2, 2 * _MOST_CONDITIONS))
    odds, found, total = np.empty((most, count)), 0, 0.0
    likeliest = np.empty(count, np.int64)
    while count and traces.min() == NO_LINE:
        trace, new, best, free = found, NO_LINE, 0.0, count if found >= max(len(seeds), 1) else 0
        for r in range(free):
            likeliest[r] = j = 0
            for other in range(1, found if traces[r] == NO_LINE else 0):
                likeliest[r] = j = other if odds[other, r] > odds[j, r] else j
            better = traces[r] == NO_LINE and odds[j, r] > best
            if better and conditions[j] < _MOST_CONDITIONS and _is_news(beliefs[j, r], noise[r]):
                trace, new, best = j, r, odds[j, r]
        for r in range(free):  # these change no trace, so they need no pass each
            if traces[r] == NO_LINE and odds[likeliest[r], r] > best:
                traces[r], total = likeliest[r], total + odds[likeliest[r], r]
        if new == NO_LINE:
            if found == most or traces.min() != NO_LINE:
                break
            new = seeds[found] if found < len(seeds) else int(np.argmin(traces))
            starts[found], found = new, found + 1
            for r in range(count):
                _prior(where[r], where[r], swing, block)
                belief = beliefs[trace, r]
                belief[0], belief[1] = seen[r, 0] - seen[new, 0], seen[r, 1]
                belief[2], belief[3], belief[4] = block[0, 0], block[0, 1], block[1, 1]
        traces[new], total, own = trace, total + best, beliefs[trace]
        if _is_news(own[new], noise[new]):
            _condition(where, noise, swing, new, traces, own, gains[trace], 2 * conditions[trace])
            conditions[trace] += 1
            for r in range(count):
                if traces[r] == NO_LINE:
                    odds[trace, r] = _log_density(own[r], noise[r]) - alone[r]
    return traces, starts[:found], total
