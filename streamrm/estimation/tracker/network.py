"""The stations of a feed during one step: who they are, and what has been learned of them."""

import dataclasses

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.model import receivers
from streamrm.estimation.model.diffuse import DiffuseSource
from streamrm.estimation.model.hearings import Hearings
from streamrm.estimation.model.objective import Fit, Problem
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.tuning import DB, NO_WEIGHT, TUNING
from streamrm.estimation.tracker import health
from streamrm.estimation.tracker.history import with_window
from streamrm.estimation.tracker.lines.runs import with_lines
from streamrm.estimation.tracker.state import Lines, Memory, Population, Stations
from streamrm.reports.records import Feed, Window
from streamrm.sky.geometry import to_ecef_m

_TABLE_SPREAD = TUNING.table_spread_db * DB


@dataclasses.dataclass
class Network:
    """A floor that the table gives is absolute here, and any other is counted from the common one."""

    names: tuple[str, ...]
    known: Floats  # (2, M): the gain and the log of the floor from the table, or NaN
    calibration: Floats  # (2, M)
    retired: Floats  # (5, M), a belief
    health: health.Health
    population: Population
    lines: Lines | None
    hearings: Hearings | None = None  # in the rows of this step's history

    @property
    def tied(self) -> Floats:
        """(M,): 1 where a station's floor is counted from the common one, 0 where the table gives it."""
        return np.where(np.isnan(self.known[1]), 1.0, 0.0)

    def of_stations(self, columns: Ints) -> "Network":
        """A sample, from which the population can be learned."""
        return Network(
            names=tuple(self.names[column] for column in columns),
            known=self.known.take(columns, axis=1),
            calibration=self.calibration.take(columns, axis=1),
            retired=self.retired.take(columns, axis=1),
            health=self.health[columns],
            population=self.population,
            lines=None,
            hearings=self.hearings and self.hearings.of_stations(columns),
        )

    def _expected(self, population: Population, calibration: Floats) -> Floats:
        """The belief before a station reports. The further it has proved to be from the rest, the less it
        is pulled towards them."""
        centre, unknown = np.nan_to_num(self.known), np.isnan(self.known)
        spread = np.where(unknown, [[population.gain_spread], [population.floor_spread]], _TABLE_SPREAD)
        distance_squared = (((calibration - centre) / spread) ** 2).sum(axis=0)
        precision = (
            np.minimum(2 * TUNING.outlier_dof / (TUNING.outlier_dof + distance_squared), 1) / spread**2
        )
        miscalibrated = np.minimum(precision, (TUNING.miscalibrated_spread_db * DB) ** -2)
        precision = np.where(self.health["miscalibrated"] != 0, miscalibrated, precision)
        return np.vstack([precision[0], 0 * precision[0], precision[1], precision * centre])

    def problem(self, readings: Readings, antenna_spread: float, window_s: float) -> Problem:
        """The readings, weighted by each station's health and under what is known of its calibration."""
        population, floor_prior = self.population, self.population.floor_prior
        if len(floors := self.known[1][self.tied == 0]):  # they are a sample of all the floors
            floor_prior = (
                float(np.median(floors)),
                max(population.floor_spread / len(floors) ** 0.5, _TABLE_SPREAD),
            )
        return Problem(
            readings=readings,
            weight=readings.count * health.trust(self.health) / population.noise**2,
            station_prior=receivers.as_prior(self._expected(population, self.calibration) + self.retired),
            tied=self.tied,
            floor_prior=floor_prior,
            antenna_spread=antenna_spread,
            window_s=window_s,
            hearings=self.hearings,
        )

    def learn(self, fit: Fit) -> None:
        """Empirical Bayes for the noise, and for the spreads of gains and floors."""
        healthy, told, before = (
            health.healthy(self.health),
            receivers.from_history(fit) + self.retired,
            self.population,
        )
        centre, unknown = np.nan_to_num(self.known), np.isnan(self.known)
        told[3:] -= receivers.times(told, centre)
        dark = dark_stations(fit, slice(None))
        gain_spread, floor_spread = before.gain_spread, before.floor_spread
        if not any(isinstance(source, DiffuseSource) for source in fit.sources):  # it would pass for theirs
            gain_spread, floor_spread = _spreads(told[:, healthy], unknown[:, healthy], dark[healthy], before)
        self.calibration, noise = (
            fit.calibration,
            _noise(fit, healthy, fit.calibration - centre, before.noise),
        )
        self.population = Population(noise, gain_spread, floor_spread, fit.floor, before.floor_prior)

    def note(self, fit: Fit, shortened: Readings) -> Readings:
        """Updates the stations' health. One that has jumped starts anew, without its readings so far."""
        residual, heard = fit.equations.residual[-1], fit.problem.weight[-1] > 0
        newest = residual, heard, self.population.noise, fit.problem.readings.sites.nearest
        health.note_bursts(self.health, *newest)
        health.note_levels(self.health, fit.calibration - np.nan_to_num(self.known), self.population)
        jumps = health.jumps(self.health, *newest)
        self.calibration, self.retired = (
            fit.calibration + np.array([jumps, 0 * jumps]),
            self.retired * (jumps == 0),
        )
        self.population = replace(self.population, floor=fit.floor)
        return dataclasses.replace(shortened, count=shortened.count * (jumps == 0), cache={})

    def retire(self, fit: Fit, rows: int) -> None:
        """Takes over what the oldest rows say."""
        if not rows:
            return
        elapsed_s = float(np.diff(fit.problem.readings.edges_s[[0, rows], 0])[0])
        told = receivers.from_rows(fit, slice(rows), misfit=TUNING.retired_misfit_db * DB)
        self.retired = receivers.drifted(self.retired + told, elapsed_s)
        spread = max(float(np.sqrt(fit.covariance[-1, -1])), TUNING.floor_memory_db * DB)
        if spread < TUNING.certain_floor_db * DB and not floor_is_unseen(fit, slice(rows)):
            self.population = replace(self.population, floor_prior=(fit.floor, spread))

    def stored(self) -> Stations:
        """As the state keeps it, with every floor counted from the common one."""
        shift = (1 - self.tied) * self.population.floor
        calibration, retired = receivers.with_floors_moved(self.calibration, self.retired, -shift)
        return Stations(self.names, calibration, retired, self.health.tobytes(), self.population)


