"""What a pass teaches about the stations and the channel, for the passes that follow."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.passes.channel import after_pass
from streamrm.estimation.passes.naming import Weighing
from streamrm.estimation.passes.power import antenna_prior
from streamrm.estimation.passes.samples import Records, by_station
from streamrm.estimation.passes.state import Lesson, PassMemory, Receiver, Track
from streamrm.estimation.tracker import health
from streamrm.sky.geometry import length

PASSES = TUNING.passes
_TEACHING_HYPOTHESES = 40  # the likeliest, which hold nearly all the weight


def lesson_of(weighing: Weighing, heard: Records, receivers: Sequence[Receiver]) -> Lesson:
    """What a pass says of each station's antenna and oscillator, averaged over its likeliest orbits."""
    lesson = Lesson(
        heard_db={
            receivers[own["station"][0]].name: float(
                np.nan_to_num(own["rss_dbm"] - own["floor_dbm"], posinf=0).max()
            )
            for own in by_station(heard)
        },
        silent=tuple(receivers[station].name for station in np.unique(weighing.evidence.silent["station"])),
    )
    rows = np.argsort(-weighing.hypotheses.log_weight, kind="stable")[:_TEACHING_HYPOTHESES]
    if not len(rows):
        return lesson
    weights = np.exp(weighing.hypotheses.log_weight[rows] - weighing.hypotheses.log_weight[rows[0]])
    weights /= weights.sum()
    if weighing.power:
        means, variances = weighing.power.antennas(weighing.looks(rows), weights)
        stations = zip(weighing.power.stations, means.tolist(), variances.tolist(), strict=True)
        lesson = replace(lesson, antennas={receivers[s].name: (tuple(m), tuple(v)) for s, m, v in stations})
    if weighing.doppler:
        term, curves = weighing.doppler
        weights = np.bincount(weighing.hypotheses.curve[rows], weights, len(curves.base)).astype(np.float64)
        rests = zip(term.stations, *(each.tolist() for each in term.rest_hz(curves, weights)), strict=True)
        rest_hz = {receivers[station].name: (hz, variance) for station, hz, variance in rests}
        lesson = replace(lesson, rest_hz=rest_hz, noise_ppm=float(weights @ curves.noise_ppm))
    return lesson


def _tuned(receiver: Receiver, rest_hz: float, variance_ppm2: float) -> Receiver:
    """A Kalman step that doubts a surprise: one may be a satellite's own carrier, several are a change."""
    variance_ppm2 += PASSES.carrier_ppm[0] ** 2
    away_ppm = 1e6 * (rest_hz / receiver.rest_hz - 1) if receiver.rest_hz else np.inf
    if not receiver.rest_hz or abs(away_ppm) > PASSES.spurious_ppm:
        return replace(receiver, rest_hz=rest_hz, rest_variance_ppm2=variance_ppm2)
    before, dof = receiver.rest_variance_ppm2 + PASSES.oscillator_step_ppm**2, PASSES.line_dof
    trust = min((dof + 1) / (dof + away_ppm**2 / (before + variance_ppm2)), 1.0)
    gain = before / (before + variance_ppm2 / trust)
    after = before * (1 - gain) + (1 - trust) ** 2 * (before + variance_ppm2)
    return replace(
        receiver, rest_hz=receiver.rest_hz + gain * (rest_hz - receiver.rest_hz), rest_variance_ppm2=after
    )


def _taught(receiver: Receiver, lesson: Lesson) -> Receiver:
    if receiver.name in lesson.rest_hz:
        receiver = _tuned(receiver, *lesson.rest_hz[receiver.name])
    if receiver.name in lesson.antennas:
        first, now = (
            np.array(antenna_prior(Receiver(name="", last_s=0))),
            np.array(lesson.antennas[receiver.name]),
        )
        mean, variance = (first + PASSES.antenna_memory * (now - first)).tolist()
        receiver = replace(receiver, antenna_db=tuple(mean), antenna_variance_db2=tuple(variance))
    return receiver


def _own_carrier_ppm(lesson: Lesson, receivers: Sequence[Receiver]) -> float | None:
    """How far the pass's carrier was from the channel's, less the part that its doubt accounts for."""
    known = [
        (each, *lesson.rest_hz[each.name])
        for each in receivers
        if each.rest_hz and each.name in lesson.rest_hz
    ]
    if not known:
        return None
    away_ppm = np.median([1e6 * (rest_hz / (each.rest_hz or rest_hz) - 1) for each, rest_hz, _ in known])
    doubt = (
        min(variance + each.rest_variance_ppm2 for each, _, variance in known) + PASSES.carrier_ppm[0] ** 2
    )
    return float(away_ppm**3 / (away_ppm**2 + doubt))


def _health_after(memory: PassMemory, track: Track, places_m: Floats) -> bytes:
    """`run` counts the passes in a row that a station missed while a neighbour heard them well."""
    records, lesson = np.frombuffer(memory.health, health.RECORD).copy(), track.lesson
    heard_db = np.array([lesson.heard_db.get(each.name, np.nan) for each in memory.receivers])
    silent = np.flatnonzero([each.name in lesson.silent for each in memory.receivers])
    near = length(places_m[silent, None] - places_m) < 1e3 * PASSES.neighbour_km
    if track.local:
        records["bursts"] = np.minimum(
            records["bursts"] + (near.any(axis=0) & ~np.isnan(heard_db)), TUNING.most_bursts
        )
    else:
        records["run"][silent] += (near & (heard_db > PASSES.heard_well_db)).any(axis=1)
        records["run"][~np.isnan(heard_db)] = 0
        records["bursts"] = np.maximum(records["bursts"] - ~np.isnan(heard_db), 0)
    return records.tobytes()


def learn(memory: PassMemory, track: Track, places_m: Floats) -> PassMemory:
    """The memory with a finished pass's lesson applied to the stations, their health and the channel."""
    memory, lesson = replace(memory, health=_health_after(memory, track, places_m)), track.lesson
    if track.local:
        return memory
    receivers = tuple(_taught(each, lesson) for each in memory.receivers)
    carrier_ppm = _own_carrier_ppm(lesson, receivers)
    channel = after_pass(memory.channel, track.candidates, track.shown.unlisted_probability, carrier_ppm)
    if lesson.noise_ppm:
        before_ppm, share = (
            channel.noise_ppm or PASSES.line_noise_ppm,
            track.lines / (track.lines + PASSES.noise_memory),
        )
        channel = replace(channel, noise_ppm=before_ppm * (lesson.noise_ppm / before_ppm) ** share)
    return replace(memory, receivers=receivers, channel=channel)
