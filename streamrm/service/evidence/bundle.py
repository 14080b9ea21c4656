"""The data inside a report: a ZIP of all that `streamrm replay` needs, and the claim to compare it with."""

import csv
import gzip
import io
import json
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

from streamrm.radiomap.sightings import Sighting
from streamrm.reports.records import WatchPoint
from streamrm.service.evidence.case import Case, source_in
from streamrm.service.storage.archive.provenance import Settings
from streamrm.service.storage.operations import encode_report_lines
from streamrm.sky.element_set import ElementSet
from streamrm.times import to_rfc3339

VERSION = 1
CLAIM, SETTINGS, ELEMENTS, REPORTS = "claim.json", "settings.json", "elements.csv", "reports.jsonl.gz"
REPLAY_COMMAND = f"streamrm replay {REPORTS} --config streamrm.toml --out updates.jsonl"
OMM_COLUMNS = {
    "NORAD_CAT_ID": "norad_id",
    "MEAN_MOTION": "mean_motion_rev_day",
    "ECCENTRICITY": "eccentricity",
    "INCLINATION": "inclination_deg",
    "RA_OF_ASC_NODE": "ascending_node_deg",
    "ARG_OF_PERICENTER": "perigee_argument_deg",
    "MEAN_ANOMALY": "mean_anomaly_deg",
    "BSTAR": "bstar",
}


class Claim(msgspec.Struct, frozen=True, kw_only=True):
    """What a report says, in the form that `streamrm verify` checks."""

    version: int = VERSION
    window_start: str  # of the peak
    place: WatchPoint
    total_dbm: float | None
    total_error_db: float | None
    sighting: Sighting | None
    source_deg: tuple[float, float] | None  # where it was in that window


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([header, *rows])
    return text.getvalue()


def _inert(name: str) -> str:
    """A space keeps a spreadsheet from running a name as a formula, and streamrm's readers drop it."""
    return f" {name}" if name.startswith(("=", "+", "-", "@")) else name


def _places(key: str, records: Sequence[msgspec.Struct]) -> str:
    rows = (msgspec.structs.astuple(each) for each in records)
    return _table([key, *records[0].__struct_fields__[1:]], ((_inert(name), *rest) for name, *rest in rows))


def _elements(sets: Iterable[ElementSet]) -> str:
    rows = (
        (
            _inert(each.name),
            to_rfc3339(each.epoch_ns).removesuffix("Z"),
            *(getattr(each, key) for key in OMM_COLUMNS.values()),
        )
        for each in sets
    )
    return _table(["OBJECT_NAME", "EPOCH", *OMM_COLUMNS], rows)


def _toml(table: str, values: dict[str, Any]) -> str:
    return f"[{table}]\n" + "".join(
        f"{key} = {json.dumps(value)}\n" for key, value in values.items() if value is not None
    )


def _replayable(settings: Settings) -> Settings:
    """The reports are in streamrm's own form, whatever they came in."""
    tables = {
        "stations": "stations.csv" if settings.stations else None,
        "watch": "watch.csv" if settings.watch else None,
    }
    config = {key: value for key, value in settings.config.items() if key != "input"}
    return msgspec.structs.replace(settings, config=config | tables)


def _config(settings: Settings) -> str:
    feed, table = dict(settings.config), f'feeds."{settings.feed}"'
    alerts, orbits = feed.pop("alerts"), {"sources": [ELEMENTS], "max_age_days": settings.max_age_days}
    return "\n".join([_toml("orbits", orbits), _toml(table, feed), _toml(f"{table}.alerts", alerts)])


def _levels(case: Case) -> str:
    header = ("window_start", "total_dbm", "total_error_db", "known", "source_dbm", "source_error_db")
    rows = (
        (to_rfc3339(window.start_ns), total.total_dbm, total.total_error_db, str(total.known).lower(), *own)
        for window, total, *own in case.levels
    )
    return _table(header, rows)


def encode_bundle(case: Case) -> bytes:
    """The ZIP file. It can be replayed only if the case's settings and elements were kept."""
    source = source_in(case.update, case.sighting.track) if case.sighting else None
    claim = Claim(
        window_start=case.update.window_start,
        place=case.place,
        total_dbm=case.peak.total.total_dbm,
        total_error_db=case.peak.total.total_error_db,
        sighting=case.sighting,
        source_deg=(source.lat_deg, source.lon_deg) if source else None,
    )
    files: dict[str, bytes | str] = {
        CLAIM: msgspec.json.format(msgspec.json.encode(claim)),
        "power.csv": _levels(case),
        REPORTS: gzip.compress(encode_report_lines(case.reports), mtime=0),
    }
    if case.settings and case.elements:
        settings = _replayable(case.settings)
        files |= {SETTINGS: msgspec.json.encode(settings), "streamrm.toml": _config(settings)}
        files[ELEMENTS] = _elements(case.elements)
        files |= {"stations.csv": _places("station", settings.stations)} if settings.stations else {}
        files |= {"watch.csv": _places("name", settings.watch)} if settings.watch else {}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as bundle:
        for name, data in files.items():
            bundle.writestr(name, data)
    return content.getvalue()
