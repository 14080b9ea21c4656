"""Plays simulated scenes through the step, with the state stored between windows."""

import dataclasses
from typing import NamedTuple

import msgspec
import numpy as np

from streamrm.pipeline.state import State, decode_state, encode_state
from streamrm.pipeline.step import step
from streamrm.simulation.scoring import Score

ONE_BEAM = {"beams__most": 1, "beams__pause_share": 0, "beams__peak_over_floor_db": [18, 22]}


class Run(NamedTuple):
    truths: list
    updates: list
    events: list  # their types, a list for each window
    state: State

    def figures(self, first=0):
        score = Score()
        for truth, update in zip(self.truths[first:], self.updates[first:], strict=True):
            score.add(truth, update)
        return score.figures()

    def tracks(self):
        return [[beam.track for beam in update.beams] for update in self.updates]


def lasting(seconds):
    """Scene changes that give every beam this life."""
    return {"beams__lifetime_s": [seconds, seconds], "beams__switch_every_s": seconds}


def view(scene, window):
    return scene.catalogue.view(window.middle_ns, scene.feed.config.bbox, scene.feed.config.min_elevation_deg)


def run(scene, *, cold=False, stored=True, alter=lambda index, window: window, sky=view):
    state, truths, updates, types = State(), [], [], []
    for index, each in enumerate(scene):
        window = alter(index, each.window)
        state, update, events = step(state, window, sky(scene, window), scene.feed, cold=cold)
        state = decode_state(encode_state(state)) if stored else state
        truths.append(each.truth)
        updates.append(update)
        types.append([event.type.removeprefix("streamrm.") for event in events])
    return Run(truths, updates, types, state)


def configure(scene, **changes):
    scene.feed = dataclasses.replace(scene.feed, config=msgspec.structs.replace(scene.feed.config, **changes))
    return scene


def tabulate(scene, known):
    """Adds `known(name)`, a dict of columns, to each station's line of the table."""
    stations = {
        name: msgspec.structs.replace(each, **known(name)) for name, each in scene.feed.stations.items()
    }
    scene.feed = dataclasses.replace(scene.feed, stations=stations)
    return scene


def only(window, rows):
    names = ("time_ns", "rss_dbm", "position_ecef_m", "frequency_hz")
    arrays = {name: getattr(window, name)[rows] for name in names}
    return dataclasses.replace(window, stations=tuple(np.array(window.stations)[rows].tolist()), **arrays)


def louder(window, by_db):
    return dataclasses.replace(window, rss_dbm=window.rss_dbm + by_db)


def without(sky, norad_ids):
    rows = np.flatnonzero(~np.isin(sky.norad_ids, norad_ids))
    arrays = ("norad_ids", "position_ecef_m", "velocity_ecef_m_s", "epoch_ns")
    kept = {name: getattr(sky, name)[rows] for name in arrays}
    return dataclasses.replace(sky, names=tuple(sky.names[row] for row in rows), **kept)
