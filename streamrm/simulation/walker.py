"""A made-up constellation, written as OMM CSV so that it is read like any real catalogue."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from streamrm.simulation.scenario import Shell
from streamrm.sky.constants import EARTH_GM_KM3_S2, EQUATOR_RADIUS_M
from streamrm.times import to_rfc3339

_FIRST_ID = 900_001  # far above any real satellite's number
_EARTH_GM_M3_S2 = EARTH_GM_KM3_S2 * 1e9
_SLOT_ERROR_DEG = 0.3  # real satellites keep their slots only roughly
_HEADER = (
    "OBJECT_NAME,OBJECT_ID,EPOCH,MEAN_MOTION,ECCENTRICITY,INCLINATION,RA_OF_ASC_NODE,ARG_OF_PERICENTER,"
    "MEAN_ANOMALY,EPHEMERIS_TYPE,CLASSIFICATION_TYPE,NORAD_CAT_ID,ELEMENT_SET_NO,REV_AT_EPOCH,BSTAR,"
    "MEAN_MOTION_DOT,MEAN_MOTION_DDOT"
)


def _orbits(shell: Shell, rng: np.random.Generator) -> Iterator[str]:
    """The columns from MEAN_MOTION to MEAN_ANOMALY, for each satellite."""
    radius_m = EQUATOR_RADIUS_M + shell.altitude_km * 1e3
    turns_per_day = math.sqrt(_EARTH_GM_M3_S2 / radius_m**3) * 86_400 / math.tau
    first_node_deg, first_slot_deg = rng.uniform(0, 360, 2).tolist()
    errors_deg = rng.normal(0, _SLOT_ERROR_DEG, shell.planes * shell.per_plane).tolist()
    places = product(range(shell.planes), range(shell.per_plane))
    for (plane, slot), error_deg in zip(places, errors_deg, strict=True):
        node_deg = first_node_deg + 360 * plane / shell.planes
        slot_deg = first_slot_deg + 360 * (slot + shell.phasing * plane / shell.planes) / shell.per_plane
        yield (
            f"{turns_per_day:.8f},0.0001,{shell.inclination_deg},{node_deg % 360:.4f},0,"
            f"{(slot_deg + error_deg) % 360:.4f}"
        )


def walker_csv(shells: Sequence[Shell], epoch_ns: int, rng: np.random.Generator) -> bytes:
    """Every shell as a Walker delta pattern, at a random phase and with small errors of slot."""
    epoch = to_rfc3339(epoch_ns).removesuffix("Z")
    orbits = (orbit for shell in shells for orbit in _orbits(shell, rng))
    rows = [
        f"WALKER-{index + 1},,{epoch}.000000,{orbit},0,U,{_FIRST_ID + index},999,1,0,0,0"
        for index, orbit in enumerate(orbits)
    ]
    return "\n".join([_HEADER, *rows, ""]).encode()
