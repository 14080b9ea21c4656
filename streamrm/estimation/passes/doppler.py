"""The frequency term: how well each orbit's Doppler curve runs through the lines.

    line = carrier × (1 − range rate / c) + the station's offset + drifts + wander + noise, or else spurious

All orbits are fitted at once. Each one's evidence is by Laplace's method, against all lines being spurious.
Frequencies are in parts per million from the commonest one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.tuning import NO_WEIGHT, TUNING
from streamrm.estimation.passes.channel import Candidates
from streamrm.estimation.passes.orbits import ASIDE, HEADING, HEIGHT, UNLISTED, Geometry
from streamrm.estimation.passes.samples import Records
from streamrm.estimation.passes.state import Receiver
from streamrm.sky.constants import PPM_PER_KM_S

PASSES = TUNING.passes
STEADY = -2  # in place of a satellite's index: a transmitter that does not move

_GAUSSIAN = 1e3  # degrees of freedom
_CARRIER = 4  # the parameters: the orbit's four, the carrier, each station's offset, drifts, wander
_HEADINGS = 4  # unlisted orbits are fitted once for each of these sectors, on each side of the stations
# A Gaussian of these spreads about a start stands for the even prior over its sector.
_UNLISTED_SPREAD = np.array([150.0, 0.12, np.sqrt(2 * np.pi) / _HEADINGS, PASSES.height_km[1]])
_TRIAL_SPREAD = _UNLISTED_SPREAD * [0.3, 0.3, 0.5, 0.5]  # about half the gap between trial orbits
_NUDGE = np.array([1e-2, 1e-5, 1e-5, 1e-4])  # of an orbit's four numbers, for derivatives
_LOW_ORBIT_SIGMAS = 3  # from the usual height, beyond which an orbit is no start for an unlisted one
_NEIGHBOUR_VOTE_THIRDS = 2  # of a vote that go to each next bin, since a line may lie on a bin's edge
_MEAN_SHIFTS = 2  # steps from the best bin towards the mode, which is then near enough for a start
_NAMING_QUANTILES = [0.25, 0.75]  # of the lines' times, at which a trial orbit must be above the horizon


def _log_student(scaled: Floats, dof: Floats | float) -> Floats:
    """The log density of Student's t."""
    return np.asarray(-(dof + 1) / 2 * np.log1p(scaled**2 / dof) - np.log(dof) / 2 - betaln(dof / 2, 0.5))


def _student_weight(scaled: Floats, dof: Floats | float) -> Floats:
    """Of a residual, in iteratively reweighted least squares under Student's t."""
    return np.asarray((dof + 1) / (dof + scaled**2))


def _log_line_odds(residual_ppm: Floats, noise_ppm: Floats, odds: float) -> Floats:
    """That a line is on the curve, against its being spurious and anywhere in the band."""
    density = _log_student(residual_ppm / noise_ppm, PASSES.line_dof) - np.log(noise_ppm)
    return np.asarray(density + np.log(odds * PASSES.spurious_ppm))


def commonest_hz(frequency_hz: Floats) -> float:
    """The middle of the band, as wide as one pass can sweep, that holds most lines."""
    ordered_hz = np.sort(frequency_hz)
    ends = ordered_hz.searchsorted(ordered_hz * (1 + PASSES.spurious_ppm / 2e6), "right")
    first = int((ends - np.arange(len(ends))).argmax())
    return float(np.median(ordered_hz[first : ends[first]]))


@dataclass(frozen=True)
class Curves:
    """Fitted hypotheses of the lines, one a row."""

    satellite: Ints  # an index into the candidates, UNLISTED or STEADY
    base: Ints  # whose departure from a circle the orbit shares
    log_weight: Floats  # with the prior
    parameters: Floats
    covariance: Floats
    noise_ppm: Floats
    belonging: Floats  # (rows, lines): the chance that each line is the curve's

    @property
    def orbits(self) -> Floats:
        """(rows, 4): each curve's orbit, as `passes.orbits` describes one."""
        return self.parameters[:, :_CARRIER]


class _Starts(NamedTuple):
    """Hypotheses that are yet to be fitted."""

    screened: Ints  # the orbit of the first look from which each starts
    satellite: Ints
    base: Ints
    spread: Floats  # of the prior on its orbit
    log_prior: Floats


