"""Footprint first, name second: weighs every origin of a beam against its fit, and sets its prior from that.

The fit gives a Gaussian likelihood of the footprint's form, with all else marginalised. The form's true prior
is a mixture over the origins, and the beam keeps the Gaussian that does the same work, with a price that
makes up the difference in evidence (as in expectation propagation). Its other traits are treated alike.
"""

import math
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.kernels import origins as kernel
from streamrm.estimation.model import beam as parameter
from streamrm.estimation.model.beam import Aim, BeamSource, Name, Satellite, coast, trait_share, typical_scale
from streamrm.estimation.model.habits import Signs
from streamrm.estimation.model.hearings import Orbits
from streamrm.estimation.model.objective import Fit
from streamrm.estimation.model.patterns import Layout
from streamrm.estimation.model.source import Setting, Source, ground_axes_km, up
from streamrm.estimation.model.tuning import DB, NO_POWER, TUNING
from streamrm.estimation.tracker.gaussians import Likelihood, diagonal, moments
from streamrm.estimation.tracker.origins import (
    UNLISTED,
    Heard,
    Origins,
    heading_price,
    possible,
    round_and_held,
    states_at,
)

_SLACK = np.array(
    [TUNING.slack_ellipse] * 3
    + [TUNING.slack_keystone] * 2
    + [TUNING.slack_turn_rad]
    + [TUNING.slack_rate_per_s] * 3
    + [TUNING.slack_speed_km_s] * 2
)
_WILD_SCALE = 10.0  # a fit from a singular origin has run away
_OF_FORM = ("unlisted", "elliptical", "tapered", "drifting")
_RIVALS, _LEAST_RIVAL = 5, 0.005  # the most that an update names, and the least probability of one
_MOST_LOG_ODDS = 30.0  # nats: as good as certain, and still finite
_FORM = np.arange(parameter.FORM.start, parameter.FORM.stop)
# The plain traits side by side, each filled up to two parameters with one that is never fitted.
_NO_PARAMETER = len(BeamSource.COLUMN)
_PLAIN = np.array(
    [[*range(part.start, part.stop), _NO_PARAMETER][:2] for part, _ in parameter.PLAIN_TRAITS.values()]
)
_PLAIN_MEANS, _PLAIN_SPREADS = np.array(
    [
        np.dstack([options, np.tile([[0.0], [1.0]], (2, 1, 1))])[..., :2]
        for _, options in parameter.PLAIN_TRAITS.values()
    ]
).transpose(2, 1, 0, 3)  # each (without and with, traits, 2)
_LEAST_WEIGHT = 1e-6  # of an origin, for it to count in the mixture's moments
_HELD_SLACK_KM_S = 1  # a centre this much faster than its doubt may still be held on the ground
_PROBE_INSTANTS_S = [-0.5, 0.5]  # about a probe's time: it has no life yet to take two instants from


def _likelihood(fit: Fit, index: int, part: Ints, temperature: float) -> Likelihood:
    """Of some of a source's parameters, with all else marginalised. It is flat in any that was not fitted."""
    source, (free, mean, covariance) = fit.sources[index], fit.posterior(index)
    means, matrices = np.zeros((2, _NO_PARAMETER + 1)), np.array([np.eye(_NO_PARAMETER + 1)] * 2)
    means[:, free], fitted = (source.mean[free], mean), (free[:, None], free)
    matrices[0][fitted], matrices[1][fitted] = source.precision[fitted], covariance
    chosen = part[..., :, None], part[..., None, :]
    return Likelihood.between(
        (means[0][part], matrices[0][chosen]), (means[1][part], matrices[1][chosen]), temperature
    )


def _log_odds(weights: Floats, having: Bools, share: float) -> float:
    """The log likelihood ratio for a trait, from weights that include its prior."""
    with_it, without = (math.log(weights[rows].sum() + NO_POWER) for rows in (having, ~having))
    return min(max(float(with_it - without) - math.log(share / (1 - share)), -_MOST_LOG_ODDS), _MOST_LOG_ODDS)


def _motions(beam: BeamSource, form: Likelihood) -> list[int]:
    """Those that the centre's velocity leaves open."""
    reference_km_s, nameless = np.array(beam.aim.velocity_km_s), beam.values[parameter.FORM].copy()
    nameless[-2:] = -reference_km_s
    _, mean, covariance = form.update(nameless, np.diag(parameter.NAMELESS**2))
    speed_km_s, covariance = float(np.linalg.norm(mean[-2:] + reference_km_s)), covariance[-2:, -2:]
    doubt_km_s = TUNING.ruled_out_sigmas * math.sqrt(np.linalg.eigvalsh(covariance)[-1])
    swept = [kernel.NORTH_FIXED, kernel.FLIGHT_FIXED] * (
        speed_km_s + doubt_km_s / 2 > TUNING.slowest_sweep_km_s
    )
    return [kernel.HELD] * (speed_km_s < doubt_km_s + _HELD_SLACK_KM_S or not swept) + swept


