"""The total power at some points, and how much of it each source accounts for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from streamrm.arrays import Bools, Floats
from streamrm.estimation.model.power import beam_power_mw, transmitter_power_mw
from streamrm.radiomap.update import Update
from streamrm.sky.geometry import bbox_axes_deg, to_ecef_m

SHADOWING_DB = 6.0  # how far over its mean law a transmitter's power can plausibly be
MATERIAL_SHARE = 1 / 3  # of the total: one of beams, transmitters and the unexplained always has this much


class PowerParts(NamedTuple):
    """The power above the noise floor at some points, split among the sources and the unexplained."""

    source_mw: Floats  # (sources, ...): the update's beams, then its transmitters
    unexplained_mw: Floats
    total_mw: Floats
    beam_count: int

    def share(self, part_mw: Floats) -> Floats:
        """Of the total, and zero where there is no power."""
        return np.asarray(part_mw / np.where(self.total_mw > 0, self.total_mw, 1))

    def answerable(self, level_mw: float | Floats, average: Callable[[Floats], Floats] = np.asarray) -> Bools:
        """Where each source may be given as a cause: it reaches the level alone, or its kind has a material
        share of the total, on `average`. So a weak beam is not blamed for a transmitter that it overlaps."""
        answerable = self.source_mw >= level_mw
        for kind in (slice(self.beam_count), slice(self.beam_count, None)):
            if len(kind_mw := self.source_mw[kind]):
                answerable[kind] |= average(self.share(kind_mw.sum(axis=0))) >= MATERIAL_SHARE
        return np.asarray(answerable)


def floor_mw(update: Update) -> float:
    """The typical station's noise floor, or zero if the update gives none."""
    return 0.0 if update.floor_dbm is None else 10 ** (update.floor_dbm / 10)


def field_db(update: Update, lat_deg: ArrayLike, lon_deg: ArrayLike) -> tuple[Floats, Floats]:
    """The field's excess and its error: zeros for an update without one."""
    if update.field is None:
        return np.zeros(()), np.zeros(())
    return update.field.at(update.bbox, np.asarray(lat_deg, np.float64), np.asarray(lon_deg, np.float64))


def above_beams_mw(update: Update, beams_mw: Floats, transmitters_mw: Floats, excess_db: Floats) -> Floats:
    """The field scales all power, floor included. It can cancel a transmitter's, but never a beam's."""
    added_mw = (floor_mw(update) + beams_mw + transmitters_mw) * (10 ** (excess_db / 10) - 1)
    return np.asarray(np.maximum(transmitters_mw + added_mw, 0))


def power_parts(update: Update, lat_deg: ArrayLike, lon_deg: ArrayLike, alt_m: ArrayLike = 0.0) -> PowerParts:
    """Arrays broadcast. The field counts as a transmitter's shadowing, up to `SHADOWING_DB` over its law."""
    points_ecef_m, beam_count = to_ecef_m(lat_deg, lon_deg, alt_m), len(update.beams)
    source_mw = np.empty((beam_count + len(update.transmitters), *points_ecef_m.shape[:-1]))
    for row, beam in enumerate(update.beams):
        source_mw[row] = beam_power_mw(beam, points_ecef_m)
    for row, transmitter in enumerate(update.transmitters, beam_count):
        source_mw[row] = transmitter_power_mw(transmitter, points_ecef_m)
    beams_mw, law_mw = source_mw[:beam_count].sum(axis=0), source_mw[beam_count:].sum(axis=0)
    above_mw = above_beams_mw(update, beams_mw, law_mw, field_db(update, lat_deg, lon_deg)[0])
    shadowed_mw = np.minimum(above_mw, law_mw * 10 ** (SHADOWING_DB / 10))
    source_mw[beam_count:] *= shadowed_mw / np.where(law_mw > 0, law_mw, 1)
    return PowerParts(source_mw, above_mw - shadowed_mw, beams_mw + above_mw, beam_count)


def unexplained_peak_dbm(update: Update) -> float | None:
    """Of the field's nodes where it is over the floor and a material share of the total, if any."""
    if update.field is None:
        return None
    lat_deg, lon_deg = bbox_axes_deg(update.bbox, update.field.side, update.field.side)
    parts = power_parts(update, lat_deg[:, None], lon_deg)
    peak_mw = parts.unexplained_mw.max(initial=0.0, where=parts.share(parts.unexplained_mw) >= MATERIAL_SHARE)
    return round(float(10 * np.log10(peak_mw)), 1) if peak_mw > floor_mw(update) else None