def _near_listed(
    geometry: Geometry, candidates: Candidates, rows: Ints, screened: Ints, closely: int
) -> list[_Starts]:
    """Each satellite where its elements put it. For the first `closely`, also after a manoeuvre, and an
    unlisted companion in either case."""
    moved, further = PASSES.manoeuvre
    near, unlisted = rows[:closely], np.full_like(rows[:closely], UNLISTED)
    own, apart = geometry.spreads(near), geometry.companion_spreads(near)
    far = own * [further, 1, 1, 1]
    companions = candidates.companions[near] + np.log(geometry.companion_chance(near))
    return [
        _Starts(screened, rows, rows, geometry.spreads(rows), candidates.listed[rows] + np.log1p(-moved)),
        _Starts(screened[:closely], near, near, far, candidates.listed[near] + np.log(moved)),
        _Starts(screened[:closely], unlisted, near, np.hypot(own, apart), companions + np.log1p(-moved)),
        _Starts(screened[:closely], unlisted, near, np.hypot(far, apart), companions + np.log(moved)),
    ]


def _strays(geometry: Geometry, candidates: Candidates, orbits: Floats, score: Floats) -> _Starts:
    """The best of the low orbits in each sector of headings, on each side of the stations."""
    sector = orbits[:, HEADING] * _HEADINGS // (2 * np.pi) % _HEADINGS + _HEADINGS * (orbits[:, ASIDE] > 0)
    low = np.flatnonzero(
        np.abs(orbits[:, HEIGHT] - np.log(PASSES.height_km[0])) < _LOW_ORBIT_SIGMAS * PASSES.height_km[1]
    )
    order = low[np.argsort(-score[low], kind="stable")]
    rows = order[np.unique(sector[order], return_index=True)[1]]
    area_sr = 2 * np.pi * np.prod(_UNLISTED_SPREAD[:2]) * geometry.rate_rad_s(orbits[rows]) / _HEADINGS
    unlisted, spread = np.full_like(rows, UNLISTED), np.tile(_UNLISTED_SPREAD, (len(rows), 1))
    return _Starts(rows, unlisted, unlisted, spread, candidates.unlisted_per_sr + np.log(area_sr))


def _sampled_strays(candidates: Candidates, rows: Ints, area_sr: Floats, score: Floats) -> _Starts:
    """The best trial orbits, each for its own neighbourhood.

    These follow the curved ridge that a short arc leaves, and `_strays` finds the one peak of a long arc.
    Each falls short where the other holds, so both count in full: that errs towards giving no name."""
    best = np.argsort(-score, kind="stable")[: PASSES.fitted_trials]
    unlisted, spread = np.full_like(best, UNLISTED), np.tile(_TRIAL_SPREAD, (len(best), 1))
    return _Starts(rows[best], unlisted, unlisted, spread, candidates.unlisted_per_sr + np.log(area_sr[best]))


def _steady(screened: int) -> _Starts:
    rows = np.array([[screened], [STEADY], [UNLISTED]])
    return _Starts(rows[0], rows[1], rows[2], _UNLISTED_SPREAD[None], np.log([PASSES.local_share]))


