"""Runs of updates for Python programs: replayed or loaded, and given as tables and plots."""

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType
from typing import TYPE_CHECKING, overload

import msgspec
import numpy as np

from streamrm.config.load import load_config
from streamrm.errors import InputError, StreamrmError
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.period import parse_period, parse_time
from streamrm.radiomap.sightings import Sighting, sightings_of
from streamrm.radiomap.update import Update
from streamrm.reports.ordering import open_recording
from streamrm.reports.outcomes import Rejection
from streamrm.reports.records import Feed
from streamrm.reports.tables import load_feeds
from streamrm.service.orbits.sources import OrbitSources
from streamrm.service.storage.history import blind_sentences
from streamrm.service.storage.loading import Location, choose_feed, load_feed, open_history

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_TIME_COLUMNS = ("start", "end", "first_window", "last_window")


def _pandas() -> ModuleType:
    try:
        import pandas
    except ImportError:
        raise StreamrmError("tables need pandas: pip install 'streamrm[pandas]'") from None
    return pandas


class Updates(Sequence[Update]):
    """One feed's updates in order of time, each with the fields that the service publishes."""

    def __init__(self, updates: Sequence[Update], feed: Feed, sightings: Sequence[Sighting]) -> None:
        self._updates, self._feed, self._sightings = updates, feed, sightings

    def __len__(self) -> int:
        return len(self._updates)

    @overload
    def __getitem__(self, index: int) -> Update: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Update]: ...
    def __getitem__(self, index: int | slice) -> Update | Sequence[Update]:
        return self._updates[index]

    def __repr__(self) -> str:
        span = f", {self[0].window_start} to {self[-1].window_end}" if self else ""
        return f"<{len(self):,} updates of feed {self._feed.name}{span}>"

    def sightings(self) -> "pandas.DataFrame":
        """A row for each beam, pass and ground transmitter, under its name as last judged."""
        pd = _pandas()
        columns = [name for name in Sighting.__struct_fields__ if name != "schema"]
        table: pandas.DataFrame = pd.DataFrame(msgspec.to_builtins(self._sightings), columns=columns)
        for name in _TIME_COLUMNS:
            table[name] = pd.to_datetime(table[name], utc=True, format="ISO8601")
        table["duration_s"] = [each.duration_s for each in self._sightings]
        return table.astype({"norad_id": "Int64"})

    def watch(self) -> "pandas.DataFrame":
        """The total in dBm: a row for each window's start, and a column for each watch point.

        NaN is unknown, for lack of an estimate or of a station nearby. Minus infinity is no power.
        """
        pd, points = _pandas(), self._feed.watch
        lat_deg, lon_deg, alt_m = np.reshape([(p.lat_deg, p.lon_deg, p.alt_m) for p in points], (-1, 3)).T
        maps = map(RadioMap, self)
        rows = [
            np.where(m.known(lat_deg, lon_deg), m.total_dbm(lat_deg, lon_deg, alt_m), np.nan) for m in maps
        ]
        times = pd.to_datetime([each.period.start_ns for each in self], utc=True).rename("window_start")
        table: pandas.DataFrame = pd.DataFrame(
            np.reshape(rows, (len(self), len(points))).round(2), times, [point.name for point in points]
        )
        return table

    def map(self, at: datetime | str | None = None) -> RadioMap:
        """The map of the window that holds the time, or else of the last."""
        time_ns = None if at is None else parse_time(str(at), "at")
        for update in reversed(self):
            if time_ns is None or update.period.holds(time_ns):
                return RadioMap(update)
        raise InputError(f"there is no such window among the {repr(self)[1:-1]}")

    def plot(self, at: datetime | str | None = None) -> "Figure":
        """That map as a Matplotlib figure, with the stations and watch points. A notebook shows it."""
        from streamrm.radiomap.plot import map_figure

        return map_figure(self.map(at).update, self._feed)


def _as_file(reports: "Location | pandas.DataFrame", stack: ExitStack) -> Path:
    """A table goes through the same reader as a file, so that it meets the same checks."""
    if isinstance(reports, str | os.PathLike):
        return Path(reports)
    if not hasattr(reports, "to_csv"):
        raise InputError(
            f"reports must be a file's path or a pandas DataFrame, not a {type(reports).__name__}"
        )
    path = Path(stack.enter_context(TemporaryDirectory(prefix="streamrm-")), "DataFrame")
    index = [name for name in reports.index.names if name is not None and name not in reports.columns]
    reports.to_csv(path, index=bool(index))
    return path


def replay(reports: "Location | pandas.DataFrame", config: Location, *, feed: str | None = None) -> Updates:
    """The updates that the service would give for these reports. It needs no server.

    A DataFrame has a file's columns: `time` with its zone, `station`, and `rss_dbm` or `frequency_hz`.
    `config` is the configuration's path, and `feed` is needed if it has several. Skipped rows give a warning.
    """
    from streamrm.pipeline import replay as pipeline  # loading updates needs no compiler

    settings = load_config(Path(config))
    name, feeds, orbits = (
        choose_feed(settings.feeds, feed, str(config)),
        load_feeds(settings),
        OrbitSources(settings),
    )
    skipped: Counter[str] = Counter()
    examples: list[str] = []

    def skip(line: int, rejection: Rejection) -> None:
        skipped[rejection.outcome] += 1
        if skipped[rejection.outcome] == 1:
            examples.append(f"line {line}: {rejection.detail}")

    with ExitStack() as stack:
        recording = stack.enter_context(open_recording(_as_file(reports, stack), feeds))
        notes = [*orbits.warnings, orbits.catalogue.check(recording.typical_ns), *sorted(recording.advice)]
        windows = (
            pair for pair in pipeline.windows_of(recording.rows(), feeds, skip) if pair[0].name == name
        )
        updates = [result.update for result in pipeline.replay(windows, orbits.catalogue)]
    counts = ", ".join(f"{count:,} {outcome}" for outcome, count in skipped.items())
    notes += [str(recording.cut_short or ""), f"skipped {counts}; {'; '.join(examples)}" if skipped else None]
    for note in filter(None, notes):
        warnings.warn(note, stacklevel=2)
    return Updates(updates, feeds[name], sightings_of(updates, feeds[name]))


def _text(moment: datetime | str | None) -> str | None:
    return None if moment is None else str(moment)


def load_updates(
    config: Location,
    *,
    file: Location | None = None,
    feed: str | None = None,
    start: datetime | str | None = None,
    end: datetime | str | None = None,
) -> Updates:
    """From the archive and Redis of the service that `config` describes, or else from a `file` of updates.

    They are held in memory, so ask for hours, not weeks. A period that is only partly kept gives a warning.
    """
    period = parse_period(_text(start), _text(end), ("start", "end"))
    with open_history(file or config, feed) as history:
        chosen = load_feed(load_config(Path(config)), history.name, str(config))
        updates = Updates(list(history.updates(period)), chosen, history.sightings(chosen, period))
        for sentence in (*history.shortfall(period).sentences(), *blind_sentences(history.blind_ns(period))):
            warnings.warn(sentence, stacklevel=2)
    return updates
