"""Loads the kernels, compiling them first if they are not cached, so that no window waits for them."""

from functools import cache

import numpy as np

from streamrm.config.feed import FeedConfig
from streamrm.estimation.tracker.step import track
from streamrm.reports.records import Feed, Window
from streamrm.sky.geometry import to_ecef_m
from streamrm.sky.view import SkyView
from streamrm.times import NS_PER_S


@cache
def load_kernels() -> None:
    """Tracks one window with one beam and its trace in it, which calls every kernel as a feed will."""
    lat_deg, lon_deg = (each.ravel() for each in np.meshgrid(*[np.linspace(-1, 1, 6)] * 2))
    lat_deg, lon_deg = lat_deg.repeat(2), lon_deg.repeat(2)  # a run takes two lines
    rss_dbm = -110 + 10 * np.log10(1 + 100 * np.exp(-4 * (lat_deg**2 + lon_deg**2)))
    names, time_ns = (
        tuple(f"{index // 2:02}" for index in range(len(rss_dbm))),
        np.resize([NS_PER_S // 4, 3 * NS_PER_S // 4], len(rss_dbm)),
    )
    window = Window(
        0,
        NS_PER_S,
        names,
        time_ns,
        rss_dbm,
        to_ecef_m(lat_deg, lon_deg),
        np.where(rss_dbm > -107, 2e9, np.nan),
    )
    overhead_m, velocity_m_s = to_ecef_m([0.0], 0.0, 550e3), np.array([[0.0, 0.0, 7500.0]])
    sky = SkyView(window.middle_ns, np.array([1]), ("",), overhead_m, velocity_m_s, np.array([0]))
    track(None, window, sky, Feed("", FeedConfig(bbox=(-1, -1, 1, 1), pattern="airy"), {}))