def _temperature(fit: Fit, index: int) -> float:
    """By how much the evidence is divided: more where the readings under the beam stray more than noise."""
    equations, source = fit.equations, fit.sources[index]
    share = (source.power(fit.problem.readings) / equations.total) ** 2 * (fit.problem.weight > 0)
    squares = np.minimum(equations.residual**2 * fit.problem.weight, TUNING.clip_sigmas**2)
    return TUNING.temperature * max(float((share * squares).sum() / (share.sum() + 1)), 1.0)


def _orbits(fit: Fit, index: int) -> Orbits | None:
    trace = fit.trace(index)
    return trace.orbits if trace else None


def _antenna_signs(fit: Fit, index: int) -> tuple[float, ...]:
    values, variance = fit.errors(index)
    variance = variance + (np.array(TUNING.antenna_spreads_db)[:, None] * DB) ** 2
    squares = (TUNING.tail_dof + 1) * np.log1p(values**2 / variance / TUNING.tail_dof)
    cost = (np.log(variance) + squares).sum(axis=1) / 2
    # With a trace, so few stations may bear a beam that its parameters take up much of the errors.
    if fit.trace(index):
        source, (free, _, covariance) = fit.sources[index], fit.posterior(index)
        told = 1 - (covariance * source.precision[free][:, free]).sum(axis=1)
        fitted = told[source.ORDER[free] == 0].sum()
        cost += fitted * np.log((1 / variance).sum(axis=1)) / 2  # as in restricted maximum likelihood
    return tuple((-cost).tolist())


@dataclass(frozen=True)
class _Weighed:
    origins: Origins
    verdicts: kernel.Verdicts
    cost: Floats  # with every prior
    all_cost: float  # of the mixture
    weights: Floats
    widths_deg: Floats
    traits: dict[str, float]


def _verdicts(
    beam: BeamSource, form: Likelihood, instants_s: Floats, origins: Origins, price: Floats, scale: float
) -> kernel.Verdicts:
    after_s = instants_s - beam.at_s
    path_km = beam.aim.path_km(after_s)
    present, velocity_km_s = (
        beam.aim.outlooks(beam.layout, after_s, path_km),
        np.array(beam.aim.velocity_km_s),
    )
    footprint = kernel.Footprint(int(beam.layout), after_s, path_km, present, velocity_km_s, scale, *form)
    effort = np.array([TUNING.origin_steps, TUNING.origin_stride, TUNING.origin_lag])
    return kernel.weigh_origins(footprint, origins.state, origins.motion, origins.spread, price, effort)


def from_likely_origins(
    fit: Fit, index: int, satellites: list[Satellite], setting: Setting, orbits: Orbits | None = None
) -> list[BeamSource]:
    """A probed beam, recast from the listed satellite that would best give its outline, and from the best
    on the other side of it, whose footprint is nearly the same but whose side lobes are not."""
    readings, probed = fit.problem.readings, fit.sources[index]
    assert isinstance(probed, BeamSource)
    form = _likelihood(fit, index, _FORM, TUNING.probe_temperature)
    beam, (scale, half_range) = probed.at(probed.at_s), typical_scale(setting, probed.layout)
    states, mask_deg = states_at(satellites, beam.at_s), setting.config.min_elevation_deg
    orbits = orbits or _orbits(fit, index)
    heard = Heard.of(orbits, satellites, beam.at_s, TUNING.lines.unlisted_share) if orbits else None
    origins = round_and_held(beam, states, mask_deg, math.hypot(half_range, TUNING.width_slack), heard)
    cost = (
        _verdicts(beam, form, beam.at_s + np.array(_PROBE_INSTANTS_S), origins, origins.price, scale).cost
        + origins.price
    )
    fit.problem.effort.spent += TUNING.pace.recast
    level_axes_km = ground_axes_km(np.array(beam.aim.centre_km))[1:]
    across_km = (origins.state[:, :3] - beam.aim.centre_km) @ level_axes_km.T
    best = int(cost.argmin())
    opposite = np.where(across_km @ across_km[best] < 0, cost, np.inf)
    rows = [best, int(opposite.argmin())][: 1 + bool(opposite.min() < cost[best] + TUNING.origin_lag)]
    aims = (replace(beam.aim, origin=tuple(origins.state[row].tolist())) for row in rows)
    return [beam.recast(readings, aim, beam.pattern, exactly=False) for aim in aims]


