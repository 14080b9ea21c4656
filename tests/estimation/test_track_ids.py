"""Which id a source gets when it takes the place of another."""

import numpy as np
import pytest

from streamrm.estimation.model.transmitter import GroundSource
from streamrm.estimation.tracker.claims import with_tracks
from streamrm.sky.geometry import to_ecef_m

REFERENCE_KM = tuple((to_ecef_m(48.5, 7.0) / 1e3).tolist())


def transmitter(key, east_km, track=0):
    values = np.array([0.0, east_km, 0.0, 3.0])
    prior = {"mean": values, "precision": np.eye(4)}
    return GroundSource(
        key=key, track=track, on_s=0, at_s=0, values=values, reference_km=REFERENCE_KM, **prior
    )


@pytest.mark.parametrize(
    ("east_km", "tracks"),
    [
        ((-5, 35), [1, 2]),
        ((35, -5), [2, 1]),
        ((16, 35), [1, 2]),  # the first is nearer track 2, which the second needs more
        ((17, 45), [1, 2]),  # here that is even the nearest pair of all, and would cost the second its id
        ((10, 75), [1, 3]),  # too far from both
    ],
)
def test_sources_that_replace_others_share_out_their_ids_by_the_least_total_distance(east_km, tracks):
    before = transmitter(1, 0, track=1), transmitter(2, 30, track=2)
    new = tuple(transmitter(key, each_km) for key, each_km in enumerate(east_km, 3))
    sources, next_track = with_tracks(new, before, now_s=1, next_track=3)
    assert [each.track for each in sources] == tracks
    assert next_track == max(tracks) + 1
