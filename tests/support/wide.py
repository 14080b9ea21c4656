"""Simulated passes over a wide feed, and what the estimator makes of them."""

import dataclasses
from functools import cache

from benchmarks.one_station.cases import CASES, simulate
from benchmarks.one_station.measured import SURE
from benchmarks.one_station.simulated import follow

CLEAN = dataclasses.replace(CASES["clean"], objects=30, peak_snr_db=(25, 30))


@cache
def followed(case, seed=1):
    recording = simulate(case, seed)
    return recording, list(follow(recording))


def beams_of(recording):
    return [beam for _, _, findings in follow(recording) for beam in findings.beams]


def last_passes(steps):
    """Each pass as it was last judged."""
    return list({each.track: each for _, _, findings in steps for each in findings.passes}.values())


def sure_ids(claims):
    return {each.norad_id for each in claims if each.probability >= SURE}
