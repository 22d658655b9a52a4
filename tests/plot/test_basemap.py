"""Outlines, projections, and axes that stay in degrees."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pyproj
import pytest
import shapely
from matplotlib.colors import to_rgb

from tests.plot.drawn import noise, panels, part, quick_fit
from xr_mstp.plot import outlines
from xr_mstp.plot.projection import suited_to


def colour_at(ax, lon, lat):
    """The commonest colour about a place, as rendered."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, :3]
    x, y = ax.transData.transform((lon, lat)).astype(int)
    near = pixels[y - 2 : y + 3, x - 2 : x + 3].reshape(-1, 3)
    colours, counts = np.unique(near, axis=0, return_counts=True)
    return colours[counts.argmax()] / 255


@pytest.fixture(scope="module")
def iberia():
    ds = noise({"lat": [37.0, 39, 41, 43], "lon": [-12.0, -10, -8, -6, -4]})
    return quick_fit(ds.where((ds.lat == 43) | (ds.lon == -8) & (ds.lat < 40)), regions="all")


@pytest.mark.parametrize(
    ("lon", "lat", "dry"),
    [
        (2.3, 48.9, True),  # Paris
        (-30, 40, False),  # the Atlantic
        (51, 42, False),  # the Caspian Sea
        (-87.5, 47.6, False),  # Lake Superior
        (179.9, 67, True),  # Chukotka, on each side of the date line
        (-179.9, 67, True),
        (0, 67, False),  # the Norwegian Sea, at the same latitude
        (100, -85, True),  # Antarctica
    ],
)
def test_the_land_is_where_it_should_be(lon, lat, dry):
    assert shapely.contains_xy(outlines.layer("land"), lon, lat).any() == dry


def test_borders_pass_through_known_corners():
    for name, corner in (("countries", (7.59, 47.59)), ("states", (-109.05, 37))):  # Basel, Utah
        assert shapely.distance(outlines.layer(name), shapely.Point(corner)).min() < 0.05


def test_land_across_the_date_line_has_no_coast_there():
    land = outlines.within("land", shapely.box(170, 60, 200, 75), 0.01)
    assert shapely.contains(land, shapely.LineString([(179, 67), (181, 67)])).any()


@pytest.mark.parametrize("own", [False, True])
def test_sea_land_without_a_fit_and_the_palest_trends_look_different(iberia, own):
    ax = iberia.plot.trend("a", limit=1e6, stipple=False, ax=plt.gca() if own else None).axes[0]
    sea, land, falling = (colour_at(ax, *place) for place in ((-11, 39), (-4.5, 39), (-8.2, 37.6)))
    colours = np.array([sea, land, falling, colour_at(ax, -11.5, 43.5)])
    assert tuple(sea) == to_rgb("white")
    assert np.ptp(land) == 0
    apart = abs(colours[:, None] - colours).max(axis=-1)
    assert apart[np.triu_indices(4, 1)].min() > 0.08
    for name, place in (("coasts", (-9.5, 38.78)), ("countries", (-7.42, 37.3))):
        lines = shapely.MultiLineString(part(ax, name).get_segments())
        assert lines.distance(shapely.Point(place)) < 0.1


@pytest.mark.parametrize(
    ("extent", "name"),
    [
        ((-125, -66, 24, 50), "aea"),
        ((110, 190, -48, -10), "aea"),
        ((-20, 52, -36, 36), "eqc"),
        ((-180, 180, -60, 90), "robin"),
        ((-180, 180, 55, 85), "laea"),
        ((-180, 180, -90, -60), "laea"),
    ],
)
def test_the_projection_suits_the_extent_and_can_be_undone(extent, name):
    view = suited_to(extent)
    assert view.name == name
    places = np.random.default_rng(0).uniform(extent[::2], extent[1::2], (50, 2))
    error = view.inverse(view.forward(places)) - places
    np.testing.assert_allclose((error + 180) % 360 - 180, 0, atol=0.01)


@pytest.mark.parametrize("limits", [{}, {"xlim": (-122, -116), "ylim": (38, 44)}])
def test_our_axes_take_degrees_and_keep_areas_true(west_fit, limits):
    ax = west_fit.plot.trend("R95p").axes[0]
    ax.set(**limits)
    lon, lat = np.array([-121, -120, -120, -121]), np.array([39, 39, 40, 40])
    shares = []
    for east, north in ((0, 0), (3, 3)):
        (line,) = ax.plot(lon + east, lat + north)
        ax.figure.canvas.draw()
        pixels = line.get_transform().transform(line.get_xydata())
        true_area, _ = pyproj.Geod(a=1, b=1).polygon_area_perimeter(lon + east, lat + north)
        shares.append(shapely.Polygon(pixels).area / true_area)
        np.testing.assert_allclose(ax.transData.inverted().transform(pixels), line.get_xydata())
    assert shares[0] == pytest.approx(shares[1], rel=1e-3)
    np.testing.assert_allclose(ax.patch.get_extents(), ax.bbox, atol=1)


def test_a_map_survives_pickling(iberia):
    figure = iberia.plot.trend("a", stipple=False)
    copy = pickle.loads(pickle.dumps(figure))
    assert (colour_at(copy.axes[0], -8.2, 37.6) == colour_at(figure.axes[0], -8.2, 37.6)).all()


def test_a_map_of_the_world_is_whole_and_centred_on_greenwich():
    sites = {"lat": ("site", [60.0, -35, 50, 0, 9]), "lon": ("site", [-150.0, 150, 100, -60, 20])}
    ax = quick_fit(noise(sites, ["site"]), regions="all").plot.trend("a").axes[0]
    assert (ax.get_xlim(), ax.get_ylim()) == ((-180, 180), (-60, 90))
    assert "states" not in {each.get_gid() for each in ax.collections}


@pytest.mark.parametrize("kind", ["ours", "plain", "tight", "constrained", "cartopy"])
def test_the_colour_bar_is_as_tall_as_the_map(iberia, kind):
    ax = None
    if kind != "ours":
        style = {"layout": kind} if kind in ("tight", "constrained") else {}
        if kind == "cartopy":
            style = {"subplot_kw": {"projection": pytest.importorskip("cartopy.crs").Mercator()}}
        ax = plt.subplots(figsize=(4, 8), **style)[1]
    figure = iberia.plot.trend("a", limit=1e6, ax=ax)  # without arrows
    figure.canvas.draw()
    (ax,) = panels(figure)
    bar = part(ax, "cells").colorbar.ax.bbox
    np.testing.assert_allclose(bar.intervaly, ax.bbox.intervaly, atol=1)
    assert ax.bbox.x1 < bar.x0 < bar.x1 < figure.bbox.x1
