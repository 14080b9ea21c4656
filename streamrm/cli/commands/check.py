"""`streamrm check`: whether a configuration will work, before it is run."""

import os
import time
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from msgspec.structs import replace

from streamrm.cli.first_orbits import SHORT_LIST, WHY_A_SHORT_LIST, unmatched
from streamrm.config.hooks import HookConfig
from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.config.section import Section
from streamrm.errors import InputError
from streamrm.estimation.model.patterns import WIDE
from streamrm.pipeline.density import STATIONS_PER_BEAM, TYPICAL_RANGE_KM, measure_density
from streamrm.quoting import printable, shown
from streamrm.reports.records import Feed
from streamrm.reports.survey import Survey, survey_reports
from streamrm.reports.tables import load_feeds
from streamrm.service.connections import tls_context
from streamrm.service.hooks import check_hooks
from streamrm.service.intake.reception import SHARED_LIMIT
from streamrm.service.orbits.sources import OrbitSources
from streamrm.service.secrets import read_login, read_secret
from streamrm.service.storage.archive.database import Database
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.constants import MEAN_RADIUS_M
from streamrm.sky.geometry import length
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S, to_ns, to_rfc3339

_WARNING = "warning: "
_SAMPLES = 12
_SAMPLE_STEP_NS = 500 * NS_PER_S  # together about one orbit
_PASS_STEP_NS = 180 * NS_PER_S  # shorter than a pass
_DAY_S = 86_400
_RANGE_OVER_HEIGHT = 1.4  # at an elevation of about 43°


