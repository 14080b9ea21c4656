"""Which stations are stuck, hot, deaf, bursty or silent, and how far each is trusted."""

import numpy as np
from numpy.typing import NDArray

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.findings import Suspect
from streamrm.estimation.model.tuning import DB, TUNING
from streamrm.estimation.tracker.state import Population

RECORD = np.dtype(
    [
        ("last", "<f8"),  # the latest reading
        ("repeats", "<f4"),  # how many readings in a row have equalled the one before
        ("repeat_rate", "<f4"),  # the share that usually do, as they will with coarse readings
        ("reports", "<f4"),
        ("quiet", "<f4"),  # windows since the last report
        ("usual_gap", "<f4"),  # windows between reports
        ("bursts", "<f4"),  # a fading count
        ("miscalibrated", "<f4"),  # 1 for hot, -1 for deaf
        ("run", "<f4"),  # how many readings in a row have been far from the fit, on one side
        ("run_sum", "<f4"),  # of their residuals
    ]
)
Health = NDArray[np.void]
_NEIGHBOURS = slice(1, 6)  # of a station's nearest, which starts with itself
_REPEAT_QUARTILE = 3  # the upper one, so that a quarter of the stations may be stuck or coarse


def note_readings(health: Health, level: Floats, heard: Bools) -> None:
    """Updates each station's counts of reports, repeats and silent windows, in place."""
    same = level == health["last"]
    health["repeats"] = np.where(heard, np.where(same, health["repeats"] + 1, 0), health["repeats"])
    pace = np.where(heard, 1 / np.minimum(health["reports"] + 1, TUNING.habit_reports), 0)
    health["repeat_rate"] += pace * (same - health["repeat_rate"])
    health["usual_gap"] += pace * (np.minimum(health["quiet"] + 1, _silence(health)) - health["usual_gap"])
    health["quiet"] = np.where(heard, 0, health["quiet"] + 1)
    health["reports"] += heard
    health["last"] = np.where(heard, level, health["last"])


def _silence(health: Health) -> Floats:
    return np.asarray(np.maximum(TUNING.silent_windows, TUNING.silent_gaps * health["usual_gap"]))


def silent(health: Health) -> Bools:
    """The stations that have not reported for much longer than their usual interval."""
    return np.asarray(health["quiet"] >= _silence(health))


def stuck(health: Health) -> Bools:
    """The stations whose run of equal readings is too long for how often the others repeat themselves."""
    rates = np.sort(health["repeat_rate"][health["reports"] > 0])
    chance = max(
        rates[_REPEAT_QUARTILE * (len(rates) - 1) // 4] if len(rates) else 1.0, TUNING.least_repeat_rate
    )
    return np.asarray(-health["repeats"] * np.log(min(chance, 1.0)) > TUNING.stuck_odds)


def bursty(health: Health) -> Bools:
    """The stations with several recent bursts."""
    return np.asarray(health["bursts"] > TUNING.bursts_to_flag)


def healthy(health: Health) -> Bools:
    """The stations that have reported and have no flag."""
    doubted = stuck(health) | bursty(health) | silent(health) | (health["miscalibrated"] != 0)
    return np.asarray(~doubted & (health["reports"] > 0))


def trust(health: Health) -> Floats:
    """The factor on a station's weight."""
    doubted = bursty(health) | (health["miscalibrated"] != 0)
    return np.where(stuck(health), 0.0, np.where(doubted, TUNING.doubted_weight, 1.0))


def note_bursts(health: Health, residual: Floats, heard: Bools, noise: float, nearest: Ints) -> None:
    """A burst is a reading far above the fit that the station's neighbours do not share."""
    alone = (residual[nearest[:, _NEIGHBOURS]] < residual[:, None] / 2).all(axis=1)
    burst = alone & (residual > max(TUNING.burst_db * DB, TUNING.burst_sigmas * noise))
    bursts = np.minimum(health["bursts"] * TUNING.burst_memory + burst, TUNING.most_bursts)
    health["bursts"] = np.where(heard, bursts, health["bursts"])


def jumps(health: Health, residual: Floats, heard: Bools, noise: float, nearest: Ints) -> Floats:
    """By how much each station has changed for good, as after a repair: zero unless all its latest readings
    are far from the fit, on one side, and its neighbours' are not."""
    far = np.abs(residual) > TUNING.jump_sigmas * noise
    goes_on = far & (residual * health["run_sum"] > 0)
    health["run"] = np.where(heard, goes_on * health["run"] + far, health["run"])
    health["run_sum"] = np.where(heard, goes_on * health["run_sum"] + far * residual, health["run_sum"])
    alone = (health["run"][nearest[:, _NEIGHBOURS]] < TUNING.jump_reports / 2).mean(axis=1) > 0.5
    jumped = alone & (health["run"] >= TUNING.jump_reports)
    offset = np.where(jumped, health["run_sum"] / np.maximum(health["run"], 1), 0.0)
    for name in ("bursts", "run", "run_sum"):
        health[name][jumped] = 0
    return offset


def note_levels(health: Health, offsets: Floats, population: Population) -> None:
    """Flags a station that reads far from the rest, or from its known values, with or without a signal.
    `offsets` (2, M) are its gain's and floor's from what was expected."""
    spreads = np.array([np.hypot(population.gain_spread, population.floor_spread), population.gain_spread])
    limits = np.maximum(TUNING.miscalibrated_db * DB, np.array(TUNING.miscalibrated_sigmas) * spreads)
    unlit, lit = np.array([offsets.sum(axis=0), offsets[0]]) / limits[:, None]
    worst = np.where(np.abs(unlit) > np.abs(lit), unlit, lit)
    far = np.abs(worst) > np.where(health["miscalibrated"] != 0, TUNING.miscalibrated_release, 1.0)
    health["miscalibrated"] = np.where(
        far & (health["reports"] >= TUNING.miscalibrated_reports), np.sign(worst), 0
    )


def suspects(names: tuple[str, ...], health: Health) -> tuple[Suspect, ...]:
    """The flagged stations in order of name, each with its gravest reason."""
    found = {names[m]: Suspect(names[m], "deaf") for m in np.flatnonzero(health["miscalibrated"] < 0)}
    found |= {names[m]: Suspect(names[m], "bursts") for m in np.flatnonzero(bursty(health))}
    found |= {names[m]: Suspect(names[m], "hot") for m in np.flatnonzero(health["miscalibrated"] > 0)}
    found |= {names[m]: Suspect(names[m], "stuck") for m in np.flatnonzero(stuck(health))}
    found |= {names[m]: Suspect(names[m], "silent") for m in np.flatnonzero(silent(health))}
    return tuple(found[name] for name in sorted(found))
