import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrm.estimation.model.field import Field
from streamrm.radiomap.period import Period
from streamrm.radiomap.update import encode_update
from streamrm.reports.records import Report, WatchPoint
from streamrm.service.storage.archive.blocks import (
    pack_reports,
    pack_updates,
    unpack_reports,
    unpack_updates,
)
from streamrm.service.storage.archive.columns import QUICK, TIGHT, compress
from streamrm.service.storage.archive.database import ArchiveError
from tests.support.alerts import beam
from tests.support.feeds import NOON_NS, report
from tests.support.site import Publisher

NUMBERS = st.floats(allow_nan=False, min_value=-1e12, max_value=1e12)
NUMBERS |= st.integers(-20_000, 0).map(lambda hundredths: hundredths / 100)
REPORTS = st.builds(
    Report,
    st.just("ku"),
    st.sampled_from(["A", "B", "Zürich\0'; --"]),
    st.integers(0, 2**62),
    st.none() | NUMBERS,
    st.none() | st.tuples(NUMBERS, NUMBERS, NUMBERS),
    st.none() | NUMBERS,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(REPORTS, min_size=1, max_size=12))
def test_reports_come_back_exactly_and_in_order(reports):
    assert unpack_reports(pack_reports(reports, QUICK), "ku") == reports


def test_a_part_of_a_block():
    reports = [report("AB"[second % 2], second) for second in range(10)]
    block, period = pack_reports(reports, TIGHT), Period(NOON_NS + 2 * 10**9, NOON_NS + 7 * 10**9)
    assert unpack_reports(block, "ku", period) == reports[2:7]
    assert unpack_reports(block, "ku", period, range(4, 6)) == reports[4:6]


def test_updates_come_back_byte_for_byte_and_outlines_shrink():
    ku = Publisher(watch=[WatchPoint("outline", 0.0, 4.0)])
    for step in range(20):
        ku.play(beam(lon_deg=3 + step / 37))
    lines = list(map(encode_update, ku.updates))
    for updates in (
        lines,
        lines[:1],
        [b'{"outline":[]}'],
        [b'{"outline":[[[[-0.0,1]]]]}'],
        [b'{"outline":[1]}'],
        [b'{"field":{"side":2,"grid":"AAAA"}}'],
    ):
        assert (
            unpack_updates(pack_updates(updates, TIGHT))
            == unpack_updates(pack_updates(updates, QUICK))
            == updates
        )
    assert len(pack_updates(lines, TIGHT)) < 0.8 * len(compress(b"\n".join(lines)))


@pytest.mark.parametrize(("hotspot_dbm", "share"), [(-50.0, 0.4), (-103.0, 0.55)])
def test_a_slowly_changing_field_shrinks_with_outlines_or_without(hotspot_dbm, share):
    rng, ku = np.random.default_rng(1), Publisher(hotspot_dbm=hotspot_dbm)
    excess_db = 12 + rng.normal(0, 4, (24, 24))
    for _ in range(40):
        excess_db += rng.normal(0, 0.1, excess_db.shape)
        ku.play(Field.of(excess_db, np.ones_like(excess_db)))
    ku.play(beam())
    ku.play(Field.of(*rng.normal(0, 100, (2, 5, 5))), status="failed")
    lines = list(map(encode_update, ku.updates))
    block = pack_updates(lines, TIGHT)
    assert unpack_updates(block) == lines
    assert len(block) < share * len(compress(b"\n".join(lines)))


def test_damage_is_noticed():
    block = pack_reports([report("Alpha"), report("Beta")], TIGHT)
    for damaged in (block[:-3], block.replace(b"Alpha", b"Alphb")):
        with pytest.raises(ArchiveError, match="damaged"):
            unpack_reports(damaged, "ku")
