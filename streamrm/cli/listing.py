"""The work of `streamrm sightings`."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from streamrm.cli.exporting import narrowed, tell_shortfall
from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.radiomap.alerts.wording import name_duration, name_sighting
from streamrm.radiomap.period import Period
from streamrm.radiomap.sightings import Sighting, SightingFilter, in_order, totals_of
from streamrm.reports.records import Feed
from streamrm.service.past import History, load_feed, open_history
from streamrm.service.storage.history import blind_sentences
from streamrm.service.storage.opening import open_stores
from streamrm.service.storage.operations import choose_feeds
from streamrm.terminal import printable

_MOST_POINTS = 3


def _histories(updates: str | None, config: Config, feed: str | None) -> Iterator[History]:
    if updates:
        with open_history(updates, feed) as history:
            yield history
    else:
        names = choose_feeds(config, [feed] if feed else None)
        with open_stores(config) as stores:
            yield from map(stores.history, names)


def _check_watch(feeds: Sequence[Feed], name: str | None) -> None:
    if name is not None and not any(point.name == name for feed in feeds for point in feed.watch):
        narrowed(feeds[0], [name])


def _power(power_dbm: float | None) -> str:
    return "" if power_dbm is None else f"{power_dbm:.1f}"


def _lit(sighting: Sighting) -> str:
    points = sorted(sighting.watch.items(), key=lambda point: -point[1])
    more = [f"{len(points) - _MOST_POINTS} more"] if len(points) > _MOST_POINTS else []
    return ", ".join([*(f"{name} {dbm:.1f}" for name, dbm in points[:_MOST_POINTS]), *more])


def _print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def _print_sightings(sightings: Sequence[Sighting], config: Config) -> None:
    rows = [
        (
            f"{each.start[:19]}Z",
            each.feed,
            name_duration(each.duration_s) + ("" if each.ended else " so far"),
            name_sighting(each, config.feeds[each.feed].alerts.sure_probability),
            _power(each.peak_dbm),
            each.id,
            _lit(each),
        )
        for each in sightings
    ]
    _print_table(("Start", "Feed", "Lasted", "Source", "Peak dBm", "Id", "Watch points lit, dBm"), rows)


def _print_totals(sightings: Sequence[Sighting]) -> None:
    rows = [
        (
            each.name,
            str(each.norad_id or ""),
            f"{each.sightings:,}",
            name_duration(each.duration_s),
            _power(each.peak_dbm),
        )
        for each in totals_of(sightings)
    ]
    _print_table(("Likeliest source", "NORAD", "Sightings", "On the air", "Peak dBm"), rows)


def list_sightings(
    updates: str | None,
    config_path: Path,
    feed_name: str | None,
    period: Period,
    wanted: SightingFilter,
    *,
    totals: bool,
    as_json: bool,
) -> None:
    config, feeds, found = load_config(config_path), [], list[Sighting]()
    for history in _histories(updates, config, feed_name):
        feeds.append(load_feed(config, history.name, str(config_path)))
        found += (each for each in history.sightings(feeds[-1], period) if period.overlaps(*each.period))
        tell_shortfall(history.name, history.shortfall(period).sentences())
        tell_shortfall(history.name, blind_sentences(history.blind_ns(period)))
    if not any(wanted.watch in each.watch for each in found):  # it may have left the table since
        _check_watch(feeds, wanted.watch)
    sightings = in_order(filter(wanted.passes, found))
    if as_json:
        sys.stdout.buffer.write(
            msgspec.json.Encoder().encode_lines(totals_of(sightings) if totals else sightings)
        )
    elif not sightings:
        print("No sightings.")
    else:
        if not totals:
            _print_sightings(sightings, config)
            print()
        _print_totals(sightings)
