"""`streamrm sightings`: who was on the air."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from streamrm.cli.past import End, Start, Updates, narrowed, tell_shortfall
from streamrm.config.load import load_config
from streamrm.config.root import Config
from streamrm.quoting import printable
from streamrm.radiomap.alerts.wording import name_duration, name_sighting
from streamrm.radiomap.period import parse_period
from streamrm.radiomap.sightings import Sighting, SightingFilter, in_order, totals_of
from streamrm.reports.records import Feed
from streamrm.service.storage.history import blind_sentences
from streamrm.service.storage.loading import History, load_feed, open_history
from streamrm.service.storage.opening import open_stores
from streamrm.service.storage.operations import choose_feeds
from streamrm.times import to_the_second

_MOST_POINTS = 3


def sightings(
    config: Annotated[Path, typer.Option(help="The configuration file.")],
    updates: Updates = None,
    start: Start = None,
    end: End = None,
    feed: Annotated[str | None, typer.Option(help="Only this feed.")] = None,
    satellite: Annotated[str | None, typer.Option(help="A catalogue number, or a name with * and ?.")] = None,
    watch: Annotated[str | None, typer.Option(help="Only those that reached this watch point.")] = None,
    min_probability: Annotated[float, typer.Option(help="Only those at least this sure, from 0 to 1.")] = 0.0,
    totals: Annotated[bool, typer.Option("--totals", help="Only the totals for each satellite.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="JSON Lines.")] = False,
) -> None:
    """List each beam, pass and ground transmitter from birth to death, under its final name.

    Example: streamrm sightings --config streamrm.toml --from 12h --watch Observatory
    """
    wanted, period = SightingFilter(satellite, watch, min_probability), parse_period(start, end)
    settings, feeds, found = load_config(config), [], list[Sighting]()
    for history in _histories(updates, settings, feed):
        feeds.append(load_feed(settings, history.name, str(config)))
        found += (each for each in history.sightings(feeds[-1], period) if period.overlaps(*each.period))
        tell_shortfall(history.name, history.shortfall(period).sentences())
        tell_shortfall(history.name, blind_sentences(history.blind_ns(period)))
    if not any(wanted.watch in each.watch for each in found):  # it may have left the table since
        _check_watch(feeds, wanted.watch)
    listed = in_order(filter(wanted.passes, found))
    if as_json:
        sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(totals_of(listed) if totals else listed))
    elif not listed:
        print("No sightings.")
    else:
        if not totals:
            _print_sightings(listed, settings)
            print()
        _print_totals(listed)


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
            f"{to_the_second(each.start)}Z",
            each.feed,
            name_duration(each.duration_s) + ("" if each.ended else " so far"),
            name_sighting(each, config.feeds[each.feed].alerts.sure_probability),
            _power(each.peak_dbm),
            each.id,
            _lit(each),
        )
        for each in sightings
    ]
    _print_table(("Start", "Feed", "Lasted", "Source", "Peak dBm", "Id", "At watch points, dBm"), rows)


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


def register(app: typer.Typer) -> None:
    """Adds the command to the program."""
    app.command()(sightings)
