"""The one objective: minus the log of the evidence for a set of sources, by Laplace's method.

    reading = gain + log(floor + Σ sources × their errors at the station) + noise

`TERMS` add up to it. The solver minimises the misfit and the priors, and every move is judged by the sum.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.kriging import krige
from streamrm.estimation.kernels.normal_equations import Equations
from streamrm.estimation.model.beam import BeamSource
from streamrm.estimation.model.effort import Effort
from streamrm.estimation.model.hearings import Deal, Hearings, Trace
from streamrm.estimation.model.readings import Readings, Sites
from streamrm.estimation.model.source import Setting, Source
from streamrm.estimation.model.tuning import DB, TUNING

_NONE = np.zeros(0, np.int64)
_LEAST_INFORMATION = 1e-6
_LEAST_VARIANCE = 1e-6  # of a station's error, where subtracting its prior leaves nothing
_EDGE_WINDOWS = 1e-3  # an instant this near a window's edge is on it, but for rounding


@dataclass(frozen=True)
class Problem:
    """The readings, and the priors on the stations, that a set of sources is fitted to."""

    readings: Readings
    weight: Floats  # (T, M): one over the variance, and zero where there is no report
    # (5, M): the mean gain and floor, then their precision (gain, both, floor). Empty if they are not fitted.
    station_prior: Floats
    tied: Floats  # (M,): 1 where a station's floor is counted from the common one, 0 where it is absolute
    floor_prior: tuple[float, float]  # the common floor's mean and spread
    antenna_spread: float  # of a station's gain towards one source
    window_s: float
    # In a problem of one row, sources that began before this are held still, and no rate is fitted.
    since_s: float = -math.inf
    held: frozenset[int] = frozenset()  # the keys of others that are held still
    hearings: Hearings | None = None
    effort: Effort = field(default_factory=Effort)  # shared by all the problems of a step

    def holds(self, source: Source) -> bool:
        """Whether the source is held still, so that none of its parameters is fitted."""
        return source.on_s < self.since_s or source.key in self.held

    def free(self, source: Source) -> Ints:
        """The parameters that are fitted."""
        readings = self.readings
        rows = readings.rows_of(source.on_s, source.off_s)
        if rows.start >= rows.stop or self.holds(source):
            return _NONE
        if source.settled:
            return source.SETTLED
        return source.free(rates=self.since_s == -math.inf)

    @cached_property
    def caps(self) -> Floats | None:
        """(M,): minus the most that each station's misfit can be. None in a small network."""
        reports = np.count_nonzero(self.weight, axis=0)
        return (
            None if np.count_nonzero(reports) < TUNING.capped_stations else -reports / 2 - TUNING.station_cap
        )

    def loosened(self, sources: Iterable[Source], setting: Setting) -> tuple[Source, ...]:
        """With those that are fitted put under the prior of a source of which nothing is known."""
        return tuple(each.loosened(setting) if len(self.free(each)) else each for each in sources)

    def spread(self, source: Source) -> float:
        """The standard deviation of a source's log error at a station, antennas included."""
        return math.hypot(source.spread(), self.antenna_spread)


@dataclass(frozen=True)
class Estimate:
    """A value for every unknown: the sources, the stations and the common floor."""

    sources: tuple[Source, ...]
    calibration: Floats  # (2, M): each station's gain, and the log of its floor
    floor: float  # the log of the common floor in mW


@dataclass(frozen=True)
class Fit(Estimate):
    """An estimate, with the objective's shape around it."""

    problem: Problem
    free: dict[int, tuple[Ints, int]]  # by index of source: its fitted parameters, and where they start
    equations: Equations = field(repr=False)
    root: Floats = field(repr=False)  # the lower Cholesky factor of the Hessian
    step: Floats = field(repr=False)  # to the minimum, if the solver stopped short of it
    prior_cost: float  # of the parameters and the common floor, with the Gaussians' normalisation
    deal: Deal | None  # of the traces, if any is heard
    iteration_price: float  # see `Effort`

    @cached_property
    def score(self) -> float:
        """The objective in nats: the sum of `TERMS`. Lower is better."""
        return sum(term(self) for term in TERMS)

    @cached_property
    def covariance(self) -> Floats:
        """Of the fitted parameters and then the common floor: the inverse of the Hessian."""
        inverse = lapack.dtrtri(self.root.T, lower=False)[0]
        return np.asarray(inverse @ inverse.T)

    def posterior(self, index: int) -> tuple[Ints, Floats, Floats]:
        """A source's fitted parameters, their mean and their covariance, with all else marginalised."""
        free, start = self.free[index]
        own = slice(start, start + len(free))
        return free, self.sources[index].values[free] + self.step[own], self.covariance[own, own]

    def trace(self, index: int) -> Trace | None:
        """The trace that is a source's own."""
        if self.deal and self.problem.hearings and self.deal.won[index] > TUNING.lines.owned_share:
            return self.problem.hearings.traces[int(self.deal.groups[index])]
        return None

    def errors(self, index: int) -> tuple[Floats, Floats]:
        """What the readings alone say of a source's error at each station: its value and its variance."""
        line, equations = list(self.free).index(index), self.equations
        information = np.maximum(equations.information[line], _LEAST_INFORMATION)
        variance = np.maximum(
            1 / information - self.problem.spread(self.sources[index]) ** 2, _LEAST_VARIANCE
        )
        return equations.pull[line] / information, variance


def support(fit: Fit, index: int) -> float:
    """Wald's estimate of the fall in misfit that a source brings, with all others free to make up for it."""
    _, solved, failed = lapack.dposv(covariance := fit.posterior(index)[2], np.eye(len(covariance), 1))
    return float((1 / covariance[0, 0] if failed else solved[0, 0]) / 2)  # after rounding, a lower bound