def is_odd(source: Source, setting: Setting) -> bool:
    """Whether it is a beam that may well have a trait that is rare in its feed, as a misfitted one will."""
    if not isinstance(source, BeamSource):
        return False
    shares = setting.expected.shares(source.signs)
    return any(
        shares[trait] < 0.5 and odds > TUNING.odd_evidence
        for trait, odds in source.signs.traits.items()
        if trait in _OF_FORM
    )


def _weigh(
    beam: BeamSource,
    form: Likelihood,
    motions: list[int],
    instants_s: Floats,
    satellites: list[Satellite],
    setting: Setting,
    orbits: Orbits | None,
) -> _Weighed:
    middle_s = float(instants_s.mean())
    states = states_at(satellites, middle_s)
    (scale, half_range), shares = typical_scale(setting, beam.layout), setting.expected.shares(beam.signs)
    scale_spread = math.hypot(half_range, TUNING.width_slack)
    heard = Heard.of(orbits, satellites, middle_s, shares["unlisted"]) if orbits else None
    origins = possible(
        beam, states, instants_s[1] - middle_s, setting.config.min_elevation_deg, motions, scale_spread, heard
    )
    having = {
        "unlisted": origins.satellite == UNLISTED,
        "elliptical": origins.elliptical == 1,
        "swept": origins.motion != kernel.HELD,
    }
    price = origins.price - sum(
        np.log(np.where(rows, shares[t], 1 - shares[t])) for t, rows in having.items()
    )
    verdicts = _verdicts(beam, form, instants_s, origins, price, scale)
    # The prior of the scale is even within `width_deg`, not Gaussian.
    scales = np.nan_to_num(verdicts.unknowns[:, kernel.SCALE]).clip(-_WILD_SCALE, _WILD_SCALE)
    away = np.abs(scales)
    beyond = np.log1p((np.maximum(away - half_range, 0) / TUNING.width_slack) ** 2)
    cost = verdicts.cost + price + beyond - np.minimum(away, half_range) ** 2 / (2 * scale_spread**2)
    cost[having["unlisted"]] += heading_price(verdicts.state[having["unlisted"]], states)
    cost = np.where(
        (away < _WILD_SCALE) & np.isfinite(cost), cost, np.nanmax(cost[np.isfinite(cost)]) + _MOST_LOG_ODDS
    )
    half = np.exp(-scale - scales)
    widths_deg = 2 * np.degrees(half if beam.layout is Layout.ANGLES else np.arcsin(np.minimum(half, 1)))
    weights = np.exp(cost.min() - cost)
    total = weights.sum()
    traits = {trait: _log_odds(weights, rows, shares[trait]) for trait, rows in having.items()}
    all_cost = float(cost.min() - math.log(total))
    return _Weighed(
        origins, verdicts, cost, all_cost, weights / total, widths_deg.clip(*setting.config.width_deg), traits
    )


def _name(weighed: _Weighed, satellites: list[Satellite]) -> Name:
    origins, weights = weighed.origins, weighed.weights
    listed = origins.satellite != UNLISTED
    totals = np.bincount(origins.satellite[listed], weights[listed], len(satellites))
    holder = int(
        totals.argmax() if totals.any() else origins.satellite[listed][weighed.cost[listed].argmin()]
    )
    ranked = [row for row in np.argsort(-totals, kind="stable")[: _RIVALS + 1] if row != holder]
    rivals = [row for row in ranked[:_RIVALS] if totals[row] >= _LEAST_RIVAL]
    unlisted = float(weights[~listed].sum())
    own = np.flatnonzero(origins.satellite == (holder if totals[holder] >= unlisted else UNLISTED))
    return Name(
        satellite=satellites[holder],
        probability=float(totals[holder]),
        unlisted=unlisted,
        rivals=tuple((satellites[row].norad_id, float(totals[row]), satellites[row].name) for row in rivals),
        width_deg=float(weighed.widths_deg[own[weighed.cost[own].argmin()]]),
        swept=bool(weights[origins.motion != kernel.HELD].sum() > 0.5),
    )


