"""Scores updates against the truth, one window at a time and in constant memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy.optimize import linear_sum_assignment

from streamrm.arrays import Floats
from streamrm.estimation.findings import Beam, Transmitter
from streamrm.radiomap.update import Update
from streamrm.simulation.truth import HOTSPOT_OVER_FLOOR_DB, TrueBeam, TrueTransmitter, Truth
from streamrm.sky.geometry import length, to_ecef_m

SETTLED_S = 5.0  # a younger beam need not have its name yet
SURE = 0.9
FLAGGED = 0.5  # the `unlisted_probability` from which a beam counts as called unlisted
LOCATED_KM = 25.0
_MARGIN_DB = 3.0  # a place this near the hotspot level may be put on either side of it

Placed = Sequence[TrueBeam | Beam | TrueTransmitter | Transmitter]


def distances_km(rows: Placed, columns: Placed) -> Floats:
    """(rows, columns): the straight-line distances between two lists of places."""
    first_m, second_m = (
        to_ecef_m([each.lat_deg for each in side], [each.lon_deg for each in side])
        for side in (rows, columns)
    )
    return length(first_m[:, None] - second_m) / 1e3


def pair_beams(true_beams: Sequence[TrueBeam], claims: Sequence[Beam]) -> list[tuple[TrueBeam, Beam]]:
    """As many one-to-one pairs as possible, each claim inside its true beam's half-power radius.
    Where beams overlap, a claim goes to the one that it names."""
    in_radii = distances_km(true_beams, claims) / np.array([beam.radius_km for beam in true_beams])[:, None]
    misnamed = [beam.norad_id != claim.norad_id for beam in true_beams for claim in claims]
    cost = in_radii + np.reshape(misnamed, in_radii.shape)
    inside = in_radii <= 1
    rows, columns = linear_sum_assignment(np.where(inside, cost, 2 * len(claims) + 1))
    return [(true_beams[i], claims[j]) for i, j in zip(rows, columns, strict=True) if inside[i, j]]


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None


@dataclass
class Score:
    """Running counts. Scores add up with `+`, so that scenes can be pooled."""

    windows: int = 0
    missing_windows: int = 0
    true_beams: int = 0
    claims: int = 0
    found_beams: int = 0
    settled_beams: int = 0  # of listed satellites
    named_beams: int = 0
    sure_claims: int = 0
    sure_right_claims: int = 0
    watch_values: int = 0
    squared_error_db2: float = 0.0
    unlisted_beams: int = 0  # settled ones
    flagged_beams: int = 0
    settled_transmitters: int = 0
    located_transmitters: int = 0
    ghost_transmitters: int = 0
    hot_values: int = 0
    missed_values: int = 0
    alarms: int = 0
    false_alarms: int = 0

    def __add__(self, other: "Score") -> "Score":
        return Score(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))

    def add(self, truth: Truth, update: Update | None) -> None:
        """`update` is None for a window that got none."""
        self.windows += 1
        self.missing_windows += update is None
        self._add_beams(truth.beams, update.beams if update else ())
        self._add_transmitters(truth.transmitters, update.transmitters if update else ())
        self._add_map(truth, (update.watch_total or update.watch) if update else {})

    def _add_beams(self, beams: Sequence[TrueBeam], claims: Sequence[Beam]) -> None:
        pairs = pair_beams(beams, claims)
        right = [(beam, claim) for beam, claim in pairs if beam.norad_id == claim.norad_id]
        flagged = [beam for beam, claim in pairs if claim.unlisted_probability >= FLAGGED]
        settled = [beam for beam in beams if beam.age_s >= SETTLED_S]
        self.true_beams += len(beams)
        self.claims += len(claims)
        self.found_beams += len(pairs)
        self.settled_beams += sum(beam.norad_id is not None for beam in settled)
        self.named_beams += sum(beam.age_s >= SETTLED_S for beam, _ in right)
        self.unlisted_beams += sum(beam.norad_id is None for beam in settled)
        self.flagged_beams += sum(beam.norad_id is None and beam.age_s >= SETTLED_S for beam in flagged)
        self.sure_claims += sum(claim.probability >= SURE for claim in claims)
        self.sure_right_claims += sum(claim.probability >= SURE for _, claim in right)

    def _add_transmitters(self, sources: Sequence[TrueTransmitter], claims: Sequence[Transmitter]) -> None:
        near = distances_km(sources, claims) <= LOCATED_KM
        settled = np.array([source.age_s for source in sources]) >= SETTLED_S
        self.settled_transmitters += int(settled.sum())
        self.located_transmitters += int((settled & near.any(axis=1)).sum())
        self.ghost_transmitters += len(claims) - int(near.any(axis=0).sum())

    def _add_map(self, truth: Truth, watch_dbm: Mapping[str, float | None]) -> None:
        true_dbm = np.array(truth.watch_with_floor_dbm)
        signal_mw = np.zeros(len(true_dbm))
        if watch_dbm:  # its points are in the order of the table, as the truth's are
            signal_mw += [0.0 if dbm is None else 10 ** (dbm / 10) for dbm in watch_dbm.values()]
        map_dbm = 10 * np.log10(signal_mw + 10 ** (truth.floor_dbm / 10))
        hotspot_dbm = truth.floor_dbm + HOTSPOT_OVER_FLOOR_DB
        alarm, hot = map_dbm >= hotspot_dbm, true_dbm >= hotspot_dbm + _MARGIN_DB
        self.watch_values += len(true_dbm)
        self.squared_error_db2 += float(np.sum((map_dbm - true_dbm) ** 2))
        self.hot_values += int(hot.sum())
        self.missed_values += int((hot & ~alarm).sum())
        self.alarms += int(alarm.sum())
        self.false_alarms += int((alarm & (true_dbm < hotspot_dbm - _MARGIN_DB)).sum())

    def figures(self) -> dict[str, float | None]:
        """A figure is None where there was nothing to judge."""
        mean_square_db2 = _ratio(self.squared_error_db2, self.watch_values)
        figures = {
            "missing_windows": self.missing_windows,
            "found": _ratio(self.found_beams, self.true_beams),
            "ghosts": _ratio(self.claims - self.found_beams, self.windows),
            "named": _ratio(self.named_beams, self.settled_beams),
            "sure": _ratio(self.sure_claims, self.claims),
            "sure_wrong": _ratio(self.sure_claims - self.sure_right_claims, self.sure_claims),
            "flagged": _ratio(self.flagged_beams, self.unlisted_beams),
            "located": _ratio(self.located_transmitters, self.settled_transmitters),
            "ground_ghosts": _ratio(self.ghost_transmitters, self.windows),
            "missed": _ratio(self.missed_values, self.hot_values),
            "false_alarm": _ratio(self.false_alarms, self.alarms),
            "map_rmse_db": mean_square_db2 and math.sqrt(mean_square_db2),
        }
        return {name: value and round(value, 3) for name, value in figures.items()}
