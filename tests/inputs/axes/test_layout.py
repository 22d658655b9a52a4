import dask.array
import numpy as np
import pytest
import xarray as xr

from tests.inputs.datasets import clean, curvilinear, stations, with_longitudes_from
from tests.inputs.forms import FORMS, side_variables
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.cube import read_cube

SHAPES = {
    **{
        name: FORMS[name]
        for name in (
            *("repeated column", "descending", "transposed", "rotated", "float32", "360_day"),
            *("groupby", "YYYYMMDD", "years since", "years as text", "side variables"),
            "coordinates repeated in time",
        )
    },
    "stations": stations,
    "members": lambda ds: ds.expand_dims(model=["a", "bé"], run=2),
    "one cell": lambda ds: ds.isel(lat=2, lon=3),
    "stacked": lambda ds: ds.stack(site=("lat", "lon")),
}
ALL_DIMS = ("member", "year", "point", "index")


def layout_of(ds):
    return read_cube(ds).layout


@pytest.mark.parametrize("shape", SHAPES)
def test_labelling_the_values_gives_back_the_input(shape, tmp_path):
    ds = SHAPES[shape](clean())
    cube = read_cube(ds)
    result = cube.layout.label(cube.values(), ALL_DIMS, name="result")
    xr.align(ds, result, join="exact")
    assert result.sel(index="wet").variable.broadcast_equals(ds.wet.variable)
    assert (
        tuple(dim for dim in ds.rain.dims if dim in cube.layout.grid_dims) == cube.layout.grid_dims
    )
    for name in result.indexes.keys() - {"index"}:
        assert result[name].dtype == ds[name].dtype
        own = {k: v for k, v in ds[name].attrs.items() if k != "bounds"}
        assert own.items() <= result[name].attrs.items()
        added = result[name].attrs.keys() - own.keys()
        assert added <= {"standard_name", "long_name", "units", "axis"}
    if shape != "stacked":  # xarray cannot write a MultiIndex
        result.to_netcdf(tmp_path / "result.nc")


@pytest.mark.parametrize("engine", ["netcdf4", "zarr"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_layout_survives_storage(shape, engine, tmp_path):
    ds = SHAPES[shape](clean())
    cube = read_cube(ds)
    stored, path = cube.layout.to_dataset(), tmp_path / "layout"
    stored.to_zarr(path, consolidated=False) if engine == "zarr" else stored.to_netcdf(path)
    options = {"consolidated": False} if engine == "zarr" else {}
    back = Layout.from_dataset(xr.load_dataset(path, engine=engine, **options))
    names = ("indexes", "units", "long_names", "standard_names")
    for field in (*names, "attrs", "grid_dims", "extra_dims", "time_dim"):
        assert getattr(back, field) == getattr(cube.layout, field)
    for field in ("years", "lat", "lon", "area"):
        np.testing.assert_array_equal(
            getattr(back, field), getattr(cube.layout, field), strict=True
        )
    before, after = (layout.label(cube.values(), ALL_DIMS) for layout in (cube.layout, back))
    xr.testing.assert_identical(after, before)
    assert all(after[name].dtype == before[name].dtype for name in before.coords)
    xr.align(ds, after, join="exact")


def test_numeric_attributes_of_coordinates_keep_their_type():
    ds = clean()
    ds.lat.attrs = {"actual_range": np.array([-40, 50], "f4"), "step": np.int16(10)}
    attrs = Layout.from_dataset(layout_of(ds).to_dataset()).coords.lat.attrs
    np.testing.assert_array_equal(attrs["actual_range"], ds.lat.actual_range, strict=True)
    assert type(attrs["step"]) is np.int16


def test_label_is_lazy_passes_other_dimensions_and_shares_nothing(tmp_path):
    ds = side_variables(clean())
    layout = layout_of(ds)
    dims = ("member", "index", "other_index", "distance", "point")
    data = dask.array.zeros((1, 2, 2, 3, 180))
    result = layout.label(data, dims, coords={"distance": [1, 2, 3]}, attrs={"units": "1"})
    assert result.dims == ("index", "other_index", "distance", "lat", "lon")
    assert set(result.coords) == {*result.dims, "spatial_ref"}
    assert result.chunks and result.name is None
    result.rename("chi").to_zarr(tmp_path / "chi.zarr", consolidated=False)
    result.lat.attrs["mark"] = 1
    assert "mark" not in layout.coords.lat.attrs and ds.lat.attrs == {"bounds": "lat_bnds"}


def test_label_refuses_a_dimension_name_that_the_input_has():
    layout = layout_of(clean().expand_dims(period=2))
    with pytest.raises(ValueError, match=r"'period'.*rename"):
        layout.label(np.zeros((2, 3)), ("member", "period"))


@pytest.mark.parametrize(
    ("form", "change"),
    [
        (FORMS["clean"], lambda a: a.T.isel(lat=slice(None, None, -1))),
        (FORMS["clean"], lambda a: with_longitudes_from(a, 0).rename(lat="latitude")),
        (FORMS["clean"], FORMS["float32"]),
        (FORMS["clean"], FORMS["repeated column"]),
        (FORMS["clean"], lambda a: a.drop_vars(["lat", "lon"]).T),
        (FORMS["clean"], lambda a: a.expand_dims(band=1)),
        (FORMS["repeated column"], lambda a: with_longitudes_from(a[:, :-1], -180)),
        (curvilinear, lambda a: a.T.isel(x=slice(None, None, -1))),
        (stations, lambda a: a.sortby("site")),
        (stations, lambda a: a.sortby("site").drop_vars("site")),
        (stations, lambda a: a.sortby("site").drop_vars(["lat", "lon"])),
    ],
)
def test_flatten_finds_the_grid_in_any_order(form, change):
    ds = form(clean())
    field = ds.rain.isel(time=0, drop=True)
    np.testing.assert_array_equal(layout_of(ds).flatten(change(field)), field.values.ravel())


def test_flatten_broadcasts_weights_along_one_axis():
    ds = clean()
    np.testing.assert_array_equal(layout_of(ds).flatten(ds.lat[::-1]), np.repeat(ds.lat.values, 18))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a[0].assign_coords(lon=a.lon + 1), "different grids"),
        (lambda a: a[0, 1:], "different grids"),
        (lambda a: a[0, 1:].drop_vars(["lat", "lon"]), "different grids"),
        (lambda a: a[0].drop_vars("lon").assign_coords(lat=a.lat + 1), "different grids"),
        (lambda a: a, r"\['time'\] beyond the grid"),
    ],
)
def test_flatten_refuses_another_grid(change, message):
    with pytest.raises(ValueError, match=message):
        layout_of(clean()).flatten(change(clean().rain))


def test_areas_follow_the_cosine_of_latitude_and_are_equal_for_stations():
    weights = np.cos(np.deg2rad(layout_of(clean()).lat))
    for form in (FORMS["clean"], curvilinear):
        np.testing.assert_allclose(layout_of(form(clean())).area, weights / weights.max())
    assert (layout_of(stations(clean())).area == 1).all()


def test_areas_follow_uneven_spacing():
    edges = np.cumsum(1.2 ** np.arange(19))
    area = layout_of(clean().assign_coords(lon=(edges[1:] + edges[:-1]) / 2)).area[:18]
    np.testing.assert_allclose(area[2:-1] / area[1:-2], 1.2, rtol=1e-3)
