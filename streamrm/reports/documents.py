"""JSON documents to reports: streamrm's own, Telegraf's, TinyGS's, SenML, or any through a field mapping."""

import json
import re
from functools import partial
from itertools import accumulate
from typing import Any

import msgspec

from streamrm.files.table import column_key
from streamrm.limits import MAX_NESTING, MAX_REPORTS_PER_MESSAGE
from streamrm.reports import senml
from streamrm.reports.fields import ReportBuilder, field_names, matches, power_unit
from streamrm.reports.frequency import FrequencyReader
from streamrm.reports.outcomes import Rejection, Unusable, shown
from streamrm.reports.records import Feed, Report
from streamrm.reports.values import read_name

_decode = msgspec.json.Decoder().decode
_NOT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)


def decode_json(data: bytes) -> Any:
    if data.count(b"[") + data.count(b"{") > MAX_NESTING:
        steps = (1 if bracket in b"[{" else -1 for bracket in _NOT_BRACKETS.sub(b"", data))
        if any(depth > MAX_NESTING for depth in accumulate(steps)):
            raise Unusable(f"nested deeper than the limit of {MAX_NESTING}", "oversized")
    try:
        return _decode(data)
    except ValueError as error:
        reason = str(error)
    try:
        return json.loads(data)  # it also reads NaN, so that one such report does not cost its whole array
    except (ValueError, RecursionError):
        raise Unusable(f"not JSON: {reason}") from None


def _at(record: dict[str, Any], path: str) -> Any:
    value: Any = record.get(path)
    if value is not None or "." not in path:
        return value
    value = record
    for step in path.split("."):
        if isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        elif isinstance(value, dict):
            value = value.get(step)
        else:
            return None
    return value


def _first(record: dict[str, Any], paths: tuple[str, ...]) -> Any:
    return next((value for path in paths if (value := _at(record, path)) is not None), None)


class DocumentReader:
    """Reads one feed's documents."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed
        self._config = config = feed.config.input
        self._names = names = field_names(config)
        self._units = {name: power_unit(name, config) for name in names.power}
        self._frequency = FrequencyReader(config)
        known = (*names, self._frequency.names, ("feed",))
        self._spellings = {column_key(name): name for field in known for name in field}
        self._builder = ReportBuilder(feed)
        self._unmapped = not any(msgspec.structs.astuple(config.fields)) and not config.where

    def read(self, document: Any, sender: str | None, now_ns: int | None) -> list[Report | Rejection]:
        """`sender` is the topic's station, and the only one that the document may speak for."""
        if isinstance(document, dict):
            batch = document.get("metrics") if self._config.format == "telegraf" else None
            if not isinstance(batch, list):
                return [self._read_record(document, sender, now_ns)]
            document = batch
        if not isinstance(document, list):
            return [
                Rejection(self.feed.name, "malformed", f"{shown(document)} is no object or array of them")
            ]
        if len(document) > MAX_REPORTS_PER_MESSAGE:
            detail = f"more than the limit of {MAX_REPORTS_PER_MESSAGE:,} reports in one message"
            return [Rejection(self.feed.name, "oversized", detail)]
        if self._config.format == "senml" and senml.is_pack(document):
            return self._read_pack(document, sender, now_ns)
        return [self._read_record(record, sender, now_ns) for record in document]

    def _read_record(self, record: Any, sender: str | None, now_ns: int | None) -> Report | Rejection:
        try:
            if not isinstance(record, dict):
                raise Unusable(f"{shown(record)} is not an object")
            if self._unmapped and sender and len(record) == 2 and "time" in record and "rss_dbm" in record:
                return self._builder.build(sender, record["time"], record["rss_dbm"], "dBm", None, now_ns)
            return self._map(record, sender, now_ns)
        except Unusable as error:
            return error.rejection(self.feed.name)

    def _map(self, record: dict[str, Any], sender: str | None, now_ns: int | None) -> Report:
        if self._config.format == "json":
            record = self._respelled(record)
        names = self._names
        self._check_wanted(record)
        name = next((name for name in names.power if _at(record, name) is not None), None)
        frequency_hz = self._frequency.read_hz(partial(_at, record))
        if name is None and frequency_hz is None:
            # Telegraf and TinyGS send much else on the same topics.
            outcome = "ignored" if self._config.format in ("telegraf", "tinygs") else "malformed"
            raise Unusable(
                f"{names.power[0]} is missing: send it or frequency_hz, or name them in input.fields", outcome
            )
        place = _first(record, names.lat_deg), _first(record, names.lon_deg), _first(record, names.alt_m)
        unset = self._config.format == "tinygs" and place[:2] == (0, 0)
        station, time = self._station(record, sender), _first(record, names.time)
        power, unit = (None, "dBm") if name is None else (_at(record, name), self._units[name])
        return self._builder.build(station, time, power, unit, None if unset else place, now_ns, frequency_hz)

    def _respelled(self, record: dict[str, Any]) -> dict[str, Any]:
        if all(key in self._units or key in ("time", "station", "feed", "frequency_hz") for key in record):
            return record
        return {self._spellings.get(column_key(key), key): value for key, value in record.items()} | record

    def _check_wanted(self, record: dict[str, Any]) -> None:
        if record.get("feed") not in (None, self.feed.name) and self._config.topic is None:
            raise Unusable(f"the payload names feed {shown(record['feed'])}, not its topic's", "wrong_sender")
        # As `publish` sends it, already chosen.
        own_form = "time" in record and ("rss_dbm" in record or "frequency_hz" in record)
        for path, wanted in self._config.where.items():
            value = _at(record, path)
            if not matches(value, wanted) and not (value is None and own_form):
                raise Unusable(f"{path} is {shown(value)}, and input.where asks for {wanted!r}", "ignored")

    def _station(self, record: dict[str, Any], sender: str | None) -> object:
        claimed = _first(record, self._names.station)
        if sender is None:
            return claimed if claimed is not None else _at(record, "tags.host") or self._only_station()
        if claimed not in (None, sender) and read_name(claimed, "station") != read_name(sender, "station"):
            raise Unusable(f"station {shown(sender)} speaks for {shown(claimed)}", "wrong_sender")
        return sender

    def _only_station(self) -> str | None:
        return next(iter(self.feed.stations)) if len(self.feed.stations) == 1 else None

    def _read_pack(self, pack: list[Any], sender: str | None, now_ns: int | None) -> list[Report | Rejection]:
        try:
            records = senml.readings(pack, self._config)
        except Unusable as error:
            return [error.rejection(self.feed.name)]
        results: list[Report | Rejection] = []
        for record in records:
            station = sender or str(record.get("bn", "")).rstrip(":/") or self._only_station()
            try:
                self._check_wanted(record)
                time_ns, power, unit, place, frequency_hz = senml.read_record(record, self._config, now_ns)
                results.append(
                    self._builder.build(station, time_ns, power, unit, place, now_ns, frequency_hz)
                )
            except Unusable as error:
                results.append(error.rejection(self.feed.name))
        return results
