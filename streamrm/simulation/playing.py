"""Plays a scene against the wall clock."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterable
from itertools import pairwise

from streamrm.errors import InputError
from streamrm.reports.records import Report
from streamrm.simulation.scene import Scene, SceneWindow
from streamrm.times import NS_PER_S

_BATCH_S = 0.05  # of the wall clock, between batches of reports


def check_speed(scene: Scene, speed: float) -> None:
    """Raises InputError unless the scene can play at this factor of real time."""
    if not 0 <= speed < math.inf:
        raise InputError(f"the speed must be a factor of real time, or 0 for no pauses, not {speed}")
    if scene.scenario.start is None and speed != 1:
        raise InputError("a scene that starts now plays only at speed 1: give it a start in the past")


async def paced(
    scene: Scene, speed: float = 1.0, windows: Iterable[SceneWindow] | None = None
) -> AsyncIterator[tuple[SceneWindow, list[Report]]]:
    """Each window's arrivals in small batches, each when it is due. `windows` may wrap the scene's own."""
    check_speed(scene, speed)
    length_s = scene.scenario.window_s / speed if speed else 0.0
    batches = max(1, round(length_s / _BATCH_S))
    due_s = time.monotonic()
    if scene.scenario.start is None:
        due_s += scene.start_ns / NS_PER_S - time.time()
    for window in scene if windows is None else windows:
        cuts = [len(window.reports) * batch // batches for batch in range(batches + 1)]
        for first, last in pairwise(cuts):
            due_s += length_s / batches
            await asyncio.sleep(max(due_s - time.monotonic(), 0))
            yield window, window.reports[first:last]
