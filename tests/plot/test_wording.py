"""Long names, printed trends, and the covariate's name."""

import re

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text

from tests.plot.drawn import YEARS, noise, panels, part, quick_fit, words
from xr_mstp import plot
from xr_mstp.plot.wording import with_interval

GRID = {"lat": [0.0, 1], "lon": [0.0, 1, 2]}


def test_titles_give_the_long_name_and_stay_on_the_page():
    ds = noise(GRID, names=("FD", "b", "c", "d"))
    ds["FD"].attrs["long_name"], ds["d"].attrs["long_name"] = "Frost days", "very long " * 30
    fit = quick_fit(ds, regions="all")
    for figure in (fit.plot.trend(), fit.plot.t_value(), fit.plot.series(0, 0)):
        titles = [ax.get_title("left") for ax in panels(figure)]
        assert titles[:2] == ["(a) FD: Frost days", "(b) b"]
        figure.canvas.draw()
        assert figure.get_tightbbox().x1 <= figure.get_figwidth()


def test_titles_of_narrow_panels_do_not_collide():
    ds = noise({"lat": [0.0, 1, 2], "lon": [0.0, 1, 2]}, names="abcdef")
    for index in ds.values():
        index.attrs["long_name"] = "Days with at least 20 mm of precipitation"
    figure = quick_fit(ds, regions="all").plot.trend()
    figure.canvas.draw()
    titles = figure.findobj(lambda each: isinstance(each, Text) and "Days" in each.get_text())
    boxes = [title.get_window_extent() for title in titles]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 6


@pytest.mark.parametrize("size", [7, 10, 14])
def test_text_wraps_where_the_users_font_fills_the_line(size):
    ds = noise(GRID, units="%", credit="A long credit. " * 18)
    ds["a"].attrs["long_name"] = "W" * 200
    fit = quick_fit(ds, regions="all")
    with matplotlib.rc_context({"font.size": size}):
        for figure in (fit.plot.trend(), fit.plot.series(0, 0)):
            figure.canvas.draw()
            assert figure.get_tightbbox().x1 <= figure.get_figwidth()
            (note,) = figure.texts
            assert note.get_window_extent().width > 0.85 * figure.bbox.width
        for ax in panels(figure):
            trend, data = part(ax, "trend"), part(ax, "observed").get_window_extent()
            assert trend.get_window_extent().x1 < ax.bbox.x1
            assert trend.get_window_extent().y0 > data.y1 - 2
            assert size > 7 or "\n" not in trend.get_text()


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((12.6, 4.8, 20.4), "+13 (5 to 20)"),
        ((-0.86, -1.71, -0.03), "−0.86 (−1.71 to −0.03)"),
        ((6.2, 0.004, 12.0), "+6 (0 to 12)"),
        ((6.2, -0.004, 12.0), "+6 (−0 to 12)"),
        ((6.2, 0.3, 12.0), "+6.2 (0.3 to 12.0)"),
    ],
)
def test_rounding_does_not_hide_whether_an_interval_holds_zero(numbers, text):
    assert with_interval(*numbers) == text


@pytest.mark.parametrize("compute", [True, False])
@pytest.mark.filterwarnings("ignore::xr_mstp.ConvergenceWarning")
def test_a_series_prints_its_cells_trend(compute):
    fit = quick_fit(noise(GRID).transpose("lon", ...), regions="all", compute=compute)
    text = part(fit.plot.series(1, 1, "b").axes[0], "trend").get_text()
    printed = [float(each) for each in re.findall(r"-?\d+\.\d+", text.replace("−", "-"))]
    cell = fit.summary().sel(lat=1, lon=1, index="b").compute()
    expected = cell[["trend", "trend_lower", "trend_upper"]].to_dataarray().values
    np.testing.assert_allclose(printed, expected, atol=np.ptp(expected) / 20)
    assert text.endswith("mm decade⁻¹")


@pytest.mark.parametrize(
    ("units", "rate"),
    [
        ("W m-2", "mm per W m⁻² of warming"),
        ("", "mm per unit of warming"),
        ("kg/m2 s", "(mm)/(kg/m² s) against warming"),
    ],
)
def test_a_rate_is_spelt_in_the_covariates_units(units, rate):
    assert rate in words(against_warming(units).plot.series(0, 0, "a"))


def against_warming(units):
    warming = xr.DataArray(np.linspace(0, 1, YEARS.size), {"year": YEARS}, name="warming")
    return quick_fit(noise(GRID), regions="all", covariate=warming.assign_attrs(units=units))


def test_figures_name_the_covariate():
    fit, rate = against_warming("K"), "mm per K of warming"
    for figure in (fit.plot.trend("a"), fit.plot.series(0, 0, "a"), fit.plot.traces("all")):
        assert rate in words(figure)
        assert "decade" not in words(figure)
    assert "t-value against warming" in words(fit.plot.t_value("a"))
    both = words(plot.series({"x": fit, "y": quick_fit(noise(GRID), regions="all")}, 0, 0, "a"))
    assert rate in both
    assert "mm decade⁻¹" in both
