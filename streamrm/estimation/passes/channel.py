"""Who is likely to transmit on a channel, from who has been heard on it.

Each pass is from a satellite heard before, from its kin in the same shell, or from a new one, as in a Chinese
restaurant process. Shares are of all passes; dividing by `view_share` makes those in view add up to about 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.passes.state import Channel, Credit, Regular
from streamrm.sky.element_set import ElementSet

PASSES = TUNING.passes


@dataclass(frozen=True)
class Candidates:
    """The listed satellites that may have made a pass, and the log priors of every hypothesis of it."""

    sets: Sequence[ElementSet]
    listed: Floats
    companions: Floats  # of an unlisted satellite in line with each
    unlisted_per_sr: float  # of one on any other orbit, for each steradian of its shell
    carrier_ppm: Floats  # each one's, over the channel's
    noise_ppm: float


def _shell(satellites: Sequence[ElementSet] | Sequence[Regular]) -> Floats:
    orbits = np.array([(each.inclination_deg, each.mean_motion_rev_day) for each in satellites])
    return np.asarray(orbits.reshape(-1, 2) / [PASSES.kin_inclination_deg, PASSES.kin_motion_rev_day])


def candidates_among(sets: Sequence[ElementSet], catalogued: int, channel: Channel) -> Candidates:
    """A companion earns credit as its satellite does: hearing the pair again does not tell them apart."""
    regulars, catalogued = channel.regulars, max(catalogued, len(sets), 1)
    same = np.array([each.norad_id for each in sets])[:, None] == [each.norad_id for each in regulars]
    kin = (np.abs(_shell(sets)[:, None] - _shell(regulars)) < 1).all(axis=-1)
    shell_sizes = np.clip(kin.sum(axis=0) / PASSES.view_share, 1, catalogued)
    passes = np.array([(each.passes, each.companion_passes) for each in regulars]).reshape(-1, 2)
    listed = PASSES.novelty * (1 - PASSES.stray_share) / (1 + PASSES.companion_share * PASSES.lone_companion)
    new = listed * np.array([1, PASSES.companion_share]) / catalogued
    credit = new + ((1 - PASSES.kin_share) * same + PASSES.kin_share * kin / shell_sizes) @ passes
    # Orbits crowd over some latitudes, and unlisted ones do so with the rest.
    crowding = (len(sets) + PASSES.view_weight) / (catalogued * PASSES.view_share + PASSES.view_weight)
    stray = (PASSES.novelty * PASSES.stray_share + channel.stray_passes) * max(crowding, 1.0)
    total = (PASSES.novelty + passes.sum() + channel.stray_passes) * PASSES.view_share
    return Candidates(
        sets=sets,
        listed=np.log(credit[:, 0] / total),
        companions=np.log(credit[:, 1] / total),
        unlisted_per_sr=float(np.log(stray / total / (4 * np.pi))),
        carrier_ppm=same @ np.array([each.carrier_ppm for each in regulars]),
        noise_ppm=channel.noise_ppm or PASSES.line_noise_ppm,
    )


def after_pass(
    channel: Channel, credits: Sequence[Credit], unlisted: float, carrier_ppm: float | None
) -> Channel:
    """`carrier_ppm` is the pass's over the channel's, if it had one."""
    fade = PASSES.channel_memory
    regulars = {
        each.norad_id: replace(each, passes=fade * each.passes, companion_passes=fade * each.companion_passes)
        for each in channel.regulars
    }
    for credit in credits:
        number, shell = (
            credit.elements.norad_id,
            (credit.elements.inclination_deg, credit.elements.mean_motion_rev_day),
        )
        before = regulars.get(number) or Regular(number, 0.0, 0.0, *shell)
        passes, own_ppm = before.passes + credit.probability, before.carrier_ppm
        if carrier_ppm is not None and passes:
            own_ppm += credit.probability / passes * (carrier_ppm - own_ppm)
        companion_passes = before.companion_passes + credit.companion_probability
        regulars[number] = Regular(number, passes, companion_passes, *shell, own_ppm)
    kept = sorted(regulars.values(), key=lambda each: -each.passes)[: PASSES.remembered]
    stray = max(unlisted - sum(each.companion_probability for each in credits), 0.0)
    return replace(channel, regulars=tuple(kept), stray_passes=fade * channel.stray_passes + stray)
