"""Zones that go on sampling by themselves. The data are synthetic."""

import threading
import time

import dask
import distributed
import numpy as np
import pytest
import xarray as xr

import xr_mstp
from tests.fits import LOOPBACK, RULES, judged, quick, small
from tests.montecarlo import limit
from tests.results.by_hand import trend_draws
from xr_mstp.model.settings import RUNS
from xr_mstp.running import tasks
from xr_mstp.sampler.chain import Sampler

PATIENCE = 60  # seconds after which what a test waits for counts as not happening
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def ds():
    return small(zones="W", indexes=["R95p", "SDII"])


def converge_after(monkeypatch, stride):
    """A patch of the limits would outlive the test, in modules first imported during it."""
    usual = tasks.merge

    def merge(*arguments):
        posterior = usual(*arguments)
        return judged(posterior, posterior.stride >= stride)

    monkeypatch.setattr(tasks, "merge", merge)


@pytest.mark.parametrize(
    ("preset", "rule", "warmup", "draws", "stride"),
    [
        ("robust", "trends", 40, 100, 64),
        ("robust", "all", 200, 600, 16),
        ("calibrated", "all", 200, 600, 16),
    ],
)
def test_doubled_chains_are_the_long_ones_thinned(
    ds, monkeypatch, preset, rule, warmup, draws, stride
):
    converge_after(monkeypatch, np.inf)
    options, made = {"chains": 1, "preset": preset, "converge": rule}, draws * stride
    with pytest.warns(xr_mstp.ConvergenceWarning, match=f"draws={2 * made}"):
        doubled = ds.mstp.fit(seed=1, **options)
    assert doubled.diagnostics().draws.item() == made
    assert f"{made:,} draws" in doubled.describe()
    given = quick(ds, draws=draws, warmup=warmup, **options)
    assert given.diagnostics().draws.item() == draws
    found, first = (trend_draws(each).values for each in (doubled, given))
    assert found.shape == first.shape
    thinned = first[:, stride - 1 :: stride]
    np.testing.assert_allclose(found[:, : draws // stride], thinned, rtol=1e-5)
    # The mean is of all the draws made, and the kept ones are nearly independent.
    errors = (doubled.trend().mean() - found.mean()) / found.mean(axis=(2, 3)).std()
    assert abs(errors) * np.sqrt(draws) < limit(2, draws - 1)


@pytest.mark.parametrize("rule", RULES)
def test_the_draws_of_a_chain_that_lay_far_from_the_others_are_dropped(ds, monkeypatch, rule):
    usual, started = tasks.run_chain, []

    def astray_at_first(*arguments):
        started.append(sampler := usual(*arguments))
        if sampler is started[0]:
            for draws in (sampler.chain.parameters, sampler.chain.kept):
                draws["zone_slope"] += 100
            means, squares = sampler.chain.batches.swapaxes(0, 1)
            squares += 2 * 100 * means + 100**2
            means += 100
        return sampler

    monkeypatch.setattr(tasks, "run_chain", astray_at_first)
    fit = ds.mstp.fit(seed=1, chains=2, converge=rule)
    found = fit.diagnostics()
    assert found.converged.item() and found.draws.item() >= 2 * fit.settings.draws
    assert (
        np.max([each.posterior.zone_slope for each in fit._contents.outcomes if each.posterior])
        < 50
    )


@pytest.mark.parametrize("rule", ["trends", pytest.param("all", marks=pytest.mark.thorough)])
def test_it_stops_on_converging_and_alike_on_every_scheduler(tmp_path, monkeypatch, rule):
    """With six indexes, a first run of this length is too short for its rule."""
    monkeypatch.setitem(RUNS["trends"], "draws", 12)
    ds, fits = small(zones="W", indexes=6), []
    options = {"seed": 1, "chains": {"trends": 2, "all": 1}[rule], "converge": rule}
    for scheduler in ("synchronous", "threads", "processes"):
        with dask.config.set(scheduler=scheduler, num_workers=2):
            fits.append(ds.mstp.fit(**options))
    with distributed.Client(processes=False, n_workers=2, protocol="tcp://", **LOOPBACK):
        fits.append(ds.mstp.fit(**options))
    made, settings = fits[0].diagnostics(), fits[0].settings
    assert made.converged.item() and 1 < made.draws.item() / settings.draws < 2**settings.doublings
    fits[0].save(tmp_path / "fit.nc")
    for other in (*fits[1:], xr_mstp.load(tmp_path / "fit.nc")):
        xr.testing.assert_equal(other.summary(), fits[0].summary())
        xr.testing.assert_equal(other.diagnostics(), made)
        xr.testing.assert_equal(trend_draws(other), trend_draws(fits[0]))


@pytest.mark.parametrize("rule", RULES)
def test_a_zones_chains_double_side_by_side(ds, monkeypatch, rule):
    """Each waits for the other, which in one task would never come."""
    usual, meeting, strides = Sampler.double, threading.Barrier(2, timeout=PATIENCE), []

    def double(sampler, report, afresh):
        meeting.wait()
        strides.append(sampler.chain.stride)
        return usual(sampler, report, afresh)

    converge_after(monkeypatch, 4)
    monkeypatch.setattr(Sampler, "double", double)
    with dask.config.set(scheduler="threads", num_workers=2):
        fit = ds.mstp.fit(zones="W", seed=1, chains=2, converge=rule)
    assert strides == [1, 1, 2, 2] and fit.diagnostics().draws.item() == 4 * fit.settings.draws


def test_a_cancelled_doubling_that_is_wanted_again_is_no_failure(ds, monkeypatch):
    """A cluster keeps whatever such a task returns, so it has to give itself back."""
    converge_after(monkeypatch, 2)
    options, usual, keys = {"zones": "W", "seed": 1, "chains": 1}, Sampler.double, []
    expected = ds.mstp.fit(**options).summary()
    begun, stopped = threading.Event(), threading.Event()

    def double(sampler, report, afresh):
        worker, end = distributed.get_worker(), time.monotonic() + PATIENCE
        keys.append(key := worker.get_current_task())
        if begun.is_set():
            return usual(sampler, report, afresh)
        begun.set()
        try:
            while time.monotonic() < end:
                report(1.0)
                time.sleep(0.01)
        finally:
            stopped.set()
            while worker.state.tasks[key].state == "cancelled" and time.monotonic() < end:
                time.sleep(0.01)

    monkeypatch.setattr(Sampler, "double", double)
    trend = ds.mstp.fit(compute=False, **options).summary().trend
    size = {"n_workers": 1, "threads_per_worker": 2}
    with distributed.Client(processes=False, protocol="tcp://", **size, **LOOPBACK) as client:
        first = client.compute(trend.data)
        assert begun.wait(PATIENCE)
        first.cancel()
        assert stopped.wait(PATIENCE)
        found = client.compute(trend.data).result(PATIENCE)
    assert keys == [keys[0]] * 2
    np.testing.assert_array_equal(found, expected.trend)


@pytest.mark.parametrize("rule", RULES)
def test_the_draws_of_a_lazy_fit_warn_if_they_have_not_converged(ds, rule):
    lazy = ds.mstp.fit(seed=1, chains=2, draws=8, warmup=10, converge=rule, compute=False)
    with pytest.warns(xr_mstp.ConvergenceWarning, match="zone W") as caught:
        lazy.draws("W", log_likelihood=False)
    assert str(caught[0].message).startswith("Not converged")
