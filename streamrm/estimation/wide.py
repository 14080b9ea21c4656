"""`pattern = "wide"`: names satellites that light their whole footprint, from the rise and fall of power."""

import msgspec
import numpy as np
from msgspec.structs import replace

from streamrm.estimation.findings import Beam, Findings
from streamrm.estimation.model.patterns import WIDE
from streamrm.estimation.wide_history import Episode, Trace, current_episode, remember, typical_levels
from streamrm.estimation.wide_naming import Pass, name_passes
from streamrm.estimation.wide_paths import REFERENCE_RANGE_M, Sighting, footprint_radius_rad
from streamrm.reports.records import Feed, Window
from streamrm.sky.geometry import ground_point_ecef_m, length, to_lat_lon_deg
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S, to_rfc3339

MAX_SIGHTINGS = 1500
_REVIEW_NS = 15 * NS_PER_S  # a pass changes slowly, so windows in between only move the satellites


class WideMemory(msgspec.Struct, frozen=True, kw_only=True):
    traces: dict[str, Trace] = {}
    sightings: tuple[Sighting, ...] = ()  # of all that were in view during the present episode
    passes: tuple[Pass, ...] = ()
    loud: bool = False  # whether an episode is under way
    tracks_begun: int = 0
    end_ns: int = 0  # of the last window
    floor_dbm: float | None = None
    noise_db: float | None = None


def track_passes(
    memory: WideMemory | None, window: Window, sky: SkyView, feed: Feed
) -> tuple[WideMemory, Findings]:
    cold = memory is None or window.start_ns < memory.end_ns
    if memory is None or cold:
        memory = WideMemory(tracks_begun=memory.tracks_begun if memory else 0)
    due = cold or window.end_ns // _REVIEW_NS != memory.end_ns // _REVIEW_NS
    memory = replace(memory, traces=remember(memory.traces, window, feed.stations), end_ns=window.end_ns)
    if due:
        memory = _reviewed(memory, sky, feed.config.min_elevation_deg)
    rows = {norad_id: row for row, norad_id in enumerate(sky.norad_ids.tolist())} if memory.passes else {}
    overhead = [each for each in memory.passes if each.names[0].norad_id in rows]
    beams = [_beam(each, sky, rows[each.names[0].norad_id]) for each in overhead]
    return memory, Findings(
        status="ok" if len(sky.norad_ids) else "no_satellites",
        start="cold" if cold else "warm",
        beams=tuple(sorted(beams, key=lambda beam: -beam.probability)),
        residual_db=round(overhead[0].residual_db, 2) if overhead else None,
        noise_db=memory.noise_db,
        floor_dbm=memory.floor_dbm,
        # Power that no beam accounts for leaves the map unknown, not clear.
        sound_ecef_m=None if memory.loud and not beams else window.position_ecef_m,
    )


def _reviewed(memory: WideMemory, sky: SkyView, min_elevation_deg: float) -> WideMemory:
    floor_dbm, noise_db = typical_levels(memory.traces)
    memory = replace(memory, floor_dbm=round(floor_dbm, 2), noise_db=round(noise_db, 2))
    episode = current_episode(memory.traces)
    if episode is None:
        return replace(memory, sightings=(), passes=(), loud=False)
    sightings = _sighted(memory.sightings, sky, episode)
    earlier_ids = {each.names[0].norad_id for each in memory.passes}
    passes = name_passes(episode, sightings, min_elevation_deg, earlier_ids) if sightings else []
    return _with_tracks(replace(memory, sightings=sightings, loud=True), passes, sky.time_ns / NS_PER_S)


def _sighted(earlier: tuple[Sighting, ...], sky: SkyView, episode: Episode) -> tuple[Sighting, ...]:
    """Those in view, nearest first, then those that have left it since the episode began."""
    nearest = np.argsort(length(sky.position_ecef_m - episode.position_ecef_m[0]), kind="stable")
    states = np.hstack([sky.position_ecef_m, sky.velocity_ecef_m_s]).tolist()
    norad_ids, time_s = sky.norad_ids.tolist(), sky.time_ns / NS_PER_S
    present = [Sighting(norad_ids[row], sky.names[row], time_s, tuple(states[row])) for row in nearest]
    in_view = set(norad_ids)
    gone = [each for each in earlier if each.norad_id not in in_view and each.time_s >= episode.start_s]
    return tuple((present + gone)[:MAX_SIGHTINGS])


def _kinship(new: Pass, old: Pass) -> float:
    """The chance that two passes' names agree."""
    old_names = {name.norad_id: name.probability for name in old.names}
    return sum(name.probability * old_names.get(name.norad_id, 0.0) for name in new.names)


def _with_tracks(memory: WideMemory, passes: list[Pass], now_s: float) -> WideMemory:
    """A pass keeps its track while its likely names overlap, even if the likeliest changes."""
    kinships = [(_kinship(new, old), row, old) for row, new in enumerate(passes) for old in memory.passes]
    continued: dict[int, Pass] = {}
    for kinship, row, old in sorted(kinships, key=lambda entry: -entry[0]):
        if kinship and row not in continued and old not in continued.values():
            continued[row] = old
    tracked, begun = [], memory.tracks_begun
    for row, new in enumerate(passes):
        begun += row not in continued
        origin = continued.get(row) or replace(new, track=str(begun), since_s=now_s)
        tracked.append(replace(new, track=origin.track, since_s=origin.since_s))
    return replace(memory, passes=tuple(tracked), tracks_begun=begun)


def _beam(heard: Pass, sky: SkyView, row: int) -> Beam:
    satellite_m = sky.position_ecef_m[row]
    below_m = ground_point_ecef_m(satellite_m, -satellite_m)
    lat_deg, lon_deg = to_lat_lon_deg(below_m)
    height_m = float(length(satellite_m - below_m))
    first, *others = heard.names
    x_m, y_m, z_m = satellite_m.round(1).tolist()
    return Beam(
        track=heard.track,
        norad_id=first.norad_id,
        name=sky.names[row],
        probability=first.probability,
        alternatives=tuple(others),
        lat_deg=round(float(lat_deg), 4),
        lon_deg=round(float(lon_deg), 4),
        width_deg=round(
            float(180 - 2 * np.degrees(footprint_radius_rad(height_m, 0.0))), 2
        ),  # the Earth's disc
        peak_dbm=round(heard.level_dbm - 20 * float(np.log10(height_m / REFERENCE_RANGE_M)), 2),
        pattern=WIDE,
        satellite_ecef_m=(x_m, y_m, z_m),
        element_epoch=to_rfc3339(int(sky.epoch_ns[row])),
        range_loss=True,
        motion="satellite",
        age_s=round(sky.time_ns / NS_PER_S - heard.since_s, 3),
        covariance=(0.0,) * 15 + (round(heard.level_variance_db2 + heard.residual_db**2, 3),),
        elevation_exponent=round(heard.exponent, 3),
    )
