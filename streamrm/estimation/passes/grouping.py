"""Parts what was heard into passes: lines by the curves that run through them, and power by its pauses."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.readings import scattered
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.passes.channel import Candidates
from streamrm.estimation.passes.doppler import DopplerTerm
from streamrm.estimation.passes.naming import Evidence, Weighing
from streamrm.estimation.passes.orbits import Geometry
from streamrm.estimation.passes.power import nulls_db
from streamrm.estimation.passes.samples import Records, by_station, in_order
from streamrm.estimation.passes.state import Receiver

PASSES = TUNING.passes


def fitted_rows(lines: Records) -> Ints:
    """The lines that a fit can afford: from the stations with most, and evenly through time."""
    stations = [each["station"][0] for each in by_station(lines)[: PASSES.fit_stations]]
    rows = np.flatnonzero(np.isin(lines["station"], stations))
    # Every n-th line could be one satellite's slot, or one station's.
    return np.sort(rows[np.argsort(scattered(len(rows)), kind="stable")[: PASSES.fit_lines]])


class _CurveSearch:
    """Takes out the best curve, then the best among the lines that are left, and so on."""

    def __init__(self, lines: Records, candidates: Candidates, receivers: Sequence[Receiver]) -> None:
        self._lines, self._candidates, self._receivers = lines, candidates, receivers

    def best(self, free: Ints, room: int, *, may_branch: bool = True) -> tuple[float, list[Floats]]:
        """The evidence for some curves through the free lines, and each one's log odds for every line."""
        if len(free) < PASSES.least_lines or not room:
            return 0.0, []
        fitted = fitted_rows(self._lines[free])
        pool = self._lines[free[fitted]]
        term = DopplerTerm(pool, Geometry(pool, self._candidates.sets), self._receivers)
        curves = term.curves(self._candidates, naming=False)
        # A free orbit can stitch two satellites' curves together, so the best listed one is tried too.
        listed = np.where(curves.satellite >= 0, curves.log_weight, -np.inf)
        rows = dict.fromkeys([int(curves.log_weight.argmax()), int(listed.argmax())][: 1 + may_branch])
        found: list[tuple[float, list[Floats]]] = [(0.0, [])]
        taken = np.zeros(len(free), bool)
        for row in rows:
            odds = term.log_odds(curves, row, self._lines, self._candidates)
            own = odds[free] > 0
            if curves.log_weight[row] > 0 and own.sum() >= PASSES.least_lines and (own != taken).any():
                evidence, others = self.best(free[~own], room - 1, may_branch=may_branch and len(rows) == 1)
                # Lines that the fit left out count too, or a second curve would gain just by taking them.
                evidence += np.logaddexp(np.delete(odds[free], fitted), 0).sum()
                found.append((curves.log_weight[row] + evidence, [odds, *others]))
                taken = own
        return max(found, key=lambda each: each[0])


def curves_among(lines: Records, candidates: Candidates, receivers: Sequence[Receiver]) -> list[Ints]:
    """The rows of each curve. A line goes to the curve that is nearest to it, if any is near."""
    _, log_odds = _CurveSearch(lines, candidates, receivers).best(np.arange(len(lines)), PASSES.most_curves)
    owner = np.argmax([np.zeros(len(lines)), *log_odds], axis=0)
    groups = [np.flatnonzero(owner == curve + 1) for curve in range(len(log_odds))]
    return [rows for rows in groups if len(rows) >= PASSES.least_lines]


def is_over(last_s: float, stations: Ints, until_s: float, floor: Records) -> bool:
    """Whether the stations that heard a signal have been at their floor, or silent, for long enough."""
    quiet_s = floor["time_s"][np.isin(floor["station"], stations)]
    rested = ((last_s + PASSES.quiet_gap_s / 2 < quiet_s) & (quiet_s < until_s)).any()
    return until_s - last_s > (PASSES.quiet_gap_s if rested else PASSES.silent_gap_s)


def episodes_among(loud: Records, floor: Records) -> list[Records]:
    """Runs of loud rows, oldest first, without the stations that have too few to go by."""
    time_s, station = loud["time_s"], loud["station"]
    pauses = np.flatnonzero(np.diff(time_s) > PASSES.quiet_gap_s).tolist()
    ends = [row + 1 for row in pauses if is_over(time_s[row], station[row], time_s[row + 1], floor)]
    episodes = (
        in_order([own for own in by_station(run) if len(own) >= PASSES.least_rows])
        for run in np.split(loud, ends)
    )
    return [each for each in episodes if len(each)]


def _deepest_valley_s(powers: Records) -> float | None:
    own = by_station(powers)[0]
    time_s, power_dbm = own["time_s"], own["rss_dbm"]
    rims_dbm = np.minimum(np.maximum.accumulate(power_dbm), np.maximum.accumulate(power_dbm[::-1])[::-1])
    inside = (time_s > time_s[0] + PASSES.cut_margin_s) & (time_s < time_s[-1] - PASSES.cut_margin_s)
    row = int(((rims_dbm - power_dbm) * inside).argmax())
    broad_db = (rims_dbm - power_dbm - nulls_db(own, power_dbm))[row] * inside[row]
    return float(time_s[row]) if broad_db > PASSES.valley_db else None


def _log_giving_way(part: Weighing, climb: int) -> float:
    """At a handover the first satellite sinks and the second climbs, unless one was switched just then."""
    time_s = part.evidence.powers["time_s"]
    looks = part.looks(np.arange(len(part.weights)))
    against = climb * looks.climb_per_s[:, (climb * time_s).argmin()] < 0
    return float(np.log1p(-(1 - PASSES.row_s / PASSES.switch_s) * part.weights @ against))


def handover_s(whole: Weighing, weigh: Callable[[Evidence], Weighing]) -> float | None:
    """When one satellite gave way to another, if two account for the power better than one does."""
    powers = whole.evidence.powers
    if (cut_s := _deepest_valley_s(powers)) is None:
        return None
    early = powers["time_s"] <= cut_s
    parts = [weigh(dataclasses.replace(whole.evidence, powers=powers[rows])) for rows in (early, ~early)]
    gain = sum(part.log_evidence for part in parts) - whole.log_evidence
    gain += _log_giving_way(parts[0], -1) + _log_giving_way(parts[1], 1)
    return cut_s if gain > PASSES.cut_price else None
