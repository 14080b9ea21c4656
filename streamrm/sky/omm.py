"""CCSDS Orbit Mean-Elements Messages as CSV, JSON, XML and KVN.

Each syntax yields records of text under the standard's keywords, and `to_element_set` reads a record.
A file that is damaged as a whole raises ValueError.
"""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from xml.sax import SAXException
from xml.sax.handler import ContentHandler

import msgspec
from defusedxml import DefusedXmlException
from defusedxml.sax import parseString

from streamrm.files.cuts import ROWS_COMPARED, looks_cut
from streamrm.files.table import Cut
from streamrm.limits import MAX_NESTING
from streamrm.quoting import shown
from streamrm.sky.element_set import ElementSet, Skipped, require_few_enough, tidy_name
from streamrm.sky.tle import read_set
from streamrm.times import to_ns

CSV_HEADER = re.compile(r'MEAN[_ -]MOTION|ECCENTRICITY|\b(TLE_?(LINE_?)?|LINE_?)2\b(?!":)', re.IGNORECASE)

Record = dict[str, str]
Placed = tuple[str, Record] | Skipped

_NUMBERS = {
    "mean_motion_rev_day": "MEAN_MOTION",
    "eccentricity": "ECCENTRICITY",
    "inclination_deg": "INCLINATION",
    "ascending_node_deg": "RA_OF_ASC_NODE",
    "perigee_argument_deg": "ARG_OF_PERICENTER",
    "mean_anomaly_deg": "MEAN_ANOMALY",
    "bstar": "BSTAR",
}
# Elements of another theory or frame would propagate without complaint, to the wrong place.
_ASSUMED = {
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4", "TLE"),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "CENTER_NAME": ("EARTH",),
    "EPHEMERIS_TYPE": ("0", "2", "3", "0.0", "0,0", "SGP4"),
}
# SatNOGS, Space-Track and others also give a TLE's lines as fields: the name's, the first and the second.
_TLE_KEYWORDS = tuple(
    tuple(f"{stem}{line}" for stem in ("TLE", "TLE_", "TLE_LINE", "TLE_LINE_", "LINE", "LINE_"))
    for line in "012"
)
_NAME_KEYWORDS = ("OBJECT_NAME", *_TLE_KEYWORDS[0], "NAME")
_KEYWORDS = frozenset({"OBJECT_NAME", "NORAD_CAT_ID", "EPOCH", *_NUMBERS.values(), *_ASSUMED})
_JSON_KEYWORDS = _KEYWORDS.union(_NAME_KEYWORDS, *_TLE_KEYWORDS)
_EPOCH = re.compile(
    r"(?P<year>\d{4})-(?:\d\d-\d\d|(?P<day>\d{3}))[T ](?P<clock>\d\d:\d\d:\d\d([.,]\d+)?) ?"
    r"(?P<zone>Z|UTC|[+-]\d\d(:?\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
_WHOLE_NUMBER = re.compile(r"\+?(\d{1,18})(?:[.,]0{1,2})?", re.ASCII)
_UNIT = re.compile(r"\[[^\[\]]*\]$")


def _keyword(text: str) -> str:
    return text.strip().upper().replace(" ", "_").replace("-", "_")


def _required(record: Record, keyword: str) -> str:
    text = record.get(keyword, "").strip()
    if not text:
        raise ValueError(f"{keyword} is missing")
    return text


def _number(record: Record, keyword: str) -> float:
    text = _required(record, keyword)
    try:
        return float(text.replace(",", "."))  # no element reaches 1,000, so a comma is a decimal mark
    except ValueError:
        raise ValueError(f"{keyword} is {shown(text)}, which is not a number") from None


def _norad_id(text: str) -> int:
    digits = _WHOLE_NUMBER.fullmatch(text)
    if digits is None:
        raise ValueError(f"NORAD_CAT_ID is {shown(text)}, and must be digits alone")
    return int(digits[1])


def _epoch_ns(text: str) -> int:
    """To the second at least: a spreadsheet's rounding to the minute moves a satellite by 400 km."""
    parts = _EPOCH.fullmatch(text)
    if parts is None:
        raise ValueError(f"EPOCH is {shown(text)}, and must be written like 2026-06-20T09:43:48.440064")
    zone = (parts["zone"] or "Z").upper().replace("UTC", "Z")
    try:
        day = text[:10]
        if parts["day"]:
            new_year = datetime(int(parts["year"]), 1, 1, tzinfo=UTC)
            day = (new_year + timedelta(days=int(parts["day"]) - 1)).date().isoformat()
        return to_ns(datetime.fromisoformat(f"{day}T{parts['clock']}{zone}"))
    except (ValueError, OverflowError):
        raise ValueError(f"EPOCH is {shown(text)}, which is no date") from None


def to_element_set(record: Record, *, ignore_checksums: bool = False) -> ElementSet:
    """From the record's elements, or else from its TLE. Raises ValueError."""
    if not record.get("MEAN_MOTION"):
        name, first, second = (
            next(filter(None, map(record.get, keywords)), "").strip()
            for keywords in (_NAME_KEYWORDS, *_TLE_KEYWORDS[1:])
        )
        if first or second:
            return read_set(name, first, second, ignore_checksums=ignore_checksums)
    for keyword, allowed in _ASSUMED.items():
        stated = record.get(keyword, "").strip().upper()
        if stated and stated not in allowed:
            raise ValueError(f"{keyword} is {shown(stated)}, and only {allowed[0]} is supported")
    norad_id = _norad_id(_required(record, "NORAD_CAT_ID"))
    return ElementSet(
        norad_id=norad_id,
        name=tidy_name(record.get("OBJECT_NAME", ""), norad_id),
        epoch_ns=_epoch_ns(_required(record, "EPOCH")),
        **{field: _number(record, keyword) for field, keyword in _NUMBERS.items()},
    )


def csv_records(lines: Iterable[str], delimiter: str) -> Iterator[Placed]:
    """Lines above the header are passed over. The header may recur, as in files joined end to end."""
    header: list[str] = []
    above: deque[str] = deque(maxlen=ROWS_COMPARED)  # the last column
    for number, line in enumerate(lines, 1):
        # Line by line, so that a stray quotation mark spoils one set only.
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        if CSV_HEADER.search(line):
            header = [_keyword(cell.lstrip("#")) for cell in cells]
            while not header[-1] and len(header) > 1:
                header.pop()
        elif header and any(map(str.strip, cells)) and not line.startswith("#"):
            if len(cells) < len(header) or any(map(str.strip, cells[len(header) :])):
                yield Skipped(f"line {number}", f"{len(cells)} cells under a header of {len(header)}")
            elif header[-1] in _KEYWORDS and line[-1] not in "\r\n" and looks_cut(cells[-1], above):
                yield Skipped(f"line {number}", f"the row {Cut.DOUBT}")
            else:
                above.append(cells[len(header) - 1])
                yield f"line {number}", dict(zip(header, cells, strict=False))


def kvn_records(lines: Iterable[str]) -> Iterator[Placed]:
    """From `KEYWORD = value` lines. A new message, or a keyword that comes again, starts a record."""
    record: Record = {}
    place = keyword = line = ""
    for number, line in enumerate(lines, 1):
        key, _, value = line.partition("=")
        keyword, value = _keyword(key), value.strip()
        if record and (keyword == "CCSDS_OMM_VERS" or keyword in record):
            yield place, record
            record = {}
        if keyword in _KEYWORDS:
            place = place if record else f"line {number}"
            record[keyword] = value if keyword == "OBJECT_NAME" else _UNIT.sub("", value)
    if keyword in _KEYWORDS and not line.endswith(("\n", "\r")):
        yield Skipped(place, f"the file may be cut short within {keyword}: if it is whole, add a line end")
    elif record:
        yield place, record


class _AnyObject(msgspec.Struct, gc=False):
    """Matches a JSON object, and keeps none of it."""


_JSON_OBJECTS = msgspec.json.Decoder(list[_AnyObject])
_JSON_ITEMS = msgspec.json.Decoder(list[msgspec.Raw])
_JSON_FIELDS = msgspec.json.Decoder(dict[str, msgspec.Raw])
_JSON_SCALAR = msgspec.json.Decoder(str | int | float | None)
_MAX_JSON_RECORD_BYTES = 65_536


def _json_record(item: msgspec.Raw | bytes) -> Record:
    if len(item) > _MAX_JSON_RECORD_BYTES:
        raise ValueError(f"it is longer than {_MAX_JSON_RECORD_BYTES:,} bytes: give an array of OMM objects")
    fields = {_keyword(key): raw for key, raw in _JSON_FIELDS.decode(item).items()}
    values = {keyword: _JSON_SCALAR.decode(fields[keyword]) for keyword in _JSON_KEYWORDS & fields.keys()}
    return {keyword: str(value) for keyword, value in values.items() if value is not None}


def json_records(text: str) -> Iterator[Placed]:
    """An array of objects, or one object. Values under other keys are never built, so they cost nothing."""
    require_few_enough(text.count("{"))
    array = text if text.startswith("[") else f"[{text}]"
    try:
        _JSON_OBJECTS.decode(array)  # first, since millions of bare numbers would fill the memory as items
        items = _JSON_ITEMS.decode(array)
    except msgspec.ValidationError as error:
        raise ValueError(f"the JSON must be an array of OMM objects ({error})") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    except msgspec.DecodeError as error:
        raise ValueError(f"the JSON is damaged or cut short ({error})") from None
    for number, item in enumerate(items, 1):
        try:
            yield f"item {number}", _json_record(item)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            yield Skipped(f"item {number}", str(error))


class _SegmentCollector(ContentHandler):
    """Gathers the keywords of each <segment>, without building a tree."""

    def __init__(self) -> None:
        super().__init__()
        self.records: list[Record] = []
        self._record: Record = {}
        self._text: list[str] = []
        self._depth = 0

    def startElement(self, name: str, attrs: object) -> None:
        self._text.clear()
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise ValueError(f"the XML is nested more than {MAX_NESTING} deep")

    def characters(self, content: str) -> None:
        self._text.append(content)

    def endElement(self, name: str) -> None:
        self._depth -= 1
        keyword = _keyword(name.rpartition(":")[2])
        if keyword in _KEYWORDS:
            self._record[keyword] = "".join(self._text)
        elif keyword == "SEGMENT" and self._record:
            self.records.append(self._record)
            self._record = {}
            require_few_enough(len(self.records))


def xml_records(text: str) -> Iterator[Placed]:
    """One record for each <segment>. A document with a DOCTYPE is refused."""
    collector = _SegmentCollector()
    undeclared = re.sub(r"^<\?xml[^>]*>", "", text)  # the text is decoded already, whatever it declares
    try:
        parseString(undeclared.encode(), collector, forbid_dtd=True)
    except DefusedXmlException:
        raise ValueError("the XML has a DOCTYPE, which no OMM has: remove it") from None
    except SAXException as error:
        raise ValueError(f"the XML is damaged or cut short ({error})") from None
    for number, record in enumerate(collector.records, 1):
        yield f"segment {number}", record
