"""Transmitters on the ground: where they stand, when they are on, and what power they lay around them."""

from dataclasses import dataclass

import numpy as np

from streamrm.arrays import Bools, Floats
from streamrm.simulation.lines import draw_carrier_hz
from streamrm.simulation.ripple import Ripples
from streamrm.simulation.scenario import Scenario
from streamrm.simulation.square import Square
from streamrm.simulation.truth import TrueTransmitter, true_carrier_hz
from streamrm.sky.geometry import length, to_lat_lon_deg

_SHARE_OF_SIDE = 0.76  # so that stations stand on every side of it
_NEAREST_KM = 2.0  # the power law has no limit, so nearer places get this distance's power
_SHADOWING_WAVES = 48


@dataclass(frozen=True, kw_only=True)
class GroundTransmitter:
    """One simulated transmitter: a log-distance path loss under log-normal shadowing."""

    position_ecef_m: Floats
    on_s: float  # since the scene's start
    off_s: float
    exponent: float
    reach_km: float  # where its power, without shadowing, equals the floor
    floor_dbm: float
    shadowing_db: float
    shadowing: Ripples
    carrier_hz: float

    def is_on(self, elapsed_s: Floats | float) -> Bools:
        """At these times since the scene's start."""
        return np.asarray((self.on_s <= elapsed_s) & (elapsed_s < self.off_s))

    def power_mw(self, points_ecef_m: Floats) -> Floats:
        """While it is on."""
        apart_km = (points_ecef_m - self.position_ecef_m) / 1e3
        in_reaches = np.maximum(length(apart_km), _NEAREST_KM) / self.reach_km
        level_dbm = self.floor_dbm + self.shadowing_db * self.shadowing.at(0, apart_km)
        return np.asarray(10 ** (level_dbm / 10) / in_reaches**self.exponent)

    def truth(self, elapsed_s: float) -> TrueTransmitter:
        """The transmitter at that time, as it is recorded for scoring."""
        lat_deg, lon_deg = to_lat_lon_deg(self.position_ecef_m)
        return TrueTransmitter(
            lat_deg=round(float(lat_deg), 4),
            lon_deg=round(float(lon_deg), 4),
            age_s=round(elapsed_s - self.on_s, 3),
            exponent=round(self.exponent, 2),
            reach_km=round(self.reach_km, 1),
            carrier_hz=true_carrier_hz(self.carrier_hz),
        )


def place_transmitters(
    scenario: Scenario, square: Square, rng: np.random.Generator
) -> list[GroundTransmitter]:
    """At random places, each coming on a random gap after the one before."""
    settings, on_s, placed = scenario.transmitters, 0.0, []
    (carrier_rng,) = rng.spawn(1)
    for _ in range(settings.count):
        on_s += rng.uniform(*settings.gap_s)
        transmitter = GroundTransmitter(
            position_ecef_m=square.to_ecef_m(square.scatter_km(rng, 1, _SHARE_OF_SIDE)[0]),
            on_s=on_s,
            off_s=on_s + settings.lifetime_s,
            exponent=rng.uniform(*settings.exponent),
            reach_km=rng.uniform(*settings.reach_km),
            floor_dbm=scenario.stations.floor_dbm,
            shadowing_db=settings.shadowing_db,
            shadowing=Ripples(1, _SHADOWING_WAVES, settings.shadowing_km, rng),
            carrier_hz=draw_carrier_hz(scenario.frequency, carrier_rng),
        )
        placed.append(transmitter)
    return placed