def dark_stations(fit: Fit, rows: slice) -> Bools:
    """The stations that a typical floor makes most of, in any of these rows."""
    signal_mw = fit.equations.total[rows] - receivers.floor_mw(fit)
    return np.asarray(((signal_mw < np.exp(fit.floor)) & (fit.problem.weight[rows] > 0)).any(axis=0))


def floor_is_unseen(fit: Fit, rows: slice) -> bool:
    """Whether too few stations read mostly their own floor in these rows for it to be known."""
    return bool(
        dark_stations(fit, rows).sum() < TUNING.dark_share * (fit.problem.weight[rows] > 0).any(axis=0).sum()
    )


def floor_is_uncertain(fit: Fit, hotspot_dbm: float | None) -> bool:
    """Whether the floor may hold signal. Power that is the same everywhere and always looks just like a
    floor, so one that would itself be a hotspot is in doubt too. The station table settles it."""
    if not fit.problem.tied.all():
        return False
    loose = fit.covariance[-1, -1] > (TUNING.certain_floor_db * DB) ** 2
    never_seen = fit.problem.floor_prior[1] > TUNING.certain_floor_db * DB and floor_is_unseen(
        fit, slice(None)
    )
    return bool(loose or never_seen or (hotspot_dbm is not None and fit.floor >= hotspot_dbm * DB))


def _spreads(told: Floats, unknown: Bools, dark: Bools, before: Population) -> list[float]:
    """The likeliest spreads of gains and floors near the present ones, from a belief about their offsets.

    They must not be overrated: a fit would then hide the floor under side lobes to escape their price.
    """
    ratios = np.array(np.meshgrid(TUNING.spread_ratios, TUNING.spread_ratios)).reshape(2, -1)
    limits = TUNING.least_spread_db * DB, TUNING.most_spread_db * DB
    spreads = np.clip(ratios * [[before.gain_spread], [before.floor_spread]], *limits)
    gain, floor = np.where(unknown[:, None], spreads[..., None], _TABLE_SPREAD) ** 2
    # A floor that is never seen could take up any misfit of the side lobes, so it cannot widen the spread.
    floor = np.where(dark, floor, np.minimum(floor, (TUNING.first_floor_spread_db * DB) ** 2))
    # Each station's Gaussian marginal likelihood under each pair of spreads, from `receivers`' belief.
    first, both, second = 1 + gain * told[0], told[1], 1 + floor * told[2]
    determinant = first * second - gain * floor * both**2
    gained = (
        gain * second * told[3] ** 2
        + floor * first * told[4] ** 2
        - 2 * gain * floor * both * told[3] * told[4]
    )
    cost = (np.log(np.maximum(determinant, NO_WEIGHT)) - gained / determinant) / 2
    cost = np.minimum(cost - cost.min(axis=0), TUNING.station_cap).sum(axis=1)
    guesses = np.array([[TUNING.first_gain_spread_db], [TUNING.first_floor_spread_db]]) * DB
    cost += ((np.log(spreads / guesses) / np.where(spreads < guesses, *TUNING.guess_doubt)) ** 2).sum(
        axis=0
    ) / 2
    kinship = np.diff(np.log(spreads / guesses), axis=0)[0] / TUNING.kinship_doubt
    cost += unknown.any(axis=1).all() * kinship**2 / 2
    weights = np.exp(cost.min() - cost)
    return list(np.sqrt(spreads**2 @ weights / weights.sum()).tolist())


