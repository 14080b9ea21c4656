"""The satellites that could have sent a sighting, and how each would have looked from the ground."""

import math
from typing import NamedTuple

import numpy as np
from sgp4.api import SatrecArray

from streamrm.arrays import Floats
from streamrm.radiomap.judgement import LEAST_RIVAL_PROBABILITY, percent
from streamrm.radiomap.pass_chart import ChartCandidate, chart_of
from streamrm.service.evidence.case import Case, pass_in
from streamrm.service.evidence.refit import Refit
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.element_set import ElementSet
from streamrm.sky.geometry import body_frame, elevation_deg, to_ecef_m, unit
from streamrm.sky.propagation import propagate, to_satrec
from streamrm.times import from_rfc3339

_NEIGHBOURS = 3  # the nearest in the sky, which a reader will ask about even if they had no chance
_ALIKE_DEG = 5.0


class Look(NamedTuple):
    """From the beam's centre, or for a pass from the case's place."""

    elevation_deg: float
    azimuth_deg: float
    direction: Floats

    @property
    def stretch(self) -> float:
        """A round beam's footprint is this much longer, along the azimuth, than it is wide."""
        return 1 / math.sin(math.radians(max(self.elevation_deg, 1)))


class Rival(NamedTuple):
    """One row of a report's table of satellites."""

    elements: ElementSet
    chance: str
    first: Look  # at the sighting's start
    last: Look
    why: str  # what tells it from the others
    misfit_db: float | None = None  # of the readings from the best beam that it could have sent


def _look(elements: ElementSet, ground_ecef_m: Floats, time_ns: int) -> Look:
    satellite_ecef_m = propagate(SatrecArray([to_satrec(elements)]), time_ns)[0][0]
    direction = unit(satellite_ecef_m - ground_ecef_m)
    north, east, _ = body_frame(ground_ecef_m) @ direction
    return Look(
        float(elevation_deg(satellite_ecef_m, ground_ecef_m)),
        math.degrees(math.atan2(east, north)) % 360,
        direction,
    )


def _apart_deg(a: Look, b: Look) -> float:
    return math.degrees(math.acos(min(float(a.direction @ b.direction), 1.0)))


def _footprint(rival: Rival) -> str:
    turn_deg = (rival.last.azimuth_deg - rival.first.azimuth_deg + 180) % 360 - 180
    stretch = f"{rival.first.stretch:.2f} to {rival.last.stretch:.2f}"
    turn = f"turning {abs(turn_deg):.0f}° {'clockwise' if turn_deg >= 0 else 'anticlockwise'}"
    return f"stretched {stretch} times along {rival.last.azimuth_deg % 180:.0f}°, {turn}"


def _why_by_geometry(rival: Rival, named: Rival) -> str:
    apart_deg = _apart_deg(rival.first, named.first), _apart_deg(rival.last, named.last)
    span = " to ".join(dict.fromkeys(f"{each:.0f}°" for each in sorted(apart_deg)))
    where = f"It was {span} from the likeliest in the sky"
    if max(apart_deg) < _ALIKE_DEG:
        return f"{where}, so the two footprints are hard to tell apart."
    return f"{where}. A round beam from it would be {_footprint(rival)}."


def _misfit(candidate: ChartCandidate) -> str:
    sizes = ((candidate.misfit_db, ".1f", "dB"), (candidate.misfit_hz, ",.0f", "Hz"))
    return " and ".join(f"{size:{form}} {name}" for size, form, name in sizes if size is not None)


def rivals_of(case: Case, refit: Refit) -> list[Rival]:
    """The likeliest first. Empty for a transmitter, or if the elements are not kept."""
    sighting, config = case.sighting, case.feed.config
    if sighting is None or sighting.norad_id is None or not (case.elements and case.settings):
        return []
    at_own_place = sighting.lat_deg is not None and sighting.lon_deg is not None
    place_deg = (
        (sighting.lat_deg, sighting.lon_deg) if at_own_place else (case.place.lat_deg, case.place.lon_deg)
    )
    ground_ecef_m, (start_ns, end_ns) = to_ecef_m(*np.array(place_deg, np.float64)), sighting.period
    peak_ns = case.peak.window.start_ns
    nearest_last = sorted(case.elements, key=lambda each: -abs(each.epoch_ns - peak_ns))
    by_number = {each.norad_id: each for each in nearest_last}
    chances = {sighting.norad_id: sighting.probability} | {
        each.norad_id: each.probability for each in sighting.alternatives
    }
    if sighting.norad_id not in by_number:
        return []

    def described(number: int) -> Rival:
        chance = chances.get(number, 0.0)
        first, last = (_look(by_number[number], ground_ecef_m, time_ns) for time_ns in (start_ns, end_ns))
        return Rival(
            by_number[number],
            percent(chance) if chance >= LEAST_RIVAL_PROBABILITY else "<1%",
            first,
            last,
            "",
        )

    named = described(sighting.norad_id)
    catalogue = Catalogue(case.elements, max_age_days=case.settings.max_age_days)
    sky = catalogue.view(
        from_rfc3339(sighting.last_window) if at_own_place else end_ns, config.bbox, config.min_elevation_deg
    )
    closeness = unit(sky.position_ecef_m - ground_ecef_m) @ named.last.direction
    neighbours = sky.norad_ids[np.argsort(-closeness)[: 1 + _NEIGHBOURS]].tolist()
    heard = pass_in(case.last_update, sighting.track) if case.last_update else None
    candidates = chart_of(heard, config.alerts.sure_probability).candidates if heard else []
    misfits = {each.norad_id: text for each in candidates if (text := _misfit(each))}
    numbers = [*chances, *misfits, *([] if heard else neighbours)]
    others = [described(number) for number in dict.fromkeys(numbers) if number in by_number][1:]

    def explained(rival: Rival) -> Rival:
        if misfit := misfits.get(rival.elements.norad_id):
            return rival._replace(why=f"The samples lie a median {misfit} from its curve.")
        if heard:
            return rival._replace(why="Its curve was not kept.")
        return rival._replace(
            why=f"A round beam from it is {_footprint(rival)}."
            if rival is named
            else _why_by_geometry(rival, named),
            misfit_db=refit.misfit_db(rival.elements) if refit.count else None,
        )

    return [explained(each) for each in (named, *others)]
