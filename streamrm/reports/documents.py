"""JSON documents to reports: streamrm's own, Telegraf's, TinyGS's, SenML, or any through a field mapping."""

import json
import re
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import msgspec
from msgspec.structs import replace

from streamrm.config.inputs import InputConfig
from streamrm.files.table import column_key
from streamrm.limits import MAX_NESTING, MAX_REPORTS_PER_MESSAGE
from streamrm.quoting import shown
from streamrm.reports import line_protocol, senml
from streamrm.reports.fields import (
    UNIT_NAMES,
    Advise,
    RawPlace,
    ReportBuilder,
    field_names,
    matches,
    power_unit,
    stated_unit,
)
from streamrm.reports.frequency import FrequencyReader
from streamrm.reports.outcomes import Rejection, Unusable
from streamrm.reports.paths import for_each_item, item_count, shared_first_item, steps_of, value_at
from streamrm.reports.records import Feed, Report
from streamrm.reports.units import height_unit_in
from streamrm.reports.values import is_blank, read_name

_decode = msgspec.json.Decoder().decode
_BARE_NUMBER = re.compile(
    rb'\s*"?(?P<number>[-+]?\d[\d.,]{0,30}(?:[eE][-+]?\d+)?) ?(?P<unit>dBm|dBW|m?W|)"?\s*'
)
_NOT_BRACKETS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[^][{}"]++', re.DOTALL)


def decode_json(data: bytes) -> Any:
    """Raises Unusable if it is not JSON, or is nested deeper than `MAX_NESTING`."""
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


_Fields = Callable[[str], Any]  # a record's value at a path, or None


def _first(fields: _Fields, paths: tuple[str, ...]) -> Any:
    return next((value for path in paths if (value := fields(path)) is not None), None)


def _for_each_station(config: InputConfig) -> InputConfig:
    """Where station and reading are in the first item of one array, its other items are other stations'."""
    fields = config.fields
    reading = fields.power or fields.frequency_hz or fields.frequency
    start = shared_first_item(fields.station, reading) if fields.station and reading else None
    if start is None:
        return config
    paths = {key: for_each_item(path, start) for key, path in msgspec.structs.asdict(fields).items() if path}
    where = {for_each_item(path, start): wanted for path, wanted in config.where.items()}
    return replace(config, fields=replace(fields, **paths), where=where)


class DocumentReader:
    """Reads one feed's documents. `live` means that `now_ns` is when they arrived, unlike in a file."""

    def __init__(self, feed: Feed, advise: Advise, *, live: bool) -> None:
        self.feed, self._live = feed, live
        self._config = config = _for_each_station(feed.config.input)
        self._names = names = field_names(config)
        self._units = {name: power_unit(name, config, advise) for name in names.power}
        self._place_keys = {
            key for path in names.lat_deg + names.lon_deg for key in (path, steps_of(path)[0])
        }
        self._height_units = {name: height_unit_in(name) for name in names.alt_m}
        self._frequency = FrequencyReader(config)
        known = (*names, self._frequency.names, ("feed",))
        self._spellings = {column_key(name): name for field in known for name in field}
        self._builder = ReportBuilder(feed, advise=advise)
        self._unmapped = not any(msgspec.structs.astuple(config.fields)) and not config.where
        self._reading_path = config.fields.power or config.fields.frequency_hz or config.fields.frequency

    def read_payload(self, payload: bytes, sender: str | None, now_ns: int) -> list[Report | Rejection]:
        """JSON, line protocol, or a bare number."""
        if bare := _BARE_NUMBER.fullmatch(payload):
            return [self._read_bare(bare["number"].decode(), bare["unit"].decode(), sender, now_ns)]
        try:
            return self.read(decode_json(payload), sender, now_ns)
        except Unusable as error:
            lines = [line for line in payload.decode(errors="replace").split("\n") if line.strip()]
            if not any(map(line_protocol.is_point, lines[:2])):
                return [error.rejection(self.feed.name, sender)]
        if len(lines) > MAX_REPORTS_PER_MESSAGE:
            return [self._too_many(sender)]
        return [item for line in lines for item in self.read_point(line, sender, now_ns)]

    def _read_bare(self, number: str, unit: str, sender: str | None, now_ns: int) -> Report | Rejection:
        station, unit = sender or self._only_station(), unit or self._config.power_unit or "dBm"
        try:
            return self._builder.build(station, self._time(None, now_ns), number, unit, None, now_ns)
        except Unusable as error:
            return error.rejection(self.feed.name, station)

    def _time(self, stated: object, now_ns: int | None) -> object:
        if not is_blank(stated):
            return stated
        if not self._live:
            raise Unusable("time is missing, and a file keeps no time of arrival")
        if not self._config.time_of_arrival:
            raise Unusable("time is missing: send it, or set input.time_of_arrival = true")
        return now_ns

    def read_point(self, line: str, sender: str | None, now_ns: int | None) -> list[Report | Rejection]:
        """One line of line protocol."""
        try:
            if self._config.format != "telegraf":
                raise Unusable(
                    "this is line protocol, which is the default data_format of Telegraf: set "
                    'input.format = "telegraf"'
                )
            return self.read(line_protocol.read_point(line), sender, now_ns)
        except Unusable as error:
            return [error.rejection(self.feed.name, sender)]

    def read(self, document: Any, sender: str | None, now_ns: int | None) -> list[Report | Rejection]:
        """`sender` is the topic's station, and the only one that the document may speak for."""
        if isinstance(document, dict):
            batch = document.get("metrics") if self._config.format == "telegraf" else None
            if not isinstance(batch, list):
                return self._read_record(document, sender, now_ns)
            document = batch
        if not isinstance(document, list):
            return [
                Unusable(f"{shown(document)} is no object or array of them").rejection(self.feed.name, sender)
            ]
        if len(document) > MAX_REPORTS_PER_MESSAGE:
            return [self._too_many(sender)]
        if self._config.format == "senml" and senml.is_pack(document):
            return self._read_pack(document, sender, now_ns)
        items: list[Report | Rejection] = []
        for record in document:
            packed = self._config.format == "senml" and isinstance(record, list) and senml.is_pack(record)
            items += (self.read if packed else self._read_record)(record, sender, now_ns)
        return items if len(items) <= MAX_REPORTS_PER_MESSAGE else [self._too_many(sender)]

    def _too_many(self, sender: str | None) -> Rejection:
        detail = f"more than the limit of {MAX_REPORTS_PER_MESSAGE:,} reports in one message"
        return Unusable(detail, "oversized").rejection(self.feed.name, sender)

    def _read_record(self, record: Any, sender: str | None, now_ns: int | None) -> list[Report | Rejection]:
        try:
            if not isinstance(record, dict):
                raise Unusable(f"{shown(record)} is not an object")
            if self._unmapped and sender and len(record) == 2 and "time" in record and "rss_dbm" in record:
                return [
                    self._builder.build(
                        sender, self._time(record["time"], now_ns), record["rss_dbm"], "dBm", None, now_ns
                    )
                ]
        except Unusable as error:
            return [error.rejection(self.feed.name, sender)]
        if self._config.format == "json":
            record = self._respelled(record)
        count = item_count(record, self._reading_path) if self._reading_path else 1
        if count > MAX_REPORTS_PER_MESSAGE:
            return [self._too_many(sender)]
        return [self._read_item(record, item, sender, now_ns) for item in range(count)]

    def _read_item(
        self, record: dict[str, Any], item: int, sender: str | None, now_ns: int | None
    ) -> Report | Rejection:
        fields = partial(value_at, record, item=item)
        try:
            self._check_wanted(record, fields)
            place = None if self._place_keys.isdisjoint(record) else self._place(fields)
            return self._map(fields, place, sender, now_ns)
        except Unusable as error:
            return error.rejection(self.feed.name, sender or self._station(fields, None))

    def _map(self, fields: _Fields, place: RawPlace | None, sender: str | None, now_ns: int | None) -> Report:
        names = self._names
        name = next((name for name in names.power if fields(name) is not None), None)
        frequency_hz = self._frequency.read_hz(fields)
        if name is None and frequency_hz is None:
            # Telegraf and TinyGS send much else on the same topics.
            outcome = "ignored" if self._config.format in ("telegraf", "tinygs") else "malformed"
            raise Unusable(
                f"{names.power[0]} is missing: send it or frequency_hz, or name them in input.fields", outcome
            )
        station, time = self._station(fields, sender), self._time(_first(fields, names.time), now_ns)
        power, unit = None, "dBm"
        if name is not None:
            power, unit = fields(name), self._units[name] or stated_unit(_first(fields, UNIT_NAMES))
        return self._builder.build(station, time, power, unit, place, now_ns, frequency_hz)

    def _place(self, fields: _Fields) -> RawPlace:
        lat, lon = _first(fields, self._names.lat_deg), _first(fields, self._names.lon_deg)
        heights = ((fields(name), unit) for name, unit in self._height_units.items())
        return lat, lon, *next((each for each in heights if each[0] is not None), (None, "m"))

    def _respelled(self, record: dict[str, Any]) -> dict[str, Any]:
        if all(key in self._units or key in ("time", "station", "feed", "frequency_hz") for key in record):
            return record
        return {self._spellings.get(column_key(key), key): value for key, value in record.items()} | record

    def _check_wanted(self, record: dict[str, Any], fields: _Fields) -> None:
        if record.get("feed") not in (None, self.feed.name) and self._config.topic is None:
            raise Unusable(f"the payload names feed {shown(record['feed'])}, not its topic's", "wrong_sender")
        # As `publish` sends it, already chosen.
        own_form = "time" in record and ("rss_dbm" in record or "frequency_hz" in record)
        for path, wanted in self._config.where.items():
            value = fields(path)
            if not matches(value, wanted) and not (value is None and own_form):
                raise Unusable(f"{path} is {shown(value)}, and input.where asks for {wanted!r}", "ignored")

    def _station(self, fields: _Fields, sender: str | None) -> object:
        claimed = _first(fields, self._names.station)
        if sender is None:
            return claimed if claimed is not None else fields("tags.host") or self._only_station()
        if claimed not in (None, sender) and read_name(claimed, "station") != read_name(sender, "station"):
            raise Unusable(f"station {shown(sender)} speaks for {shown(claimed)}", "wrong_sender")
        return sender

    def _only_station(self) -> str | None:
        return next(iter(self.feed.stations)) if len(self.feed.stations) == 1 else None

    def _read_pack(self, pack: list[Any], sender: str | None, now_ns: int | None) -> list[Report | Rejection]:
        try:
            records = senml.readings(pack, self._config)
        except Unusable as error:
            return [error.rejection(self.feed.name, sender)]
        arrived_ns = now_ns if self._live else None
        results: list[Report | Rejection] = []
        for record in records:
            station = sender or str(record.get("bn", "")).rstrip(":/") or self._only_station()
            try:
                self._check_wanted(record, partial(value_at, record))
                time_ns, power, unit, place, frequency_hz = senml.read_record(
                    record, self._config, arrived_ns
                )
                results.append(
                    self._builder.build(station, time_ns, power, unit, (*place, "m"), now_ns, frequency_hz)
                )
            except Unusable as error:
                results.append(error.rejection(self.feed.name, station))
        return results
