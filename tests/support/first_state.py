"""The sample of version 1 of the stored state, as tests/pipeline/make_first_state.py saved it."""

import gzip
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from streamrm.pipeline.state import decode_state, encode_state
from streamrm.pipeline.step import step
from streamrm.reports.records import Feed, Window
from streamrm.simulation.truth import Truth
from streamrm.sky.view import SkyView
from tests.support.tracking import Run

_PATH = Path(__file__).parents[1] / "pipeline/first_state.msgpack.gz"


@dataclass(frozen=True)
class Sample:
    state: bytes
    update: bytes  # the last one before it
    feed: Feed
    faults: dict[str, str]
    calibration: dict[str, tuple[float, float]]  # each station's true gain in dB and floor in dBm
    windows: list[Window]  # those that follow it
    skies: list[SkyView]
    truths: list[Truth]


def load_sample():
    packed = gzip.decompress(_PATH.read_bytes())
    return msgspec.msgpack.decode(packed, type=Sample, dec_hook=lambda _, values: np.array(values))


def carried_on(sample):
    stored, updates, types = sample.state, [], []
    for window, sky in zip(sample.windows, sample.skies, strict=True):
        state, update, events = step(decode_state(stored), window, sky, sample.feed)
        stored = encode_state(state)
        updates.append(update)
        types.append([event.type.removeprefix("streamrm.") for event in events])
    return Run(sample.truths, updates, types, state)
