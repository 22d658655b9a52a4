import matplotlib.pyplot as plt
import numpy as np
import pytest
import regionmask
import shapely
import xarray as xr

from tests.plot.drawn import at, cell_centres, noise, panels, part, quick_fit, words


def places_where(mask):
    cells = mask.stack(cell=["lat", "lon"])
    cells = cells[cells.values]
    return {((lon + 180) % 360 - 180, lat) for lat, lon in cells["cell"].values}


@pytest.mark.parametrize("options", [{}, {"start": 1990, "end": 2005, "percent": True}])
def test_each_cell_shows_its_trend_on_a_scale_centred_on_zero(west_fit, options):
    figure = west_fit.plot.trend(["SDII", "R95p"], **options)
    for ax, index in zip(panels(figure), ["SDII", "R95p"], strict=True):
        trend, cells = west_fit.trend(**options).sel(index=index), part(ax, "cells")
        assert ax.get_title("left").endswith(index)
        assert len(cell_centres(ax)) == trend.count()
        np.testing.assert_array_equal(cells.get_array(), at(trend, cell_centres(ax)))
        low, high = cells.get_clim()
        assert low == -high
        assert abs(trend).median() < high < 2 * abs(trend).max()
    label = part(panels(figure)[0], "cells").colorbar.ax.get_ylabel()
    assert label == ("% decade⁻¹" if options else "mm day⁻¹ decade⁻¹")
    assert ("1990 to 2005" if options else "1981 to 2010") in words(figure)


def test_t_values_share_one_scale(west_fit):
    figure, t = west_fit.plot.t_value(), west_fit.t_value()
    assert len(figure.axes) == 3
    for ax, field in zip(panels(figure), t, strict=True):
        np.testing.assert_array_equal(part(ax, "cells").get_array(), at(field, cell_centres(ax)))
    (limits,) = {part(ax, "cells").get_clim() for ax in panels(figure)}
    assert limits[1] >= 3


def test_a_limit_that_cuts_values_off_shows_an_arrow(west_fit):
    t = west_fit.t_value().sel(index="R95p")
    lesser, greater = sorted([-t.min().item(), t.max().item()])
    longer = "max" if greater == t.max() else "min"
    for limit, arrow in ((2 * greater, "neither"), ((max(lesser, 0) + greater) / 2, longer)):
        cells = part(west_fit.plot.t_value("R95p", limit=limit).axes[0], "cells")
        assert cells.get_clim() == (-limit, limit)
        assert cells.colorbar.extend == arrow


def test_dots_mark_rises_and_falls_by_the_rule_asked_for():
    fit = quick_fit(noise({"lat": np.arange(6.0), "lon": np.arange(6.0)}), regions="all")
    found = []
    for fdr, rule in ((None, "|t| > 2"), (0.9, "false discovery rate of 0.9")):
        figure, signs = fit.plot.trend("a", fdr=fdr), fit.significant(fdr).sel(index="a")
        found.append(set(map(tuple, part(figure.axes[0], "stipple").get_offsets().tolist())))
        assert {-1, 1} <= set(signs.values.flat)
        assert found[-1] == places_where(abs(signs) == 1)
        assert rule in words(figure)
    assert found[0] != found[1]
    assert "Dots" not in words(fit.plot.trend(stipple=False))


def test_maps_are_cropped_to_the_fitted_cells_and_outlined(west_fit):
    ax = west_fit.plot.zones().axes[0]
    assert set(map(tuple, cell_centres(ax))) == places_where(west_fit.trend()[0].notnull())
    for limits, centres in zip((ax.get_xlim(), ax.get_ylim()), cell_centres(ax).T, strict=True):
        assert 1.25 < centres.min() - limits[0] < 2.5
        assert 1.25 < limits[1] - centres.max() < 2.5
    borders = shapely.MultiLineString(part(ax, "borders").get_segments())
    assert borders.distance(shapely.Point(-120, 42)) < 0.02  # where three states meet
    labels = {text.get_text(): text.get_position() for text in ax.texts}
    assert labels.keys() == {"W", "NW"}
    assert labels["W"][1] < 42 < labels["NW"][1]
    assert len(np.unique(part(ax, "cells").get_facecolor(), axis=0)) == 2


