"""One network under the sky of each kind of scenario in turn."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise

from msgspec.structs import replace

from simulators.options import SCENARIOS
from streamrm.errors import InputError
from streamrm.simulation.scenario import Scenario, load_scenario
from streamrm.simulation.scene import Scene, SceneWindow
from streamrm.times import NS_PER_S

# `steady` has the sky of `field`. Those that light most ground come after a calm one.
KINDS = (
    *("field", "array", "sweep", "shaped", "unlisted", "quiet", "lit"),
    *("ground", "crowded", "jammer", "cells", "doppler", "sparse"),
)
ROUNDS = 6  # so that each third of a run has every kind twice
_LIFETIME_WINDOWS = (4, 8)  # the least of a beam's shortest and longest
_HARDLY_EVER = 1e-9  # keeps one set of satellites out of the catalogue under every sky


def _under(network: Scenario, kind: str) -> Scenario:
    """The kind's sources over these stations. Beams live long enough for a few windows to see them."""
    other = load_scenario(SCENARIOS / f"{kind}.toml")
    beams = replace(other.beams, unlisted_share=max(other.beams.unlisted_share, _HARDLY_EVER))
    if kind != "cells":  # whose hopping is the point
        pairs = zip(beams.lifetime_s, _LIFETIME_WINDOWS, strict=True)
        lifetime_s = tuple(max(own_s, count * network.window_s) for own_s, count in pairs)
        # On a grid of 15 s, half the switches would fall on a 10 s window's very middle: a tie to score.
        beams = replace(beams, lifetime_s=lifetime_s, switch_every_s=0.0)
    sky = replace(network.sky, lead_spread_s=other.sky.lead_spread_s)
    return replace(network, sky=sky, beams=beams, transmitters=other.transmitters, frequency=other.frequency)


class _Turn(Scene):
    def __init__(self, scenario: Scenario, walker_csv: bytes | None) -> None:
        self._shared_csv = walker_csv
        super().__init__(scenario)

    def _build_walker_csv(self) -> bytes | None:
        return self._shared_csv


class Skies(Scene):
    """The stations, their faults and their calibration stay throughout, as does the catalogue."""

    def __init__(self, network: Scenario) -> None:
        super().__init__(_under(network, "field"))
        self._network, self.kinds = network, KINDS * ROUNDS
        if (self.window_count or 0) < len(self.kinds):
            raise InputError(
                f"every sky {ROUNDS} times needs a --duration of {len(self.kinds)} windows or more"
            )
        self._edges = [self.window_count * turn // len(self.kinds) for turn in range(len(self.kinds) + 1)]

    def __iter__(self) -> Iterator[SceneWindow]:
        window_ns = self.feed.config.window_ns
        for kind, (first, end) in zip(self.kinds, pairwise(self._edges), strict=True):
            start = datetime.fromtimestamp((self.start_ns + first * window_ns) / NS_PER_S, UTC)
            turn = replace(
                _under(self._network, kind), start=start, duration_s=(end - first) * window_ns / NS_PER_S
            )
            yield from _Turn(turn, self.walker_csv)

    def kind_at(self, start_ns: int) -> str:
        index = (start_ns - self.start_ns) // self.feed.config.window_ns
        return next(kind for kind, end in zip(self.kinds, self._edges[1:], strict=True) if index < end)
