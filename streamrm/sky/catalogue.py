"""Element sets from all sources, and the sky that they give over a region at any moment."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from sgp4.api import SatrecArray

from streamrm.arrays import Bools, Floats, Ints
from streamrm.config.orbits import MAX_AGE_DAYS
from streamrm.errors import InputError
from streamrm.sky.constants import EQUATOR_RADIUS_M
from streamrm.sky.element_set import ElementSet
from streamrm.sky.geometry import BoundingBox, length
from streamrm.sky.propagation import DAY_NS, propagate, to_satrec
from streamrm.sky.reach import in_reach, may_come_in_reach
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S, to_rfc3339

WARNING_AGE_DAYS = 3.0

_SLOT_S = 60  # the whole catalogue is screened once in each minute of the reports' time
_SLOT_NS = _SLOT_S * NS_PER_S
_LOWEST_RADIUS_M = EQUATOR_RADIUS_M + 80e3
_MOST_CLIMB = 1.05  # over the apogee at the epoch
_MOST_SPEED_MISMATCH_M_S = 150.0
_CACHED_SURVEYS = 8  # slots, for feeds whose times differ
_CACHED_SHORTLISTS = 256  # one for each slot and region
_LEAST_USABLE_SHARE = 0.9  # of the objects, under which there is a warning
_TRAVEL_CHORDS = 0.55  # from a slot's middle: half of its chord, and some to spare
_BULGE_M = 10e3  # room for the arc's bulge over that chord


@dataclass(frozen=True, slots=True)
class CatalogueHealth:
    """How well the catalogue serves at one moment. Each object is usable, too old or failed."""

    usable: int
    too_old: int  # its nearest epoch is further away than the age limit
    failed: int  # decayed, or propagated to an absurd place
    median_age_s: float  # from each object's nearest epoch, before or after


@dataclass(frozen=True, slots=True)
class _Survey:
    """The sets that serve at some time in one slot and propagate soundly through it."""

    rows: Ints
    position_ecef_m: Floats  # at the slot's middle
    travel_m: Floats  # the furthest that each gets from there


class Catalogue:
    """Immutable, and safe to share between threads. Of an object's sets, the nearest epoch serves."""

    def __init__(self, sets: Iterable[ElementSet], *, max_age_days: float = MAX_AGE_DAYS) -> None:
        unique = {(each.norad_id, each.epoch_ns): each for each in sets}
        if not unique:
            raise InputError("a catalogue needs at least one element set")
        self.sets = tuple(unique[key] for key in sorted(unique))
        self.max_age_days = max_age_days
        self._norad_ids = np.array([each.norad_id for each in self.sets], dtype=np.int64)
        self._objects = len(np.unique(self._norad_ids))
        self._epoch_ns = np.array([each.epoch_ns for each in self.sets], dtype=np.int64)
        self._records = [to_satrec(each) for each in self.sets]
        self._apogee_m = np.array([(record.alta + 1) * EQUATOR_RADIUS_M for record in self._records])
        self._nearest_from_ns, self._nearest_until_ns = self._spans_as_nearest()
        self._survey = lru_cache(maxsize=_CACHED_SURVEYS)(self._survey_slot)
        self._shortlist = lru_cache(maxsize=_CACHED_SHORTLISTS)(self._shortlist_slot)

    def __len__(self) -> int:
        """The number of objects."""
        return self._objects

    def view(self, time_ns: int, bbox: BoundingBox, min_elevation_deg: float) -> SkyView:
        """The usable satellites that are above the mask somewhere in the box at that time."""
        rows = self._shortlist(time_ns // _SLOT_NS, tuple(bbox), min_elevation_deg)
        rows = rows[self._serving(time_ns, time_ns, rows)]
        position_ecef_m, velocity_ecef_m_s = propagate(self._together(rows), time_ns)
        seen = in_reach(position_ecef_m, bbox, min_elevation_deg)
        rows = rows[seen]
        return SkyView(
            time_ns=time_ns,
            norad_ids=self._norad_ids[rows],
            names=tuple(self.sets[row].name for row in rows.tolist()),
            position_ecef_m=position_ecef_m[seen],
            velocity_ecef_m_s=velocity_ecef_m_s[seen],
            epoch_ns=self._epoch_ns[rows],
            blind=not len(rows) and not self.health(time_ns).usable,
            sets=tuple(self.sets[row] for row in rows.tolist()),
            listed=len(self),
        )

    def health(self, time_ns: int) -> CatalogueHealth:
        """Counts the objects over the whole Earth, whatever any feed sees."""
        nearest = (self._nearest_from_ns <= time_ns) & (time_ns < self._nearest_until_ns)
        fresh = int(self._serving(time_ns, time_ns).sum())
        usable = int(self._serving(time_ns, time_ns, self._survey(time_ns // _SLOT_NS).rows).sum())
        return CatalogueHealth(
            usable=usable,
            too_old=int(nearest.sum()) - fresh,
            failed=fresh - usable,
            median_age_s=float(np.median(np.abs(self._epoch_ns[nearest] - float(time_ns)))) / NS_PER_S,
        )

    def check(self, time_ns: int) -> str | None:
        """A warning if the elements serve that time poorly. Raises InputError if none serves it at all."""
        health = self.health(time_ns)
        age_days = health.median_age_s * NS_PER_S / DAY_NS
        moment = to_rfc3339(time_ns - time_ns % NS_PER_S)
        if not health.usable:
            first, last = (to_rfc3339(int(at))[:10] for at in (self._epoch_ns.min(), self._epoch_ns.max()))
            raise InputError(
                f"no element set is usable at {moment}: {self._losses(health)}. Their epochs run from "
                f"{first} to {last}. Give orbits.sources elements from within a few days of the reports"
            )
        if age_days > WARNING_AGE_DAYS:
            return (
                f"the element sets are typically {age_days:.1f} days from {moment}, so satellites may be "
                f"misplaced and misnamed ({health.usable:,} of {len(self):,} are usable). "
                "Give orbits.sources elements from nearer that time"
            )
        if health.usable < _LEAST_USABLE_SHARE * len(self):
            return f"only {health.usable:,} objects are usable at {moment}: {self._losses(health)}"
        return None

    def _losses(self, health: CatalogueHealth) -> str:
        causes = {
            f"too old or too new (orbits.max_age_days is {self.max_age_days:g})": health.too_old,
            "decayed or beyond SGP4": health.failed,
        }
        return " and ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)

    def _spans_as_nearest(self) -> tuple[Ints, Ints]:
        """From when until when each set has its object's nearest epoch."""
        same_object = self._norad_ids[1:] == self._norad_ids[:-1]
        halfway_ns = self._epoch_ns[:-1] + np.diff(self._epoch_ns) // 2
        ever = np.iinfo(np.int64)
        return (
            np.append(ever.min, np.where(same_object, halfway_ns, ever.min)),
            np.append(np.where(same_object, halfway_ns, ever.max), ever.max),
        )

    def _serving(self, first_ns: int, last_ns: int, rows: Ints | slice = slice(None)) -> Bools:
        """Which sets serve at some time from `first_ns` to `last_ns`."""
        max_age_ns = round(self.max_age_days * DAY_NS)
        epoch_ns = self._epoch_ns[rows]
        nearest = (self._nearest_from_ns[rows] <= last_ns) & (first_ns < self._nearest_until_ns[rows])
        return nearest & (epoch_ns - max_age_ns <= last_ns) & (first_ns <= epoch_ns + max_age_ns)

    def _together(self, rows: Ints) -> SatrecArray:
        return SatrecArray([self._records[row] for row in rows.tolist()])

    def _survey_slot(self, slot: int) -> _Survey:
        start_ns = slot * _SLOT_NS
        rows = np.flatnonzero(self._serving(start_ns, start_ns + _SLOT_NS))
        records = self._together(rows)
        start_m, start_m_s = propagate(records, start_ns)
        end_m, end_m_s = propagate(records, start_ns + _SLOT_NS)
        # Past its decay, SGP4 can put a satellite anywhere, moving at any speed, and report no error.
        mismatch_m_s = length((end_m - start_m) / _SLOT_S - (start_m_s + end_m_s) / 2)
        radius_m = length(start_m)
        usable = (
            (mismatch_m_s < _MOST_SPEED_MISMATCH_M_S)
            & (radius_m > _LOWEST_RADIUS_M)
            & (radius_m < _MOST_CLIMB * self._apogee_m[rows])
        )
        travel_m = _TRAVEL_CHORDS * length(end_m - start_m) + _BULGE_M
        return _Survey(rows[usable], (start_m + end_m)[usable] / 2, travel_m[usable])

    def _shortlist_slot(self, slot: int, bbox: BoundingBox, min_elevation_deg: float) -> Ints:
        survey = self._survey(slot)
        near = may_come_in_reach(survey.position_ecef_m, survey.travel_m, bbox, min_elevation_deg)
        return survey.rows[near]
