"""The power term: how well each orbit accounts for the rise and fall of the signal.

    signal in dB = level − spreading + the antenna's gain − shadows low in the sky + ripple + switching

All but the spreading is unknown and linear, so it is integrated out in closed form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, softmax

from streamrm.arrays import Floats
from streamrm.estimation.model.tuning import DB, TUNING
from streamrm.estimation.passes.orbits import Looks
from streamrm.estimation.passes.samples import Records, by_station, floor_share, scatter_db, signal_dbm
from streamrm.estimation.passes.state import Receiver

PASSES = TUNING.passes
_LEAST_SINE = 0.02  # a power of the sine cannot hold down to the horizon


def antenna_prior(receiver: Receiver) -> tuple[Floats, Floats]:
    """The mean and variance of a station's factors on `_antenna_shapes`."""
    if receiver.antenna_db:
        return np.array(receiver.antenna_db), np.array(receiver.antenna_variance_db2)
    sides = [(0.0, PASSES.tilt_db)] * 2 + [(0.0, PASSES.axis_db)] * 2
    mean, spread = np.array([(0.0, PASSES.own_exponent), PASSES.ground, PASSES.zenith_db, *sides]).T
    return mean, spread**2


def _antenna_shapes(looks: Looks) -> Floats:
    """(orbits, shapes, samples). The first is the sine of elevation in dB."""
    north, east, up = looks.north, looks.east, np.maximum(looks.sine, 0)
    elevation_db = np.log(up**2 + _LEAST_SINE**2) / (2 * DB)
    # Low over the ground, the reflected wave cancels the direct one, and power goes as the sine squared.
    ground_db = 2 * elevation_db - np.log(up**2 + np.radians(PASSES.ground_deg) ** 2) / DB
    return np.stack(
        [elevation_db, ground_db, up**2, north, east, north**2 - east**2, 2 * north * east], axis=1
    )


def _smooth(apart_s: Floats, scale_s: float) -> Floats:
    """The Matérn 3/2 correlation."""
    scaled = np.sqrt(3) * apart_s / scale_s
    return np.asarray((1 + scaled) * np.exp(-scaled))


