"""Coasts, borders and towns, against places that any atlas gives."""

import pytest
import shapely
from matplotlib.path import Path

from streamrm.radiomap.geography import geography_of

EUROPE, PACIFIC, WORLD = (-10, 35, 30, 60), (170, -25, 190, -10), (-180, -90, 180, 90)


@pytest.mark.parametrize(
    ("view", "place", "dry"),
    [
        (EUROPE, (2.35, 48.85), True),  # Paris
        (EUROPE, (3.0, 55.0), False),  # the North Sea
        ((7, 48, 7.1, 48.1), (7.05, 48.05), True),  # with no coast in view
        (PACIFIC, (178.0, -17.8), True),  # Viti Levu
        (PACIFIC, (187.55, -13.6), True),  # Savai'i, beyond 180°
        (PACIFIC, (183.0, -22.0), False),
        (WORLD, (-176.0, 67.0), True),  # Chukotka, whose coast crosses 180°
        (WORLD, (-20.0, 68.5), False),
        (WORLD, (60.0, -85.0), True),
        (WORLD, (-100.0, -88.0), True),
        (WORLD, (51.0, 41.5), False),  # the Caspian
        (WORLD, (-87.5, 47.7), False),  # Lake Superior
    ],
)
def test_land_and_water_are_where_they_belong(view, place, dry):
    found = geography_of(view, 900)
    on_land, in_lake = (
        any(Path(ring).contains_point(place) for ring in r) for r in (found.land, found.lakes)
    )
    assert (on_land and not in_lake) == dry


def test_the_rhine_is_a_border_and_the_coast_is_not():
    borders = shapely.MultiLineString(geography_of(EUROPE, 2000).borders)
    assert borders.distance(shapely.Point(7.8, 48.57)) < 0.05
    assert borders.distance(shapely.Point(-4.7, 48.4)) > 1


def test_a_closer_view_has_smaller_towns():
    def towns(view):
        return {town.name: town for town in geography_of(view, 900).towns}

    assert "Paris" in towns(EUROPE) and "Colmar" not in towns(EUROPE)
    assert "Colmar" in towns((7, 47.8, 8, 48.4))
    assert towns(PACIFIC)["Apia"].lon_deg == pytest.approx(188.23, abs=0.02)
