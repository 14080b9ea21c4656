"""A wide feed carries on from the state that version 1 wrote in the middle of a pass."""

import gzip
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import pytest

from streamrm.pipeline.state import decode_state, encode_state
from streamrm.pipeline.step import step
from streamrm.radiomap.update import decode_update
from streamrm.reports.records import Feed, Window
from streamrm.sky.catalogue import Catalogue
from streamrm.sky.element_set import ElementSet


@dataclass(frozen=True)
class Sample:
    state: bytes
    update: bytes  # the last one before it
    feed: Feed
    sets: list[ElementSet]
    windows: list[Window]  # those that follow it


@pytest.fixture(scope="module")
def sample():
    packed = gzip.decompress(Path(__file__).with_name("first_pass_state.msgpack.gz").read_bytes())
    return msgspec.msgpack.decode(packed, type=Sample, dec_hook=lambda _, values: np.array(values))


@pytest.fixture(scope="module")
def after(sample):
    stored, catalogue, config, results = sample.state, Catalogue(sample.sets), sample.feed.config, []
    for window in sample.windows:
        sky = catalogue.view(window.middle_ns, config.bbox, config.min_elevation_deg)
        results.append(step(decode_state(stored), window, sky, sample.feed))
        stored = encode_state(results[-1].state)
    return results


@pytest.mark.slow
def test_the_pass_keeps_its_track_and_is_named_on_all_of_its_power(sample, after):
    assert msgspec.msgpack.decode(sample.state)["version"] == 1
    before, first = decode_update(sample.update), after[0].update
    (beam,) = before.beams
    assert (first.start, [(each.track, each.norad_id) for each in first.beams]) == ("warm", [(beam.track, 1)])
    (ended,) = [event for each in after for event in each.events if event.type == "streamrm.pass.ended"]
    passes = [each for result in after for each in result.update.passes]
    assert {each.track for each in passes} == {beam.track}
    assert passes[-1].start < before.window_start < passes[-1].end <= ended.time
    assert (passes[-1].norad_id, passes[-1].probability > 0.5) == (1, True)


def test_the_open_hotspot_carries_on_and_clears_once(sample, after):
    (spot,) = decode_update(sample.update).hotspots
    assert [(each.id, each.since) for each in after[0].update.hotspots] == [(spot.id, spot.since)]
    types = [event.type for each in after for event in each.events]
    assert (types.count("streamrm.hotspot.appeared"), types.count("streamrm.hotspot.cleared")) == (0, 1)