@pytest.mark.parametrize(
    ("lon", "boxes", "middle", "tick"),
    [
        ([0.0, 2, 356, 358], [(-5, 3)], -1, "2°W"),
        ([-180.0, -178, 176, 178], [(175, 183)], 179, "178°W"),
        ([176.0, 178, 180, 182], [(175, 180), (-180, -177)], 179, "178°W"),
    ],
)
def test_a_zone_across_a_seam_stays_in_one_piece(lon, boxes, middle, tick):
    polygon = shapely.MultiPolygon([shapely.box(west, 9, east, 13) for west, east in boxes])
    fit = quick_fit(noise({"lat": [10.0, 12], "lon": lon}), regions=regionmask.Regions([polygon]))
    figure = fit.plot.trend("a")
    ax = figure.axes[0]
    assert ax.get_xlim() == pytest.approx((middle - 4, middle + 4), abs=0.5)
    np.testing.assert_array_equal(
        part(ax, "cells").get_array(), at(fit.trend()[0], cell_centres(ax))
    )
    borders = shapely.MultiLineString(part(ax, "borders").get_segments())
    assert borders.equals(shapely.box(middle - 4, 9, middle + 4, 13).boundary)
    assert tick in words(figure)


def test_labels_on_a_curvilinear_grid_get_one_outline_each():
    j, i = np.mgrid[:4, :6]
    lon, lat = 10 + i + 0.3 * j + 0.02 * i * j, 50 + j - 0.2 * i + 0.02 * i**2
    ds = noise({"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}, ("y", "x"))
    fit = quick_fit(ds, regions=xr.DataArray(np.where(i < 3, "left", "right"), dims=("y", "x")))
    ax = fit.plot.trend("a").axes[0]
    order = [np.hypot(lon - x, lat - y).argmin() for x, y in cell_centres(ax)]
    assert sorted(order) == list(range(24))
    np.testing.assert_array_equal(part(ax, "cells").get_array(), fit.trend()[0].values.flat[order])
    left, right = map(shapely.Polygon, part(ax, "borders").get_segments())
    np.testing.assert_array_equal(shapely.contains_xy(left, lon, lat), i < 3)
    np.testing.assert_array_equal(shapely.contains_xy(right, lon, lat), i >= 3)


def test_stations_are_discs_at_their_places():
    lat, lon = np.array([1.0, 2, 3, 4.5]), np.array([5.0, 358, 2, 7])
    fit = quick_fit(noise({"lat": ("site", lat), "lon": ("site", lon)}, ["site"]), regions="all")
    discs = part(fit.plot.t_value("b").axes[0], "cells")
    assert discs.get_offsets().tolist() == [[5, 1], [-2, 2], [2, 3], [7, 4.5]]
    np.testing.assert_array_equal(discs.get_array(), fit.t_value().sel(index="b"))
    assert "Fitted stations: 4" in words(fit.plot.zones())
    assert "All stations: mean of 4 stations" in words(fit.plot.zone_series("all"))


def test_significant_stations_get_a_rim_and_keep_their_colour():
    sites = {"lat": ("site", np.linspace(40, 45, 21)), "lon": ("site", np.linspace(0, 8, 21))}
    fit = quick_fit(noise(sites, ["site"]), regions="all")
    figure, marked = fit.plot.trend("a"), abs(fit.significant()[0].values) == 1
    assert "Black rims: |t| > 2" in words(figure)
    discs, rims = (part(figure.axes[0], name) for name in ("cells", "stipple"))
    assert 0 < marked.sum() < marked.size
    np.testing.assert_array_equal(rims.get_offsets(), discs.get_offsets()[marked])
    np.testing.assert_array_equal(rims.get_facecolor(), discs.get_facecolor()[marked])


def test_cells_too_small_for_dots_are_hatched():
    fit = quick_fit(noise({"lat": np.arange(14.0), "lon": np.arange(14.0)}), regions="all")
    assert "Dots: " in words(fit.plot.trend("a"))
    _, ax = plt.subplots(figsize=(1, 0.7))
    assert "Hatching: " in words(fit.plot.trend("a", ax=ax))
    cells, hatched = part(ax, "cells"), []
    brightness = cells.get_facecolor()[:, :3] @ [0.3, 0.59, 0.11]
    under = dict(zip(map(tuple, cell_centres(ax)), brightness, strict=True))
    for patch in ax.findobj(lambda each: each.get_gid() == "stipple"):
        centres = patch.get_path().vertices.reshape(-1, 5, 2)[:, :4].mean(axis=1)
        hatched += map(tuple, centres)
        assert min(abs(under[tuple(each)] - patch.get_edgecolor()[0]) for each in centres) > 0.4
    assert sorted(hatched) == sorted(places_where(abs(fit.significant()[0]) == 1))


def test_zones_that_touch_differ_in_colour():
    ds = noise({"lat": [0.0, 1], "lon": np.arange(9.0)}, names="a")
    labels = xr.DataArray(np.arange(10, 28).reshape(2, 9), ds.drop_vars(["a", "year"]).coords)
    ax = quick_fit(ds, regions=labels, chains=1, draws=10, warmup=10).plot.zones().axes[0]
    centres, colours = cell_centres(ax), part(ax, "cells").get_facecolor()
    touching = np.isclose(np.linalg.norm(centres[:, None] - centres, axis=-1), 1)
    assert np.linalg.norm(colours[:, None] - colours, axis=-1)[touching].min() > 0.15


def test_a_percentage_that_has_no_meaning_is_not_marked():
    fit = quick_fit(noise({"lat": [0.0, 1], "lon": [0.0, 1]}, units="degC"), regions="all")
    assert abs(fit.significant()[0]).any()
    figure = fit.plot.trend("a", percent=True)
    assert not len(part(figure.axes[0], "stipple").get_offsets())
    assert "No values for a." in words(figure)


def test_a_single_cell_has_a_map():
    ax = quick_fit(noise({"lat": [5.0], "lon": [8.0]}), regions="all").plot.trend("a").axes[0]
    assert (ax.get_xlim(), ax.get_ylim()) == ((7, 9), (4, 6))


def test_cartopy_axes_put_cells_where_the_projection_does(west_fit):
    crs = pytest.importorskip("cartopy.crs")
    projection = crs.LambertConformal()
    figure, ax = plt.subplots(subplot_kw={"projection": projection})
    assert west_fit.plot.trend("R95p", ax=ax) is figure
    assert "A. Maker 2020" in words(figure)
    cells, plain = part(ax, "cells"), cell_centres(west_fit.plot.trend("R95p").axes[0])
    drawn = cells.get_transform().transform(cell_centres(ax))
    expected = projection.transform_points(crs.PlateCarree(), *plain.T)[:, :2]
    np.testing.assert_allclose(drawn, ax.transData.transform(expected), atol=0.1)
    assert all(ax.bbox.contains(*pixel) for pixel in drawn)
    assert np.ptp(drawn[:, 1]) > 0.6 * ax.bbox.height


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indexes": "r95p"}, "Did you mean 'R95p'"),
        ({"limit": -1}, "one positive number"),
        ({"fdr": 5}, "between 0 and 1"),
        ({"fdr": 0.1, "stipple": False}, "Drop one"),
    ],
)
def test_bad_options_are_refused_and_leave_no_figure(west_fit, options, message):
    with pytest.raises(ValueError, match=message):
        west_fit.plot.trend(**options)
    assert not plt.get_fignums()
