"""Finds which of three satellites transmits, from one simulated reading at each of 200 stations."""

import numpy as np

import streamrm

# Stations around 0°N 0°E, where x points up. The second satellite aims a beam at that point.
rng = np.random.default_rng(1)
centre = np.array([6_378_137.0, 0, 0])
stations = centre + rng.uniform(-150e3, 150e3, (200, 3)) * [0, 1, 1]
satellites = centre + np.array([[550e3, -400e3, 0], [550e3, 250e3, 350e3], [550e3, 0, -300e3]])
rays, aim = stations - satellites[1], centre - satellites[1]
off_axis_deg = np.degrees(np.arccos(rays @ aim / np.linalg.norm(rays, axis=1) / np.linalg.norm(aim)))
power = 0.5 ** ((off_axis_deg / 5) ** 2) + rng.normal(0, 0.03, 200)

fit = streamrm.estimate_snapshot(stations, power, satellites, pattern="airy", width_deg=(4, 20))
print(f"Active: {fit.active}. Power at the centre: {fit.power_at(centre):.1f}")
