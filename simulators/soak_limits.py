"""What a soak must hold to."""

from collections.abc import Callable, Mapping, Sequence
from operator import ge, le

import numpy as np

from simulators.checks import Check
from simulators.ledger import Answer
from simulators.run import Sample
from streamrm.simulation.scoring import Score

# Those of uncalibrated stations under a few ground-held beams.
ACCURACY_LIMITS = {
    "found": (ge, 0.85),
    "ghosts": (le, 0.15),
    "named": (ge, 0.7),
    "sure": (ge, 0.5),
    "sure_wrong": (le, 0.05),
}
# Under any sky: the two worst results, a sure name that is wrong and a false all-clear; and false alarms.
_LIMITS_OF_ALL_SKIES = {"sure_wrong": (le, 0.05), "missed": (le, 0.05), "false_alarm": (le, 0.05)}
_MOST_DECLINE = 0.05
_LEAST_WINDOWS = 100  # over fewer, one hard beam decides a figure
_LEAST_WINDOWS_FOR_DECLINE = 3000
_LEAST_WINDOWS_FOR_SIZES = 500  # over fewer, buffers are still filling
_MOST_SPREAD = 0.10
_PARTS = 8
_MOST_LAG_S = 10.0


def pooled(answers: Sequence[Answer]) -> dict[str, float | None]:
    return sum((answer.score for answer in answers), Score()).figures()


def _check_figures(answers: Sequence[Answer], limits: Mapping[str, tuple], where: str = "") -> list[Check]:
    figures, checks = pooled(answers), []
    for name, (within, limit) in limits.items():
        value = figures[name]
        holds = None if value is None or len(answers) < _LEAST_WINDOWS else within(value, limit)
        words = f"{name} is at {'least' if within is ge else 'most'} {limit}{where}"
        checks.append(Check(words, str(value), holds))
    return checks


def _check_decline(answers: Sequence[Answer], limits: Mapping[str, tuple]) -> Check:
    third, changes = len(answers) // 3, {}
    first, last = pooled(answers[:third]), pooled(answers[len(answers) - third :])
    for name, (within, _) in limits.items():
        if (before := first[name]) is not None and (after := last[name]) is not None:
            changes[f"{name} {before} to {after}"] = before - after if within is ge else after - before
    holds = max(changes.values()) <= _MOST_DECLINE if len(answers) >= _LEAST_WINDOWS_FOR_DECLINE else None
    limit = f"no figure worsens by over {_MOST_DECLINE} from the first third to the last"
    return Check(limit, ", ".join(changes), holds)


def check_accuracy(answers: Sequence[Answer]) -> list[Check]:
    return [*_check_figures(answers, ACCURACY_LIMITS), _check_decline(answers, ACCURACY_LIMITS)]


def by_sky(answers: Sequence[Answer], kind_at: Callable[[int], str]) -> dict[str, list[Answer]]:
    grouped: dict[str, list[Answer]] = {}
    for answer in answers:
        grouped.setdefault(kind_at(answer.start_ns), []).append(answer)
    return grouped


def check_skies(answers: Sequence[Answer], kind_at: Callable[[int], str]) -> list[Check]:
    """The usual limits are those of one sky. Each third of the run has every sky equally often."""
    return [
        *_check_figures(by_sky(answers, kind_at)["field"], ACCURACY_LIMITS, " under the sky of field"),
        *_check_figures(answers, _LIMITS_OF_ALL_SKIES, " over all skies"),
        _check_decline(answers, ACCURACY_LIMITS | _LIMITS_OF_ALL_SKIES),
    ]


def _check_flat(limit: str, sizes_bytes: Sequence[int], windows: int) -> Check:
    """Medians of equal parts, so that a passing peak is not taken for growth."""
    if len(sizes_bytes) < _PARTS:
        return Check(limit, "too few samples", None)
    levels = [float(np.median(part)) for part in np.array_split(sizes_bytes, _PARTS)]
    spread = max(levels) / max(min(levels), 1) - 1
    measured = f"{min(levels) / 1e6:.2f} to {max(levels) / 1e6:.2f} MB, {spread:.1%} apart"
    return Check(limit, measured, spread <= _MOST_SPREAD if windows >= _LEAST_WINDOWS_FOR_SIZES else None)


def check_memory(samples: Sequence[Sample], windows: int, from_share: float = 0.1) -> Check:
    sizes_bytes = [sample.memory_bytes for sample in samples if sample.windows >= windows * from_share]
    limit = f"after the first {from_share:.0%} of the run, memory stays within {_MOST_SPREAD:.0%}"
    return _check_flat(limit, sizes_bytes, windows)


def check_archive(samples: Sequence[Sample], keep_s: float, windows: int) -> Check:
    """From twice its retention on, since a run's first windows come at another pace."""
    limit = f"once retention is reached, the archive's size stays within {_MOST_SPREAD:.0%}"
    return _check_flat(limit, [each.archive_bytes for each in samples if each.at_s >= 2 * keep_s], windows)


def check_redis(samples: Sequence[Sample], full_from: int, windows: int) -> Check:
    """`full_from` is the window by which updates and reports have reached their retention.

    A backlog is no part of that, so moments with one are left out.
    """
    samples = [each for each in samples if each.lag_s <= _MOST_LAG_S]
    limit = f"once retention is reached, Redis's size stays within {_MOST_SPREAD:.0%}"
    return _check_flat(limit, [each.redis_bytes for each in samples if each.windows >= full_from], windows)


def check_latency(answers: Sequence[Answer], window_s: float, *, judged: bool) -> Check:
    median_s, slow_s = np.percentile([answer.latency_s for answer in answers], [50, 99])
    measured = f"median {median_s * 1e3:,.0f} ms, 99th percentile {slow_s * 1e3:,.0f} ms"
    limit = "at a set pace without faults, 99% of updates come within a window's length of its close"
    return Check(limit, measured, bool(slow_s <= window_s) if judged else None)
