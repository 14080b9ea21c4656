"""An update's hotspots, and its ground transmitters, as GeoJSON (RFC 7946).

They are two collections, so that a program may take every feature of one to be of one kind.
"""

from msgspec.structs import asdict

from streamrm.estimation.findings import Transmitter
from streamrm.radiomap.hotspot import Hotspot
from streamrm.radiomap.update import Update

_Json = dict[str, object]
_Feature = tuple[str, _Json | None, _Json]  # its id, geometry and properties


def _hotspot_feature(hotspot: Hotspot) -> _Feature:
    properties = asdict(hotspot)
    outline = properties.pop("outline")  # already cut at 180° and wound by the right-hand rule
    return hotspot.id, {"type": "MultiPolygon", "coordinates": outline} if outline else None, properties


def _transmitter_feature(transmitter: Transmitter) -> _Feature:
    point: _Json = {"type": "Point", "coordinates": (transmitter.lon_deg, transmitter.lat_deg)}
    return transmitter.track, point, asdict(transmitter)


def _collection(update: Update, features: list[_Feature]) -> _Json:
    """The window is named on the collection, which may be empty, and on each feature, which a GIS shows."""
    window: _Json = {
        "feed": update.feed,
        "window_start": update.window_start,
        "window_end": update.window_end,
        "status": update.status,
    }
    listed = [
        {"type": "Feature", "id": feature_id, "geometry": geometry, "properties": window | properties}
        for feature_id, geometry, properties in features
    ]
    return {"type": "FeatureCollection", **window, "features": listed}


def hotspots_geojson(update: Update) -> _Json:
    """A FeatureCollection with a MultiPolygon for each open hotspot."""
    return _collection(update, [_hotspot_feature(hotspot) for hotspot in update.hotspots])


def transmitters_geojson(update: Update) -> _Json:
    """A FeatureCollection with a Point for each ground transmitter."""
    return _collection(update, [_transmitter_feature(each) for each in update.transmitters])
