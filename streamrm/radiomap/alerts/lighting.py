"""What lit a watch point in one window, with names that follow the estimator's later judgement."""

from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from streamrm.estimation.findings import Beam, Transmitter
from streamrm.radiomap.alerts.events import Causes
from streamrm.radiomap.alerts.sources import satellite_of, strongest_first, transmitter_of
from streamrm.radiomap.hotspot import SatelliteCause, TransmitterCause
from streamrm.radiomap.parts import power_parts
from streamrm.radiomap.update import Update
from streamrm.reports.records import WatchPoint

_LEAST_SHARE = 0.1  # of the strongest part of the power at the point, for a source to be named

Ranked = list[tuple[Beam | Transmitter, float]]  # each with its power in mW, strongest first


class Lighting(msgspec.Struct, frozen=True):
    """The sources behind a watch point's power in the window that ended at `time`."""

    time: str
    beams: tuple[tuple[str | None, SatelliteCause], ...]  # each with its track, while that can be followed
    transmitters: tuple[TransmitterCause, ...]
    unexplained_share: float

    @classmethod
    def of(cls, time: str, ranked: Ranked, unexplained_share: float) -> "Lighting":
        """From one point's result of `rank_sources`."""
        return cls(
            time,
            tuple((each.track, satellite_of(each, mw)) for each, mw in ranked if isinstance(each, Beam)),
            tuple(transmitter_of(each, mw) for each, mw in ranked if isinstance(each, Transmitter)),
            unexplained_share,
        )

    @property
    def causes(self) -> Causes:
        """As an event gives them: one entry a satellite, without the tracks."""
        satellites = strongest_first(satellite for _, satellite in self.beams)
        return Causes(self.time, satellites, self.transmitters, self.unexplained_share)

    def renamed(self, update: Update) -> "Lighting":
        """With the names that the update gives the same tracks. A cold start numbers them afresh."""
        if update.start == "cold":
            return replace(self, beams=tuple((None, satellite) for _, satellite in self.beams))
        beams: dict[str | None, Beam] = {beam.track: beam for beam in update.beams}
        return replace(
            self,
            beams=tuple(
                (track, satellite_of(beams[track], 10 ** (old.power_dbm / 10)) if track in beams else old)
                for track, old in self.beams
            ),
        )


def rank_sources(update: Update, lit: Sequence[tuple[WatchPoint, float]]) -> list[tuple[Ranked, float]]:
    """For each point with its threshold in dBm: the sources to be named, and the unexplained share."""
    if not lit:
        return []
    sources: list[Beam | Transmitter] = [*update.beams, *update.transmitters]
    table = np.array([(point.lat_deg, point.lon_deg, point.alt_m, dbm) for point, dbm in lit]).T
    parts = power_parts(update, *table[:3])
    strongest_mw = np.maximum(parts.source_mw.max(axis=0, initial=0), parts.unexplained_mw)
    named = parts.answerable(10 ** (table[3] / 10)) & (parts.source_mw >= _LEAST_SHARE * strongest_mw)
    found, shares = [], parts.share(parts.unexplained_mw).tolist()
    for powers_mw, share in zip((parts.source_mw * named).T.tolist(), shares, strict=True):
        behind = [(source, mw) for source, mw in zip(sources, powers_mw, strict=True) if mw]
        found.append((sorted(behind, key=lambda pair: -pair[1]), round(share, 2)))
    return found
