"""Weighs every hypothesis of one pass: each listed satellite, an unlisted one, and none at all.

A hypothesis's weight is its prior times its evidence, which is a product of terms: frequency, power, the
horizon, abrupt edges, and the stations that heard nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.passes.channel import Candidates
from streamrm.estimation.passes.doppler import STEADY, Curves, DopplerTerm
from streamrm.estimation.passes.orbits import CLOSEST, UNLISTED, Geometry, Looks
from streamrm.estimation.passes.power import PowerTerm
from streamrm.estimation.passes.samples import Records, by_station, evenly, in_order
from streamrm.estimation.passes.state import Receiver

PASSES = TUNING.passes
_SHIFT_COUNT = 9  # places along the track at which a companion is tried
_SHIFTS = ndtri((np.arange(_SHIFT_COUNT) + 0.5) / _SHIFT_COUNT)  # standard normal, and evenly spread
_SILENT_SAMPLES = 3  # of each station that heard nothing
_SINE_DOUBT = 0.15  # of where one station starts to hear what another does
_EDGE_ROWS = 3  # a floor must be seen within so many rows of a signal for its edge to be abrupt
_KEPT_LISTED = 3  # curves that are weighed however far they trail, so that a pass has names to show


@cache
def _draws() -> Floats:
    """Standard normal and evenly spread, in an orbit's four unknowns."""
    from scipy.stats import qmc  # slow to import

    half = ndtri(qmc.Halton(4, seed=0).random(PASSES.draws // 2))
    return np.vstack([half, -half])


@dataclass(frozen=True)
class Evidence:
    """What the stations report of one pass."""

    lines: Records  # in order of time
    powers: Records  # as from `power.condensed`
    floor: Records  # every quiet row of the stations that have shown their floor

    @cached_property
    def heard(self) -> Records:
        """The lines and the powers together, in order of time."""
        return in_order([self.lines, self.powers])

    @cached_property
    def silent(self) -> Records:
        """A few rows of each station that stayed at its floor meanwhile."""
        time_s = self.floor["time_s"]
        during = (self.heard["time_s"][0] <= time_s) & (time_s <= self.heard["time_s"][-1])
        stations = by_station(self.floor[during & ~np.isin(self.floor["station"], self.heard["station"])])
        return in_order([evenly(each, _SILENT_SAMPLES) for each in stations[: PASSES.fit_stations]])

    @cached_property
    def edges(self) -> Floats:
        """For each power: 1 if its station's signal starts abruptly there, -1 if it ends so, or else 0."""
        edges, station = np.zeros(len(self.powers)), self.powers["station"]
        for each in np.unique(station):
            rows, quiet_s = (
                np.flatnonzero(station == each),
                self.floor["time_s"][self.floor["station"] == each],
            )
            for row, sign in ((rows[0], 1), (rows[-1], -1)):
                sample = self.powers[row]
                beyond_s = sign * (sample["time_s"] - quiet_s)
                seen = ((beyond_s > 0) & (beyond_s < _EDGE_ROWS * PASSES.row_s)).any()
                edges[row] = sign * (seen and sample["rss_dbm"] > sample["floor_dbm"] + PASSES.abrupt_db)
        return edges


@dataclass(frozen=True)
class Hypotheses:
    """Orbits that could have made the pass, one a row."""

    satellite: Ints  # an index into the candidates, or UNLISTED
    base: Ints  # as in `Geometry.looks`
    orbits: Floats
    curve: Ints  # the fitted curve from which it was drawn, if there are lines
    log_weight: Floats

    def __add__(self, other: "Hypotheses") -> "Hypotheses":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Hypotheses(*(np.concatenate(pair) for pair in pairs))


class Weighing:
    """The posterior over who made one pass: `weights` for the hypotheses, and `local` for no satellite."""

    def __init__(self, evidence: Evidence, candidates: Candidates, receivers: Sequence[Receiver]) -> None:
        self.evidence, self.candidates = evidence, candidates
        samples = (
            np.concatenate([evidence.powers, evidence.silent]) if len(evidence.powers) else evidence.lines[:1]
        )
        self.geometry = Geometry(samples, candidates.sets, evidence.heard)
        self.power = PowerTerm(evidence.powers, receivers) if len(evidence.powers) else None
        self.doppler: tuple[DopplerTerm, Curves] | None = None
        if len(evidence.lines):
            term = DopplerTerm(
                evidence.lines, Geometry(evidence.lines, candidates.sets, evidence.heard), receivers
            )
            curves = term.curves(candidates, naming=True)
            self.doppler, self.hypotheses = (term, curves), self._drawn_from(curves)
            log_local = float(curves.log_weight[curves.satellite == STEADY][0])
        else:
            self.hypotheses, log_local = self._sampled(), np.log(PASSES.local_share)
        log_local += self.power.local() if self.power else 0.0
        self.log_evidence = float(np.logaddexp.reduce(self.hypotheses.log_weight, initial=log_local))
        self.weights: Floats = np.exp(self.hypotheses.log_weight - self.log_evidence)
        self.local = float(np.exp(log_local - self.log_evidence))

    def looks(self, rows: Ints) -> Looks:
        """Of these hypotheses, at the powers."""
        powers = slice(len(self.evidence.powers))
        return self.geometry.looks(self.hypotheses.orbits[rows], self.hypotheses.base[rows], powers)

    def orbit(self, row: int) -> Floats:
        """A hypothesis's orbit as fitted, rather than as drawn."""
        return np.asarray(
            self.doppler[1].orbits[self.hypotheses.curve[row]]
            if self.doppler
            else self.hypotheses.orbits[row]
        )

    def _drawn_from(self, curves: Curves) -> Hypotheses:
        """Frequency may leave an orbit in doubt, and power is averaged over that doubt."""
        moving = np.where(curves.satellite == STEADY, -np.inf, curves.log_weight)
        rows = np.flatnonzero(moving > moving.max() - PASSES.hopeless)
        rows = np.union1d(
            rows, np.argsort(-np.where(curves.satellite < 0, -np.inf, moving), kind="stable")[:_KEPT_LISTED]
        )
        rows = rows[curves.satellite[rows] != STEADY]
        values, axes = np.linalg.eigh(curves.covariance[rows, :4, :4])
        shifts = _draws() @ (axes * np.sqrt(np.maximum(values, 0))[:, None]).swapaxes(1, 2)
        orbits, curve = (curves.orbits[rows, None] + shifts).reshape(-1, 4), rows.repeat(len(_draws()))
        log_weight = curves.log_weight[curve] - np.log(len(_draws()))
        return self._with_power(
            Hypotheses(curves.satellite[curve], curves.base[curve], orbits, curve, log_weight)
        )

    def _sampled(self) -> Hypotheses:
        """Power alone is blunt, so orbits are sampled from their priors and need no fit."""
        geometry, candidates, time_s = self.geometry, self.candidates, self.evidence.powers["time_s"]
        rows = np.flatnonzero(geometry.propagated)
        listed = self._with_power(
            Hypotheses(rows, rows, geometry.listed[rows], rows, candidates.listed[rows])
        )
        best = rows[np.argsort(-listed.log_weight, kind="stable")[: PASSES.companions[1]]]
        base, shifts = best.repeat(len(_SHIFTS)), np.tile(_SHIFTS, len(best))
        orbits = geometry.listed[base]
        spreads = np.hypot(geometry.spreads(base), geometry.companion_spreads(base))
        orbits[:, CLOSEST] += shifts * spreads[:, CLOSEST]
        log_prior = candidates.companions[base] + np.log(geometry.companion_chance(base) / len(_SHIFTS))
        companions = Hypotheses(np.full_like(base, UNLISTED), base, orbits, base, log_prior)
        orbits, area_sr = geometry.trials(np.array([time_s.argmin(), time_s.argmax()]))
        base = np.full(len(orbits), UNLISTED)
        strays = Hypotheses(base, base, orbits, base, candidates.unlisted_per_sr + np.log(area_sr))
        return listed + self._with_power(companions + strays)

    def _with_power(self, hypotheses: Hypotheses) -> Hypotheses:
        if not self.power or not len(hypotheses.base):
            return hypotheses
        everywhere, count = self.geometry.looks(hypotheses.orbits, hypotheses.base), len(self.evidence.powers)
        looks = Looks(*(each[:, :count] for each in everywhere))
        no_line = np.isnan(self.evidence.powers["frequency_hz"])  # the frequency term has the others' horizon
        log_weight = hypotheses.log_weight + self.power.log_likelihood(looks) + looks.log_above @ no_line
        log_weight += _edge_term(looks, self.evidence.edges)
        log_weight += _silence_term(looks, everywhere.sine[:, count:], self.evidence.silent["station"])
        return replace(hypotheses, log_weight=log_weight)


def _edge_term(looks: Looks, edges: Floats) -> Floats:
    """A signal that comes or goes at once was switched, or its satellite crossed the skyline just then."""
    rows, skyline_rad = np.flatnonzero(edges), np.radians(PASSES.skyline_deg)
    crossing_per_s = np.maximum(edges[rows] * looks.climb_per_s[:, rows], 0) / skyline_rad
    crossing_per_s *= np.exp(-np.maximum(looks.sine[:, rows], 0) / skyline_rad)
    return np.asarray(np.log1p(PASSES.switch_s * crossing_per_s).sum(axis=1))


def _silence_term(looks: Looks, silent_sine: Floats, station: Ints) -> Floats:
    """A station should hear a satellite that is as high in its sky as it was for those that did."""
    typical_sine, total = np.median(looks.sine, axis=1), np.zeros(len(silent_sine))
    for each in np.unique(station):
        due = ndtr((silent_sine[:, station == each].max(axis=1) - typical_sine) / _SINE_DOUBT)
        total += np.log1p((PASSES.deaf_share - 1) * due)
    return np.asarray(np.maximum(total, PASSES.most_silent * np.log(PASSES.deaf_share)))
