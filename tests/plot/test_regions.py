"""A region's series, places off the fitted cells, and the mark of zones that have not converged."""

import numpy as np
import pytest
import shapely
from matplotlib.transforms import Bbox

import xr_mstp
from tests.fits import converged_but
from tests.plot.drawn import cell_centres, noise, panels, part, quick_fit, words


@pytest.mark.parametrize("state", [False, True])
def test_a_regions_figure_shows_its_series_and_trend(west_fit, state):
    region = xr_mstp.us_states()["OR"] if state else None
    figure = west_fit.plot.zone_series(region if state else "NW", "R95p", interval=0.9)
    series, trend = (
        call(region, interval=0.9).sel(index="R95p", zone="OR" if state else "NW")
        for call in (west_fit.zone_series, west_fit.zone_trend)
    )
    (ax,) = panels(figure)
    np.testing.assert_allclose(part(ax, "observed").get_ydata(), series.observed)
    np.testing.assert_allclose(part(ax, "curve").get_ydata(), series.expected)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*series.expected_lower.values, *series.expected_upper.values}
    printed = part(ax, "trend").get_text().replace("−", "-").replace("(", "").split()
    expected = [trend.trend.item(), trend.trend_lower.item()]
    assert [float(each) for each in printed[1:3]] == pytest.approx(expected, abs=0.5)
    name = "Oregon" if state else "Northwest"
    assert f"{name}: area-weighted mean of {series.n_cells.item()} cells" in words(figure)
    assert "90% band" in words(figure) and "95%" not in words(figure)


def test_years_with_few_cells_are_drawn_apart(west):
    fit = quick_fit(west.where((west.time.dt.year < 2009) | (west.lat == 35)), zones="W")
    (ax,) = panels(fit.plot.zone_series("W", "R95p"))
    assert part(ax, "thin").get_xdata().tolist() == [2009, 2010]


def test_a_figure_needs_one_region_with_cells(west_fit):
    states = xr_mstp.us_states()
    for zone, message in (
        ("S", "NW, W"),
        (states[["OR", "WA"]], "are 2"),
        (states["TX"], "No fit"),
    ):
        with pytest.raises(ValueError, match=message):
            west_fit.plot.zone_series(zone)


@pytest.mark.parametrize("figure", ["series", "return_level"])
def test_a_cells_figure_says_how_far_it_is(west_fit, figure):
    draw, km = getattr(west_fit.plot, figure), west_fit.at(36, -124).distance.item()
    assert f"{km:.0f} km from the place" in words(draw(36, -124, "R95p"))
    with pytest.raises(ValueError, match="reach of 50 km"):
        draw(36, -124, reach=50)


def test_a_map_follows_the_verdict_on_all_parameters_if_that_was_asked_for(west):
    fit = converged_but(quick_fit(west, converge="all"), "NW")
    assert "not converged, so not reliable (NW)" in words(fit.plot.zones())
    assert "Not converged" in words(fit.plot.series(45, -120, "R95p"))


def test_a_zone_that_has_not_converged_is_outlined_and_named(west_fit):
    fit = converged_but(west_fit, "NW")
    for figure in (fit.plot.trend("R95p"), fit.plot.t_value("R95p"), fit.plot.zones()):
        (ax,) = panels(figure)
        (rim,) = part(ax, "unconverged").get_segments()
        inside = shapely.contains_xy(shapely.Polygon(rim), *cell_centres(ax).T)
        assert (inside == (fit.at(*cell_centres(ax).T[::-1]).zone_name == "Northwest")).all()
        assert "not converged, so not reliable (NW)" in words(figure)
    assert "reliable (every zone)" in words(converged_but(fit, "NW", "W").plot.zones())
    for figure in (fit.plot.zone_series("NW", "R95p"), fit.plot.series(45, -120, "R95p")):
        assert "Not converged" in words(figure)
    for figure in (fit.plot.zone_series("W", "R95p"), converged_but(fit).plot.trend("R95p")):
        assert "converged" not in words(figure)


def test_percentage_points_are_told_from_percent():
    fit = quick_fit(noise({"lat": [40, 42], "lon": [0, 2]}, names=["a"], units="%"), regions="all")
    assert "percentage points decade⁻¹" in words(fit.plot.trend())
    assert "percentage points" in repr(fit)
    assert "% of mean decade⁻¹" in words(fit.plot.trend(percent=True))


def test_the_labels_of_small_zones_do_not_overlap():
    ds = noise({"lat": [40, 42], "lon": [0, 2, 100, 200]}, names=["a"])
    figure = quick_fit(ds, regions=ds.lon.astype(str).str.pad(5, fillchar="W")).plot.zones()
    figure.canvas.draw()
    boxes = [text.get_window_extent() for text in panels(figure)[0].texts]
    assert [Bbox.count_overlaps(box, boxes) for box in boxes] == [1] * 4


def test_a_regions_figure_prints_the_trend_of_a_period(west_fit):
    figure = west_fit.plot.zone_series("NW", "R95p", start=1990, end=2005)
    trend = west_fit.zone_trend(start=1990, end=2005).sel(index="R95p", zone="NW").trend.item()
    printed = part(panels(figure)[0], "trend").get_text().replace("−", "-").split()[1]
    assert float(printed) == pytest.approx(trend, abs=0.5)
    assert "trend of 1990 to 2005" in words(figure)
