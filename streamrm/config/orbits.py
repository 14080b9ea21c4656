"""Where element sets come from, and which of them to use."""

import re
from pathlib import Path
from typing import Annotated
from urllib.parse import parse_qsl, urlencode, urlsplit

from msgspec import Meta

from streamrm.config.section import Section

MAX_AGE_DAYS = 30.0
MAX_SOURCES = 256

_CELESTRAK_PREFIX = "celestrak:"
_CELESTRAK_QUERY = "https://celestrak.org/NORAD/elements/gp.php"
_CELESTRAK_HOST = re.compile(r"(www\.)?celestrak\.(org|com)")
_OMM_FORMATS = ("csv", "json", "json-pretty", "xml", "kvn")


class OrbitsConfig(Section, frozen=True, kw_only=True):
    """`[orbits]`."""

    sources: tuple[str, ...]
    """Element files, URLs or `"celestrak:GROUP"`."""
    include: tuple[int | str, ...] = ()
    """Only these catalogue numbers, or names with `*` and `?`."""
    exclude: tuple[int | str, ...] = ()
    """The same, to leave out."""
    max_age_days: Annotated[float, Meta(gt=0, le=36_500)] = MAX_AGE_DAYS
    """Sets further from the reports' time are not used."""
    refresh_hours: Annotated[float, Meta(ge=2, le=8760)] = 2.0  # CelesTrak blocks those who ask more often
    """Time between downloads, at least 2."""
    ignore_checksums: bool = False
    """Read TLEs whose checksums are wrong."""
    cache: Path | None = None
    """The folder for downloads. Left out: `orbits` in `service.data_dir`."""
    shared: bool | None = None
    """Whether downloads are shared through `redis.url`. Left out: by the service alone."""

    def __post_init__(self) -> None:
        if not 1 <= len(self.sources) <= MAX_SOURCES:
            raise ValueError(f'sources must list 1 to {MAX_SOURCES} files or URLs, or "celestrak:starlink"')
        for source in self.sources:
            source_url(source)


def source_url(source: str) -> str | None:
    """The address to download, or None for a file. Raises ValueError for a source that is neither."""
    if not source.strip() or not source.replace("\xa0", " ").isprintable():
        raise ValueError(
            "sources: an entry is empty, or has a control character: write paths with / or in '…'"
        )
    if source.lower().startswith(_CELESTRAK_PREFIX):
        group = source[len(_CELESTRAK_PREFIX) :].strip()
        if not re.fullmatch(r"[\w-]+", group, re.ASCII):
            raise ValueError(f'sources: {source!r} must name one group, as in "celestrak:starlink"')
        return _asking_for_omm(f"{_CELESTRAK_QUERY}?GROUP={group.lower()}")
    if "://" not in source:
        return None
    try:
        parts = urlsplit(source)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise ValueError("sources: a URL must be http:// or https://, then a host and perhaps a port")
    return _asking_for_omm(source)


def _asking_for_omm(url: str) -> str:
    """CelesTrak's TLE output leaves out every object numbered from 100000, so its queries ask for CSV."""
    parts = urlsplit(url)
    if not (_CELESTRAK_HOST.fullmatch(parts.hostname or "") and parts.path.endswith("gp.php")):
        return url
    query = parse_qsl(parts.query)
    if any(key.upper() == "FORMAT" and value.lower() in _OMM_FORMATS for key, value in query):
        return url
    kept = [(key, value) for key, value in query if key.upper() != "FORMAT"]
    return parts._replace(query=urlencode([*kept, ("FORMAT", "csv")])).geturl()
