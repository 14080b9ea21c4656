"""Replays the data inside a report, and compares the result with its claim.

The report may be a stranger's, so only its numbers are used: no file, address or hook that it names.
"""

import base64
import io
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import msgspec

from streamrm.errors import InputError
from streamrm.files.text import read_text
from streamrm.limits import MAX_TABLE_BYTES
from streamrm.pipeline.replay import replay, windows_of
from streamrm.radiomap.alerts.wording import name_sighting
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.sightings import FinalNames, Sighting, sightings_of
from streamrm.radiomap.update import Update
from streamrm.reports.ordering import open_recording
from streamrm.reports.records import Feed
from streamrm.service.evidence.bundle import CLAIM, ELEMENTS, REPORTS, SETTINGS, VERSION, Claim
from streamrm.service.evidence.case import source_in
from streamrm.service.storage.archive.provenance import Settings
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.elements import read_elements
from streamrm.sky.geometry import length, to_ecef_m
from streamrm.times import from_rfc3339
from streamrm.versions import refuse_later

_DEVIATIONS = 3.0
_LEAST_TOLERANCE_DB = 1.0  # a replay's own calibration of the stations moves the power by some tenths


class Comparison(NamedTuple):
    """One claim of a report beside what the replay found, both in words."""

    what: str
    claimed: str
    replayed: str
    agrees: bool


def read_bundle(path: Path) -> bytes:
    """The ZIP inside a report."""
    found = re.search(
        r'href="data:application/zip;base64,([A-Za-z0-9+/=]+)"', read_text(path, MAX_TABLE_BYTES)
    )
    if found is None or len(found[1]) % 4:
        raise InputError(f"{path} holds no data: give a whole report, as `streamrm evidence` writes it")
    return base64.b64decode(found[1])


def _unpack(bundle: bytes, where: str) -> tuple[Claim, Feed, Catalogue, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(bundle)) as files:
            if any(each.file_size > MAX_TABLE_BYTES for each in files.infolist()):
                raise ValueError("a file is too large")
            if SETTINGS not in files.namelist():
                raise InputError(
                    f"{where} cannot be replayed: the settings and elements of its time were not kept"
                )
            claim = msgspec.json.decode(files.read(CLAIM), type=Claim)
            refuse_later(where, claim.version, VERSION)
            from_rfc3339(claim.window_start)
            settings = msgspec.json.decode(files.read(SETTINGS), type=Settings)
            sets = read_elements(files.read(ELEMENTS), ELEMENTS).sets
            return (
                claim,
                settings.as_feed(),
                Catalogue(sets, max_age_days=settings.max_age_days),
                files.read(REPORTS),
            )
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"{where}: its data is damaged: {error}") from None


def _replayed(reports: bytes, feed: Feed, catalogue: Catalogue) -> Iterator[Update]:
    with TemporaryDirectory(prefix="streamrm-") as folder:
        path, feeds = Path(folder, REPORTS), {feed.name: feed}
        path.write_bytes(reports)
        with open_recording(path, feeds) as recording:
            windows = windows_of(recording.rows(), feeds, lambda line, rejection: None)
            yield from (result.update for result in replay(windows, catalogue))


def _apart_km(a: tuple[float | None, float | None], b: tuple[float | None, float | None]) -> float:
    if a[0] is None or a[1] is None or b[0] is None or b[1] is None:
        return math.inf
    return float(length(to_ecef_m(a[0], a[1]) - to_ecef_m(b[0], b[1]))) / 1e3


def _counterpart(
    claim: Claim, claimed: Sighting, sightings: list[Sighting], update: Update | None
) -> Sighting | None:
    """Chosen by time and place, never by name: the pass that overlaps it most, or the nearest source."""
    alike = [
        each for each in sightings if each.kind == claimed.kind and claimed.period.overlaps(*each.period)
    ]
    if claimed.kind == "pass":
        start_ns, end_ns = claimed.period
        return max(
            alike,
            key=lambda each: min(each.period.end_ns, end_ns) - max(each.period.start_ns, start_ns),
            default=None,
        )

    def distance_km(sighting: Sighting) -> float:
        then = (
            update
            and FinalNames([sighting]).sighting_of(sighting.track, update)
            and source_in(update, sighting.track)
        )
        if then and claim.source_deg:
            return _apart_km((then.lat_deg, then.lon_deg), claim.source_deg)
        return _apart_km((sighting.lat_deg, sighting.lon_deg), (claimed.lat_deg, claimed.lon_deg))

    return min(alike, key=distance_km, default=None)


def _is_same(claimed: Sighting, found: Sighting) -> bool:
    if claimed.error_km is None or found.error_km is None:
        return claimed.attribution == found.attribution
    return (
        _apart_km((claimed.lat_deg, claimed.lon_deg), (found.lat_deg, found.lon_deg))
        <= claimed.error_km + found.error_km
    )


def _compare_power(claim: Claim, update: Update | None) -> Comparison:
    place = claim.place
    found = RadioMap(update).at(place.lat_deg, place.lon_deg, place.alt_m) if update else None
    pairs = (
        (claim.total_dbm, claim.total_error_db),
        (found.total_dbm, found.total_error_db) if found else (None, None),
    )
    claimed, replayed = (
        "none" if dbm is None else f"{dbm:.1f} ± {error_db:.1f} dBm" for dbm, error_db in pairs
    )
    (first_dbm, first_db), (second_dbm, second_db) = pairs
    if first_dbm is None or second_dbm is None:
        agrees = first_dbm is second_dbm and update is not None
    else:
        tolerance_db = max(_DEVIATIONS * math.hypot(first_db or 0, second_db or 0), _LEAST_TOLERANCE_DB)
        agrees = abs(first_dbm - second_dbm) <= tolerance_db
    return Comparison(
        f"Total at {place.name or 'the place'}, {claim.window_start}", claimed, replayed, agrees
    )


def verify_bundle(bundle: bytes, where: str) -> list[Comparison]:
    """`where` names the report in messages."""
    claim, feed, catalogue, reports = _unpack(bundle, where)
    updates = list(_replayed(reports, feed, catalogue))
    update = next((each for each in updates if each.period.holds(from_rfc3339(claim.window_start))), None)
    if (claimed := claim.sighting) is None:
        return [_compare_power(claim, update)]
    found, sure = (
        _counterpart(claim, claimed, sightings_of(updates), update),
        feed.config.alerts.sure_probability,
    )
    names = name_sighting(claimed, sure), name_sighting(found, sure) if found else "none"
    return [
        Comparison("Source", *names, bool(found and _is_same(claimed, found))),
        _compare_power(claim, update),
    ]
