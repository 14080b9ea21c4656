"""Chooses the pattern, and whether power falls with range, by evidence."""

import numpy as np
from msgspec.structs import replace

from streamrm.config.feed import FeedConfig
from streamrm.estimation.compiled.records import WIDTH, Beams, Fit, Problem
from streamrm.estimation.model.patterns import PATTERNS, pattern_named
from streamrm.estimation.problems import FIXED, blurred_table, log_half_width, profile_table
from streamrm.estimation.tracking.changes import born
from streamrm.estimation.tracking.glance import Glance, as_now, glance_at, still_frames, thorough
from streamrm.estimation.tracking.memory import TROUBLED, Antenna
from streamrm.estimation.tracking.stretch import BEAM_PRICE, Explanation, Stretch, fit_all, live

_EAGER_STEPS = 12  # lit steps in which range loss is weighed every time
_STEPS_BETWEEN_TRIES = 4
_FADING, _FADING_IN_TROUBLE = 0.99, 0.85
_WORTH_A_SEARCH = 40.0
_LOOSE_FLOOR = 1.0  # a precision: each pattern's side lobes leave another floor
_TRUST_IN_PAST = 0.03  # the stations' calibration has bent towards the pattern in use
_UNREST_STEPS = 15
_MOST_AGAINST = 200.0
_HANDICAPS = {"sinc2": 10.0}  # nats: no real antenna has the paper's pattern
_SWITCH_MARGIN = 4.0
_OUT_OF_THE_RUNNING = 25.0


def first_antenna(config: FeedConfig, remembered: Antenna | None) -> Antenna:
    antenna = remembered or Antenna(next(iter(PATTERNS)), range_loss=False)
    pattern = antenna.pattern if config.pattern == "auto" else config.pattern
    range_loss = antenna.range_loss if config.range_loss == "auto" else config.range_loss
    return replace(antenna, pattern=pattern, range_loss=range_loss)


def with_pattern(problem: Problem, name: str, config: FeedConfig) -> Problem:
    pattern, bounds = pattern_named(name), problem.bounds.copy()
    bounds[:, WIDTH] = [log_half_width(pattern, width_deg) for width_deg in config.width_deg]
    return problem._replace(table=profile_table(pattern), layout=int(pattern.layout), bounds=bounds)


def _challengers(stretch: Stretch, antenna: Antenna) -> tuple[dict[str, float], list[str]]:
    """The evidence against each other pattern, faded, and which to try now. Evidence fades fast while the
    beams fit badly. Every pattern in the running is tried on a new beam, and otherwise one now and then."""
    alive = stretch.beams[live(stretch.beams)]
    troubled = any(stretch.tracks[key].trouble > TROUBLED for key in alive["track"])
    fading = _FADING_IN_TROUBLE if troubled else _FADING
    others = (name for name in PATTERNS if name != antenna.pattern)
    against = {name: round(fading * antenna.against.get(name, 0.0), 3) for name in others}
    running = sorted(
        (name for name in against if against[name] < _OUT_OF_THE_RUNNING), key=against.__getitem__
    )
    if (
        antenna.lit_steps == 0
        or np.isclose(alive["on_s"], -1.5 * stretch.window_s, atol=0.49 * stretch.window_s).any()
    ):
        return against, running
    turn, wait = divmod(antenna.lit_steps, _STEPS_BETWEEN_TRIES)
    return against, [running[turn % len(running)]] if running and not wait else []


def _best_under(
    glance: Glance, name: str, config: FeedConfig, start: Beams, held: float
) -> tuple[float, Fit]:
    """Searches from the holder's beams and, if that comes near the holder's score, from none and again."""
    rules = glance.rules._replace(blurred_table=blurred_table(pattern_named(name)))
    glance = glance._replace(problem=with_pattern(glance.problem, name, config), rules=rules)
    score, fit = glance.search(start)
    if score - held < _WORTH_A_SEARCH:
        fit = min((score, fit), glance.search(start[:0]), key=lambda found: found[0])[1]
        score, fit = glance._replace(rules=rules._replace(regrowths=1)).search(fit.beams)
    return score + _HANDICAPS.get(name, 0.0), fit


