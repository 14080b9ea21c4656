"""What a file of reports holds, for the commands that set a feed up."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from streamrm.reports.ordering import open_recording
from streamrm.reports.records import Feed, Report


@dataclass
class FeedSurvey:
    """Counts of one feed's usable reports. As text, it is a sentence for the user."""

    stations: Counter[str] = field(default_factory=Counter)  # each one's reports
    powers: int = 0
    frequencies: int = 0
    span_hz: tuple[float, float] = (float("inf"), 0.0)

    def add(self, report: Report) -> None:
        """Counts the report, and widens `span_hz` to hold its frequency."""
        self.stations[report.station] += 1
        self.powers += report.rss_dbm is not None
        if report.frequency_hz is not None:
            self.frequencies += 1
            self.span_hz = (
                min(self.span_hz[0], report.frequency_hz),
                max(self.span_hz[1], report.frequency_hz),
            )

    def __str__(self) -> str:
        span = f", from {self.span_hz[0] / 1e6:.4f} to {self.span_hz[1] / 1e6:.4f} MHz" * bool(
            self.frequencies
        )
        return (
            f"{self.stations.total():,} reports from {len(self.stations):,} of the stations: "
            f"{self.powers:,} with a power, and {self.frequencies:,} with a frequency{span}"
        )


@dataclass
class Survey:
    """A whole file's reports by feed, and the rows that gave none."""

    typical_ns: int
    advice: list[str]
    feeds: defaultdict[str, FeedSurvey] = field(default_factory=lambda: defaultdict(FeedSurvey))
    skipped: Counter[str] = field(default_factory=Counter)  # rows, by outcome
    examples: dict[str, str] = field(default_factory=dict)  # the first of each outcome


def survey_reports(path: Path, feeds: Mapping[str, Feed]) -> Survey:
    """Raises InputError if the file has no usable report, or is cut short."""
    with open_recording(path, feeds, "file") as recording:
        if recording.cut_short:
            raise recording.cut_short
        survey = Survey(recording.typical_ns, sorted(recording.advice))
        for line, item in recording.rows():
            if isinstance(item, Report):
                survey.feeds[item.feed].add(item)
            else:
                survey.skipped[item.outcome] += 1
                survey.examples.setdefault(item.outcome, f"line {line}: {item.detail}")
    return survey