def _noise(fit: Fit, healthy: Bools, offsets: Floats, before: float) -> float:
    """From the change in a station's residual from row to row, which its calibration does not enter. Until
    there are two rows, it is only known to be no more than the scatter of the stations as they are."""
    readings, residual = fit.problem.readings, fit.equations.residual
    earlier, later = readings.count[:-1], readings.count[1:]
    weight = earlier * later / np.maximum(earlier + later, NO_WEIGHT) * healthy
    changes, most = (np.diff(residual, axis=0) * np.sqrt(weight))[weight > 0], np.inf
    if not len(changes):
        dark = receivers.floor_mw(fit) / fit.equations.total[-1]
        changes, most = (
            (residual[-1] + offsets[0] + dark * offsets[1])[healthy & (readings.count[-1] > 0)],
            before,
        )
    squares = (
        np.minimum(changes**2, (TUNING.clip_sigmas * before) ** 2).sum() + TUNING.guess_weight * before**2
    )
    return float(
        np.clip(np.sqrt(squares / (len(changes) + TUNING.guess_weight)), TUNING.least_noise_db * DB, most)
    )


def _known(names: tuple[str, ...], feed: Feed) -> tuple[Floats, Floats]:
    """The table's calibration (2, M) and places (M, 3), or NaN."""
    rows = [feed.stations.get(name) for name in names]
    listed = [(s.gain_db, s.floor_dbm, s.lat_deg, s.lon_deg, s.alt_m) if s else (None,) * 5 for s in rows]
    table = np.array(listed, dtype=np.float64).T
    return table[:2] * DB, to_ecef_m(*table[2:])


def _first_stations(window: Window) -> Stations:
    powers_dbm = window.rss_dbm[~np.isnan(window.rss_dbm)]
    # A window without power has too few stations for anything of it to be stored.
    floor = float(np.quantile(powers_dbm, TUNING.dark_share)) * DB if len(powers_dbm) else 0.0
    spreads = (TUNING.first_noise_db, TUNING.first_gain_spread_db, TUNING.first_floor_spread_db)
    noise, gain_spread, floor_spread = (spread_db * DB for spread_db in spreads)
    under, spread = np.array(TUNING.unseen_floor_db) * DB
    population = Population(noise, gain_spread, floor_spread, floor, (floor - float(under), float(spread)))
    return Stations((), np.zeros((2, 0)), np.zeros((5, 0)), b"", population)


def admit(memory: Memory, window: Window, feed: Feed) -> tuple[Network, Readings, Ints]:
    """The network with the window's and the table's new stations, the history with the window, and which of
    the stored stations are kept: they come first."""
    stored = memory.stations or _first_stations(window)
    records = np.frombuffer(stored.health, health.RECORD)
    listed = np.array([name in feed.stations for name in stored.names], dtype=bool)
    # Without a history, nothing says where an unlisted station stands until it reports again.
    placed = np.isin(stored.names, window.stations) if memory.history is None else True
    kept = np.flatnonzero(listed | (placed & (records["quiet"] < TUNING.forget_windows)))
    names = tuple(stored.names[column] for column in kept)
    names += tuple(sorted({*window.stations, *feed.stations} - set(names)))
    (known, places_m), added = _known(names, feed), len(names) - len(kept)
    calibration, retired = (
        np.pad(each[:, kept], ((0, 0), (0, added))) for each in (stored.calibration, stored.retired)
    )
    calibration, retired = receivers.with_floors_moved(
        calibration, retired, ~np.isnan(known[1]) * stored.population.floor
    )
    calibration[:, len(kept) :] = np.nan_to_num(known[:, len(kept) :])
    records = np.concatenate([records[kept], np.zeros(added, health.RECORD)])
    column_of = {name: column for column, name in enumerate(names)}
    columns = np.array([column_of[name] for name in window.stations])
    readings = with_window(memory.history, kept, window, columns, places_m)
    health.note_readings(records, readings.level[-1], readings.count[-1] > 0)
    # A station that has only ever given frequencies is not silent. One that has lost its power is.
    records["quiet"][columns[records["reports"][columns] == 0]] = 0
    lines = with_lines(memory.lines, kept, len(names), window, columns)
    return Network(names, known, calibration, retired, records, stored.population, lines), readings, kept