def choose_pattern(stretch: Stretch, antenna: Antenna, config: FeedConfig) -> Antenna:
    """Searches a glance afresh under each challenger, and starts the history anew under one that wins."""
    against, names = _challengers(stretch, antenna)
    if not names:
        return replace(antenna, against=against)
    alive, frames = stretch.beams[live(stretch.beams)], still_frames(stretch)
    glance = glance_at(stretch, frames, stretch.earlier + _TRUST_IN_PAST * stretch.residuals.belief(~frames))
    floor_mean, floor_precision = glance.problem.floor_prior
    loose = (
        floor_mean,
        floor_precision if floor_precision == FIXED or stretch.problem.frame_s.size > 20 else _LOOSE_FLOOR,
    )
    rules = thorough(glance.rules, 0)._replace(
        beam_price=BEAM_PRICE, expected_cost=glance.rules.expected_cost / 4, turn=antenna.lit_steps
    )
    glance, start = (
        glance._replace(problem=glance.problem._replace(floor_prior=loose), rules=rules),
        as_now(alive),
    )
    start["track"] = 0
    held = glance.search(start)[0] + _HANDICAPS.get(antenna.pattern, 0.0)
    found = {name: _best_under(glance, name, config, start, held) for name in names}
    if min(score for score, _ in found.values()) < held:  # the holder gets as good a search
        held = _best_under(glance, antenna.pattern, config, start, held)[0]
    for name, (score, _) in found.items():
        against[name] = round(min(0.3 * against[name] + score - held, _MOST_AGAINST), 3)
    winner = min(names, key=against.__getitem__)
    most = {
        name: round(max(0.97 * antenna.most_against.get(name, 0.0), gap), 3) for name, gap in against.items()
    }
    if against[winner] > -_SWITCH_MARGIN - most[winner] / 4:
        return replace(antenna, against=against, most_against=most)
    since_s = stretch.problem.frame_s[frames][0] - stretch.window_s / 2
    stretch.start_anew(with_pattern(stretch.problem, winner, config), since_s)
    stretch.rules = stretch.rules._replace(blurred_table=blurred_table(pattern_named(winner)))
    fit = found[winner][1]
    stretch.best = Explanation(np.inf, Fit(np.inf, fit.beams, fit.floor_shift, glance.calibration))
    beams = born(glance, fit.beams, since_s)
    beams["motion"] = antenna.motion
    stretch.refit(beams)
    lead = against.pop(winner)
    against = {name: gap - lead for name, gap in (against | {antenna.pattern: 0.0}).items()}
    return replace(antenna, pattern=winner, against=against, unrest=0.0, most_against={})


def choose_range_loss(stretch: Stretch, antenna: Antenna) -> Antenna:
    if antenna.lit_steps > _EAGER_STEPS and antenna.lit_steps % _STEPS_BETWEEN_TRIES != 3:
        return antenna
    other = stretch.problem._replace(range_loss=not antenna.range_loss)
    to_beat = stretch.best.fit.cost - _SWITCH_MARGIN / 2
    fit, _ = fit_all(other, stretch.best.fit, 8, to_beat)
    if fit.cost > to_beat:
        return antenna
    stretch.problem = other
    stretch.refit(fit.beams)
    return replace(antenna, range_loss=other.range_loss)


def learn_habits(stretch: Stretch, antenna: Antenna) -> Antenna:
    """What the live beams say about the next one."""
    alive = stretch.beams[live(stretch.beams)]
    if not len(alive):
        return antenna
    settled = alive["motion"][alive["on_s"] < -4 * stretch.window_s]
    misfit = float(np.log1p(max(stretch.tracks[key].misfit for key in alive["track"])))
    return replace(
        antenna,
        lit_steps=antenna.lit_steps + 1,
        unrest=antenna.unrest + (misfit - antenna.unrest) / min(antenna.lit_steps + 1, _UNREST_STEPS),
        motion=int(np.bincount(settled).argmax()) if len(settled) else antenna.motion,
    )
