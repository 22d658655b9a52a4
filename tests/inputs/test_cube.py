import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.inputs.datasets import (
    YEARS,
    assert_same,
    blocks,
    clean,
    curvilinear,
    dates,
    stations,
    with_longitudes_from,
)
from tests.inputs.forms import FORMS, side_variables, timed
from tests.inputs.strategies import rewritings
from xr_mstp.inputs.cube import read_cube

POINTS = np.array([120, 3, 17, 108])


def expected_values(ds):
    return np.stack([ds.rain, ds.wet], axis=-1).reshape(1, YEARS.size, -1, 2)


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("something was computed")


def test_take_and_values_are_the_numbers_in_the_dataset():
    ds = clean()
    cube = read_cube(ds)
    np.testing.assert_array_equal(cube.values(), expected_values(ds), strict=True)
    np.testing.assert_array_equal(cube.take(POINTS), expected_values(ds)[:, :, POINTS])
    assert cube.layout.lat[120] == 20.1 and cube.layout.lon[120] == 60


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_dataset_and_is_left_unchanged(form):
    ds = FORMS[form](clean())
    before = ds.copy(deep=True)
    assert_same(blocks(ds), blocks(clean()))
    cube = read_cube(ds)
    assert cube.layout.indexes == ("rain", "wet") and cube.layout.units == ("mm", "days")
    np.testing.assert_array_equal(np.asarray(cube.values())[:, :, [3, 9]], cube.take([3, 9]))
    xr.testing.assert_identical(ds, before)


@settings(max_examples=40)
@given(rewrite=rewritings())
def test_any_rewriting_reads_the_same(rewrite):
    assert_same(blocks(rewrite(clean())), blocks(clean()))


@given(
    step=st.sampled_from([0.05, 0.1, 0.25, 1 / 12, 1 / 3, 0.703125, 1.40625, 1.875, 3.75]),
    offset=st.sampled_from([0, 0.5]),
    west=st.sampled_from([-180, -300, 0]),
    dtype=st.sampled_from(["f4", "f8"]),
)
@settings(max_examples=60)
def test_coordinates_have_the_same_bits_in_any_precision_and_convention(step, offset, west, dtype):
    lat = np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(64)[0]))
    lon = (np.arange(round(360 / step)) + offset) * step

    def read(lat, lon):
        data = np.broadcast_to(0.0, (YEARS.size, lat.size, lon.size))
        coords = {"year": YEARS, "lat": lat, "lon": lon}
        return read_cube(xr.Dataset({"a": (tuple(coords), data)}, coords)).layout.grid

    plain, other = (
        read(lat, lon),
        read(lat.astype(dtype), ((lon - west) % 360 + west).astype(dtype)),
    )
    assert plain.lat.equals(other.lat) and plain.lon.equals(other.lon)


def test_stations_read_as_cell_centres():
    assert_same(blocks(stations(clean())), blocks(clean(), min_overlap=None))


def test_names_given_by_the_caller():
    ds = timed(YEARS)(clean()).rename(lat="a", lon="b", time="c")
    assert_same(blocks(ds, lat="a", lon="b", time="c"), blocks(clean()))


def test_decode_coords_all(tmp_path):
    side_variables(clean()).to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", decode_coords="all") as ds:
        assert_same(blocks(ds), blocks(clean()))


def test_months_beside_the_annual_value_are_not_indexes():
    ds = clean().rename(rain="Ann", wet="Jan")
    assert read_cube(ds).layout.indexes == ("Ann",)
    assert read_cube(ds, "Jan").layout.indexes == ("Jan",)


def test_chosen_indexes_decide_the_time_axis():
    ds = FORMS["groupby"](clean())
    daily = clean().rain.assign_coords(time=xr.date_range("2000", periods=24))
    assert_same(blocks(ds.assign(pr=daily), indexes=["rain", "wet"]), blocks(clean()))


def test_end_of_year_stamps_are_read_from_chunked_bounds_too():
    ds = FORMS["stamped at the end"](clean()).chunk(time=5)
    np.testing.assert_array_equal(read_cube(ds).layout.years, YEARS)


def test_chosen_indexes_keep_the_callers_order():
    cube = read_cube(clean(), ["wet", "rain"])
    np.testing.assert_array_equal(cube.values(), expected_values(clean())[..., ::-1])


@pytest.mark.parametrize("chunks", [None, {"time": 5, "lon": 4}])
@pytest.mark.parametrize(
    "selection", [{"lat": 6, "lon": 12}, {"lat": [6], "lon": [12]}, {"lat": 6, "lon": [12, 13]}]
)
def test_a_single_cell_or_row(selection, chunks):
    ds = clean().isel(selection)
    cube = read_cube(ds.chunk(time=5) if chunks else ds)
    np.testing.assert_array_equal(cube.take([0]), expected_values(clean())[:, :, [120]])
    np.testing.assert_array_equal(cube.values()[:, :, :1], cube.take([0]))
    assert (cube.layout.lat[0], cube.layout.lon[0]) == (20.1, 60)


@pytest.mark.parametrize("chunked", [False, True])
def test_extra_dimensions_become_members(chunked):
    shift = xr.DataArray(np.arange(6).reshape(2, 3), {"model": ["a", "b"]}, ("model", "run"))
    ds = clean() + shift
    ds["wet"] = ds.wet.T
    cube = read_cube(ds.chunk(lat=4) if chunked else ds)
    expected = expected_values(clean()) + np.arange(6)[:, None, None, None]
    np.testing.assert_array_equal(cube.take(POINTS), expected[:, :, POINTS])
    np.testing.assert_array_equal(cube.values(), expected)
    assert cube.layout.member_label(5) == "model=b, run=2"
    assert not chunked or cube.take(POINTS).numblocks == (6, 1, 1, 1)


