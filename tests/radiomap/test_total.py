"""The total power, its parts and its error bar; and what earlier releases stored."""

import base64
import gzip
import json
from pathlib import Path

import msgspec
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import hyp0f1

from streamrm.estimation.findings import Shape, Transmitter
from streamrm.estimation.model.field import Field
from streamrm.radiomap.alerts import AlertState, Event
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.parts import power_parts, unexplained_peak_dbm
from streamrm.radiomap.update import decode_update, encode_update
from streamrm.sky.geometry import bbox_axes_deg, to_ecef_m
from streamrm.times import from_rfc3339
from tests.support.alerts import BOX, Player, beam, ellipse, field, rough_db, transmitter
from tests.support.manual import first_column
from tests.support.site import Publisher

STORED = json.loads(
    gzip.decompress((Path(__file__).parents[1] / "service/stored_state/0.1.0.json.gz").read_bytes())
)


def grid(bbox=BOX):
    lat_deg, lon_deg = bbox_axes_deg(bbox, 40, 50)
    return lat_deg[:, None], lon_deg


def map_of(*sources):
    return RadioMap(decode_update(encode_update(Publisher().play(*sources))))


def stored(stream):
    entries = STORED["streams"][f"streamrm:{{ku}}:{stream}"]
    return [base64.b64decode(fields["json"]) for fields in entries.values()]


def test_the_field_scales_the_floor_and_every_source():
    point = map_of(beam(peak_dbm=-100.0), transmitter(peak_dbm=-100.0), field(10.0)).at(0, 4)
    assert point.power_dbm == -100
    assert point.total_dbm == pytest.approx(-110 + 10 * np.log10((1 + 10 + 10) * 10 - 1), abs=0.01)


@pytest.mark.parametrize(
    ("heading", "record"), [("Shapes", Shape), ("Transmitters", Transmitter), ("The field", Field)]
)
def test_the_manual_lists_every_field_that_the_map_needs(heading, record):
    assert first_column(heading) == set(record.__struct_fields__)


def test_the_manuals_formula_gives_a_shaped_beams_power():
    shape = ellipse(
        -2, 1, (12.0, 7.0), 30, keystone=(0.5, -0.3), taper=0.5, side_lobes=0.01, range_exponent=2.0
    )
    origin, lat_deg = np.array(shape.origin_ecef_m), np.linspace(-2, 2, 30)
    z, y = -origin / np.linalg.norm(origin), np.array([-np.sin(np.radians(1)), np.cos(np.radians(1)), 0])
    rays = (to_ecef_m([0, *lat_deg], [4, *[4.3] * 30]) - origin) @ np.array([np.cross(y, z), y, z]).T
    ranges = np.linalg.norm(rays, axis=1)
    c, d = rays[0] / ranges[0], rays[1:] / ranges[1:, None]
    offsets = d[:, :2].T - (d @ c + d[:, 2]) / (1 + c[2]) * c[:2, None]
    s = ((np.reshape(shape.matrix, (2, 2)) @ offsets / (1 + np.dot(shape.keystone, offsets))) ** 2).sum(
        axis=0
    )
    k = brentq(lambda k: hyp0f1(3, -(k**2) / 4) ** 2 - 0.5, 0, 4)
    gain = (hyp0f1(3, -(k**2) * s / 4) ** 2 + 0.01 * 27 * s**2 / (s + 4) ** 3) * (ranges[0] / ranges[1:]) ** 2
    assert map_of(beam(shape=shape)).power_dbm(lat_deg, 4.3) == pytest.approx(
        -93 + 10 * np.log10(gain), abs=0.01
    )


def test_a_negative_field_lowers_a_transmitter_but_never_a_beam():
    assert map_of(transmitter(), field(-3.0)).at(0, 4).total_dbm == pytest.approx(-78, abs=0.01)
    assert map_of(beam(), field(-3.0)).at(0, 4).total_dbm == -93
    point = map_of(field(-3.0)).at(0, 4)
    assert (point.total_dbm, point.total_error_db, point.known) == (None, None, True)


def test_the_parts_add_up_to_the_total():
    radio_map = map_of(beam(1, 2), transmitter(), transmitter(-1, 6, track="g2"), field(rough_db(0) - 12))
    parts = power_parts(radio_map.update, *grid())
    total_mw = 10 ** (radio_map.total_dbm(*grid()) / 10)
    assert parts.source_mw.min() >= 0 and parts.unexplained_mw.min() >= 0
    np.testing.assert_allclose(
        [parts.source_mw.sum(axis=0) + parts.unexplained_mw, parts.total_mw], [total_mw] * 2
    )


@pytest.mark.parametrize(("excess_db", "share"), [(5.0, 0.0), (9.0, 0.5)])
def test_a_transmitter_accounts_for_six_db_of_shadowing(excess_db, share):
    parts = power_parts(map_of(transmitter(), field(excess_db)).update, 0.0, 4.0)
    assert parts.share(parts.unexplained_mw) == pytest.approx(share, abs=0.01)


def test_a_faint_field_and_a_beams_misfit_are_not_called_unexplained_power():
    assert unexplained_peak_dbm(map_of(beam(peak_dbm=-80.0), field(1.0)).update) is None
    assert unexplained_peak_dbm(map_of(field(20.0)).update) == -90


def test_the_error_bar_holds_the_fields_error_and_a_transmitters_place():
    assert map_of(field(25.0, error_db=3.0)).at(0, 4).total_error_db == pytest.approx(3, abs=0.02)
    assert map_of(beam(), field(0.0, error_db=3.0)).at(0, 4).error_db == map_of(beam()).at(0, 4).error_db
    near, far = map_of(transmitter(peak_dbm=-60.0, error_km=10.0)).total_error_db([0.2, 1.0], 4)
    assert near > 2 and far == pytest.approx(10 * np.log10(1 + 3 * 10 / 2.45 / 110), abs=0.05)


def test_the_total_of_an_update_from_the_first_release_is_its_beams():
    update = decode_update(stored("updates")[-1])
    radio_map, places = RadioMap(update), grid(update.bbox)
    assert update.beams and update.watch_total == update.watch
    assert np.array_equal(radio_map.total_dbm(*places), radio_map.power_dbm(*places))
    assert np.array_equal(radio_map.total_error_db(*places), radio_map.error_db(*places))


def test_the_first_releases_events_decode_and_its_hotspots_stay_open():
    state = msgspec.msgpack.decode(base64.b64decode(STORED["hashes"]["streamrm:{ku}:state"]["state"]))
    update = decode_update(stored("updates")[-1])
    player = Player(update.bbox)
    player.state = msgspec.convert(state["alerts"], AlertState)
    player.time_ns = from_rfc3339(update.window_end)
    assert player.play(*update.beams, windows=5) == []
    assert [hotspot.id for hotspot in player.hotspots] == [hotspot.id for hotspot in update.hotspots] != []
    hotspot = msgspec.json.decode(stored("events")[0], type=Event).data.hotspot
    assert (hotspot.transmitters, hotspot.unexplained_share) == ((), 0)