def _better_aim(beam: BeamSource, weighed: _Weighed, middle_s: float) -> Aim | None:
    """The likeliest origin, if it is much likelier than any near the present one."""
    states, weights = weighed.verdicts.state, weighed.weights

    def near(state: Floats) -> float:
        apart = np.linalg.norm((states[:, :6] - state[:6]).reshape(-1, 2, 3), axis=2)
        return float(weights[(apart < [TUNING.same_origin_km, TUNING.same_origin_km_s]).all(axis=1)].sum())

    best = states[weights.argmax()]
    axes_km = ground_axes_km(np.array(beam.aim.centre_km))
    veer_rad_s = float(best[6:] @ up(axes_km))
    present = coast(np.array(beam.aim.origin), middle_s - beam.at_s)
    settled = near(present) * TUNING.origin_inertia > near(best)
    if settled and abs(veer_rad_s - beam.aim.veer_rad_s) < TUNING.same_veer_rad_s:
        return None
    return replace(
        beam.aim, origin=tuple(coast(best[:6], beam.at_s - middle_s).tolist()), veer_rad_s=veer_rad_s
    )


def _plain_traits(
    fit: Fit, index: int, temperature: float, setting: Setting
) -> tuple[Floats, Floats, Floats, Floats]:
    """For each of `PLAIN_TRAITS`: its log odds, and the mean, precision and price of its matched prior."""
    beam, likelihood = fit.sources[index], _likelihood(fit, index, _PLAIN, temperature)
    assert isinstance(beam, BeamSource)
    shares = setting.expected.shares(beam.signs)
    having = np.array([trait_share(trait, shares, setting) for trait in parameter.PLAIN_TRAITS])
    costs, means, covariances = likelihood.update(_PLAIN_MEANS, diagonal(_PLAIN_SPREADS**2))
    odds = (costs[0] - costs[1]).clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    with np.errstate(divide="ignore"):
        costs -= np.log([1 - having, having])
    cost, widest = -np.logaddexp(*-costs), np.hypot(_PLAIN_SPREADS[1], _PLAIN_MEANS[1] / 2)
    return odds, *likelihood.matched(cost, *moments(np.exp(cost - costs), means, covariances), widest)


def review(
    fit: Fit, index: int, satellites: list[Satellite], setting: Setting, *, may_move: bool
) -> BeamSource:
    """The beam with its name and prior brought up to date. If it `may_move` and a far likelier origin has
    turned up, it is recast from there instead, and needs another fit and review."""
    beam, readings = fit.sources[index], fit.problem.readings
    assert isinstance(beam, BeamSource)
    if beam.name and all(each.norad_id != beam.name.satellite.norad_id for each in satellites):
        satellites = [*satellites, beam.name.satellite]
    temperature, instants_s = _temperature(fit, index), beam.instants_s(readings)
    form = _likelihood(fit, index, _FORM, temperature)
    motions = _motions(beam, form)
    slack = _SLACK.copy()
    slack[-2:] += TUNING.slack_sweep_km_s * (len(motions) > 1)
    slack_cost, slack_mean, slack_covariance = form.update(0 * slack, np.diag(slack**2))
    kept = np.eye(len(slack)) - slack_covariance @ form.information  # of an origin's form, in the posterior
    eased = Likelihood(form.information @ kept, kept.T @ form.pull)
    weighed = _weigh(beam, eased, motions, instants_s, satellites, setting, _orbits(fit, index))
    fit.problem.effort.review(len(weighed.cost))
    beam = replace(beam, name=(name := _name(weighed, satellites)))
    if may_move and (aim := _better_aim(beam, weighed, float(instants_s.mean()))):
        return beam.recast(readings, aim, beam.pattern).loosened(setting)

    likely = weighed.weights > _LEAST_WEIGHT
    roots, weights = weighed.verdicts.root[likely], weighed.weights[likely]
    centre, spread = moments(
        weights / weights.sum(), weighed.verdicts.form[likely], roots @ roots.swapaxes(1, 2)
    )
    if not name.swept:  # halfway between held and swept is a speed that no beam has
        centre[-2:] = -np.array(beam.aim.velocity_km_s)
    cost = slack_cost + weighed.all_cost
    after = kept @ centre + slack_mean, kept @ spread @ kept.T + slack_covariance
    mean, precision = np.append(beam.mean, 0.0), np.pad(beam.precision, (0, 1))
    mean[parameter.FORM], precision[parameter.FORM, parameter.FORM], price = form.matched(
        cost, *after, parameter.NAMELESS
    )
    odds, mean[_PLAIN], precision[_PLAIN[:, :, None], _PLAIN[:, None]], prices = _plain_traits(
        fit, index, temperature, setting
    )
    traits = weighed.traits | dict(zip(parameter.PLAIN_TRAITS, odds.tolist(), strict=True))
    heard = _orbits(fit, index) and name.probability > TUNING.plain_probability
    signs = Signs(traits, _antenna_signs(fit, index), name.width_deg if heard else None)
    prior = {
        "mean": mean[:-1].copy(),
        "precision": precision[:-1, :-1].copy(),
        "price": float(price + prices.sum()),
    }
    return replace(beam, **prior, signs=signs, reviewed=True)
