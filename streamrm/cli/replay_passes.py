"""The passes of a replay's `wide` feeds, each as last judged: in words, and as plots."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from streamrm.errors import InputError
from streamrm.estimation.findings import Pass
from streamrm.files.outputs import write_whole
from streamrm.quoting import printable
from streamrm.radiomap.alerts.wording import name_pass
from streamrm.radiomap.judgement import PassJudgement, is_same_pass
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.times import from_rfc3339, to_the_second


class PassList:
    """Keeps the last judgement of each pass."""

    def __init__(self, feeds: Mapping[str, Feed]) -> None:
        self._feeds = feeds
        self._by_track: dict[tuple[str, str], list[Pass]] = {}  # by feed and track, which a cold start reuses
        self._folder: Path | None = None

    def add(self, update: Update) -> None:
        """An update's passes replace their earlier judgements."""
        for each in update.passes:
            earlier = self._by_track.setdefault((update.feed, each.track), [])
            if earlier and is_same_pass(earlier[-1], each):
                earlier.pop()
            earlier.append(each)

    def _passes(self) -> list[tuple[Feed, Pass]]:
        found = [(self._feeds[feed], each) for (feed, _), passes in self._by_track.items() for each in passes]
        return sorted(found, key=lambda pair: from_rfc3339(pair[1].start))

    def named(self, least_probability: float) -> set[int | None]:
        """The satellites that some pass is at least so likely to be."""
        return {each.norad_id for _, each in self._passes() if each.probability >= least_probability}

    def draw(self, folder: Path) -> None:
        """Writes a PNG of each pass into the folder."""
        from streamrm.radiomap.pass_chart import chart_of  # both are slow to import
        from streamrm.radiomap.pass_plot import encode_pass_plot

        try:
            folder.mkdir(parents=True, exist_ok=True)
            for feed, each in self._passes():
                name = re.sub(r"[^\w.-]", "", f"{feed.name}-{to_the_second(each.start)}Z-{each.track}.png")
                chart = chart_of(each, feed.config.alerts.sure_probability)
                write_whole(folder / name, encode_pass_plot(chart, feed.name))
        except OSError as error:
            raise InputError(f"{error.filename or folder}: cannot be written: {error.strerror}") from None
        self._folder = folder

    def lines(self) -> Iterator[str]:
        """A heading, and a line for each pass."""
        passes = self._passes()
        if not passes:
            yield from ["Passes: none, so nothing was plotted"] if self._folder else []
            return
        plots = (
            f"plotted in {self._folder}" if self._folder else "--plots FOLDER draws each against its rivals"
        )
        yield f"Passes: {len(passes):,} ({plots})"
        width = max(len(feed.name) for feed, _ in passes)
        for feed, each in passes:
            judgement = PassJudgement.of(each)
            minutes, seconds = divmod(round(judgement.duration_s), 60)
            answer = printable(name_pass(judgement, feed.config.alerts.sure_probability))
            start = to_the_second(each.start)
            yield f"  {feed.name:<{width}}  {start}Z {minutes:>3} min {seconds:02} s  {answer}"
