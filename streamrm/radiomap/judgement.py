"""Whose a pass is. The event, the terminal, the page and the plots all take the answer from here."""

import math
from typing import NamedTuple

import msgspec

from streamrm.estimation.findings import Alternative, Pass
from streamrm.times import NS_PER_S, from_rfc3339

UNLISTED = "an unlisted satellite"
LEAST_RIVAL_PROBABILITY = 0.01
_ROUNDING = 1e-9  # 0.29 × 100 is just under 29


def percent(probability: float) -> str:
    """Rounded down and never 100, so that it claims no more than the estimate does."""
    return f"{min(math.floor(probability * 100 + _ROUNDING), 99)}%"


class Odds(NamedTuple):
    """One candidate for a pass, with the probability that the pass is its own."""

    norad_id: int | None  # None: a satellite that the catalogue lacks
    name: str
    probability: float


class PassJudgement(msgspec.Struct, frozen=True, kw_only=True):
    """A pass without its samples and curves."""

    track: str
    start: str
    end: str
    norad_id: int | None
    name: str
    probability: float
    unlisted_probability: float
    alternatives: tuple[Alternative, ...]
    carrier_hz: float | None
    peak_dbm: float | None  # the strongest sample

    @classmethod
    def of(cls, listed: Pass) -> "PassJudgement":
        """Keeps only the strongest power of the pass's samples."""
        return cls(
            track=listed.track,
            start=listed.start,
            end=listed.end,
            norad_id=listed.norad_id,
            name=listed.name,
            probability=listed.probability,
            unlisted_probability=listed.unlisted_probability,
            alternatives=listed.alternatives,
            carrier_hz=listed.carrier_hz,
            peak_dbm=max((dbm for dbm in listed.samples.rss_dbm if dbm is not None), default=None),
        )

    @property
    def duration_s(self) -> float:
        """From when it was first heard to when it was last."""
        return (from_rfc3339(self.end) - from_rfc3339(self.start)) / NS_PER_S

    @property
    def odds(self) -> list[Odds]:
        """The listed satellites and the unlisted one, likeliest first."""
        listed: list[PassJudgement | Alternative] = [self, *self.alternatives]
        found = [
            Odds(each.norad_id, each.name or f"NORAD {each.norad_id}", each.probability)
            for each in listed
            if each.norad_id is not None
        ]
        found.append(Odds(None, UNLISTED, self.unlisted_probability))
        return sorted(found, key=lambda each: -each.probability)


def is_same_pass(a: Pass | PassJudgement, b: Pass | PassJudgement) -> bool:
    """Tracks are numbered afresh after a cold start, so a later pass can bear an old one's."""
    if a.track != b.track:
        return False
    return from_rfc3339(a.start) <= from_rfc3339(b.end) and from_rfc3339(b.start) <= from_rfc3339(a.end)
