"""A covariate for each member, and a single series that has no place."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xr_mstp
from tests.fits import quick

YEARS = np.arange(1961, 2011)
RISE = np.linspace(0, 1, YEARS.size + 10) ** 2
WARMING = xr.DataArray(
    np.outer([2, 5], RISE),
    {"model": ["cool", "hot"], "year": np.arange(1961, 2021)},
    name="warming",
    attrs={"units": "K"},
)


def means():
    """Two synthetic area means, each of which follows its own warming."""
    own = WARMING.sel(year=YEARS)
    heat = 30 + 1.5 * own + np.random.default_rng(0).gumbel(0, 0.5, own.shape)
    return heat.rename("TXx").assign_attrs(units="degC")


@pytest.fixture(scope="module")
def ensemble():
    return quick(means(), covariate=WARMING[::-1], curve="line")


def results(fit):
    return [
        fit.summary(1970, 2020),
        fit.fitted(),
        fit.zone_series(),
        fit.return_level(10, [1970, 2020]),
        fit.level_change(10, 1970, 2015),
        fit.probability_change({"TXx": 33.0}, 1970),
    ]


def test_each_member_has_the_results_of_its_own_covariate(ensemble, tmp_path):
    ensemble.save(tmp_path / "fit.nc")
    loaded = xr_mstp.load(tmp_path / "fit.nc")
    for model in ("cool", "hot"):
        alone = quick(means().sel(model=model), covariate=WARMING, curve="line")
        each = map(results, (loaded, loaded.sel(model=model), alone))
        for whole, part, own in zip(*each, strict=True):
            for found in (whole.sel(model=model, drop=True), part):
                xr.testing.assert_allclose(found, own)
    assert (abs(ensemble.trend() - 1.5) < 4 * ensemble.trend_sd()).all()
    assert "its member's own warming" in loaded.describe()
    assert "each member's own" in repr(loaded)


def test_a_curve_is_read_only_within_its_own_members_warming():
    fit = quick(means(), covariate=WARMING)
    with pytest.warns(xr_mstp.FitWarning, match=r"beyond the record of zone all \(model=cool\)"):
        level = fit.return_level(10, at=3.0)["level"]
    assert level.isnull().squeeze().values.tolist() == [True, False]


def test_a_year_that_one_member_lacks_is_named():
    short = WARMING.where((WARMING.year < 2015) | (WARMING.model == "hot"))
    fit = quick(means(), covariate=short, curve="line")
    with pytest.raises(ValueError, match=r"no value for \[2018\] in model=cool"):
        fit.return_level(10, 2018)
    assert fit.sel(model="hot").return_level(10, 2018)["level"].notnull().all()


@pytest.mark.parametrize(
    ("covariate", "words"),
    [
        (WARMING.assign_coords(model=["cool", "warm"]), "each of the data's once"),
        (WARMING.drop_vars("model")[[0, 1, 1]], "has 3 along 'model'"),
        (WARMING.rename(model="run"), "the data's name for it"),
    ],
)
def test_a_covariate_of_other_members_is_refused(covariate, words):
    with pytest.raises(ValueError, match=words):
        quick(means(), covariate=covariate)


def test_a_series_needs_no_place_and_is_given_none():
    series = means().sel(model="hot", drop=True)
    fit, placed = quick(series), quick(series.assign_coords(lat=37.0, lon=-5.0))
    assert fit.zones == placed.zones == ("all",)
    np.testing.assert_array_equal(fit.trend(), placed.trend())
    for found in (fit.summary(), fit.at(), fit.series(), fit.check(), fit.predictive(samples=2)):
        assert not [name for name in found.variables if name.endswith(("lat", "lon"))]
    assert fit.trend().dims == ("index",)
    assert "cell" not in fit.describe().split("The model")[0]
    for figure in (fit.plot.series(), fit.plot.return_level(), placed.plot.series()):
        assert figure.axes[0].lines
        plt.close(figure)
    for refused in (fit.plot.trend, lambda: fit.at(0, 0), lambda: quick(series, regions="ar6")):
        with pytest.raises(ValueError, match=r"no place|no latitude"):
            refused()


def test_a_covariate_in_the_same_table_is_no_index():
    table = xr.Dataset({"TXx": means(), "warming": WARMING.sel(year=YEARS)})
    assert quick(table, covariate=table["warming"]).trend()["index"].values.tolist() == ["TXx"]


@pytest.mark.parametrize("dim", ["station", "x", "ncells", "latitude"])
def test_places_that_lost_their_coordinates_are_not_taken_for_members(dim):
    with pytest.raises(ValueError, match="No latitude"):
        quick(means().drop_vars("model").rename(model=dim))


def test_the_methods_of_a_single_series_speak_of_no_neighbours():
    text = quick(means().sel(model="hot", drop=True)).describe()
    assert "a step in level or in spread" in text
    assert not any(
        word in text for word in ("neighbours", "smoothly in space", "local part", "Matérn")
    )


def test_the_remedy_for_a_repeated_year_works_on_plain_years():
    warming = WARMING.sel(model="hot", drop=True)
    doubled = xr.concat([warming.where(warming.year < 1990), warming[20:]], "year")
    with pytest.raises(ValueError, match=r"select one.*groupby\('year'\)\.first\(\)"):
        quick(means(), covariate=doubled)
    assert quick(means(), covariate=doubled.groupby("year").first()).trend().notnull().all()
