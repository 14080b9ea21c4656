"""What can be behind an alert: a beam, a ground transmitter, or power that no source explains."""

import math
from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from streamrm.estimation.findings import Beam, Transmitter
from streamrm.radiomap.alerts.window import Place
from streamrm.radiomap.hotspot import SatelliteCause, TransmitterCause, is_unlisted

UNEXPLAINED_TRACK = ""  # unexplained power has no identity, so all of a feed's is followed as one source


class AreaSource(msgspec.Struct, frozen=True):
    """A source behind an area. With neither a satellite nor a transmitter, it is the unexplained power."""

    track: str
    centre: Place
    radius_km: float
    crest: Place  # where it is strongest in the area
    satellite: SatelliteCause | None = None
    transmitter: TransmitterCause | None = None

    @property
    def power_dbm(self) -> float:
        """At its crest; minus infinity for the unexplained power."""
        cause = self.satellite or self.transmitter
        return cause.power_dbm if cause else -math.inf


def located(sources: Iterable[AreaSource]) -> list[AreaSource]:
    """The beams and transmitters, which have a place of their own."""
    return [source for source in sources if source.track != UNEXPLAINED_TRACK]


def satellites_of(sources: Iterable[AreaSource]) -> list[SatelliteCause]:
    """One entry a beam, in the sources' order."""
    return [source.satellite for source in sources if source.satellite]


def transmitters_of(sources: Iterable[AreaSource]) -> tuple[TransmitterCause, ...]:
    """Strongest first."""
    transmitters = (source.transmitter for source in sources if source.transmitter)
    return tuple(sorted(transmitters, key=lambda each: -each.power_dbm))


def _to_dbm(power_mw: float) -> float:
    return round(10 * math.log10(power_mw), 2)


def satellite_of(beam: Beam, power_mw: float) -> SatelliteCause:
    """A beam's name and rivals, with the power that it lays on an alert's place."""
    return SatelliteCause(
        norad_id=beam.norad_id,
        name=beam.name,
        probability=beam.probability,
        unlisted_probability=beam.unlisted_probability,
        alternatives=beam.alternatives,
        power_dbm=_to_dbm(power_mw),
    )


def transmitter_of(transmitter: Transmitter, power_mw: float) -> TransmitterCause:
    """A transmitter's place, with the power that it lays on an alert's place."""
    return TransmitterCause(
        track=transmitter.track,
        lat_deg=transmitter.lat_deg,
        lon_deg=transmitter.lon_deg,
        error_km=transmitter.error_km,
        probability=transmitter.probability,
        power_dbm=_to_dbm(power_mw),
    )


def claim_of(satellite: SatelliteCause) -> tuple[int | None, float]:
    """Whom a summary names, with what probability. None stands for an unlisted satellite."""
    if is_unlisted(satellite):
        return None, satellite.unlisted_probability
    return satellite.norad_id, satellite.probability


def chance_of(norad_id: int | None, satellite: SatelliteCause) -> float:
    """That the beam is this satellite's, or with None an unlisted one's."""
    chances = {rival.norad_id: rival.probability for rival in satellite.alternatives} | {
        satellite.norad_id: satellite.probability,
        None: satellite.unlisted_probability,
    }
    return chances.get(norad_id, 0.0)


def strongest_first(satellites: Iterable[SatelliteCause]) -> tuple[SatelliteCause, ...]:
    """One entry a satellite. Its beams' errors are not independent, so the surest beam speaks for them.

    An unlisted satellite stays apart from the listed neighbour whose number it bears.
    """
    merged: dict[tuple[int, bool], SatelliteCause] = {}
    for satellite in sorted(satellites, key=lambda each: -each.power_dbm):
        key = satellite.norad_id, is_unlisted(satellite)
        strongest = merged.setdefault(key, satellite)
        if satellite.probability > strongest.probability:
            merged[key] = replace(satellite, power_dbm=strongest.power_dbm)
    return tuple(merged.values())
