"""The product's posterior against the plain sampler's, and against an independent one's."""

from functools import cache
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import xr_mstp
from tests import yardstick
from tests.montecarlo import limit, moments, z_scores
from xr_mstp.model.settings import PRESETS
from xr_mstp.sampler.separable import run

NAMES = ("skewness", "index_variance", "df", "range", "smoothness", "spatial_fraction")


def with_variances(draws):
    return {**draws, "index_variance": np.diagonal(draws["index_covariance"], 0, -2, -1)}


def posterior(fit, zone):
    draws = fit.draws(zone, log_likelihood=False).posterior
    return with_variances({name: array.values for name, array in draws.items()})


@pytest.mark.parametrize("preset", ["paper", "calibrated"])
@pytest.mark.parametrize("zone", ["S", "NE"])
def test_the_reference_posteriors(ghcndex_folder, reference_folder, zone, preset):
    reference = xr.load_dataset(reference_folder / f"{zone}_{preset}.nc")
    reference = reference.sortby(["lat", "lon"]).assign_coords(lon=lambda ds: ds.lon % 360)
    ds = xr_mstp.open_indexes(ghcndex_folder)[list(reference["index"].values)]
    mask = xr.full_like(ds.mstp.zones(), False, bool)
    mask.loc[{"lat": reference.lat.variable, "lon": reference.lon.variable}] = True
    draws = posterior(ds.mstp.fit(regions=mask, preset=preset, draws=3000, seed=1), "mask")
    # The reference's sampler cannot cross between the mirror images of λ, so it describes the one
    # that it started in. The other holds 2% of zone S under "calibrated", and nothing elsewhere.
    ours = draws["skewness"] @ reference.skewness.sel(stat="mean").values > 0
    assert ours.mean() > 0.95
    length = ours.sum(axis=1).min()
    draws = {
        n: np.array([c[k][:length] for c, k in zip(draws[n], ours, strict=True)]) for n in draws
    }
    scores = []
    for name in ("trend", *NAMES):
        mean, sd, mcse = (reference[name].sel(stat=stat).values for stat in ("mean", "sd", "mcse"))
        (our_mean, mean_error), (our_sd, sd_error) = moments(draws[name])
        # The reference gives no error for its SD. Scale ours by the ratio of the means' errors.
        their_sd_error = sd_error * mcse / mean_error
        scores += [(our_mean - mean) / np.hypot(mean_error, mcse)]
        scores += [(our_sd - sd) / np.hypot(sd_error, their_sd_error)]
    scores = np.abs(np.concatenate([np.ravel(each) for each in scores]))
    print(f"largest |z| of {scores.size}: {scores.max():.2f}; mirror image {1 - ours.mean():.2%}")
    assert scores.max() < limit(scores.size)


@pytest.mark.parametrize(
    ("preset", "model", "gaps"),
    [
        ("paper", "mstp", 0),
        pytest.param("calibrated", "mstp", 0.1, marks=pytest.mark.slow),
        pytest.param("calibrated", "mtp", 0, marks=pytest.mark.slow),
        pytest.param("paper", "mgp", 0.1, marks=pytest.mark.slow),
    ],
)
@pytest.mark.thorough
def test_the_plain_gibbs_sampler_on_synthetic_data(preset, model, gaps):
    ds = xr_mstp.simulate(3, indexes=["SDII", "CWD"], zones="W", years=range(1981, 2011), df=5)
    rng = np.random.default_rng(0)
    ds = ds.map(lambda v: v.where(rng.random(v.shape) >= gaps))
    options = {"preset": preset, "model": model, "n_splines": 4, "seed": 1}
    fit = ds.mstp.fit(zones="W", draws=2000, min_coverage=0.5, **options)
    tree = fit.draws("W", log_likelihood=False)
    data, scaling = tree.observed_data, tree.constant_data
    options["scaling"] = (scaling.centre.values, scaling.scale.values) if gaps else None
    arrays = (data[name].values for name in ("values", "year", "lat", "lon"))
    plain = with_variances(yardstick.sample(*arrays, warmup=2000, draws=20_000, **options))
    ours = posterior(fit, "W")
    names = [name for name in ("trend", *NAMES) if np.ptp(np.nan_to_num(ours[name])) > 0]
    # Logs, since the error of an SD is itself too uncertain where tails are heavy.
    tame = {"range": np.log, "smoothness": np.log, "df": np.log}
    pairs = [(tame.get(name, np.asarray), name) for name in names]
    scores = np.abs(np.concatenate([z_scores(f(ours[n]), f(plain[n][None])) for f, n in pairs]))
    assert scores.max() < limit(scores.size)


@cache
def from_far_apart(folder, preset):
    """Which parameters converge in each real zone, from scattered and partly mirrored starts."""
    usual, flipped = run.initial_state, []

    def far_start(rng, *arguments):
        state = usual(rng, *arguments)
        if rng.random() < 0.5:
            flipped.append(True)
            top = state.design[2].max() + 0.01
            state.effects[0] += top * state.effects[2]
            state.effects[2], state.design[2] = -state.effects[2], top - state.design[2]
            state.half_normals[:] = state.design[2]
        state.matern[:2] *= rng.lognormal(0, 1, 2)
        state.matern[0] = min(state.matern[0], 0.99 * PRESETS[preset].max_range)
        state.matern[2] = rng.uniform(0.05, 1)
        state.index_root[:] *= rng.lognormal(0, 1)
        state.spline_root[:] *= rng.lognormal(0, 1)
        return state

    ds = xr_mstp.open_indexes(folder)
    draws = 2400 if preset == "blended" else 600  # its Σ_B mixes more slowly
    with mock.patch.object(run, "initial_state", far_start):
        fit = ds.mstp.fit(preset=preset, chains=8, warmup=300, draws=draws, seed=1)
    if not 0 < len(flipped) < 72:
        pytest.fail("The chains did not start in both mirror images.")
    return fit.diagnostics().parameter_converged


@pytest.mark.parametrize("preset", ["calibrated", "paper"])
@pytest.mark.thorough
def test_chains_from_far_apart_and_from_the_mirror_image_agree(ghcndex_folder, preset):
    assert from_far_apart(ghcndex_folder, preset).all()


@pytest.mark.slow
def test_under_blended_they_agree_in_other_zones_and_parameters(ghcndex_folder):
    converged = from_far_apart(ghcndex_folder, "blended")
    assert converged.drop_sel(zone="W").all()
    assert converged.drop_sel(parameter="spline_covariance").all()


@pytest.mark.slow
@pytest.mark.xfail(
    reason="Σ_B has two modes there, between which chains move rarely",
    raises=AssertionError,
    strict=True,
)
def test_under_blended_they_agree_on_the_spline_covariance_of_zone_w(ghcndex_folder):
    assert from_far_apart(ghcndex_folder, "blended").sel(zone="W", parameter="spline_covariance")
