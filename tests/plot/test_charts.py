"""The figures that are not maps."""

import numpy as np
import pytest
import xarray as xr

from tests.plot.drawn import panels, part, quick_fit, words
from xr_mstp import plot

PLACE = 40, -120


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("zone", [None, "NW"])
def test_the_chi_matrix_shows_a_zone_or_their_mean(west_fit, zone):
    chi = west_fit.chi_cross(by="zone")
    chi = chi.sel(zone=zone) if zone else chi.mean("zone")
    figure = west_fit.plot.chi_cross(zone=zone)
    ax = figure.axes[0]
    np.testing.assert_allclose(ax.images[0].get_array(), chi)
    assert ax.images[0].get_clim() == (0, 1)
    assert [text.get_text() for text in ax.texts] == [f"{x:.2f}" for x in chi.values.flat]
    assert [text.get_text() for text in ax.get_yticklabels()] == ["R95p", "SDII"]
    assert ("in zone NW" if zone else "averaged over 2 zones") in words(figure)


def test_empirical_chi_is_averaged_over_cells(west):
    cross, spatial = west.mstp.empirical_chi_cross(), west.mstp.empirical_chi_spatial()
    image = plot.chi_cross(cross).axes[0].images[0]
    np.testing.assert_allclose(image.get_array(), cross.mean(["lat", "lon"]))
    figure, means = plot.chi_spatial(spatial), spatial.mean(["lat", "lon"]).dropna("distance")
    for line, mean in zip(figure.axes[0].lines, means, strict=True):
        np.testing.assert_allclose(line.get_data(), [mean["distance"], mean])
    assert legend(figure) == ["R95p", "SDII"]
    assert figure.axes[0].get_xlabel() == "Distance (km)"


def test_negative_estimates_stay_in_view():
    chi = xr.DataArray([[0.5, -0.2]], {"index": ["a"], "distance": [1, 2]})
    assert plot.chi_spatial(chi).axes[0].get_ylim()[0] < -0.2


@pytest.mark.parametrize("zone", [None, "W"])
def test_the_model_is_drawn_at_the_distances_of_the_estimates(west, west_fit, zone):
    empirical = west.mstp.empirical_chi_spatial([250, 500, 9000], by="zone")
    figure = west_fit.plot.chi_spatial("SDII", empirical=empirical, zone=zone)
    expected = west_fit.chi_spatial([250, 500], by="zone"), empirical.sel(distance=[250, 500])
    for line, chi in zip(figure.axes[0].lines, expected, strict=True):
        chi = chi.sel(index="SDII", zone=[zone] if zone else ["W", "NW"]).mean("zone")
        np.testing.assert_allclose(line.get_data(), [[250, 500], chi])
    assert legend(figure) == ["Model", "F-madogram"]


def test_chi_that_cannot_be_compared_is_refused(west, west_fit):
    with pytest.raises(ValueError, match="metric='km'"):
        west_fit.plot.chi_spatial(empirical=west.mstp.empirical_chi_spatial(metric="degrees"))
    with pytest.raises(ValueError, match="no estimated index 'SDII'"):
        west_fit.plot.chi_spatial(empirical=west[["R95p"]].mstp.empirical_chi_spatial())
    with pytest.raises(ValueError, match="by='zone'"):
        plot.chi_cross(west.mstp.empirical_chi_cross(), zone="W")
    with pytest.raises(ValueError, match="empirical_chi_spatial"):
        plot.chi_spatial(west.mstp.empirical_chi_cross())
    with pytest.raises(ValueError, match="NaN throughout"):
        plot.chi_cross(west.mstp.empirical_chi_cross(by="zone"), zone="NE")


@pytest.mark.parametrize("curve", ["expected", "fitted_location"])
def test_a_series_shows_the_data_the_curve_and_its_band(west, west_fit, curve):
    figure = west_fit.plot.series(40.4, -119.7, "SDII", curve=curve)
    ax, cell = figure.axes[0], west_fit.series(*PLACE).sel(index="SDII")
    observed = west["SDII"].sel(lat=40, lon=240)
    np.testing.assert_allclose(part(ax, "observed").get_data(), [range(1981, 2011), observed])
    np.testing.assert_allclose(part(ax, "curve").get_ydata(), cell[curve])
    band = ax.collections[0].get_paths()[0].vertices
    bounds = [cell[f"{curve}_{end}"][9] for end in ("lower", "upper")]
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 1990, 1]), bounds)
    assert ax.get_ylabel() == "mm day⁻¹"
    assert "40°N, 120°W" in words(figure)


