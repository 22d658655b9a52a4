import dataclasses
import os
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_mstp
from tests.fits import every_result, quick
from xr_mstp.inputs.covariates import Covariate
from xr_mstp.model.settings import Preset, Settings
from xr_mstp.model.zone import Zone
from xr_mstp.results.storage import formats, saving
from xr_mstp.sampler.layered.posterior import LayeredPosterior

FORMATS = Path(__file__).parent / "formats"
ENDINGS = pytest.mark.parametrize("ending", [".nc", ".zarr"])


@ENDINGS
@pytest.mark.parametrize(
    "options",
    [{}, {"model": "gp", "spatial_factor": "vecchia", "seed": 2**80}, {"preset": "blended"}],
)
def test_a_saved_fit_gives_the_same_results(ds, tmp_path, ending, options):
    fit, path = quick(ds, zones=["W", "S"], **options), tmp_path / f"fit{ending}"
    fit.save(path)
    loaded = xr_mstp.load(path)
    assert loaded.settings == fit.settings and repr(loaded) == repr(fit)
    for ours, theirs in zip(loaded._contents.outcomes, fit._contents.outcomes, strict=True):
        assert theirs.posterior is None or ours.posterior.steps == theirs.posterior.steps
    expected = every_result(fit, ds)
    for name, result in every_result(loaded, ds).items():
        xr.testing.assert_identical(result, expected[name])
    xr.testing.assert_identical(loaded.draws("W"), fit.draws("W"))
    loaded.save(path)  # the file was closed
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("version", range(1, saving.FORMAT_VERSION + 1))
def test_every_released_format_opens_whole(version):
    """The files are synthetic, and never change: each holds a fit and what it gave when saved."""
    fit = xr_mstp.load(FORMATS / f"synthetic_fit_{version}.nc")
    with xr.open_datatree(FORMATS / f"synthetic_results_{version}.nc") as expected:
        for name, saved in expected.children.items():
            old = {"return_level": {"period": 10, "margins": "process", "estimate": "0.2"}}
            old |= {chi: {"dependence": "process"} for chi in ("chi_cross", "chi_spatial")}
            found = getattr(fit, name)(**old.get(name, {}))
            found = found.to_dataset() if isinstance(found, xr.DataArray) else found
            if "parameter" in found.dims:  # later formats have more, after the earlier ones
                found = found.isel(parameter=slice(saved.sizes["parameter"]))
            for variable in saved.data_vars:
                np.testing.assert_allclose(found[variable], saved[variable], rtol=1e-4, atol=1e-5)
    assert fit.sel(member="b").draws("W").log_likelihood["values"].notnull().all()
    assert (fit.level_change(50).change.notnull() == fit.trend().notnull()).all()


def test_format_4_holds_the_steps_and_pooled_runs():
    text = xr_mstp.load(FORMATS / "synthetic_fit_4.nc").describe()
    assert "fixed noise of 1% of an SD was added to CWD." in text
    assert "variance by about 49%" in text  # with 8 cells of halo for 11
    fit = xr_mstp.load(FORMATS / "synthetic_fit_4_pooled.nc")
    expected = xr.load_dataarray(FORMATS / "synthetic_results_4_pooled.nc")
    np.testing.assert_allclose(fit.return_level(10, estimate="0.2").level, expected, rtol=1e-4)


def test_every_field_has_a_name_in_the_file():
    tables = {
        Covariate: formats.COVARIATE,
        Settings: formats.SETTINGS | {"preset": "preset"},
        Preset: formats.PRESET,
        # The covariate is saved once for all zones, and values are given for one result only.
        Zone: formats.ZONE | {"covariate": "covariate", "given": "given"},
        LayeredPosterior: formats.POSTERIOR,
    }
    for kind, table in tables.items():
        assert set(table.values()) == {field.name for field in dataclasses.fields(kind)}


def test_a_fit_of_format_1_can_be_saved_in_the_current_one(tmp_path):
    old = xr_mstp.load(FORMATS / "synthetic_fit_1.nc")
    assert old.settings.preset == xr_mstp.PRESETS[old.settings.preset.name]
    old.save(tmp_path / "new.nc")
    xr.testing.assert_identical(xr_mstp.load(tmp_path / "new.nc").summary(), old.summary())


@ENDINGS
@pytest.mark.parametrize("step", ["writing", "moving"])
def test_a_failed_save_leaves_the_old_fit(ds, tmp_path, ending, step, monkeypatch):
    old, path = quick(ds, zones="W"), tmp_path / f"fit{ending}"
    old.save(path)

    def fail(*arguments, **options):
        if step == "writing":
            arguments[1].write_text("half a file")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        if step == "writing":
            patch.setattr(xr.DataTree, "to_netcdf" if ending == ".nc" else "to_zarr", fail)
        else:
            replace = os.replace
            patch.setattr(os, "replace", lambda a, b: (fail if Path(b) == path else replace)(a, b))
        quick(ds, zones="W", seed=2).save(path)
    xr.testing.assert_identical(xr_mstp.load(path).trend(), old.trend())
    assert os.listdir(tmp_path) == [path.name]


def test_what_is_not_a_whole_fit_of_a_known_format_is_refused(ds, tmp_path):
    path = tmp_path / "fit.nc"
    quick(ds, zones="W").save(path)
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:20_000])
    (tmp_path / "text.nc").write_text("no netCDF")
    ds.to_netcdf(tmp_path / "data.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.xr_mstp_format = saving.FORMAT_VERSION + 1
    for name, message in {
        "fit.nc": "Upgrade xr_mstp",
        "cut.nc": "not a whole netCDF",
        "text.nc": "not a whole netCDF",
        "data.nc": "not a saved fit",
        "": "not a whole netCDF file or zarr store",
    }.items():
        with pytest.raises(ValueError, match=message):
            xr_mstp.load(tmp_path / name)


@pytest.mark.parametrize("lost", ["curves/c", "series_status/c", "curve_mean"])
def test_a_store_that_lost_a_chunk_is_refused(ds, tmp_path, lost):
    path = tmp_path / "fit.zarr"
    short = ds.assign(CWD=ds.CWD.where((ds.lat != 35) | (ds.time.dt.year > 2000)))
    with pytest.warns(xr_mstp.FitWarning):
        quick(short, zones="W").save(path)
    shutil.rmtree(path / "outcome_0" / lost)
    with pytest.raises(ValueError, match="damaged"):
        xr_mstp.load(path)


def test_bad_targets_are_refused(ds, tmp_path):
    fit = quick(ds, zones="W")
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr" / "thesis.txt").write_text("keep me")
    with pytest.raises(FileExistsError, match="would destroy"):
        fit.save(tmp_path / "notes.zarr")
    with pytest.raises(ValueError, match=r"\.nc or \.zarr"):
        fit.save(tmp_path / "fit.pickle")
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit.save(tmp_path / "absent" / "fit.nc")


@ENDINGS
def test_members_named_through_pandas_come_back(ds, tmp_path, ending):
    fit = quick(xr.concat([ds, ds + 1], pd.Index(["r1", "r2"], name="member")), zones="W")
    fit.save(tmp_path / f"fit{ending}")
    xr.testing.assert_equal(xr_mstp.load(tmp_path / f"fit{ending}").trend(), fit.trend())
