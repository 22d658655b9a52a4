"""What every figure promises."""

import sys

import matplotlib
import matplotlib.pyplot as plt
import pytest
import xarray as xr
from dask.callbacks import Callback

from tests.plot.drawn import noise, part, quick_fit, words
from xr_mstp import plot

GRID = {"lat": [0.0, 1], "lon": [0.0, 1]}
# Each figure of a fit with two indexes, and its number of panels.
FIGURES = {
    "zones": (lambda fit, **ax: fit.plot.zones(**ax), 1),
    "trend": (lambda fit, **ax: fit.plot.trend(**ax), 2),
    "t_value": (lambda fit, **ax: fit.plot.t_value(**ax), 2),
    "chi_cross": (lambda fit, **ax: fit.plot.chi_cross(**ax), 1),
    "chi_spatial": (lambda fit, **ax: fit.plot.chi_spatial(**ax), 2),
    "chi_lines": (lambda fit, **ax: plot.chi_spatial(fit.chi_spatial(by="zone"), **ax), 1),
    "series": (lambda fit, **ax: fit.plot.series(0, 0, **ax), 2),
    "traces": (lambda fit, **ax: fit.plot.traces(fit.zones[0], **ax), 6),
}
every_figure = pytest.mark.parametrize(("draw", "count"), FIGURES.values(), ids=FIGURES)
# As mathtext, this would fail to render.
ODD = r"_$\odd{$"


@pytest.fixture(scope="module")
def odd_fit():
    ds = noise(GRID, names=(ODD, "b"), units=ODD, credit=f"Maker {ODD}", synthetic="true")
    return quick_fit(ds, regions=xr.DataArray([[ODD, ODD], [ODD, ODD]], GRID))


@pytest.fixture(scope="module")
def ensemble():
    return noise({**GRID, "run": ["r1", "r2"]}, ("run", "lat", "lon"))


@every_figure
def test_names_stay_plain_the_credit_shows_and_settings_stay(odd_fit, draw, count):
    plt.figure()  # resolves the backend, which is a setting too
    before = dict(matplotlib.rcParams)
    figure = draw(odd_fit)
    text = words(figure)
    assert f"Data: synthetic, not observations; Maker {ODD}" in text
    assert text.count(ODD) > 1
    assert dict(matplotlib.rcParams) == before
    inside = figure.bbox_inches.padded(0.02)
    assert all(inside.contains(*corner) for corner in figure.get_tightbbox().corners())


@every_figure
def test_given_axes_are_drawn_into_and_credited(odd_fit, draw, count):
    figure = plt.figure(figsize=(8, 8))
    figure.supxlabel("mine")
    axes = figure.subfigures(1, 2)[0].subplots(count)
    assert draw(odd_fit, ax=axes) is figure
    assert plt.get_fignums() == [figure.number]
    assert all(ax.has_data() for ax in (axes if count > 1 else [axes]))
    assert figure.get_supxlabel() == "mine"
    assert "synthetic" in words(figure)
    with pytest.raises(ValueError, match=f"has {count} panel.* holds 7 axes"):
        draw(odd_fit, ax=plt.subplots(7)[1])


@pytest.mark.parametrize("name", ["zones", "chi_cross", "chi_lines"])
def test_the_credit_fits_into_a_figure_without_a_layout_engine(odd_fit, name):
    figure, ax = plt.subplots()
    FIGURES[name][0](odd_fit, ax=ax)
    figure.canvas.draw()
    (note,) = [text for text in ax.texts if "Maker" in text.get_text()]
    box = note.get_window_extent()
    assert 0 < box.y0 < box.y1 < ax.xaxis.get_tightbbox().y0


@every_figure
def test_an_ensemble_is_refused_with_the_remedy(ensemble, draw, count):
    with pytest.raises(ValueError, match=r"\.sel\(run=\.\.\.\)"):
        draw(quick_fit(ensemble, regions="all", compute=False))


@pytest.mark.parametrize("run", ["r2", ["r2"]])
def test_one_member_of_an_ensemble_can_be_drawn(ensemble, run):
    fit = quick_fit(ensemble, regions="all")
    for draw, count in FIGURES.values():
        assert sum(ax.has_data() for ax in draw(fit.sel(run=run)).axes) >= count
    figure = fit.sel(run=run).plot.trend("a")
    drawn = part(figure.axes[0], "cells").get_array()
    assert drawn.tolist() == fit.trend().sel(run="r2", index="a").values.ravel().tolist()
    assert "Data:" not in words(figure)


@every_figure
@pytest.mark.filterwarnings("ignore::xr_mstp.ConvergenceWarning")
def test_a_lazy_fit_runs_each_chain_once(draw, count):
    fit, ran = quick_fit(noise(GRID), regions="all", compute=False), []
    with Callback(pretask=lambda key, *_: ran.append(key)):
        draw(fit)
    assert [ran.count(key) for key in fit._contents.chains] == [1, 1]


@every_figure
def test_without_matplotlib_the_error_says_what_to_install(odd_fit, draw, count, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"xr_mstp\[plot\]"):
        patch.setitem(sys.modules, "matplotlib", None)
        draw(odd_fit)