def condensed(samples: Records) -> Records:
    """Those with a power, by station and then time, with neighbours averaged until they are few enough."""
    stations = by_station(samples[~np.isnan(samples["rss_dbm"])])[: PASSES.power_stations]
    parts = [samples[:0]]
    for own in stations:
        most = min(PASSES.fit_powers[0], PASSES.fit_powers[1] // len(stations), len(own))
        starts = np.linspace(0, len(own), most, endpoint=False).astype(np.int64)
        counts, part = np.diff(starts, append=len(own)), own[starts]
        for name in ("time_s", "rss_dbm"):
            part[name] = np.add.reduceat(own[name], starts) / counts
        noise_db = np.maximum(scatter_db(own["rss_dbm"]) * (1 - floor_share(part)), part["noise_db"])
        part["noise_db"] = noise_db / np.sqrt(counts)
        parts.append(part)
    return np.concatenate(parts)


def nulls_db(samples: Records, power_db: Floats) -> Floats:
    """How far each sample lies in a narrow dip: an antenna's null, which says little of the orbit."""
    ahead_s, station = samples["time_s"] - samples["time_s"][:, None], samples["station"]
    near = (station[:, None] == station) & (np.abs(ahead_s) <= PASSES.null_s)
    before, after = (
        np.where(near & side, power_db, -np.inf).max(axis=1) for side in (ahead_s <= 0, ahead_s >= 0)
    )
    return np.asarray(np.minimum(before, after) - power_db)


class _Kind(NamedTuple):
    """Of site: open, behind a skyline, or with an antenna that has strong lobes."""

    log_weight: float
    mean: Floats  # of the factors
    spread: Floats
    whiten: Floats  # turns residuals, as rows, into independent surprises


class _Solution(NamedTuple):
    log_likelihood: Floats
    factors: Floats
    precision: Floats  # of the factors, in units of their spreads
    model_db: Floats


class PowerTerm:
    """The likelihood of one pass's powers under any orbit, as a Gaussian process with a linear mean."""

    def __init__(self, samples: Records, receivers: Sequence[Receiver]) -> None:
        """`samples` are `condensed`."""
        self._samples, station = samples, samples["station"]
        self.signal_dbm = signal_dbm(samples)
        self._observed_db = self.signal_dbm - self.signal_dbm.mean()
        self._apart_s = np.abs(samples["time_s"][:, None] - samples["time_s"])
        self._same = station[:, None] == station
        self.stations: list[int] = list(dict.fromkeys(station.tolist()))
        priors = [antenna_prior(receivers[each]) for each in self.stations]
        self._antenna_factors = sum(len(mean) for mean, _ in priors)
        gains = np.hstack(
            [*((mean, np.sqrt(variance)) for mean, variance in priors), np.array(PASSES.exponent)[:, None]]
        )
        diffraction = np.array(PASSES.diffraction_db_deg)[:, None]
        shadows = np.tile(PASSES.shadow_db, (2 * len(PASSES.skylines_deg) * len(priors), 1)).T

        shared_by = np.where(self._same, 1.0, PASSES.common_ripple)
        steady = self._unknown_levels() + self._irregularities()
        fading = np.exp(-self._apart_s / PASSES.fading_s) * shared_by
        # The fading is judged against any smooth curve, so that it is the same for every orbit.
        anything = np.ptp(self._observed_db) ** 2 * _smooth(self._apart_s, 2 * PASSES.lobes[1]) * self._same
        self.fading_db = max(
            PASSES.fading_db, key=lambda db: self._log_density(steady + db**2 * fading + anything)
        )
        self._plain = steady + self.fading_db**2 * fading
        lobes = PASSES.lobes[0] ** 2 * shared_by
        self._kinds = []
        for share, factor, shading in PASSES.sites:
            root = np.linalg.cholesky(
                self._plain + factor**2 * lobes * _smooth(self._apart_s, PASSES.lobes[1])
            )
            whiten = solve_triangular(root, np.eye(len(root)), lower=True).T
            mean, spread = np.hstack([gains * [[1], [factor]], diffraction, shadows * shading])
            self._kinds.append(_Kind(np.log(share) - np.log(root.diagonal()).sum(), mean, spread, whiten))

    def _unknown_levels(self) -> Floats:
        """The covariance of the transmitter's level, the stations' gains and floors, and their noise."""
        share = floor_share(self._samples)
        floor_db = self._samples["floor_doubt_db"] * share / (1 - share)
        noise_db2 = (self._samples["noise_db"] / (1 - share)) ** 2 + PASSES.least_noise_db**2
        own = PASSES.gain_db**2 + np.outer(floor_db, floor_db)
        return np.asarray(PASSES.level_db**2 + own * self._same + np.diag(noise_db2))

    def _irregularities(self) -> Floats:
        """The covariance of jumps in level where the signal shows one, and of flanks that a skyline moves."""
        time_s, follows = self._samples["time_s"], self._same.diagonal(1)
        steps_s = np.maximum(np.abs(np.diff(time_s)), PASSES.line_s)
        slopes_db_s = np.pad(np.diff(self._observed_db) * follows / steps_s, 1)
        trend_db_s = np.median([slopes_db_s[:-2], slopes_db_s[1:-1], slopes_db_s[2:]], axis=0)
        jumps_db = np.abs(slopes_db_s[1:-1] - trend_db_s) * steps_s * follows
        after = (
            (time_s >= time_s[1:, None]) * self._same[1:] * (jumps_db * (jumps_db > PASSES.jump_db))[:, None]
        )
        flank_db = PASSES.skyline_s[0] * np.convolve(np.pad(trend_db_s * follows, 1), [0.5, 0.5], "valid")
        skyline = np.outer(flank_db, flank_db) * np.exp(-self._apart_s / PASSES.skyline_s[1])
        return np.asarray(
            after.T @ after + skyline * self._same + np.diag(nulls_db(self._samples, self._observed_db) ** 2)
        )

    def _log_fit(self, squares: Floats | float) -> Floats:
        """Gaussian while the misfit is no more than expected, and Student's t beyond: the spreads may be too
        small, but a smooth pass does not show that the antenna has no lobes."""
        expected, dof = len(self._samples), PASSES.power_dof
        beyond = (dof + expected) * np.log1p(np.maximum(squares - expected, 0) / (dof + expected))
        return np.asarray(-(np.minimum(squares, expected) + beyond) / 2)

    def _log_density(self, covariance: Floats) -> float:
        root = np.linalg.cholesky(covariance)
        surprises = solve_triangular(root, self._observed_db, lower=True)
        return float(self._log_fit(surprises @ surprises) - np.log(root.diagonal()).sum())

    def local(self) -> float:
        """The log likelihood with no satellite: a burst, a drifting floor, or power that wanders."""
        range_db = max(float(np.ptp(self._observed_db)), PASSES.least_rise_db)
        forms = [
            (share * range_db) ** 2 * _smooth(self._apart_s, scale_s) for share, scale_s in PASSES.local_forms
        ]
        each = [self._log_density(self._plain + form * self._same) for form in forms]
        return float(np.logaddexp.reduce(each) - np.log(len(each)))

    def _design(self, looks: Looks) -> tuple[Floats, Floats]:
        """The spreading (orbits, samples), and the shapes (orbits, factors, samples) that are added to it."""
        shapes, at_station = (
            _antenna_shapes(looks),
            np.array(self.stations)[:, None] == self._samples["station"],
        )
        skylines = np.sin(np.radians(PASSES.skylines_deg))[:, None]
        shadow, rising = (
            expit((1 - looks.sine[:, None] / skylines) / PASSES.skyline_blur),
            looks.climb_per_s[:, None] > 0,
        )
        shadows = np.hstack([shadow * rising, shadow * ~rising])
        under_deg = PASSES.grazing_deg * np.logaddexp(0, -np.degrees(looks.sine) / PASSES.grazing_deg)
        design = [
            *(shapes * own for own in at_station),
            shapes[:, :1],
            -under_deg[:, None],
            *(shadows * own for own in at_station),
        ]
        return -2 * np.log(looks.range_km / 1e3) / DB, np.hstack(design)

    def _solve(self, looks: Looks) -> list[_Solution]:
        """For each kind of site."""
        spreading_db, design = self._design(looks)
        solutions = []
        for kind in self._kinds:
            expected_db = spreading_db + kind.mean @ design
            expected_db -= expected_db.mean(axis=1, keepdims=True)
            surprises = (self._observed_db - expected_db) @ kind.whiten
            white = (design.reshape(-1, design.shape[-1]) @ kind.whiten).reshape(design.shape) * kind.spread[
                :, None
            ]
            precision, pull = (
                white @ white.swapaxes(1, 2) + np.eye(len(kind.mean)),
                white @ surprises[..., None],
            )
            shift = np.linalg.solve(precision, pull)[..., 0]
            squares = (surprises**2).sum(axis=1) - (pull[..., 0] * shift).sum(axis=1)
            log_likelihood = kind.log_weight + self._log_fit(squares) - np.linalg.slogdet(precision)[1] / 2
            shift *= kind.spread
            solutions.append(
                _Solution(
                    log_likelihood,
                    kind.mean + shift,
                    precision,
                    expected_db + (shift[:, None] @ design)[:, 0],
                )
            )
        return solutions

    def log_likelihood(self, looks: Looks) -> Floats:
        """For each orbit, summed over the kinds of site."""
        return np.asarray(np.logaddexp.reduce([each.log_likelihood for each in self._solve(looks)]))

    def fitted_dbm(self, looks: Looks) -> Floats:
        """Each orbit's signal, with the antennas' shapes and the stations' levels but no ripple."""
        solutions = self._solve(looks)
        shares = softmax([each.log_likelihood for each in solutions], axis=0)
        model_db = np.einsum("kh,khn->hn", shares, [each.model_db for each in solutions])
        return np.asarray(model_db + (self.signal_dbm - model_db) @ self._same / self._same.sum(axis=0))

    def antennas(self, looks: Looks, weights: Floats) -> tuple[Floats, Floats]:
        """The mean and variance (stations, shapes) of the antennas' factors, over these orbits."""
        solutions = self._solve(looks)
        weights = (weights * softmax([each.log_likelihood for each in solutions], axis=0)).ravel()
        factors = np.vstack([each.factors for each in solutions])
        variance = np.vstack(
            [
                np.einsum("hii->hi", np.linalg.inv(s.precision)) * k.spread**2
                for s, k in zip(solutions, self._kinds, strict=True)
            ]
        )
        mean, own = weights @ factors, slice(self._antenna_factors)
        variance = weights @ (variance + (factors - mean) ** 2)
        return mean[own].reshape(len(self.stations), -1), variance[own].reshape(len(self.stations), -1)
