"""Whether a network's stations lie close enough together to see beams of a given width."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from streamrm.arrays import Floats
from streamrm.reports.records import Station
from streamrm.sky.geometry import BoundingBox, bbox_axes_deg, length, to_ecef_m

# A beam has four unknowns: its centre's two coordinates, its width and its peak.
STATIONS_PER_BEAM = 5
TYPICAL_RANGE_KM = 750.0
_GRID_SIDE = 40
_POLAR_DEG = 60.0  # of latitude, beyond which a ring of stations is taken to surround the pole
_LEAST_COSINE = 0.05  # of the latitude, which bounds the margin in longitude near a pole


@dataclass(frozen=True)
class Density:
    """How closely a network's sites cover its box."""

    spacing_km: float  # the median distance from a station to the next
    extent_km: float  # across the whole network
    lobe_km: Floats  # at each node of a grid over the box, the radius that holds enough stations

    def share_seen(self, width_deg: float, range_km: float) -> float:
        """Of the box, where a beam's main lobe, one width from its centre, holds enough stations."""
        return float(np.mean(self.lobe_km <= range_km * np.radians(width_deg)))

    def narrowest_deg(self, range_km: float) -> float:
        """The width that is seen over half of the box."""
        return float(np.degrees(np.median(self.lobe_km) / range_km))


def _ecef_m(places: Collection[Station]) -> Floats:
    return to_ecef_m(*np.array([(place.lat_deg, place.lon_deg) for place in places]).T)


def measure_density(stations: Collection[Station], bbox: BoundingBox) -> Density | None:
    """None if there are too few sites to fit any beam. Stations on one site count once."""
    sites_km = np.unique(np.round(_ecef_m(stations) / 1e3, 1), axis=0) if stations else np.empty((0, 3))
    if len(sites_km) < STATIONS_PER_BEAM:
        return None
    tree = KDTree(sites_km)
    lat_deg, lon_deg = bbox_axes_deg(bbox, 2 * _GRID_SIDE + 1, 2 * _GRID_SIDE + 1)
    nodes_km = to_ecef_m(lat_deg[1::2, None], lon_deg[1::2]).reshape(-1, 3) / 1e3
    spacing_km = float(np.median(tree.query(sites_km, [2])[0]))
    extent_km = float(length(np.ptp(sites_km, axis=0)))
    return Density(spacing_km, extent_km, tree.query(nodes_km, [STATIONS_PER_BEAM])[0].ravel())


def enclosing_bbox(stations: Collection[Station], margin_deg: float) -> BoundingBox:
    """The smallest box, which leaves out the widest gap in longitude and so may cross 180°."""
    lat_deg = [station.lat_deg for station in stations]
    lon_deg = np.sort([station.lon_deg for station in stations])
    gaps_deg = np.diff(lon_deg, append=lon_deg[0] + 360)
    widest = int(np.argmax(gaps_deg))
    south, north = max(min(lat_deg) - margin_deg, -90), min(max(lat_deg) + margin_deg, 90)
    if gaps_deg[widest] < 180 and south > _POLAR_DEG:  # the stations surround a pole
        north = 90.0
    if gaps_deg[widest] < 180 and north < -_POLAR_DEG:
        south = -90.0
    lon_margin_deg = margin_deg / max(np.cos(np.radians((south + north) / 2)), _LEAST_COSINE)
    west, east = -180.0, 180.0
    if gaps_deg[widest] > 2 * lon_margin_deg + 1 and south > -90 and north < 90:
        west = (lon_deg[(widest + 1) % len(lon_deg)] - lon_margin_deg + 180) % 360 - 180
        east = (lon_deg[widest] + lon_margin_deg + 180) % 360 - 180
    return round(float(west), 2), round(south, 2), round(float(east), 2), round(north, 2)
