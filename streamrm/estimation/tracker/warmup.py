"""Loads the kernels, compiling them first if they are not cached, so that no window waits for them."""

import gc
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, cast

import numpy as np
from numba.core import event

from streamrm.config.feed import FeedConfig
from streamrm.estimation import kernels
from streamrm.estimation.kernels import dominance, lines, orbit_fits
from streamrm.estimation.kernels.jit import KERNELS
from streamrm.estimation.model.patterns import PATTERNS, taper_table
from streamrm.estimation.tracker.step import track
from streamrm.reports.records import Feed, Window
from streamrm.sky.geometry import to_ecef_m
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S

_FOR_FREQUENCY = {module.__name__ for module in (dominance, lines, orbit_fits)}


@cache
def _track_a_beam(frequency: bool) -> None:
    """One window with one beam in it, which calls every kernel as a feed will. No result depends on it."""
    lat_deg, lon_deg = (each.ravel() for each in np.meshgrid(*[np.linspace(-1, 1, 6)] * 2))
    lat_deg, lon_deg = lat_deg.repeat(2), lon_deg.repeat(2)  # a run takes two lines
    rss_dbm = -110 + 10 * np.log10(1 + 100 * np.exp(-4 * (lat_deg**2 + lon_deg**2)))
    names = tuple(f"{index // 2:02}" for index in range(len(rss_dbm)))
    time_ns = np.resize([NS_PER_S // 4, 3 * NS_PER_S // 4], len(rss_dbm))
    frequency_hz = np.where(frequency & (rss_dbm > -107), 2e9, np.nan)
    window = Window(0, NS_PER_S, names, time_ns, rss_dbm, to_ecef_m(lat_deg, lon_deg), frequency_hz)
    overhead_m, velocity_m_s = to_ecef_m([0.0], 0.0, 550e3), np.array([[0.0, 0.0, 7500.0]])
    sky = SkyView(window.middle_ns, np.array([1]), ("",), overhead_m, velocity_m_s, np.array([0]))
    track(None, window, sky, Feed("", FeedConfig(bbox=(-1, -1, 1, 1), pattern="airy"), {}), cold=True)


def load_kernels(*, frequency: bool = False) -> None:
    """Those for power, and for `frequency` if asked: otherwise the first report of one compiles those."""
    collecting = gc.isenabled()
    gc.disable()  # Numba makes millions of objects, which each collection would walk through
    try:
        _track_a_beam(frequency)
    finally:
        if collecting:
            gc.enable()
    for pattern in PATTERNS.values():
        taper_table(pattern)


def _purpose(dispatcher: Any) -> str:
    return "frequency" if dispatcher.py_func.__module__ in _FOR_FREQUENCY else "power"


class _Announcer(event.Listener):  # type: ignore[misc]
    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell = tell

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        tracking = [each for each in KERNELS if each.py_func.__module__.startswith(kernels.__name__)]
        if dispatcher in tracking:
            purpose, name = _purpose(dispatcher), dispatcher.py_func.__name__.lstrip("_")
            alike = [each for each in tracking if _purpose(each) == purpose]
            place = sum(bool(each.signatures) for each in alike) + 1
            self._tell(f"Compiling the kernels for {purpose}, once: {place} of {len(alike)}, {name}")

    def on_end(self, ended: event.Event) -> None:
        """The next kernel's line says as much."""


def announcing_compiles(tell: Callable[[str], None]) -> AbstractContextManager[object]:
    """Within this, `tell` gets a line of progress before each kernel that is not cached."""
    return cast(AbstractContextManager[object], event.install_listener("numba:compile", _Announcer(tell)))
