"""The beams that an update claims: their ids, places, probabilities and uncertainty."""

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats, Ints
from streamrm.estimation.compiled.records import HELD, PEAK, WIDTH, Beams
from streamrm.estimation.findings import Alternative, Beam
from streamrm.estimation.model.patterns import pattern_named
from streamrm.estimation.problems import NEPERS_PER_DB, full_width_deg, off_plane_ecef_m
from streamrm.estimation.tracking.confidence import probabilities
from streamrm.estimation.tracking.memory import Antenna
from streamrm.estimation.tracking.stretch import Stretch, distances_km
from streamrm.sky.geometry import to_lat_lon_deg
from streamrm.times import to_rfc3339

_SAME_SPOT_KM = 45.0
_LISTED_RIVALS, _LEAST_LISTED = 5, 0.005
_WIDEST_SPREAD = np.array([100.0, 100.0, 0.5, 1.5])  # of values that the reports leave open


def _shown(beams: Beams) -> Ints:
    """Those that are on in the middle of the newest window."""
    return np.flatnonzero((beams["on_s"] <= 0) & (beams["off_s"] > 0))


def label_beams(stretch: Stretch, before: Beams, next_label: int) -> int:
    """Gives each shown beam its id, and returns the next unused one. A beam that takes the place of one
    from `before` keeps that one's id, unless this is a handover to another satellite."""
    beams, tracks = stretch.beams, stretch.tracks
    shown = beams[_shown(beams)]
    taken = {0, *(tracks[key].label for key in shown["track"])}
    for beam in shown:
        if tracks[beam["track"]].label:
            continue
        same = (before["satellite"] == beam["satellite"]) | ~np.isin(before["track"], beams["track"])
        unused = np.array([tracks[key].label not in taken for key in before["track"]], dtype=bool)
        gaps_km = np.where(same & unused, distances_km(before, beam), np.inf)
        if gaps_km.min(initial=np.inf) < _SAME_SPOT_KM:
            label = tracks[before["track"][gaps_km.argmin()]].label
        else:
            label, next_label = next_label, next_label + 1
        taken.add(label)
        tracks[beam["track"]] = replace(tracks[beam["track"]], label=label)
    return next_label


def _covariances(stretch: Stretch, hessian: Floats) -> Floats:
    """(K, 4, 4), each with the other beams and the stations marginalised."""
    count = len(stretch.beams)
    lower = hessian[: 4 * count, : 4 * count]
    whole = np.linalg.inv(lower + np.tril(lower, -1).T + np.diag(np.tile(_WIDEST_SPREAD**-2, count)))
    return np.asarray(whole.reshape(count, 4, count, 4)[np.arange(count), :, np.arange(count)])


def _claim(stretch: Stretch, beam: np.void, covariance: Floats, antenna: Antenna) -> Beam:
    track, satellite = stretch.tracks[beam["track"]], stretch.candidates.satellite(beam["satellite"])
    names = dict(zip(stretch.candidates.norad_ids, stretch.candidates.names, strict=True))
    probability, rivals = probabilities(track, antenna, len(_shown(stretch.beams)))
    likeliest = sorted(rivals, key=lambda norad_id: -rivals[norad_id])[:_LISTED_RIVALS]
    lat_deg, lon_deg = to_lat_lon_deg(off_plane_ecef_m(stretch.problem.plane_km, beam["values"][:2]))
    width_deg = full_width_deg(pattern_named(antenna.pattern), beam["values"][WIDTH])
    units = np.array([1, 1, width_deg, 1 / NEPERS_PER_DB])
    # The fit takes the pattern, the satellite and a steady peak for granted: the error bar must not.
    covariance = covariance * (2 + track.misfit / 2 + 4 * (1 - probability))
    covariance[PEAK, PEAK] += min(track.flicker, 0.05) ** 2
    x_m, y_m, z_m = (round(metres, 1) for metres in satellite.position_ecef_m)
    return Beam(
        track=str(track.label),
        norad_id=satellite.norad_id,
        name=satellite.name,
        probability=round(probability, 3),
        alternatives=tuple(
            Alternative(norad_id, round(rivals[norad_id], 3), names[norad_id])
            for norad_id in likeliest
            if rivals[norad_id] >= _LEAST_LISTED and norad_id in names
        ),
        lat_deg=round(float(lat_deg), 4),
        lon_deg=round(float(lon_deg), 4),
        width_deg=round(width_deg, 3),
        peak_dbm=round(float(beam["values"][PEAK] + beam["trim"][0]) / NEPERS_PER_DB, 2),
        pattern=antenna.pattern,
        satellite_ecef_m=(x_m, y_m, z_m),
        element_epoch=to_rfc3339(satellite.epoch_ns),
        range_loss=antenna.range_loss,
        motion="ground" if beam["motion"] == HELD else "satellite",
        age_s=round(abs(float(beam["on_s"])), 2),
        covariance=tuple(float(f"{entry:.4g}") for entry in (covariance * np.outer(units, units)).flat),
    )


def claims(stretch: Stretch, hessian: Floats, antenna: Antenna) -> tuple[Beam, ...]:
    covariances = _covariances(stretch, hessian)
    found = (_claim(stretch, stretch.beams[k], covariances[k], antenna) for k in _shown(stretch.beams))
    return tuple(sorted(found, key=lambda beam: int(beam.track)))
