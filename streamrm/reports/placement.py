"""Whether a feed's stations and watch points are where they can be meant to be."""

from collections.abc import Callable, Collection, Iterator

import numpy as np

from streamrm.arrays import Floats
from streamrm.quoting import shown
from streamrm.reports.records import Feed, Station, WatchPoint
from streamrm.sky.constants import MEAN_RADIUS_M
from streamrm.sky.geometry import BoundingBox, length, to_ecef_m

_FAR_KM = 500.0  # nearer than this, a station shares the others' satellites
_FAR_OVER_TYPICAL = 8.0  # an evenly filled square has none beyond twice the typical distance from its middle
_MOST_NAMED = 5
_SLIPS: dict[str, Callable[[float, float], tuple[float, float]]] = {
    "are its latitude and longitude swapped?": lambda lat, lon: (lon, lat),
    "has its longitude the wrong sign?": lambda lat, lon: (lat, -lon),
    "has its latitude the wrong sign?": lambda lat, lon: (-lat, lon),
}
_CLUSTER_SHARE = 1 / 3  # of the stations: more that are far away are a second cluster, and no mistake
_MOST_OUTSIDE_SHARE = 0.5  # of the stations, that may stand outside the box without a warning


def is_inside(place: Station | WatchPoint, bbox: BoundingBox) -> bool:
    """Edges count as inside, and the box may cross 180°."""
    west, south, east, north = bbox
    span_deg = east - west + 360 * (east < west)
    return south <= place.lat_deg <= north and (place.lon_deg - west) % 360 <= span_deg


def _ground_km(one_ecef_m: Floats, other_ecef_m: Floats) -> Floats:
    half_chord = np.minimum(length(one_ecef_m - other_ecef_m) / (2 * MEAN_RADIUS_M), 1)
    return np.asarray(2 * MEAN_RADIUS_M * np.arcsin(half_chord) / 1e3)


def outlying(stations: Collection[Station]) -> dict[str, str]:
    """The stations far from all the rest, each with a sentence that says so."""
    if len(stations) < 3:
        return {}
    ecef_m = to_ecef_m(*np.array([(each.lat_deg, each.lon_deg) for each in stations]).T)
    middle_ecef_m = ecef_m[np.argmin(length(ecef_m - np.median(ecef_m, axis=0)))]
    distance_km = _ground_km(ecef_m, middle_ecef_m)
    far_km = max(_FAR_KM, _FAR_OVER_TYPICAL * float(np.median(distance_km)))
    if np.mean(distance_km > far_km) > _CLUSTER_SHARE:
        return {}

    def slip(station: Station) -> str:
        if station.lat_deg == station.lon_deg == 0:
            return "0°N 0°E stands for no position"
        mended = {hint: to_ecef_m(*mend(station.lat_deg, station.lon_deg)) for hint, mend in _SLIPS.items()}
        near = (hint for hint, place_m in mended.items() if _ground_km(place_m, middle_ecef_m) < far_km)
        return next(near, "check its position")

    return {
        station.name: f"station {shown(station.name)} is {km:,.0f} km from the rest: {slip(station)}"
        for station, km in zip(stations, distance_km.tolist(), strict=True)
        if km > far_km
    }


def outlier_warnings(stations: Collection[Station]) -> list[str]:
    """The first few sentences of `outlying`, and a count of the rest."""
    sentences = list(outlying(stations).values())
    more = len(sentences) - _MOST_NAMED
    return sentences[:_MOST_NAMED] + [f"{more:,} more are far from the rest"] * (more > 0)


def placement_warnings(feed: Feed) -> Iterator[str]:
    """Some stations outside the box help to see beams at its edge, but most should be inside."""
    yield from _outside(feed.stations.values(), "station", feed.config.bbox, _MOST_OUTSIDE_SHARE)
    yield from _outside(feed.watch, "watch point", feed.config.bbox, 0.0)
    yield from outlier_warnings(feed.stations.values())


def _outside(
    places: Collection[Station | WatchPoint], noun: str, bbox: BoundingBox, most: float
) -> Iterator[str]:
    outside = [place for place in places if not is_inside(place, bbox)]
    if len(outside) > most * len(places):
        yield (
            f"{len(outside):,} {noun}{'s' * (len(outside) > 1)} outside bbox, such as "
            f"{shown(outside[0].name)}: bbox is [west, south, east, north]; "
            "are latitude and longitude swapped?"
        )
