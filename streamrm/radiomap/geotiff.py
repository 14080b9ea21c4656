"""An update's map as a GeoTIFF in WGS 84 latitude and longitude."""

import io
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import tifffile

from streamrm.arrays import Floats
from streamrm.errors import InputError
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.update import Update
from streamrm.sky.geometry import bbox_axes_deg

DEFAULT_SIZE = 256
MAX_SIZE = 1024

_BANDS = ("power_dbm", "error_db", "known", "total_dbm", "total_error_db")
_PIXEL_SCALE_TAG, _TIE_POINT_TAG, _GEO_KEYS_TAG = 33550, 33922, 34735
_GDAL_METADATA_TAG, _GDAL_NO_DATA_TAG = 42112, 42113
_GEO_KEYS = (
    *(1, 1, 0, 3),  # GeoTIFF 1.0, three keys
    *(1024, 0, 1, 2),  # the model is geographic
    *(1025, 0, 1, 1),  # a pixel is an area
    *(2048, 0, 1, 4326),  # on WGS 84
)


def _gdal_metadata(update: Update) -> bytes:
    root = Element("GDALMetadata")
    for name in ("feed", "window_start", "window_end", "status"):
        SubElement(root, "Item", name=name).text = getattr(update, name)
    for index, band in enumerate(_BANDS):
        SubElement(root, "Item", name="DESCRIPTION", sample=str(index), role="description").text = band
    return bytes(tostring(root))


def _where_lit(power_dbm: Floats, error_db: Floats) -> Floats:
    return np.where(np.isfinite(power_dbm), [power_dbm, error_db], np.nan)


def encode_geotiff(update: Update, size: int = DEFAULT_SIZE) -> bytes:
    """`size` pixels each way over the update's box. Where that crosses 180°, longitudes run on past it."""
    if not 2 <= size <= MAX_SIZE:
        raise InputError(f"size must be from 2 to {MAX_SIZE} pixels, not {size}")
    # Every second node of this grid is a pixel's centre, and the others are its edges.
    lat_deg, lon_deg = bbox_axes_deg(update.bbox, 2 * size + 1, 2 * size + 1)
    centres = (lat_deg[-2::-2, None], lon_deg[1::2])
    radio_map = RadioMap(update)
    beams = _where_lit(radio_map.power_dbm(*centres), radio_map.error_db(*centres))
    total = _where_lit(radio_map.total_dbm(*centres), radio_map.total_error_db(*centres))
    pixel_deg = (np.ptp(lon_deg) / size, np.ptp(lat_deg) / size, 0.0)
    file = io.BytesIO()
    tifffile.imwrite(
        file,
        np.array([*beams, radio_map.known(*centres), *total], dtype=np.float32),
        photometric="minisblack",
        planarconfig="separate",
        compression="zlib",
        software="streamrm",
        metadata=None,
        extratags=[
            (_PIXEL_SCALE_TAG, "d", 3, pixel_deg, True),
            (_TIE_POINT_TAG, "d", 6, (0.0, 0.0, 0.0, lon_deg[0], lat_deg[-1], 0.0), True),
            (_GEO_KEYS_TAG, "H", len(_GEO_KEYS), _GEO_KEYS, True),
            (_GDAL_METADATA_TAG, "s", 0, _gdal_metadata(update), True),
            (_GDAL_NO_DATA_TAG, "s", 0, "nan", True),
        ],
    )
    return file.getvalue()
