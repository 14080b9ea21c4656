"""Kriging in dB, window by window: the map that one would draw with no model of the beams."""

import time
from itertools import product

import numpy as np
from pykrige.ok import OrdinaryKriging
from scipy.linalg import solve
from scipy.spatial.distance import cdist

from streamrm.sky.geometry import body_frame, to_ecef_m

RANGES_KM = (40, 60, 90, 140, 220)
NUGGETS = (0.003, 0.01, 0.03, 0.1, 0.3, 1, 10)


def _on_plane_km(feed, window):
    """The window's stations and the watch points, north and east of their middle."""
    watch_m = to_ecef_m(*np.array([(point.lat_deg, point.lon_deg) for point in feed.watch]).T)
    axes = body_frame(watch_m.mean(axis=0))[:2]
    return window.position_ecef_m @ axes.T / 1e3, watch_m @ axes.T / 1e3


def _matern(distance_km, range_km):
    scaled = np.sqrt(5) * distance_km / range_km
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def _simple_kriging_dbm(feed, window, range_km, nugget):
    stations_km, watch_km = _on_plane_km(feed, window)
    covariance = _matern(cdist(stations_km, stations_km), range_km) + nugget * np.eye(len(stations_km))
    level_dbm = window.rss_dbm.mean()
    weights = solve(covariance, window.rss_dbm - level_dbm, assume_a="pos")
    return level_dbm + _matern(cdist(watch_km, stations_km), range_km) @ weights


def _rmse_db(maps_dbm, played):
    errors_db = np.array(maps_dbm) - [each.truth.watch_with_floor_dbm for each in played]
    return float(np.sqrt(np.mean(errors_db**2)))


def _simple_rmse_db(feed, played, setting):
    return _rmse_db([_simple_kriging_dbm(feed, each.window, *setting) for each in played], played)


def tuned_setting(feed, played):
    """The range and nugget that do best against the truth, which flatters kriging."""
    return min(product(RANGES_KM, NUGGETS), key=lambda setting: _simple_rmse_db(feed, played, setting))


def best_kriging_rmse_db(feed, played):
    return _simple_rmse_db(feed, played, tuned_setting(feed, played[4::10] or played))


def pykrige_run(feed, played, setting):
    """PyKrige's error, and its CPU seconds a window."""
    range_km, nugget = setting
    started_s, maps_dbm = time.process_time(), []
    for each in played:
        stations_km, watch_km = _on_plane_km(feed, each.window)
        model = OrdinaryKriging(
            *stations_km.T,
            each.window.rss_dbm,
            variogram_model="custom",
            variogram_parameters=[range_km, nugget],
            variogram_function=lambda values, distance_km: values[1] + 1 - _matern(distance_km, values[0]),
        )
        maps_dbm.append(np.asarray(model.execute("points", *watch_km.T)[0]))
    return _rmse_db(maps_dbm, played), (time.process_time() - started_s) / len(played)
