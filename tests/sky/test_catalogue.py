import numpy as np
import pytest
from sgp4 import omm as sgp4_omm
from sgp4.api import Satrec
from skyfield.api import EarthSatellite, load
from skyfield.framelib import itrs

from streamrm.errors import InputError
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.elements import read_elements
from streamrm.sky.geometry import bbox_axes_deg, elevation_deg, length, to_ecef_m
from streamrm.sky.propagation import DAY_NS
from streamrm.sky.selection import select
from streamrm.times import NS_PER_S
from tests.support.elements import EPOCH_NS, as_json, as_tle, omm

WORLD = (-180, -90, 180, 90)
TIMESCALE = load.timescale(builtin=True)
SHAPES = [
    {},
    {"INCLINATION": 97.6, "MEAN_MOTION": 14.2},
    {"INCLINATION": 87.9, "MEAN_MOTION": 13.1},
    {"INCLINATION": 63.4, "MEAN_MOTION": 2.006, "ECCENTRICITY": 0.72},
    {"INCLINATION": 0.05, "MEAN_MOTION": 1.0027},
]


def sets_of(records, write=as_json):
    return read_elements(write(records).encode(), "sky").sets


def mixed_records(count):
    return [omm(1 + index, **SHAPES[index % len(SHAPES)]) for index in range(count)]


def skyfield_from_omm(record):
    satrec = Satrec()
    sgp4_omm.initialize(satrec, record)
    return EarthSatellite.from_satrec(satrec, TIMESCALE)


@pytest.mark.parametrize("elapsed_s", [0.0, 3599.999, -86_400.5, 777_777.25])
@pytest.mark.parametrize("write", [as_json, as_tle])
def test_positions_and_velocities_are_skyfields(write, elapsed_s):
    records = mixed_records(15)
    view = Catalogue(sets_of(records, write)).view(EPOCH_NS + round(elapsed_s * NS_PER_S), WORLD, 0)
    assert view.norad_ids.tolist() == list(range(1, 16))
    moment = TIMESCALE.utc(2026, 3, 1, 6, 0, elapsed_s)
    for row, record in enumerate(records):
        from_tle = EarthSatellite(*as_tle([record], None).splitlines(), ts=TIMESCALE)
        satellite = from_tle if write is as_tle else skyfield_from_omm(record)
        position, velocity = satellite.at(moment).frame_xyz_and_velocity(itrs)
        assert length(view.position_ecef_m[row] - position.m) < 1.0
        assert length(view.velocity_ecef_m_s[row] - velocity.m_per_s) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "bbox",
    [(3, 46, 10, 51), (175, -20, -175, -14), (-180, 80, 180, 90), (-100, -60, 120, -55), (0, -88, 1, 88)],
)
@pytest.mark.parametrize("mask_deg", [0, 25, 60])
def test_the_view_is_what_a_search_of_the_whole_box_finds(bbox, mask_deg):
    catalogue = Catalogue(sets_of(mixed_records(300)))
    lat_deg, lon_deg = bbox_axes_deg(bbox, *((400, 3) if bbox[3] - bbox[1] > 90 else (8, 150)))
    ground_m = to_ecef_m(lat_deg[:, None], lon_deg).reshape(-1, 3)
    seen = 0
    for elapsed_s in (0, 1259.9, 2430):  # the edges and the middle of a screening slot
        everything = catalogue.view(EPOCH_NS + round(elapsed_s * NS_PER_S), WORLD, 0)
        highest_deg = elevation_deg(everything.position_ecef_m[:, None], ground_m).max(axis=1)
        in_view = np.isin(everything.norad_ids, catalogue.view(everything.time_ns, bbox, mask_deg).norad_ids)
        assert in_view[highest_deg >= mask_deg].all()
        assert not in_view[highest_deg < mask_deg - 3].any()
        seen += in_view.sum()
    assert seen or mask_deg == 60


def test_a_view_does_not_depend_on_earlier_views():
    sets = sets_of(mixed_records(100))
    used, time_ns = Catalogue(sets), EPOCH_NS + 5 * DAY_NS + 17 * NS_PER_S
    for offset_s in (900_000, -30, -2_000_000, 20):
        used.view(time_ns + offset_s * NS_PER_S, WORLD, 0)
    first, second = used.view(time_ns, WORLD, 0), Catalogue(sets[::-1]).view(time_ns, WORLD, 0)
    assert first.names == second.names
    assert np.array_equal(first.position_ecef_m, second.position_ecef_m)


def test_the_nearest_epoch_serves():
    later_ns = EPOCH_NS + 2 * DAY_NS + 40 * NS_PER_S
    catalogue = Catalogue(sets_of([omm(EPOCH="2026-03-03T06:00:40"), omm(), omm()]))
    halfway_ns = (EPOCH_NS + later_ns) // 2
    served = [catalogue.view(halfway_ns + step, WORLD, 0).epoch_ns.tolist() for step in (-9 * DAY_NS, -1, 0)]
    assert served == [[EPOCH_NS], [EPOCH_NS], [later_ns]]
    assert len(catalogue) == 1


def test_a_decayed_satellite_never_returns():
    """SGP4 reports no error for some of these days, and gives places far out in space."""
    falling = omm(2, MEAN_MOTION=15.9, BSTAR=0.003, ECCENTRICITY=0.0002)
    catalogue = Catalogue(sets_of([omm(1), falling]), max_age_days=400)
    assert catalogue.view(EPOCH_NS, WORLD, 0).norad_ids.tolist() == [1, 2]
    model = skyfield_from_omm(falling).model
    assert any(model.sgp4_tsince(1440 * day)[0] == 0 for day in range(20, 90))
    for day in range(20, 90):
        assert catalogue.view(EPOCH_NS + day * DAY_NS, WORLD, 0).norad_ids.tolist() == [1]
    health = catalogue.health(EPOCH_NS + 20 * DAY_NS)
    assert (health.usable, health.failed, health.too_old, health.median_age_s) == (1, 1, 0, 20 * 86_400)


@pytest.mark.parametrize("sign", [1, -1])
def test_distant_elements_warn_and_then_refuse(sign):
    catalogue = Catalogue(sets_of(mixed_records(3)))
    assert catalogue.check(EPOCH_NS + sign * 2 * DAY_NS) is None
    assert "typically 10.0 days from" in catalogue.check(EPOCH_NS + sign * 10 * DAY_NS)
    with pytest.raises(InputError, match=r"3 too old or too new \(orbits.max_age_days is 30\).*2026-03-01"):
        catalogue.check(EPOCH_NS + sign * 31 * DAY_NS)
    assert catalogue.view(EPOCH_NS + sign * 31 * DAY_NS, WORLD, 0).position_ecef_m.shape == (0, 3)


@pytest.mark.parametrize(
    ("include", "exclude", "kept"),
    [
        ([], [], [1, 2, 3, 1]),
        (["star*"], [], [1, 2, 1]),
        (["STAR-?"], [], [1, 1]),
        (["STAR*"], ["*[DTC]"], [1, 1]),
        ([3, "00002"], [], [2, 3]),
        (["ISS (ZARYA)"], [], [3]),
        ([], [1], [2, 3]),
        (["STAR"], [], []),
    ],
)
def test_selection_by_name_or_number(include, exclude, kept):
    names = [(1, "STAR-1"), (2, "STAR-2 [DTC]"), (3, "ISS (ZARYA)"), (1, "")]
    sets = sets_of([omm(norad_id, OBJECT_NAME=name) for norad_id, name in names])
    assert [each.norad_id for each in select(sets, include, exclude)] == kept