def check(
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    at: Annotated[
        str | None, typer.Option(help="Judge the orbits at this time, such as 2026-06-20T12:00:00Z, not now.")
    ] = None,
    reports: Annotated[
        Path | None, typer.Option(help="A file of reports to try. Its time serves unless --at is given.")
    ] = None,
) -> None:
    """Check the configuration, its tables and orbits, and whether the network is dense enough.

    Example: streamrm check --config streamrm.toml
    """

    settings = load_config(config)
    doubts: list[str] = []
    feeds = load_feeds(settings, doubts.append)
    survey = survey_reports(reports, feeds) if reports else None
    time_ns = (
        _read_time(at) if at else (survey.typical_ns if survey else time.time_ns()) // NS_PER_S * NS_PER_S
    )
    orbits = OrbitSources(settings)
    catalogue = orbits.catalogue
    sections = {"Orbits": list(_orbit_lines(orbits, time_ns)), "Servers": list(_server_lines(settings))}
    sections["Orbits"] += _list_lines(settings, catalogue)
    if not catalogue.health(time_ns).usable:
        time_ns = int(np.median([each.epoch_ns for each in catalogue.sets])) // NS_PER_S * NS_PER_S
    sections |= {f"Feed {name}": list(_feed_lines(feed, catalogue, time_ns)) for name, feed in feeds.items()}
    if doubts:
        sections["Tables"] = [_WARNING + doubt for doubt in doubts]
    if survey:
        sections["Reports"] = list(_report_lines(survey, feeds))
    for title, lines in sections.items():
        print(title, *(f"  {printable(line)}" for line in lines), sep="\n")
    warnings = sum(line.startswith(_WARNING) for lines in sections.values() for line in lines)
    print(f"{config} is usable" + f", with {_count(warnings, 'warning')}" * bool(warnings))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _read_time(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or not 1973 < moment.year < 2200:
        raise InputError(f"--at {shown(text)} must be a time with its zone, such as 2026-06-20T12:00:00Z")
    return to_ns(moment)


def _orbit_lines(orbits: OrbitSources, time_ns: int) -> Iterator[str]:
    health = orbits.catalogue.health(time_ns)
    yield f"{_count(len(orbits.catalogue), 'object')}, {health.usable:,} usable at {to_rfc3339(time_ns)}"
    yield f"the elements are typically {health.median_age_s / _DAY_S:.1f} days from that time"
    yield from (_WARNING + warning for warning in orbits.warnings)
    try:
        warning = orbits.catalogue.check(time_ns)
    except InputError as error:
        warning = f"{error}. For a recording, pass its time with --at"
    if warning:
        yield _WARNING + warning


def _list_lines(config: Config, catalogue: Catalogue) -> Iterator[str]:
    for fault in unmatched(catalogue.sets, config.orbits.include):
        yield f"{_WARNING}in orbits.include, {fault}"
    if len(catalogue) > SHORT_LIST and any(feed.pattern == WIDE for feed in config.feeds.values()):
        yield (
            f'{_WARNING}pattern "wide" wants a short list: {WHY_A_SHORT_LIST}. Keep those that can '
            'transmit on the channel, with orbits.include or a source such as "celestrak:orbcomm"'
        )


def _report_lines(survey: Survey, feeds: dict[str, Feed]) -> Iterator[str]:
    for name, heard in survey.feeds.items():
        yield f"{name}: {heard}"
        if not heard.powers and feeds[name].config.pattern != WIDE:
            yield f'{_WARNING}beams are mapped from power, and {name} has none: set pattern = "wide"'
    yield from (_WARNING + remark for remark in survey.advice)
    if unheard := [name for name in feeds if name not in survey.feeds]:
        yield f"no reports for {', '.join(unheard)}"
    for outcome, count in survey.skipped.most_common():
        harm = _WARNING * (outcome not in ("duplicate", "ignored"))
        yield f"{harm}{_count(count, 'row')} skipped as {outcome}, such as {survey.examples[outcome]}"


def _unset_variables(section: Section) -> list[str]:
    keys = (key for key in section.__struct_fields__ if key.endswith("_env") and getattr(section, key))
    return [key for key in keys if not os.environ.get(getattr(section, key))]


def _server_lines(config: Config) -> Iterator[str]:
    """Nothing is contacted. An unset variable only warns, since the service may have its own environment."""
    for server in (config.mqtt, config.redis):
        yield f"{server.scheme}: {server.address if server.url else 'embedded, on loopback'}"
        if server.url:
            tls_context(server)
            if not _unset_variables(server):
                read_login(server)
    if config.mqtt.url and config.mqtt.shared_group:
        yield _WARNING + SHARED_LIMIT
    yield f"http: {config.http.listen}"
    if not _unset_variables(config.http):
        read_secret(config.http.token_env, config.http.token_file, "http.token")
    yield f"hooks: {', '.join(hook.type for hook in config.hooks) or 'none'}"
    doubts = check_hooks(replace(config, hooks=tuple(_without_unset(hook) for hook in config.hooks)))
    yield from (_WARNING + doubt for doubt in doubts)
    if config.archive.enabled and not _unset_variables(config.archive):
        with closing(Database(config)) as database:
            yield f"archive: {database.place}"
    sections: dict[str, Section] = {
        name: getattr(config, name) for name in ("mqtt", "redis", "http", "archive")
    }
    for name, section in (sections | {f"hooks[{n}]": hook for n, hook in enumerate(config.hooks)}).items():
        for key in _unset_variables(section):
            yield f"{_WARNING}the variable that {name}.{key} names is not set here, and `run` needs it"


def _without_unset(hook: HookConfig) -> HookConfig:
    return replace(hook, **dict.fromkeys(_unset_variables(hook)))


def _feed_lines(feed: Feed, catalogue: Catalogue, time_ns: int) -> Iterator[str]:
    config = feed.config
    yield f"{_count(len(feed.stations), 'station')}, {_count(len(feed.watch), 'watch point')}"
    moments_ns = range(time_ns, time_ns + _SAMPLES * _SAMPLE_STEP_NS, _SAMPLE_STEP_NS)
    views = [catalogue.view(moment_ns, config.bbox, config.min_elevation_deg) for moment_ns in moments_ns]
    counts = [len(view.norad_ids) for view in views]
    yield (
        f"satellites in view at {to_rfc3339(time_ns)}: {counts[0]}; "
        f"{min(counts)} to {max(counts)} over the next {(moments_ns[-1] - time_ns) // NS_PER_S // 60} minutes"
    )
    if not any(counts) and not _passes_within_a_day(feed, catalogue, time_ns):
        yield f"{_WARNING}no satellite came into view: check bbox, min_elevation_deg and orbits.sources"
    yield from _density_lines(feed, _range_km(views))
    thresholds = [config.hotspot_dbm, config.alerts.watch_dbm, *(point.threshold_dbm for point in feed.watch)]
    if all(threshold is None for threshold in thresholds):
        yield "no alerts on power: set hotspot_dbm, or threshold_dbm in the watch table"


def _passes_within_a_day(feed: Feed, catalogue: Catalogue, time_ns: int) -> bool:
    """The satellites of a short list can all be away for hours."""
    moments_ns = range(time_ns, time_ns + _DAY_S * NS_PER_S, _PASS_STEP_NS)
    views = (catalogue.view(each, feed.config.bbox, feed.config.min_elevation_deg) for each in moments_ns)
    return len(catalogue) <= SHORT_LIST and any(len(view.norad_ids) for view in views)


def _range_km(views: list[SkyView]) -> float:
    radii_m = np.concatenate([length(view.position_ecef_m) for view in views])
    if not len(radii_m):
        return TYPICAL_RANGE_KM
    return _RANGE_OVER_HEIGHT * (float(np.median(radii_m)) - MEAN_RADIUS_M) / 1e3


def _density_lines(feed: Feed, range_km: float) -> Iterator[str]:
    if feed.config.pattern == WIDE:
        yield 'pattern "wide" names a satellite from its pass, and one station is enough'
        return
    if not feed.stations:
        yield "without a station table the density is unknown, and every report must give its position"
        return
    density = measure_density(feed.stations.values(), feed.config.bbox)
    if density is None:
        yield (
            f"{_WARNING}too sparse for any beam, which takes stations at {STATIONS_PER_BEAM} sites or more: "
            'set pattern = "wide" to name satellites from their passes'
        )
        return
    yield f"stations are typically {density.spacing_km:.0f} km apart, and satellites {range_km:,.0f} km away"
    narrowest, widest = feed.config.width_deg
    if density.extent_km < range_km * np.radians(narrowest):
        yield (
            f"{_WARNING}the network is {density.extent_km:.0f} km across, less than a {narrowest:g}° beam, "
            'and cannot see its shape: spread the stations out, or set pattern = "wide"'
        )
        return
    for width in dict.fromkeys((narrowest, widest)):
        yield (
            f"a {width:g}° beam is {range_km * np.radians(width):,.0f} km across, and lights "
            f"{STATIONS_PER_BEAM} stations or more in {density.share_seen(width, range_km):.0%} of bbox"
        )
    yield _verdict(density.narrowest_deg(range_km), narrowest, widest)


def _verdict(seen_deg: float, narrowest_deg: float, widest_deg: float) -> str:
    if seen_deg <= narrowest_deg:
        return f"dense enough for the widths asked for: it sees beams from {seen_deg:.1f}°"
    more = f"about {(seen_deg / narrowest_deg) ** 2:,.1f} times as many stations, evenly spread"
    if seen_deg <= widest_deg:
        return (
            f"{_WARNING}too sparse for beams under {seen_deg:.1f}°, which may be missed or misnamed: "
            f"{narrowest_deg:g}° takes {more}"
        )
    return (
        f"{_WARNING}too sparse for all the widths asked for, as it sees beams from {seen_deg:.0f}°: "
        f'{narrowest_deg:g}° takes {more}. Or shrink bbox to the stations, or set pattern = "wide"'
    )


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(check)
