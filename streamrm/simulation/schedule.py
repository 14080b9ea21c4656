"""Decides which satellite lights which spot, and when."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation

from streamrm.arrays import Floats, Ints
from streamrm.simulation.apertures import draw_aperture
from streamrm.simulation.beams import Transmission, aimed_ecef_m
from streamrm.simulation.lines import draw_carrier_hz
from streamrm.simulation.scenario import Scenario
from streamrm.simulation.square import Square
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.constants import EARTH_SPIN_RAD_S
from streamrm.sky.geometry import elevation_deg, length, look_directions
from streamrm.times import NS_PER_S

_KNOT_NS = 15 * NS_PER_S  # a cubic through states this far apart is within a metre of the orbit
_TRIES = 40  # spots, before a beam is given up
_DRIFT_PERIOD_S = 40, 120  # the range for a beam whose peak varies: slow beside a window
_CACHED_VIEWS = 64  # of the sky, since beams that switch together ask for the same instants


class _Passes(NamedTuple):
    """The satellites that stay over the region from one moment to another."""

    age_s: Floats  # (K,)
    norad_ids: Ints  # (N,)
    names: list[str]
    position_ecef_m: Floats  # (N, K, 3)
    velocity_ecef_m_s: Floats


class Schedule:
    """Each of `beams.most` lanes carries one beam at a time, with a pause now and then."""

    def __init__(
        self,
        scenario: Scenario,
        square: Square,
        catalogue: Catalogue,
        withheld_ids: Ints,
        start_ns: int,
        rng: np.random.Generator,
    ) -> None:
        self._beams = scenario.beams
        self._floor_dbm = scenario.stations.floor_dbm
        self._mask_deg = scenario.sky.min_elevation_deg
        self._square = square
        self._rng = rng
        self._withheld_ids = withheld_ids
        # Spawning takes no numbers from `rng`, so a change of pattern leaves the beams where they were.
        self._aperture_rng, turn_rng, self._carrier_rng, lead_rng = rng.spawn(4)
        self._frequency = scenario.frequency
        self._lead_spread_s, self._lead_seed = scenario.sky.lead_spread_s, int(lead_rng.integers(2**62))
        # Unlisted beams are dealt in turn and not by chance, so that even a short scene has its share.
        self._unlisted_owed = turn_rng.random()
        bbox = square.bbox()
        self._view = lru_cache(_CACHED_VIEWS)(lambda time_ns: catalogue.view(time_ns, bbox, self._mask_deg))
        self._free_ns = [start_ns] * self._beams.most
        self._last: list[Transmission | None] = [None] * self._beams.most
        self._current: list[Transmission] = []

    def between(self, start_ns: int, end_ns: int) -> list[Transmission]:
        """The beams alive at any time in the span. Spans must be asked for in order."""
        self._current = [beam for beam in self._current if beam.end_ns > start_ns]
        while self._free_ns and (time_ns := min(self._free_ns)) < end_ns:
            lane = self._free_ns.index(time_ns)
            beam = self._last[lane] = self._next_beam(time_ns, self._last[lane])
            self._free_ns[lane] = beam.end_ns if beam else self._end_ns(time_ns, self._beams.lifetime_s[0])
            if beam:
                self._current.append(beam)
                self._unlisted_owed += self._beams.unlisted_share - (not beam.listed)
        return self._current

    def _end_ns(self, start_ns: int, longest_s: float) -> int:
        shortest_s = self._beams.lifetime_s[0]
        step_ns = round(self._beams.switch_every_s * 1e6) * 1000 or 1000
        first = max(-(-(start_ns + round(shortest_s * NS_PER_S)) // step_ns), start_ns // step_ns + 1)
        last = max((start_ns + round(longest_s * NS_PER_S)) // step_ns, first)
        return int(self._rng.integers(first, last + 1)) * step_ns

    def _next_beam(self, start_ns: int, before: Transmission | None) -> Transmission | None:
        if self._rng.random() < self._beams.pause_share:
            return None
        if self._rng.random() >= self._beams.handover_share:
            before = None
        shortest_s, longest_s = self._beams.lifetime_s
        end_ns = self._end_ns(start_ns, longest_s)
        beam = self._place(start_ns, end_ns, before)
        # A beam that no satellite can hold for so long gets a shorter life.
        return beam or self._place(start_ns, min(end_ns, self._end_ns(start_ns, shortest_s)), None)

    def _passes(self, start_ns: int, end_ns: int) -> _Passes:
        steps = -(-(end_ns - start_ns) // _KNOT_NS)
        offsets_ns = [(end_ns - start_ns) * step // steps for step in range(steps + 1)]
        views = [self._view(start_ns + offset_ns) for offset_ns in offsets_ns]
        norad_ids = views[0].norad_ids
        for view in views[1:]:
            norad_ids = np.intersect1d(norad_ids, view.norad_ids)
        rows = [(view, np.searchsorted(view.norad_ids, norad_ids)) for view in views]
        return _Passes(
            np.array(offsets_ns) / NS_PER_S,
            norad_ids,
            [views[0].names[row] for row in rows[0][1]],
            np.stack([view.position_ecef_m[row] for view, row in rows], axis=1),
            np.stack([view.velocity_ecef_m_s[row] for view, row in rows], axis=1),
        )

    def _place(self, start_ns: int, end_ns: int, before: Transmission | None) -> Transmission | None:
        """A new beam, on the spot of `before` if another satellite can take that over."""
        passes = self._passes(start_ns, end_ns)
        motion = self._beams.motion
        held = motion == "ground" or (motion == "mixed" and self._rng.random() < 0.5)
        others = [beam for beam in self._current if beam.end_ns > start_ns]
        taken_ecef_m = np.reshape([beam.centre_ecef_m(start_ns) for beam in others], (-1, 3))
        unlisted = self._unlisted_owed + self._beams.unlisted_share >= 1
        in_turn = np.isin(passes.norad_ids, self._withheld_ids) == unlisted
        for attempt in range(_TRIES):
            spot_ecef_m = before.centre_ecef_m(start_ns) if before else self._random_spot_ecef_m()
            rows = self._able_rows(passes, spot_ecef_m, held)
            rows = rows[passes.norad_ids[rows] != (before.norad_id if before else -1)]
            if attempt < _TRIES // 2:  # after that, any satellite is better than no beam
                rows = rows[in_turn[rows]]
            if len(rows) and (length(taken_ecef_m - spot_ecef_m) >= self._beams.spacing_km * 1e3).all():
                row = self._choose(rows, passes, others)
                return self._transmission(passes, row, spot_ecef_m, held, (start_ns, end_ns))
            before = None
        return None

    def _random_spot_ecef_m(self) -> Floats:
        return self._square.to_ecef_m(self._square.scatter_km(self._rng, 1, self._beams.share_of_side)[0])

    def _able_rows(self, passes: _Passes, spot_ecef_m: Floats, held: bool) -> Ints:
        """The satellites that stay above the mask at the beam's centre, while that stays in the region."""
        positions_m = passes.position_ecef_m
        if held:
            return np.flatnonzero((elevation_deg(positions_m, spot_ecef_m) >= self._mask_deg).all(axis=1))
        centres_m = aimed_ecef_m(positions_m, look_directions(positions_m[:, :1], spot_ecef_m))
        inside = self._square.holds(centres_m, self._beams.share_of_side)
        return np.flatnonzero(
            (inside & (elevation_deg(positions_m, centres_m) >= self._mask_deg)).all(axis=1)
        )

    def _choose(self, rows: Ints, passes: _Passes, others: list[Transmission]) -> int:
        busy_ids = {beam.norad_id for beam in others}
        busy = np.isin(passes.norad_ids[rows], list(busy_ids))
        shares = self._rng.random() < self._beams.same_satellite_share
        wanted = busy if shares or len(busy_ids) >= self._beams.satellites else ~busy
        return int(self._rng.choice(rows[wanted] if wanted.any() else rows))

    def _true_path(self, passes: _Passes, row: int) -> CubicHermiteSpline:
        """A satellite keeps one lead over its elements. The Earth does not run ahead with it."""
        states = passes.position_ecef_m[row], passes.velocity_ecef_m_s[row]
        if not self._lead_spread_s:
            return CubicHermiteSpline(passes.age_s, *states)
        lead_s = np.random.default_rng([self._lead_seed, passes.norad_ids[row]]).normal(
            0, self._lead_spread_s
        )
        turn = Rotation.from_rotvec([0, 0, EARTH_SPIN_RAD_S * lead_s])
        return CubicHermiteSpline(passes.age_s - lead_s, *map(turn.apply, states))

    def _transmission(
        self, passes: _Passes, row: int, spot_ecef_m: Floats, held: bool, life_ns: tuple[int, int]
    ) -> Transmission:
        uniform, beams = self._rng.uniform, self._beams
        path_ecef_m = self._true_path(passes, row)
        return Transmission(
            norad_id=int(passes.norad_ids[row]),
            name=passes.names[row],
            listed=passes.norad_ids[row] not in self._withheld_ids,
            start_ns=life_ns[0],
            end_ns=life_ns[1],
            path_ecef_m=path_ecef_m,
            spot_ecef_m=spot_ecef_m,
            direction=None if held else look_directions(path_ecef_m(0.0), spot_ecef_m),
            pattern=beams.pattern,
            aperture=draw_aperture(beams, self._aperture_rng) if beams.pattern == "shaped" else None,
            width_deg=uniform(*beams.width_deg),
            turn_rad=uniform(0, np.pi),
            peak_dbm=self._floor_dbm + uniform(*beams.peak_over_floor_db),
            drift_db=beams.drift_db * float(self._rng.choice([-1, 1])),
            drift_period_s=uniform(*_DRIFT_PERIOD_S),
            range_loss=beams.range_loss,
            carrier_hz=draw_carrier_hz(self._frequency, self._carrier_rng),
        )