def misfit(fit: Fit) -> float:
    """Of the readings, the hearings and the stations' priors. Any one station may be faulty, at a price."""
    loss, caps = fit.equations.loss, fit.problem.caps
    if caps is None:
        return float(loss.sum())
    return float((np.minimum(loss, -caps) - np.log1p(np.exp(-np.abs(loss + caps)))).sum())


def complexity(fit: Fit) -> float:
    """The priors, and Occam's factor for all that was fitted."""
    spreads = [fit.problem.spread(fit.sources[index]) for index in fit.free]
    blocks = fit.equations.blocks
    stations = -np.log(blocks.diagonal()).sum() if blocks.size else 0.0
    stations += len(fit.problem.tied) * sum(math.log(spread) for spread in spreads if spread)
    return float(fit.prior_cost + np.log(fit.root.diagonal()).sum() + stations)


def field_cost(sites: Sites, values: Floats, noise: Floats, spread: float, range_km: float) -> float:
    """Minus the log density of the stations' values, if they are a smooth field plus independent noise."""
    mean, variance = krige(sites.correlations(range_km), sites.earlier, values, noise, spread**2)
    return _normal_cost(values[sites.tested] - mean, variance + noise[sites.tested]) * sites.tested.step


def independent_cost(sites: Sites, values: Floats, variance: Floats) -> float:
    """The same, if they are only noise."""
    return _normal_cost(values[sites.tested], variance[sites.tested]) * sites.tested.step


def _normal_cost(values: Floats, variance: Floats) -> float:
    return float((np.log(variance) + values**2 / variance).sum() / 2)


def field_costs(fit: Fit, index: int) -> Floats:
    """For each of a source's `FIELDS`: how much dearer its errors are than the independent ones fitted."""
    source, problem, (values, variance) = fit.sources[index], fit.problem, fit.errors(index)
    noise = variance + problem.antenna_spread**2 + (TUNING.nugget_db * DB) ** 2
    sites = problem.readings.sites
    costs = [field_cost(sites, values, noise, spread * DB, range_km) for spread, range_km in source.FIELDS]
    independent = independent_cost(sites, values, variance + problem.spread(source) ** 2)
    return np.asarray(np.array(costs) - independent)


def coherence(fit: Fit) -> float:
    """Signal is correlated in space, and calibration is not: this is what tells one from the other."""
    each = (field_costs(fit, index) for index in fit.free if fit.sources[index].FIELDS)
    return float(sum(math.log(len(costs)) - np.logaddexp.reduce(-costs) for costs in each))


def _site(source: Source, readings: Readings) -> tuple[list[float] | None, float]:
    """Where a source starts, and the price of being there: anywhere among the stations, and seldom beyond."""
    key, sites = ("site", id(source)), readings.sites.network or readings.sites
    if key not in readings.cache:
        place_km, price = source.place_km(source.at_s), 0.0
        if place_km is not None:
            outside = sites.gap_km(place_km) / sites.spacing_km
            price = min(
                TUNING.outside_price * max(outside - TUNING.among_stations, 0), TUNING.most_outside_price
            )
            price += math.log1p(sites.area_km2 / (2 * math.pi * TUNING.place_spread_km**2))
        readings.cache[key] = source, (None if place_km is None else place_km.tolist(), price)
    site: tuple[list[float] | None, float] = readings.cache[key][1]
    return site


def placement(fit: Fit) -> float:
    """Of where the sources are. It is no surprise when one takes over the spot of another that has ended."""
    sites = [(source, *_site(source, fit.problem.readings)) for source in fit.sources]
    price = sum(source.price + own for source, _, own in sites)
    for source, place_km, _ in sites:
        ended = [other for each, other, _ in sites if each.off_s == source.on_s and other is not None]
        if ended and place_km is not None:
            gap_km = min(math.dist(other, place_km) for other in ended)
            price -= math.log1p(math.exp(TUNING.handover_rebate - (gap_km / TUNING.handover_km) ** 2 / 2))
    return price


def switching(fit: Fit) -> float:
    """Sources seldom start or stop, and tend to do so together."""
    events = [time_s for each in fit.sources for time_s in (each.on_s, each.off_s) if time_s < math.inf]
    windows = [time_s / fit.problem.window_s for time_s in set(events)]
    inside = sum(abs(window - round(window)) > _EDGE_WINDOWS for window in windows)
    instants = TUNING.switch_price * len(windows) + TUNING.inside_window_price * inside
    survivals = sum(each.on_s < time_s < each.off_s for each in fit.sources for time_s in set(events))
    return float(instants + TUNING.event_price * len(events) + TUNING.survival_price * survivals)


def flicker(fit: Fit) -> float:
    """A source's level seldom jumps, unless it has done so before."""
    return sum(
        TUNING.step_prices[min(count, len(TUNING.step_prices) - 1)]
        + (jump / (TUNING.flicker_db * DB)) ** 2 / 2
        for source in fit.sources
        for count, (_, jump) in enumerate(source.steps)
    )


def patterns(fit: Fit) -> float:
    """Most antennas are round, and one feed's are alike."""
    used = {source.pattern for source in fit.sources if isinstance(source, BeamSource)}
    return sum(price for name, price in TUNING.pattern_prices if name in used)


def traces(fit: Fit) -> float:
    """Each trace has a source of a kind that could make it, and each source a trace of its own."""
    return fit.deal.price if fit.deal else 0.0


TERMS: tuple[Callable[[Fit], float], ...] = (
    misfit,
    complexity,
    coherence,
    placement,
    switching,
    flicker,
    patterns,
    traces,
)
