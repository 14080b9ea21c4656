"""Keeps out of an update the sources that no station can hear any longer."""

import dataclasses

import numpy as np

from streamrm.estimation.findings import Beam, Findings, Transmitter
from streamrm.estimation.model.power import beam_power_mw, transmitter_power_mw
from streamrm.sky.geometry import length, to_ecef_m

_AUDIBLE_OVER_FLOOR_DB = -10.0  # raises a reading by 0.4 dB


def without_unheard(findings: Findings, reach_km: float) -> Findings:
    """The tracker keeps a source whose stations have gone, since nothing speaks against it, and takes it up
    if they return. To list it meanwhile would date a sighting, and its power, by no reading at all."""
    stations_ecef_m, floor_dbm = findings.healthy_ecef_m, findings.floor_dbm
    if stations_ecef_m is None or floor_dbm is None or all(s.reason != "silent" for s in findings.suspects):
        return findings
    audible_mw = 10 ** ((floor_dbm + _AUDIBLE_OVER_FLOOR_DB) / 10)

    def is_heard(source: Beam | Transmitter) -> bool:
        if np.any(length(stations_ecef_m - to_ecef_m(source.lat_deg, source.lon_deg)) <= reach_km * 1e3):
            return True
        if isinstance(source, Beam):
            return bool(np.any(beam_power_mw(source, stations_ecef_m) >= audible_mw))
        return bool(np.any(transmitter_power_mw(source, stations_ecef_m) >= audible_mw))

    return dataclasses.replace(
        findings,
        beams=tuple(filter(is_heard, findings.beams)),
        transmitters=tuple(filter(is_heard, findings.transmitters)),
    )
