"""What `replay` tells its user: the rows that it skipped, and what it found."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from streamrm.cli.replay_passes import PassList
from streamrm.pipeline.step import StepResult
from streamrm.quoting import printable
from streamrm.radiomap.alerts.wording import name_place, name_vicinity
from streamrm.radiomap.hotspot import is_unlisted
from streamrm.radiomap.parts import unexplained_peak_dbm
from streamrm.radiomap.update import Update
from streamrm.reports.outcomes import Rejection
from streamrm.reports.records import Feed

_MOST_SHOWN = 50  # rows of one outcome
_MOST_SHOWN_HARMLESS = 3
_HARMLESS = ("duplicate", "ignored")
_SURE = 0.9
_MOST_SIGHTINGS = 10


@dataclass
class _Sighting:
    name: str
    first: str
    last: str = ""
    probability: float = 0.0
    windows: int = 0


class _Sightings(dict[tuple[str, int | str], _Sighting]):
    """By feed, and by satellite or track."""

    def note(self, update: Update, key: int | str, name: str, probability: float) -> None:
        seen = self.setdefault((update.feed, key), _Sighting(name, update.window_start))
        seen.name, seen.last, seen.windows = name, update.window_end, seen.windows + 1
        seen.probability = max(seen.probability, probability)

    def lines(self) -> Iterator[str]:
        longest = sorted(self.items(), key=lambda item: -item[1].windows)[:_MOST_SIGHTINGS]
        for (feed, _), seen in sorted(longest, key=lambda item: item[1].first):
            yield f"  {feed}  {seen.name:<26} {seen.first} to {seen.last}  up to {seen.probability:.2f}"
        if len(self) > len(longest):
            yield f"  and {len(self) - len(longest)} briefer sightings"


def _counts(counter: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counter.most_common())


class Summary:
    """Takes each skipped row and each result as the replay goes, and sums them up at its end."""

    def __init__(
        self,
        source: str,
        feeds: Mapping[str, Feed],
        warn: Callable[[str], None],
        skipped_list: IO[bytes] | None,
    ) -> None:
        self._source, self._warn, self._skipped_list = source, warn, skipped_list
        self._skipped: Counter[str] = Counter()
        self._statuses: Counter[str] = Counter()
        self._events: Counter[str] = Counter()
        self._named, self._unlisted, self._transmitters = _Sightings(), _Sightings(), _Sightings()
        self._passes = PassList(feeds)
        self._unsure_beams = 0
        self._unexplained_updates = 0
        self._unexplained_peak_dbm = -math.inf
        self._uncertain_floors: Counter[str] = Counter()  # updates, by feed

    def skip(self, line: int, rejection: Rejection) -> None:
        """Counts the row. It goes to the --skipped file, or else the first of each outcome are shown."""
        outcome = rejection.outcome
        self._skipped[outcome] += 1
        message = f"{self._source}, line {line}: skipped as {outcome}: {rejection.detail}"
        most = _MOST_SHOWN_HARMLESS if outcome in _HARMLESS else _MOST_SHOWN
        if self._skipped_list:
            self._skipped_list.write(f"{message}\n".encode(errors="replace"))
        elif self._skipped[outcome] <= most:
            self._warn(message)
        elif self._skipped[outcome] == most + 1:
            self._warn(f"{self._source}: more rows are skipped as {outcome}; --skipped FILE lists them all")

    def add(self, result: StepResult) -> None:
        """Takes in one window's update and events."""
        update = result.update
        self._statuses[update.status] += 1
        self._events.update(event.type.removeprefix("streamrm.") for event in result.events)
        self._passes.add(update)
        self._note_sources(update)
        if (peak_dbm := unexplained_peak_dbm(update)) is not None:
            self._unexplained_updates += 1
            self._unexplained_peak_dbm = max(self._unexplained_peak_dbm, peak_dbm)
        if update.floor_uncertain:
            self._uncertain_floors[update.feed] += 1

    def _note_sources(self, update: Update) -> None:
        # A pass is told once, as last judged.
        beams = [beam for beam in update.beams if all(beam.track != each.track for each in update.passes)]
        sure = {beam.norad_id: beam for beam in reversed(beams) if beam.probability >= _SURE}
        for norad_id, beam in sure.items():
            self._named.note(update, norad_id, f"{printable(beam.name)} ({norad_id})", beam.probability)
        for beam in beams:
            if is_unlisted(beam):
                place = f"at {name_place(beam.lat_deg, beam.lon_deg)}"
                self._unlisted.note(update, beam.track, place, beam.unlisted_probability)
            elif beam.probability < _SURE:
                self._unsure_beams += 1
        for each in update.transmitters:
            vicinity = name_vicinity(each.lat_deg, each.lon_deg, each.error_km)
            self._transmitters.note(update, each.track, vicinity, each.probability)

    def draw_passes(self, folder: Path) -> None:
        """Writes a PNG of each pass into the folder, which `lines` then names."""
        self._passes.draw(folder)

    def lines(self, row_count: int, elapsed_s: float) -> list[str]:
        """What to print at the end."""
        skipped = f"; skipped {_counts(self._skipped)}" if self._skipped else ""
        named = {key[1] for key in self._named} | self._passes.named(_SURE)
        lines = [
            f"Reports: {row_count - self._skipped.total():,} accepted{skipped}",
            f"Updates: {self._statuses.total():,} in {elapsed_s:.1f} s ({_counts(self._statuses)})",
            f"Events:  {_counts(self._events) or 'none'}",
            f"Satellites named with probability {_SURE} or more: {len(named)}",
            *self._named.lines(),
            *self._passes.lines(),
        ]
        if self._unsure_beams:
            lines.append(f"Beams with a less certain name, over all updates: {self._unsure_beams:,}")
        if self._unlisted:
            lines += [f"Beams of unlisted satellites: {len(self._unlisted):,}", *self._unlisted.lines()]
        if self._transmitters:
            lines += [f"Ground transmitters: {len(self._transmitters):,}", *self._transmitters.lines()]
        if self._unexplained_updates:
            lines.append(
                f"Updates with unexplained power: {self._unexplained_updates:,}, "
                f"up to {self._unexplained_peak_dbm:.1f} dBm"
            )
        return lines + [
            f"Feed {feed}: the noise floor could not be told from signal in {count:,} of its updates, "
            "so their power may be too low: give floor_dbm, and gain_db if known, in the station table"
            for feed, count in self._uncertain_floors.items()
        ]
