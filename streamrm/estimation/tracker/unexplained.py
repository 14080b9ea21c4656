"""The map's field: the shadowing of ground transmitters, and whatever else is correlated in space.

It does not trust the search. Power that no source was found for, and power that has been taken for gains and
floors, both come back here, since real errors of calibration are independent from station to station.
"""

import math
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels.kriging import correlations, krige
from streamrm.estimation.model import receivers
from streamrm.estimation.model.diffuse import DiffuseSource
from streamrm.estimation.model.field import Field
from streamrm.estimation.model.objective import Fit, field_cost, field_costs, independent_cost
from streamrm.estimation.model.readings import Readings, Sites
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import DB, NO_POWER, TUNING
from streamrm.estimation.tracker.claims import CLAIMED
from streamrm.estimation.tracker.focus import alike_since
from streamrm.sky.geometry import BoundingBox, bbox_axes_deg, to_ecef_m

_UNHEARD = 1e6  # the variance of a station with no report, which then says nothing
# Of a station's nearest, which start with itself: those in Moran's test, and those that may vouch for it.
_MORAN_NEIGHBOURS, _OUTLIER_NEIGHBOURS = slice(1, 5), slice(1, 7)
_CACHED_GRIDS = 4  # one for each network and box that a worker serves in turn
_TRIED_SPREADS = 2  # of `Tuning.field_spreads_db`: those nearest the values' own


class _Grid:
    def __init__(self, sites: Sites, bbox: BoundingBox) -> None:
        self.sites = sites
        self.side = int(np.clip(TUNING.field_nodes * math.sqrt(len(sites.ecef_km)), *TUNING.field_sides))
        lat_deg, lon_deg = bbox_axes_deg(bbox, self.side, self.side)
        self.nodes_m = to_ecef_m(lat_deg[:, None], lon_deg).reshape(-1, 3)
        self._nearest: Ints = sites.tree.query(
            self.nodes_m / 1e3, k=min(TUNING.kriging_neighbours, len(sites.ecef_km))
        )[1]
        self._correlations: dict[float, Floats] = {}

    def krige(self, values: Floats, noise: Floats, spread: float, range_km: float) -> Floats:
        if range_km not in self._correlations:
            self._correlations[range_km] = correlations(
                self.nodes_m / 1e3, self._nearest, self.sites.ecef_km, range_km
            )
        return krige(self._correlations[range_km], self._nearest, values, noise, spread**2)

    def power(self, source: Source, time_s: float) -> Floats:
        times_s = np.full((1, len(self.nodes_m)), time_s)
        nodes = Readings(
            np.array([[time_s - 1, time_s + 1]]), times_s[:, 0], times_s, times_s, times_s, self.nodes_m[None]
        )
        return np.asarray(np.maximum(source.power(nodes, with_errors=False)[0], 0))


_grid = lru_cache(maxsize=_CACHED_GRIDS)(_Grid)


class _Smooth(NamedTuple):
    level: float
    noise: Floats
    spread: float
    range_km: float


def _smooth_part(sites: Sites, values: Floats, noise: Floats, *, certain: bool = False) -> _Smooth | None:
    """The smooth field that the values are likeliest to hold, if it pays its price."""
    sigmas = np.clip(values / np.sqrt(noise), -TUNING.clip_sigmas, TUNING.clip_sigmas)
    products = sigmas[:, None] * sigmas[sites.nearest[:, _MORAN_NEIGHBOURS]]
    if not certain and products.sum() < TUNING.field_sigmas * math.sqrt(
        2 * (products**2).sum()
    ):  # Moran's test
        return None
    heard = noise < _UNHEARD
    level = float(values[heard].mean()) if certain else 0.0
    if not certain:  # a station far from all its neighbours is at fault, not the field
        apart = np.abs(values[:, None] - values[sites.nearest[:, _OUTLIER_NEIGHBOURS]]).min(axis=1)
        noise = np.maximum(noise, (apart / 2) ** 2)
    # The spread is near the values' own, so only its neighbours on the grid are tried.
    excess = np.mean(((values - level) ** 2 - noise)[heard]) if heard.any() else 0.0
    spreads = np.array(TUNING.field_spreads_db) * DB
    nearest = spreads[np.argsort(np.abs(spreads - math.sqrt(max(excess, 0))), kind="stable")[:_TRIED_SPREADS]]
    options = [
        _Smooth(level, noise, spread, spacings * sites.spacing_km)
        for spread, spacings in product(nearest.tolist(), TUNING.field_ranges)
    ]
    costs = [field_cost(sites, values - level, *option[1:]) for option in options]
    rough = min(independent_cost(sites, values, noise + spread**2) for spread in (0, *spreads))
    return options[int(np.argmin(costs))] if certain or min(costs) + TUNING.field_price < rough else None