class DopplerTerm:
    """Fits Doppler curves to one set of lines, under what is known of the stations' oscillators."""

    def __init__(self, lines: Records, geometry: Geometry, receivers: Sequence[Receiver]) -> None:
        self._geometry, self.reference_hz = geometry, commonest_hz(lines["frequency_hz"])
        self._observed = self._to_ppm(lines["frequency_hz"])
        self.stations, self._column = np.unique(lines["station"], return_inverse=True)
        self._basis = self._basis_at(geometry.after_s, lines["station"])
        count = len(self.stations)
        self._offsets = slice(_CARRIER + 1, _CARRIER + 1 + count)

        own = [receivers[station] for station in self.stations]
        rest_ppm = self._to_ppm(np.array([each.rest_hz or np.nan for each in own]))
        self._known = known = np.abs(rest_ppm) < PASSES.spurious_ppm  # further off, it is another channel's
        doubt_ppm = np.sqrt([each.rest_variance_ppm2 + PASSES.oscillator_step_ppm**2 for each in own])
        self._rest_ppm = np.where(known, rest_ppm, np.median(rest_ppm[known]) if known.any() else 0.0)
        carrier = PASSES.carrier_ppm if known.any() else (PASSES.new_carrier_ppm, PASSES.carrier_ppm[1])
        scale_ppm, dof = PASSES.oscillator_ppm
        self._scale, self._dof = np.array(
            [
                carrier,
                *((each, dof) for each in np.where(known, doubt_ppm, scale_ppm)),
                PASSES.drift_ppm,
                *[PASSES.station_drift_ppm] * count,
                *[(PASSES.wander_ppm, _GAUSSIAN)] * (2 * len(PASSES.wander_periods_s)),
            ]
        ).T

    def _to_ppm(self, frequency_hz: Floats) -> Floats:
        return 1e6 * (frequency_hz / self.reference_hz - 1)

    def _basis_at(self, after_s: Floats, station: Ints) -> Floats:
        """(linear parameters, samples)"""
        at_station, ramp = self.stations[:, None] == station, after_s / PASSES.drift_s
        phase = 2 * np.pi * after_s / np.array(PASSES.wander_periods_s)[:, None]
        return np.vstack(
            [np.ones_like(ramp), at_station, ramp, at_station * ramp, np.cos(phase), np.sin(phase)]
        )

    def predicted_hz(
        self, curves: Curves, rows: Ints, samples: Records, candidates: Candidates
    ) -> tuple[Floats, Floats]:
        """Some of the curves at any samples, and the log of the chance that each is over the horizon."""
        base, moving = curves.base[rows], (curves.satellite[rows] != STEADY)[:, None]
        listed = base != UNLISTED
        geometry = Geometry(samples, [candidates.sets[each] for each in base[listed]], self._geometry.middle)
        looks = geometry.looks(curves.orbits[rows], np.where(listed, listed.cumsum() - 1, UNLISTED))
        shift_ppm = curves.parameters[rows, _CARRIER:] @ self._basis_at(geometry.after_s, samples["station"])
        shift_ppm -= PPM_PER_KM_S * looks.rate_km_s * moving
        return self.reference_hz * (1 + shift_ppm / 1e6), looks.log_above * moving

    def log_odds(self, curves: Curves, row: int, lines: Records, candidates: Candidates) -> Floats:
        """That each of any lines is one curve's, and not spurious."""
        predicted_hz, log_above = self.predicted_hz(curves, np.array([row]), lines, candidates)
        residual_ppm = 1e6 * (lines["frequency_hz"] / predicted_hz[0] - 1)
        return np.asarray(
            _log_line_odds(residual_ppm, curves.noise_ppm[row], PASSES.finding_odds) + log_above[0]
        )

    def rest_hz(self, curves: Curves, weights: Floats) -> tuple[Floats, Floats]:
        """The carrier by each station's oscillator over all hypotheses, and its variance in ppm²."""
        rest_ppm = curves.parameters[:, _CARRIER, None] + curves.parameters[:, self._offsets]
        variance = np.einsum("hii->hi", curves.covariance)
        variance = variance[:, _CARRIER, None] + variance[:, self._offsets]
        variance = variance + 2 * curves.covariance[:, _CARRIER, self._offsets]
        mean_ppm = weights @ rest_ppm
        return self.reference_hz * (1 + mean_ppm / 1e6), weights @ (variance + (rest_ppm - mean_ppm) ** 2)

    def _screen(self, shift_ppm: Floats, above: Floats, odds: float) -> tuple[Floats, Floats]:
        """A rough score for each curve as it stands, and each station's likeliest rest frequency under it."""
        rest_ppm, rows, bins = self._observed - shift_ppm, len(shift_ppm), PASSES.screen_bins
        cell = np.arange(rows)[:, None] * len(self.stations) + self._column
        place = np.clip(rest_ppm / PASSES.screen_ppm + bins / 2, -1, bins).round().astype(np.int64)
        inside = above * (place >= 0) * (place < bins)
        size = rows * len(self.stations)
        counted = np.bincount((cell * bins + place.clip(0, bins - 1)).ravel(), inside.ravel(), size * bins)
        votes = counted.reshape(rows, -1, bins).astype(np.float64)
        votes[..., 1:-1] += (votes[..., :-2] + votes[..., 2:]) * _NEIGHBOUR_VOTE_THIRDS / 3
        centres_ppm = (np.arange(bins) - bins / 2) * PASSES.screen_ppm
        scale_ppm = np.where(self._known, 2 * PASSES.screen_ppm, PASSES.new_carrier_ppm)
        surprise = np.log1p(((centres_ppm - self._rest_ppm[:, None]) / scale_ppm[:, None]) ** 2)
        peak = odds * PASSES.spurious_ppm / (np.pi * PASSES.screen_ppm)
        mode_ppm = centres_ppm[(votes * np.log1p(peak) - surprise).argmax(axis=-1)]
        for _ in range(_MEAN_SHIFTS):  # mean shift, to get off the grid
            away_ppm = rest_ppm - mode_ppm[:, self._column]
            near = above / (1 + (away_ppm / PASSES.screen_ppm) ** 2) ** 2 + NO_WEIGHT
            pull, mass = (np.bincount(cell.ravel(), each.ravel(), size) for each in (near * away_ppm, near))
            mode_ppm = mode_ppm + (pull / mass).reshape(rows, -1).clip(-PASSES.screen_ppm, PASSES.screen_ppm)
        surprise = np.log1p(((mode_ppm - self._rest_ppm) / scale_ppm) ** 2).sum(axis=1)
        return np.log1p(peak * near).sum(axis=1) - surprise, mode_ppm

    def curves(self, candidates: Candidates, *, naming: bool) -> Curves:
        """Fits the likeliest listed orbits, unlisted ones and a steady carrier to the lines.

        Unless `naming`, other satellites' lines are still among these, and only the best curve matters.
        """
        geometry, odds = self._geometry, PASSES.naming_odds if naming else PASSES.finding_odds
        quantiles = np.array(_NAMING_QUANTILES if naming else [0.5])
        trials, area_sr = geometry.trials((quantiles * len(self._observed)).astype(np.int64))
        listed = np.flatnonzero(geometry.propagated)
        orbits, base = (
            np.vstack([geometry.listed[listed], trials]),
            np.append(listed, [UNLISTED] * len(trials)),
        )
        looks = geometry.looks(orbits, base.astype(np.int64))
        shift_ppm = np.vstack([-PPM_PER_KM_S * looks.rate_km_s, 0 * self._observed])
        score, rest_ppm = self._screen(
            shift_ppm, np.exp(np.vstack([looks.log_above, 0 * self._observed])), odds
        )

        best = np.argsort(-score[: len(listed)] - candidates.listed[listed], kind="stable")[
            : PASSES.fitted_listed[naming]
        ]
        starts = _near_listed(geometry, candidates, listed[best], best, PASSES.companions[naming])
        # Listed orbits serve as starts too, so that no name wins only because the search for others was poor.
        starts += [_strays(geometry, candidates, orbits, score[:-1]), _steady(len(orbits))]
        if naming:
            rows = np.arange(len(listed), len(orbits))
            starts.append(_sampled_strays(candidates, rows, area_sr, score[rows]))
        screened, satellite, base, spread, log_prior = (
            np.concatenate(each) for each in zip(*starts, strict=True)
        )
        orbit = np.vstack([orbits, [0.0, 0.0, 0.0, np.log(PASSES.height_km[0])]])[screened]
        prior = self._prior(orbit, spread, satellite, base, candidates)
        start = prior[0].copy()
        start[:, :_CARRIER] = orbit
        start[:, _CARRIER] = np.median(rest_ppm[screened] - self._rest_ppm, axis=1)
        start[:, self._offsets] = rest_ppm[screened] - start[:, _CARRIER, None]
        effort = odds, PASSES.fit_steps[naming], candidates.noise_ppm
        evidence, *fitted = self._fit(start, base, satellite != STEADY, prior, *effort)
        return Curves(satellite.astype(np.int64), base, log_prior + evidence, *fitted)

    def _prior(
        self, orbit: Floats, spread: Floats, satellite: Ints, base: Ints, candidates: Candidates
    ) -> tuple[Floats, Floats, Floats]:
        """The mean, scale and degrees of freedom of each hypothesis's parameters."""
        mean = np.pad(orbit, ((0, 0), (0, len(self._scale))))
        mean[spread[:, HEIGHT] == PASSES.height_km[1], HEIGHT] = np.log(PASSES.height_km[0])  # any height
        mean[:, self._offsets] = self._rest_ppm
        listed = satellite >= 0
        mean[listed, _CARRIER] = candidates.carrier_ppm[satellite[listed]] * self._known.any()
        dof = np.tile(np.append([_GAUSSIAN] * _CARRIER, self._dof), (len(orbit), 1))
        return mean, np.hstack([spread, np.tile(self._scale, (len(orbit), 1))]), dof

    def _fit(
        self,
        parameters: Floats,
        base: Ints,
        moving: np.ndarray,
        prior: tuple[Floats, Floats, Floats],
        odds: float,
        steps: int,
        usual_ppm: float,
    ) -> list[Floats]:
        """Expectation-maximisation, with a Gauss-Newton step in units of the priors' scales.

        Gives each hypothesis's evidence, parameters, covariance, noise and belonging at its best step."""
        mean, scale, dof = prior
        factor = -PPM_PER_KM_S * moving[:, None]
        noise_ppm = np.full((len(mean), 1), max(PASSES.screen_ppm, usual_ppm))
        basis, identity = self._basis * self._scale[:, None], np.eye(mean.shape[1])
        best: list[Floats] = []
        for _ in range(steps):
            looks = self._geometry.looks(parameters[:, :_CARRIER], base)
            nudged = self._geometry.rate_km_s(parameters[:, None, :_CARRIER] + np.diag(_NUDGE), base[:, None])
            slopes = (nudged - looks.rate_km_s[:, None]) * (factor * scale[:, :_CARRIER] / _NUDGE)[..., None]
            jacobian = np.hstack([slopes, np.broadcast_to(basis, (len(mean), *basis.shape))])
            residual = self._observed - factor * looks.rate_km_s - parameters[:, _CARRIER:] @ self._basis
            log_odds = _log_line_odds(residual, noise_ppm, odds) + looks.log_above * moving[:, None]
            gain = np.logaddexp(log_odds, 0)
            belonging = np.exp(log_odds - gain)
            weight = belonging * _student_weight(residual / noise_ppm, PASSES.line_dof)
            strayed = (parameters - mean) / scale
            pull = _student_weight(strayed, dof)
            weighted = jacobian * (weight / noise_ppm**2)[:, None]
            hessian = weighted @ jacobian.swapaxes(1, 2) + identity * pull[:, None]
            covariance = np.linalg.inv(hessian)

            occam = (_log_student(strayed, dof) + np.log(2 * np.pi) / 2).sum(axis=1) - np.linalg.slogdet(
                hessian
            )[1] / 2
            ratio = (usual_ppm / noise_ppm[:, 0]) ** 2
            evidence = gain.sum(axis=1) + occam + PASSES.noise_weight / 2 * (np.log(ratio) - ratio + 1)
            found = [
                evidence,
                parameters,
                covariance * scale[:, None] * scale[..., None],
                noise_ppm[:, 0],
                belonging,
            ]
            better = evidence > best[0] if best else np.ones(len(mean), bool)
            best = best or [each.copy() for each in found]
            for kept, new in zip(best, found, strict=True):
                kept[better] = new[better]

            step = (covariance @ (weighted @ residual[..., None] - (pull * strayed)[..., None]))[..., 0]
            step /= np.maximum(np.abs(step * scale)[:, :_CARRIER] / _UNLISTED_SPREAD * 2, 1).max(
                axis=1, keepdims=True
            )
            parameters = parameters + step * scale
            left = residual - (step[:, None] @ jacobian)[:, 0]
            spent = mean.shape[1] - (np.einsum("hii->hi", covariance) * pull).sum(axis=1)
            squares = (weight * left**2).sum(axis=1) + PASSES.noise_weight * usual_ppm**2
            variance = squares / (np.maximum(belonging.sum(axis=1) - spent, 0) + PASSES.noise_weight)
            noise_ppm = np.sqrt(variance).clip(*PASSES.noise_range_ppm)[:, None]
        return best
