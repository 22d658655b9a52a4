"""Long names, printed trends, and the covariate's name."""

import re

import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text

from tests.plot.drawn import YEARS, noise, panels, part, quick_fit, words
from xr_mstp import plot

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
        ("K", "mm per K of warming"),
        ("W m-2", "mm per W m⁻² of warming"),
        ("", "mm per unit of warming"),
        ("kg/m2 s", "(mm)/(kg/m² s) against warming"),
    ],
)
def test_figures_name_the_covariate(units, rate):
    warming = xr.DataArray(np.linspace(0, 1, YEARS.size), {"year": YEARS}, name="warming")
    fit = quick_fit(noise(GRID), regions="all", covariate=warming.assign_attrs(units=units))
    for figure in (fit.plot.trend(), fit.plot.series(0, 0), fit.plot.traces("all")):
        assert rate in words(figure)
        assert "decade" not in words(figure)
    assert "t-value against warming" in words(fit.plot.t_value())
    both = words(plot.series({"x": fit, "y": quick_fit(noise(GRID), regions="all")}, 0, 0, "a"))
    assert rate in both
    assert "mm decade⁻¹" in both
