"""Saves the state that version 1 wrote in the middle of a scene, with the windows that follow.

It runs only in a checkout of 3ef5ed2, the last commit to write that version:

    PYTHONPATH=. python path/to/make_first_state.py

The sample holds all that its test needs, so that later changes to the simulator leave it true.
"""

import gzip
from itertools import count
from pathlib import Path

import msgspec

from streamrm.pipeline.state import STATE_VERSION, State, encode_state
from streamrm.pipeline.step import step
from streamrm.radiomap.update import encode_update
from tests.support.scenes import SMALL_SKY, make_scene

SAMPLE = Path(__file__).with_name("first_state.msgpack.gz")
_BEFORE, _AFTER = 25, 5
_CHANGES = {
    "duration_s": _BEFORE + _AFTER,
    "watch_points": 20,
    "sky__shells": SMALL_SKY,
    "stations__count": 200,
    "beams__motion": "mixed",
    "beams__lifetime_s": [20, 40],
    "beams__switch_every_s": 10,
    "beams__pause_share": 0.1,
    "beams__width_deg": [8, 12],
    "beams__peak_over_floor_db": [18, 24],
    "beams__spacing_km": 150,
}


def _suits(truths):
    """A held and a swept beam go on to the end, and another has lately ended."""
    lasting = [{(beam.norad_id, beam.motion) for beam in truth.beams} for truth in truths]
    last = lasting[-1]
    return (
        {motion for _, motion in last} == {"ground", "satellite"}
        and all(each == last for each in lasting[_BEFORE - 4 :])
        and bool(lasting[_BEFORE - 8] - last)
    )


def _played(scene, windows):
    state, config, sample = State(), scene.feed.config, {"windows": [], "skies": [], "truths": []}
    for index, each in enumerate(windows):
        sky = scene.catalogue.view(each.window.middle_ns, config.bbox, config.min_elevation_deg)
        if index < _BEFORE:
            state, update, _ = step(state, each.window, sky, scene.feed)
        else:
            for name, value in zip(sample, (each.window, sky, each.truth), strict=True):
                sample[name].append(value)
    return state, update, sample


def main():
    assert STATE_VERSION == 1, "run this in a checkout of 3ef5ed2"
    for seed in count():
        scene = make_scene("field", seed=seed, **_CHANGES)
        windows = list(scene)
        if not _suits([each.truth for each in windows]):
            continue
        state, update, sample = _played(scene, windows)
        named = {(beam.norad_id, beam.motion) for beam in update.beams if beam.probability > 0.8}
        true = {(beam.norad_id, beam.motion) for beam in windows[-1].truth.beams}
        if named == true and update.hotspots and len(update.beams) == len(true) < len(state.beams.segments):
            break
    sample |= {
        "state": encode_state(state),
        "update": encode_update(update),
        "feed": scene.feed,
        "faults": scene.faults,
        "calibration": scene.calibration,
    }
    packed = msgspec.msgpack.encode(sample, enc_hook=lambda array: array.tolist())
    SAMPLE.write_bytes(gzip.compress(packed, mtime=0))
    print(f"Wrote {SAMPLE} from seed {seed}")


if __name__ == "__main__":
    main()
