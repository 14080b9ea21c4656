"""Between the stored memory and the stretch that one step works on."""

import numpy as np

from streamrm.arrays import Floats
from streamrm.config.feed import FeedConfig
from streamrm.estimation.compiled.candidates import Rules
from streamrm.estimation.compiled.records import BEAM, FOREVER_S, MAX_FRAMES, Beams, Fit, Problem
from streamrm.estimation.model.patterns import pattern_named
from streamrm.estimation.problems import (
    NEPERS_PER_DB,
    beam_bounds,
    blurred_table,
    nearest_stations,
    onto_plane_km,
    plane_at_km,
    profile_table,
)
from streamrm.estimation.tracking import health
from streamrm.estimation.tracking.calibration import kernel_prior
from streamrm.estimation.tracking.changes import PROPOSAL_PRICE
from streamrm.estimation.tracking.history import History
from streamrm.estimation.tracking.memory import Antenna, Memory, Segment
from streamrm.estimation.tracking.motion import carried_centre_km
from streamrm.estimation.tracking.network import Network
from streamrm.estimation.tracking.satellites import Candidates, coast
from streamrm.estimation.tracking.stretch import Explanation, Stretch
from streamrm.sky.geometry import bbox_axes_deg, to_ecef_m

_TAIL_DOF = 8.0

_PEAK_OVER_FLOOR_DB = (-10.0, 90.0)


def weights(network: Network, history: History) -> Floats:
    return np.where(
        np.isnan(history.reading), 0.0, health.trust(network.conduct) / network.population.noise**2
    )


def _problem(
    history: History, network: Network, candidates: Candidates, antenna: Antenna, config: FeedConfig
) -> Problem:
    lat_deg, lon_deg = bbox_axes_deg(config.bbox, 3, 3)
    plane_km, pattern = plane_at_km(to_ecef_m(lat_deg[1], lon_deg[1])), pattern_named(antenna.pattern)
    least, most = (network.population.floor + NEPERS_PER_DB * over_db for over_db in _PEAK_OVER_FLOOR_DB)
    bounds = beam_bounds(
        onto_plane_km(plane_km, history.stations_ecef_m[-1]), pattern, config.width_deg, (least, most)
    )
    position_m, velocity_m_s = coast(
        candidates.position_ecef_m, candidates.velocity_ecef_m_s, history.frame_s
    )
    return Problem(
        stations_km=np.ascontiguousarray(history.stations_ecef_m.transpose(0, 2, 1)) / 1e3,
        frame_s=history.frame_s,
        time_s=history.time_s,
        reading=np.nan_to_num(history.reading),
        weight=weights(network, history),
        satellites_km=np.ascontiguousarray(position_m / 1e3),
        satellites_km_s=np.ascontiguousarray(velocity_m_s / 1e3),
        plane_km=plane_km,
        bounds=bounds,
        table=profile_table(pattern),
        station_prior=kernel_prior(network.expected() + network.retired),
        layout=int(pattern.layout),
        range_loss=antenna.range_loss,
        logarithmic=True,
        tail_dof=_TAIL_DOF,
        floor_prior=network.floor_prior(),
    )


def _advanced(
    segments: tuple[Segment, ...], problem: Problem, candidates: Candidates, elapsed_s: float
) -> Beams:
    beams = np.zeros(len(segments), BEAM)
    for beam, segment in zip(beams, segments, strict=True):
        beam["track"], beam["motion"], beam["price"] = segment.key, segment.motion, segment.price
        beam["satellite"] = candidates.norad_ids.index(segment.satellite.norad_id)
        beam["on_s"] = segment.on_s - elapsed_s
        beam["off_s"] = segment.off_s - elapsed_s if segment.off_s < FOREVER_S else FOREVER_S
        beam["values"] = segment.values
        beam["values"][:2] = carried_centre_km(problem, beam, -elapsed_s, 0.0)
        trim = (*segment.trim[:1], *segment.trim)[:MAX_FRAMES]
        beam["trim"][: len(trim)] = trim
    return beams


def recall(
    memory: Memory,
    history: History,
    network: Network,
    candidates: Candidates,
    antenna: Antenna,
    config: FeedConfig,
) -> Stretch:
    """The remembered beams, moved on to the newest window. They have not been fitted to it yet."""
    problem = _problem(history, network, candidates, antenna, config)
    elapsed_s = -history.frame_s[-2] if memory.segments else 0.0
    beams = _advanced(memory.segments, problem, candidates, elapsed_s)
    reports = int(np.count_nonzero(problem.weight[-1]))
    rules = Rules(
        neighbours=nearest_stations(history.stations_ecef_m[-1]),
        blurred_table=blurred_table(pattern_named(antenna.pattern)),
        reports=float(reports),
        expected_cost=reports / 2,
        beam_price=PROPOSAL_PRICE,
        min_elevation_deg=float(config.min_elevation_deg),
        max_beams=min(config.max_beams, max((reports - 2) // 5, 1)),
        seeds=2,
        finalists=4,
        regrowths=2,
        slack=5.0,
    )
    return Stretch(
        problem=problem,
        rules=rules,
        candidates=candidates,
        earlier=network.expected() + network.retired,
        window_s=config.window_ns / 1e9,
        noise=network.population.noise,
        best=Explanation(np.inf, Fit(np.inf, beams, 0.0, network.calibration)),
        tracks={segment.key: segment.track for segment in memory.segments},
        next_key=memory.next_key,
    )


def segments_of(stretch: Stretch, since_s: float) -> tuple[Segment, ...]:
    """The beams that were on after `since_s`, as they are stored."""
    return tuple(
        Segment(
            key=int(beam["track"]),
            satellite=stretch.candidates.satellite(beam["satellite"]),
            motion=int(beam["motion"]),
            on_s=float(beam["on_s"]),
            off_s=float(beam["off_s"]),
            values=tuple(beam["values"].tolist()),
            price=float(beam["price"]),
            trim=tuple(beam["trim"].tolist()) if beam["trim"].any() else (),
            track=stretch.tracks[beam["track"]],
        )
        for beam in stretch.beams
        if beam["off_s"] > since_s
    )
