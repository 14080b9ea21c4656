"""The passes of a replay's `wide` feeds, each as last judged: in words, and as plots."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from streamrm.errors import InputError
from streamrm.estimation.findings import Pass
from streamrm.radiomap.pass_chart import Candidate, candidates_of, chart_of
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.terminal import printable
from streamrm.times import NS_PER_S, from_rfc3339

_MOST_RIVALS = 3
_LIKELY = 0.5


def _odds(candidate: Candidate) -> str:
    number = "" if candidate.norad_id is None else f" ({candidate.norad_id})"
    return f"{printable(candidate.name)}{number} {candidate.chance}"


def _answer(satellite_pass: Pass) -> str:
    first, *others = candidates_of(satellite_pass)
    rivals = ", ".join([_odds(each) for each in others if each.chance != "0%"][:_MOST_RIVALS])
    likely = max(satellite_pass.probability, satellite_pass.unlisted_probability) >= _LIKELY
    return f"{'' if likely else 'unidentified: perhaps '}{_odds(first)}{rivals and f'; or {rivals}'}"


def _span(satellite_pass: Pass) -> str:
    duration_ns = from_rfc3339(satellite_pass.end) - from_rfc3339(satellite_pass.start)
    minutes, seconds = divmod(round(duration_ns / NS_PER_S), 60)
    return f"{satellite_pass.start[:19]}Z {minutes:>3} min {seconds:02} s"


class PassList:
    def __init__(self) -> None:
        self._latest: dict[tuple[str, str], Pass] = {}  # by feed and track
        self._folder: Path | None = None

    def add(self, update: Update) -> None:
        self._latest.update(((update.feed, each.track), each) for each in update.passes)

    def named(self, least_probability: float) -> set[int | None]:
        return {each.norad_id for each in self._latest.values() if each.probability >= least_probability}

    def draw(self, folder: Path, feeds: Mapping[str, Feed]) -> None:
        from streamrm.radiomap.pass_plot import encode_pass_plot  # slow to import

        try:
            folder.mkdir(parents=True, exist_ok=True)
            for (feed, track), each in self._latest.items():
                name = re.sub(r"[^\w.-]", "", f"{feed}-{each.start[:19]}Z-{track}.png")
                chart = chart_of(each, feeds[feed].config.alerts.sure_probability)
                (folder / name).write_bytes(encode_pass_plot(chart, feed))
        except OSError as error:
            raise InputError(f"{error.filename or folder}: cannot be written: {error.strerror}") from None
        self._folder = folder

    def lines(self) -> Iterator[str]:
        if not self._latest:
            yield from ["Passes: none, so nothing was plotted"] if self._folder else []
            return
        plots = (
            f"plotted in {self._folder}" if self._folder else "--plots FOLDER draws each against its rivals"
        )
        yield f"Passes: {len(self._latest):,} ({plots})"
        width = max(len(feed) for feed, _ in self._latest)
        for (feed, _), each in sorted(self._latest.items(), key=lambda item: from_rfc3339(item[1].start)):
            yield f"  {feed:<{width}}  {_span(each)}  {_answer(each)}"
