"""Replays a measured recording, and compares the names with the labels in its `passes.csv`."""

import csv
import time
from dataclasses import dataclass

from msgspec.structs import replace

from streamrm.config.load import load_config
from streamrm.pipeline.replay import replay, windows_of
from streamrm.reports.files import read_reports
from streamrm.reports.tables import load_feeds
from streamrm.service.orbits.sources import OrbitSources
from streamrm.times import NS_PER_S, from_rfc3339

SURE, LIKELY = 0.9, 0.5
CONTROLS = ("unlisted", "late")  # the labelled satellites out of the catalogue; the times ten minutes on
_MARGIN_NS = 30 * NS_PER_S
_LATE_NS = 600 * NS_PER_S


@dataclass(frozen=True)
class Label:
    feed: str
    norad_id: int | None  # None: the catalogue lacks it
    start_ns: int
    end_ns: int
    others: frozenset[int]  # that may be transmitting too


@dataclass(frozen=True)
class Verdict:
    label: Label
    probability: float  # the label's last, in the pass's last fifth
    most_wrong: float  # the highest of any name that no label allows
    most: float  # and of any name at all
    processor_s: float

    @property
    def length_s(self):
        return (self.label.end_ns - self.label.start_ns) / NS_PER_S


@dataclass(frozen=True)
class Outcome:
    verdicts: list[Verdict]
    objects: int
    beams_on_silent_feeds: int
    failed_windows: int
    processor_s: float

    @property
    def listed(self):
        return [each for each in self.verdicts if each.label.norad_id]

    def named(self, least=LIKELY):
        return sum(each.probability >= least for each in self.listed)

    @property
    def sure_wrong(self):
        return sum(each.most_wrong >= SURE for each in self.verdicts)

    @property
    def sure_any(self):
        return sum(each.most >= SURE for each in self.verdicts)

    @property
    def cost(self):
        """All the replay's processor time, as a share of the passes' length."""
        return self.processor_s / sum(each.length_s for each in self.verdicts)


def _labels(folder, shift_ns):
    return [
        Label(
            row["feed"],
            int(row["norad_id"]) if row["norad_id"] else None,
            from_rfc3339(row["start"]) + shift_ns,
            from_rfc3339(row["end"]) + shift_ns,
            frozenset(map(int, row.get("also", "").split())),
        )
        for row in csv.DictReader((folder / "passes.csv").read_text().splitlines())
    ]


def _refuse(line, rejection):
    if rejection.outcome != "duplicate":
        raise ValueError(f"row {line}: {rejection.detail}")


def _timed(results):
    started_s = time.process_time()
    for result in results:
        yield from_rfc3339(result.update.window_start), result.update, time.process_time() - started_s
        started_s = time.process_time()


def _verdict(label, labels, steps):
    meanwhile = [
        each
        for each in labels
        if each.feed == label.feed and each.start_ns <= label.end_ns and label.start_ns <= each.end_ns
    ]
    allowed = {number for each in meanwhile for number in (each.norad_id, *each.others)}
    steps = [
        (at_ns, update, spent_s)
        for at_ns, update, spent_s in steps
        if update.feed == label.feed and label.start_ns - _MARGIN_NS <= at_ns <= label.end_ns + _MARGIN_NS
    ]
    beams = [(at_ns, beam) for at_ns, update, _ in steps for beam in update.beams]
    fifth_ns = label.end_ns - (label.end_ns - label.start_ns) // 5
    late = [
        beam.probability for at_ns, beam in beams if at_ns >= fifth_ns and beam.norad_id == label.norad_id
    ]
    return Verdict(
        label,
        probability=late[-1] if late else 0.0,
        most_wrong=max((beam.probability for _, beam in beams if beam.norad_id not in allowed), default=0.0),
        most=max((beam.probability for _, beam in beams), default=0.0),
        processor_s=sum(spent_s for *_, spent_s in steps),
    )


def score_recording(config_path, control=None):
    """The recording is in the configuration's folder. Under either of CONTROLS, every name is wrong."""
    shift_ns = _LATE_NS * (control == "late")
    config, labels = load_config(config_path), _labels(config_path.parent, shift_ns)
    if control == "unlisted":
        excluded = tuple({each.norad_id for each in labels if each.norad_id})
        config = replace(config, orbits=replace(config.orbits, exclude=excluded))
    feeds, catalogue = load_feeds(config), OrbitSources(config).catalogue
    reports = read_reports(config_path.parent / "reports.csv", feeds)
    rows = enumerate(replace(each, time_ns=each.time_ns + shift_ns) for each in reports)
    steps = list(_timed(replay(windows_of(rows, feeds, _refuse), catalogue)))
    silent = feeds.keys() - {each.feed for each in labels}
    return Outcome(
        verdicts=[_verdict(label, labels, steps) for label in labels],
        objects=len(catalogue),
        beams_on_silent_feeds=sum(len(update.beams) for _, update, _ in steps if update.feed in silent),
        failed_windows=sum(update.status == "failed" for _, update, _ in steps),
        processor_s=sum(spent_s for *_, spent_s in steps),
    )
