"""Scores the estimator on simulated recordings."""

from dataclasses import dataclass, field

from benchmarks.one_station.measured import LIKELY, SURE
from streamrm.estimation.passes.step import track_passes


def follow(recording):
    """The sky, the memory and the findings of each window."""
    memory, config = None, recording.feed.config
    for window in recording.windows:
        sky = recording.catalogue.view(window.middle_ns, config.bbox, config.min_elevation_deg)
        memory, findings = track_passes(memory, window, sky, recording.feed)
        yield sky, memory, findings


@dataclass
class Tally:
    recordings: int = 0
    passes: int = 0  # of transmitters in the catalogue
    named: int = 0  # at 0.5 or more, as its pass was last judged
    sure: int = 0  # the same, at 0.9 or more
    with_beams: int = 0
    sure_and_wrong: int = 0  # recordings in which that happened in any window
    claims: list[tuple[float, bool]] = field(default_factory=list)  # each beam of each window

    def add(self, recording):
        judged, claims = {}, []
        for _, _, findings in follow(recording):
            for beam in findings.beams:
                claims.append((beam.probability, beam.norad_id in recording.transmitters))
            judged |= {each.track: each for each in findings.passes}
        last = {
            each.norad_id: each.probability for each in sorted(judged.values(), key=lambda p: p.probability)
        }
        known = [
            each.norad_id for each in recording.catalogue.sets if each.norad_id in recording.transmitters
        ]
        self.recordings += 1
        self.passes += len(known)
        self.named += sum(last.get(norad_id, 0.0) >= LIKELY for norad_id in known)
        self.sure += sum(last.get(norad_id, 0.0) >= SURE for norad_id in known)
        self.with_beams += bool(claims)
        self.sure_and_wrong += any(probability >= SURE and not right for probability, right in claims)
        self.claims += claims
