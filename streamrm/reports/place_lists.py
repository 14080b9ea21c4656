"""Places listed in JSON, as the rows of a table: an array of objects, as SatNOGS gives it, or GeoJSON."""

import json
import re
from typing import Any

from streamrm.errors import InputError
from streamrm.files.table import Header, Row, column_key
from streamrm.limits import MAX_COLUMNS, MAX_TABLE_LINES

_START = re.compile(r'\s*(\{\s*"|\[\s*[{\]])')
_WGS_84 = re.compile(r"CRS84|\b(4326|4979|4258)\b")  # and ETRS89, which is within a metre of it


def is_json(text: str) -> bool:
    """Whether the text opens as an object or an array of objects does."""
    return bool(_START.match(text))


def read_place_list(text: str, source: str) -> tuple[Header, list[Row]]:
    """A row's number is its place in the list."""
    if text.count("{") + text.count("[") > MAX_TABLE_LINES:
        raise InputError(f"{source}: more than the limit of {MAX_TABLE_LINES:,} objects and arrays")
    try:
        document = json.loads(text.rstrip("\0\x1a"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: the JSON is damaged or cut short: {error}") from None
    records = [_record(item) for item in _items(document, source)]
    keys = {column_key(key): key for record in records if isinstance(record, dict) for key in record}
    if len(keys) > MAX_COLUMNS or len(keys) * len(records) > 10 * MAX_TABLE_LINES:
        raise InputError(f"{source}: its objects have too many different keys for a table: {len(keys):,}")
    keys.pop("", None)
    rows = [record if isinstance(record, str) else _cells(record, keys) for record in records]
    return Header(list(keys.values()), source), list(enumerate(rows, 1))


def _items(document: Any, source: str) -> list[Any]:
    if isinstance(document, list):
        return document
    if document.get("crs") and not _WGS_84.search(str(document["crs"])):
        raise InputError(f"{source}: its crs is not WGS 84: convert it, as with `ogr2ogr -t_srs EPSG:4326`")
    lists = (document.get(key) for key in ("features", "stations", "results", "data"))
    return next((each for each in lists if isinstance(each, list)), [document])


def _record(item: Any) -> dict[str, Any] | str:
    """Or what is wrong with it."""
    if not isinstance(item, dict):
        return "it is no object"
    if not {"geometry", "properties"} <= item.keys():
        return item
    geometry, properties = (
        part if isinstance(part := item.get(key), dict) else {} for key in ("geometry", "properties")
    )
    point = geometry.get("coordinates")
    if geometry.get("type") != "Point" or not isinstance(point, list) or len(point) < 2:
        return "its geometry is no point"
    # Programs pad a flat point with a height of zero, which must not hide one among the properties.
    place = dict(zip(("lon_deg", "lat_deg", "alt_m"), [*point[:2], *filter(None, point[2:3])], strict=False))
    return ({"id": item["id"]} if "id" in item else {}) | properties | place


def _cells(record: dict[str, Any], keys: dict[str, str]) -> list[str]:
    values = {column_key(key): value for key, value in record.items()}
    return ["" if values.get(key) is None else str(values[key]) for key in keys]