def test_dask_input_is_not_computed_and_names_follow_the_data():
    def name(ds, points=POINTS):
        return read_cube(ds.chunk(time=7)).take(points).name

    with dask.config.set(scheduler=refuse_to_compute):
        assert name(clean()) == name(clean())
        assert name(clean()) != name(clean() + 1)
        assert name(clean()) != name(clean(), POINTS[::-1])
        assert dask.is_dask_collection(read_cube(clean().chunk()).values())


def test_lazy_take_reads_nothing_until_computed_and_then_only_a_window(tmp_path, monkeypatch):
    from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

    clean().to_netcdf(tmp_path / "a.nc")
    sizes, read = [], NetCDF4ArrayWrapper._getitem

    def counting(self, key):
        values = read(self, key)
        sizes.append(values.size)
        return values

    with xr.open_dataset(tmp_path / "a.nc") as ds:
        monkeypatch.setattr(NetCDF4ArrayWrapper, "_getitem", counting)
        block = read_cube(ds).take([18, 35, 36], lazy=True)
        assert not any(sizes)
        np.testing.assert_array_equal(block, expected_values(clean())[:, :, [18, 35, 36]])
        assert max(sizes) == YEARS.size * 2 * 2
        assert block.name == read_cube(ds).take([18, 35, 36], lazy=True).name
    assert isinstance(read_cube(clean()).take(POINTS, lazy=True), np.ndarray)


def moving(ds):
    ds = stations(ds)
    return ds.assign_coords(lat=ds.lat + xr.DataArray(np.arange(24) / 10, dims="time"))


def merged(change):
    return lambda ds: xr.merge([ds.rain, change(ds).wet], join="outer")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (timed(xr.date_range("2000", periods=24, freq="D")), "daily data.*annual indexes"),
        (timed(xr.date_range("2000", periods=24, freq="MS")), "monthly data"),
        (timed(np.r_[YEARS[:-1], 1990]), "1990 twice"),
        (timed(np.arange(24)), "cannot be read as years"),
        (timed(YEARS, units="days"), "cannot be read as years"),
        (timed(np.r_[YEARS[:-1], np.nan]), "missing values"),
        (timed(YEARS, units="moons since 1950-01-01"), "cannot be decoded"),
        (lambda ds: ds.isel(time=slice(19)), "only 19 years"),
        (lambda ds: ds.isel(time=slice(0)), "only 0 years"),
        (lambda ds: ds.drop_vars("time"), "No time coordinate"),
        (lambda ds: ds.drop_vars("lat"), "No latitude.*lat="),
        (lambda ds: ds.sel(lat=slice(50, 20)), "'lat' has no values"),
        (lambda ds: ds.rename(lat="lon", lon="lat"), "'lat' runs from -180"),
        (lambda ds: ds.assign_coords(latitude=ds.lat + 1), "Each of.*lat="),
        (lambda ds: ds.assign(wet=ds.wet.groupby("time.year").max()), "'wet' holds.*'year'"),
        (lambda ds: ds.assign(wet=ds.wet.rename(lat="y", lon="x")), "'wet' holds.*indexes="),
        (moving, "'lat' changes with 'time'"),
        (merged(FORMS["float32"]), "'lat' holds the same places"),
        (merged(lambda ds: with_longitudes_from(ds, 0)), "'lon' holds the same places"),
        (merged(timed(dates(month=7))), "twice.*open_indexes"),
        (lambda ds: ds.assign(wet=ds.wet.expand_dims(run=2)), "'wet' has {'run': 2}"),
        (lambda ds: ds.to_dataarray("index").to_dataset(name="all"), "dimension 'index'"),
        (lambda ds: ds.isel(time=0, drop=True).assign(t=ds.time), "No index was found"),
    ],
)
def test_bad_input_is_refused_with_its_cause(spoil, message):
    with pytest.raises(ValueError, match=message):
        read_cube(spoil(clean()))


@pytest.mark.parametrize(
    ("indexes", "message"),
    [("Rain", "Did you mean 'rain'.*rain, wet"), (["wet", "wet"], "twice"), ([], "Choose from")],
)
def test_a_bad_choice_of_indexes_lists_the_valid_ones(indexes, message):
    with pytest.raises(ValueError, match=message):
        read_cube(clean(), indexes)


def test_points_without_coordinates_are_in_no_zone():
    ds = curvilinear(clean())
    ds["nav_lat"] = ds.nav_lat.where(ds.y > 0)
    ((_, lat, _, _),) = blocks(ds, "all").values()
    assert lat.size == 9 * 18 and (read_cube(ds).layout.area > 0).all()


@pytest.mark.parametrize("read", ["some", "lazily", "all", "in chunks"])
def test_a_fill_value_is_placed_since_it_may_lie_in_a_halo(read):
    ds = clean()
    ds["rain"][3, 7, 2] = -999
    ds = ds.chunk(lat=2) if read in ("lazily", "in chunks") else ds
    cube, point = read_cube(ds), 7 * ds.lon.size + 2
    where = f"It is at lat {ds.lat[7].item():g}, lon {ds.lon[2].item():g} in {YEARS[3]}"
    with dask.config.set({"array.chunk-size": "8kB"}), pytest.raises(ValueError, match=where):
        np.asarray(cube.take([5, point, 9]) if read in ("some", "lazily") else cube.values())
