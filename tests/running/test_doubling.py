"""Zones that go on sampling by themselves. The data are synthetic."""

import dask
import numpy as np
import pytest
import xarray as xr

import xr_mstp
from tests.fits import quick, small
from tests.montecarlo import limit
from xr_mstp.running import tasks
from xr_mstp.sampler import posterior

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def ds():
    return small(zones="W", indexes=["R95p", "SDII"])


@pytest.mark.parametrize("preset", ["robust", "calibrated"])
def test_doubled_chains_are_the_long_ones_thinned(ds, preset, monkeypatch):
    monkeypatch.setattr(posterior, "MIN_ESS", np.inf)
    with pytest.warns(xr_mstp.ConvergenceWarning, match="draws=19200"):
        doubled = ds.mstp.fit(seed=1, chains=1, preset=preset)
    assert doubled.diagnostics().draws.item() == 9600
    assert "9,600 draws" in doubled.describe()
    given = quick(ds, chains=1, preset=preset, draws=600, warmup=200)
    assert given.diagnostics().draws.item() == 600
    found, first = (each.draws("W")["posterior"]["trend"].values for each in (doubled, given))
    assert found.shape == first.shape
    np.testing.assert_allclose(found[:, :37], first[:, 15::16], rtol=1e-5)
    # The mean is of all 9,600 draws, and the kept ones are nearly independent.
    errors = (doubled.trend().mean() - found.mean()) / found.mean(axis=(2, 3)).std() * np.sqrt(600)
    assert abs(errors) < limit(2, 599)


def test_the_draws_of_a_chain_that_lay_far_from_the_others_are_dropped(ds, monkeypatch):
    usual, started = tasks.run_chain, []

    def astray_at_first(*arguments):
        started.append(sampler := usual(*arguments))
        for draws in (sampler.chain.parameters, sampler.chain.kept):
            draws["zone_slope"] += 100 * (sampler is started[0])
        return sampler

    monkeypatch.setattr(tasks, "run_chain", astray_at_first)
    fit = ds.mstp.fit(seed=1, chains=2)
    assert fit.diagnostics().converged.item() and fit.diagnostics().draws.item() >= 1200
    assert fit.draws("W", log_likelihood=False).posterior.zone_slope.max() < 50


def test_it_stops_on_converging_and_alike_on_every_scheduler(tmp_path):
    """With six indexes a draw is worth under a third, so one chain of 600 is too short."""
    ds, fits = small(zones="W", indexes=6), []
    for scheduler in ("synchronous", "threads", "processes"):
        with dask.config.set(scheduler=scheduler):
            fits.append(ds.mstp.fit(seed=1, chains=1))
    made = fits[0].diagnostics()
    assert made.converged.item() and 600 < made.draws.item() < 9600
    fits[0].save(tmp_path / "fit.nc")
    for other in (*fits[1:], xr_mstp.load(tmp_path / "fit.nc")):
        xr.testing.assert_equal(other.summary(), fits[0].summary())
        xr.testing.assert_equal(other.diagnostics(), made)


def test_the_draws_of_a_lazy_fit_warn_if_they_have_not_converged(ds):
    lazy = ds.mstp.fit(seed=1, chains=2, draws=20, warmup=10, compute=False)
    with pytest.warns(xr_mstp.ConvergenceWarning, match="zone W"):
        lazy.draws("W", log_likelihood=False)