def _excess(fit: Fit, rows: slice) -> tuple[Floats, Floats]:
    """At each station, the log of the level on the ground over the placed sources', and its variance."""
    problem, equations, floor_mw = fit.problem, fit.equations, receivers.floor_mw(fit)
    placed, antennas = np.full(equations.total.shape, math.exp(fit.floor)), np.zeros(equations.total.shape)
    for source in fit.sources:
        if not isinstance(source, DiffuseSource):
            placed += (power := source.power(problem.readings, with_errors=bool(source.FIELDS)))
            antennas += (power * problem.antenna_spread * (not source.FIELDS)) ** 2
    placed = np.maximum(placed, math.exp(fit.floor) / 2)
    ground = np.maximum(equations.total - floor_mw, 0) + math.exp(fit.floor)
    excess = np.log(ground / placed) + equations.residual
    weight = problem.weight[rows].sum(axis=0)
    shares = problem.weight[rows] / np.maximum(weight, NO_POWER)
    doubt = receivers.covariance(receivers.of_prior(problem.station_prior) + receivers.from_history(fit))
    dark = floor_mw / equations.total[-1]
    variance = 1 / np.maximum(weight, 1 / _UNHEARD) + (antennas / ground**2)[-1]
    return (shares * excess[rows]).sum(axis=0), variance + doubt[0] + 2 * dark * doubt[1] + dark**2 * doubt[2]


def _in_calibration(fit: Fit, offsets: Floats, spreads: tuple[float, float]) -> tuple[Floats, Floats]:
    """By how much each station's calibration raises what it should read now, and the variance of that."""
    dark = receivers.floor_mw(fit) / fit.equations.total[-1]
    heard = fit.problem.weight.sum(axis=0) > 0
    return offsets[0] + dark * offsets[1], np.where(
        heard, spreads[0] ** 2 + (dark * spreads[1]) ** 2, _UNHEARD
    )


def field_of(
    fit: Fit, bbox: BoundingBox, noise: float, switch_s: float, offsets: Floats, spreads: tuple[float, float]
) -> Field | None:
    """The kriged field over the box, or None if the sources leave nothing that is correlated in space.

    `offsets` (2, M) are the stations' gains and floors less what was expected, and `spreads` theirs.
    """
    readings = fit.problem.readings
    sites, now_s = readings.sites, float(readings.row_s[-1])
    on = [k for k in fit.free if fit.sources[k].is_on(now_s)]
    diffuse = [k for k in on if isinstance(fit.sources[k], DiffuseSource)]
    values, variance = _excess(fit, slice(alike_since(readings, noise, switch_s), None))
    hidden, hidden_variance = _in_calibration(fit, offsets, spreads)
    if diffuse:  # the fit cannot part it from the calibration, but the neighbours can
        left, absorbed = (
            _smooth_part(sites, values := values + hidden, variance + hidden_variance / 2, certain=True),
            None,
        )
    else:
        left, absorbed = (
            _smooth_part(sites, values, variance),
            _smooth_part(sites, hidden, hidden_variance / 2),
        )
    if not (
        left or absorbed or any(fit.sources[k].FIELDS or not isinstance(fit.sources[k], CLAIMED) for k in on)
    ):
        return None
    grid = _grid(sites, bbox)
    plain = np.full(len(grid.nodes_m), math.exp(fit.floor))
    shadowed, doubt = plain.copy(), np.zeros(len(plain))
    for index in (k for k in on if k not in diffuse):
        source = fit.sources[index]
        power = grid.power(source, now_s)
        plain += power * isinstance(source, CLAIMED)
        if source.FIELDS:
            spread_db, range_km = source.FIELDS[int(field_costs(fit, index).argmin())]
            errors, errors_variance = fit.errors(index)
            nugget = fit.problem.antenna_spread**2 + (TUNING.nugget_db * DB) ** 2
            shadow, shadow_variance = grid.krige(errors, errors_variance + nugget, spread_db * DB, range_km)
            power = power * np.exp(shadow)
            doubt += power**2 * shadow_variance
        shadowed += power
    excess, doubt = np.log(shadowed / plain), doubt / shadowed**2
    if left:
        mean, variance = grid.krige(values - left.level, *left[1:])
        excess, doubt = excess + left.level + mean, doubt + variance
    if absorbed:
        mean, variance = grid.krige(hidden, *absorbed[1:])
        excess, doubt = excess + mean - np.quantile(mean, TUNING.dark_share), doubt + variance
    return Field.of(*(each.reshape(grid.side, grid.side) / DB for each in (excess, np.sqrt(doubt))))
