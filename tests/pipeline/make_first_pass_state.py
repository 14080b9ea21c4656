"""Saves the state that version 1 wrote in the middle of a wide feed's pass, with the windows that follow.

It runs only in a checkout of 3ef5ed2, as make_first_state.py does.
"""

import dataclasses
import gzip
from pathlib import Path

import msgspec
from msgspec.structs import replace

from benchmarks.one_station.cases import CASES, simulate
from streamrm.pipeline.state import STATE_VERSION, State, encode_state
from streamrm.pipeline.step import step
from streamrm.radiomap.update import encode_update

SAMPLE = Path(__file__).with_name("first_pass_state.msgpack.gz")


def main():
    assert STATE_VERSION == 1, "run this in a checkout of 3ef5ed2"
    case = dataclasses.replace(CASES["clean"], objects=12, stations=2, peak_snr_db=(25, 30))
    recording = simulate(case, 1)
    config = replace(recording.feed.config, hotspot_dbm=float(recording.signal_dbm.max()) - 12)
    state, feed = State(), dataclasses.replace(recording.feed, config=config)
    stop = int(recording.signal_dbm[0].argmax()) + 6
    for window in recording.windows[:stop]:
        sky = recording.catalogue.view(window.middle_ns, config.bbox, config.min_elevation_deg)
        state, update, _ = step(state, window, sky, feed)
    sample = {
        "state": encode_state(state),
        "update": encode_update(update),
        "feed": feed,
        "sets": recording.catalogue.sets,
        "windows": recording.windows[stop:],
    }
    packed = msgspec.msgpack.encode(sample, enc_hook=lambda array: array.tolist())
    SAMPLE.write_bytes(gzip.compress(packed, mtime=0))


if __name__ == "__main__":
    main()