def test_several_fits_share_a_panel_and_their_data_if_those_agree(west, west_fit):
    other = quick_fit(west[["R95p"]].isel(time=slice(None, None, -1)), zones="W", model="gp")
    figure = plot.series({"skew-t": west_fit, "normal": other}, *PLACE)
    (ax,) = figure.axes
    assert legend(figure) == ["Data", "skew-t", "normal"]
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), other.series(*PLACE)["expected"][::-1, 0])
    shorter = quick_fit(west.isel(time=slice(25)), zones="W")
    figure = plot.series({"all": west_fit, "early": shorter}, *PLACE)
    assert legend(figure) == ["Data of all", "all", "Data of early", "early"]


def test_fits_in_other_units_or_places_are_refused(west, west_fit):
    inches = west.assign(R95p=west["R95p"].assign_attrs(units="in"))
    moved = west.assign_coords(lat=west["lat"] + 0.5)
    for ds, message in ((inches, "units differ"), (moved, "cells differ")):
        with pytest.raises(ValueError, match=message):
            plot.series({"a": west_fit, "b": quick_fit(ds, zones="W")}, *PLACE)
    with pytest.raises(TypeError, match="by name"):
        plot.series([west_fit], *PLACE)


def test_traces_show_each_chain_of_what_the_model_samples(west, west_fit):
    posterior = west_fit.draws("W")["posterior"].to_dataset().sel(index="SDII")
    names = "skewness", "df", "range", "smoothness", "spatial_fraction"
    expected = [posterior["trend"].mean("cell"), *(posterior[name] for name in names)]
    for ax, draws in zip(west_fit.plot.traces("W", "SDII").axes, expected, strict=True):
        np.testing.assert_allclose([line.get_ydata() for line in ax.lines], draws)
    gaussian = quick_fit(west, zones="W", model="gp").plot.traces("W")
    assert len(gaussian.axes) == 4
    assert "freedom" not in words(gaussian)


def test_qq_lines_are_the_quantiles_of_the_probabilities():
    uniform = np.append(np.linspace(0, 1, 2001), np.nan)
    probability = xr.DataArray(
        [[uniform, uniform**2], [uniform**3, uniform * np.nan]],
        {"distribution": ["normal", "gev"], "index": ["a", "b"]},
        ("distribution", "index", "time"),
    )
    normal, gev = plot.qq(probability.to_dataset(name="probability")).axes
    for line, power in zip([*normal.lines[1:], gev.lines[1]], (1, 2, 3), strict=True):
        np.testing.assert_allclose(line.get_ydata(), line.get_xdata() ** power, atol=1e-5)
    assert np.isnan(gev.lines[2].get_ydata()).all()
    with pytest.raises(ValueError, match="marginal_fits"):
        plot.qq(probability)


def test_qq_takes_the_marginal_fits(west):
    figure = plot.qq(west.sel(lat=[40], lon=[240]).mstp.marginal_fits(), "SDII")
    titles = [ax.get_title("left") for ax in panels(figure)]
    assert titles == ["(a) Normal", "(b) Student's t", "(c) Skew-t", "(d) GEV"]
    assert legend(figure) == ["SDII"]
    assert "Data: synthetic" in words(figure)


def test_each_period_has_its_own_matrix_or_panel(west_fit):
    chi = west_fit.chi_cross("zone", period=[10, 50]).mean("zone")
    figure = west_fit.plot.chi_cross(period=[10, 50])
    for ax, expected in zip(figure.axes, chi, strict=False):
        np.testing.assert_allclose(ax.images[0].get_array(), expected)
        assert f"{expected.period.item()} years" in ax.get_title("left")
    spatial = west_fit.chi_spatial(by="zone", period=[10, 50])
    assert len(plot.chi_spatial(spatial).axes) == 2
    assert plot.chi_spatial(spatial.sel(period=50)).axes[0].get_ylabel() == "χ at 50 years"


def test_a_zones_chi_has_a_band_and_takes_the_period_of_the_estimates(west, west_fit):
    empirical = west.mstp.empirical_chi_spatial([250, 500], by="zone", period=10)
    (ax,) = west_fit.plot.chi_spatial("SDII", empirical=empirical, zone="W").axes
    mean, ends = (
        west_fit.chi_spatial([250, 500], "zone", period=10, quantile=q).sel(index="SDII", zone="W")
        for q in (None, [0.025, 0.975])
    )
    np.testing.assert_allclose(ax.lines[0].get_ydata(), mean[0])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(heights), np.unique(ends))
    with pytest.raises(ValueError, match=r"empirical_chi_spatial\(period=\[20\]\)"):
        west_fit.plot.chi_spatial(period=20, empirical=empirical)
    with pytest.raises(ValueError, match="one quantile"):
        plot.chi_cross(west_fit.chi_cross(quantile=[0.1, 0.9]))
