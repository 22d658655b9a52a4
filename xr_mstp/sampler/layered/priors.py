"""The priors of the layered model, from the numbers of a `Preset`."""

from typing import NamedTuple

import numpy as np

from xr_mstp.model.design import Design
from xr_mstp.model.settings import Model, Preset
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.state import FIXED, LEARNED, OWN, RELATIVE, Layer, Prior, Slopes
from xr_mstp.sampler.matern_table import MAX_SMOOTHNESS
from xr_mstp.stats.lines import known_mean

# Beyond this, γ is 1 to within the accuracy of the Matérn.
_MAX_LOGIT = 22.0
_RESEMBLANCE = 0.4  # of two indexes' slope fields, over that of their noise


class TermPrior(NamedTuple):
    """The prior of one term's coefficients in one layer."""

    kind: int  # one of those in `state.py`
    sd: float  # zero leaves the term out
    sized: bool = False  # whether each index has a learned multiple τ of that SD


def term_priors(preset: Preset) -> dict[str, tuple[TermPrior, TermPrior]]:
    """For each term of a curve, by name: its prior in the zone-wide and in the local layer."""
    slope = TermPrior(FIXED, preset.slope_sd), TermPrior(OWN, np.sqrt(preset.tilt_scale))
    return {
        "level": (TermPrior(RELATIVE, preset.mean_sd), TermPrior(FIXED, preset.mean_sd)),
        "line": slope,
        "controls": slope,
        "bends": (
            TermPrior(RELATIVE, preset.bend_sd, preset.learn_bends),
            TermPrior(LEARNED, preset.cell_bend_sd, preset.learn_bends),
        ),
    }


def layer_priors(preset: Preset, design: Design) -> tuple[list[TermPrior], list[TermPrior]]:
    """The prior of each of a design's coefficients, in the zone-wide and in the local layer.

    The j-th bend of an integrated random walk has a size of about (j + ½)⁻², which would smooth a
    pause away. Bends of a learned size fall off as (j + ½)⁻¹ instead, as a random walk's do.
    """
    table, wide, near = term_priors(preset), list[TermPrior](), list[TermPrior]()
    for place, name in enumerate(design.names):
        growth = (place - design.places(name)[0] + 1.5) / 1.5
        for found, prior in zip((wide, near), table[name], strict=True):
            found.append(prior._replace(sd=prior.sd * growth) if prior.sized else prior)
    return wide, near


def resemblance(values: np.ndarray) -> np.ndarray:
    """The correlation (P, P) that the slope fields of `values` (T, n, P) are expected to have.

    Indexes whose noise is alike mostly have like trends. It comes from the cells' changes from year
    to year about the zone's, of which trends are no part.
    """
    steps = np.diff(values - known_mean(values, 1)[:, None], axis=0)
    steps = np.nan_to_num(steps).reshape(-1, values.shape[2])
    steps /= np.linalg.norm(steps, axis=0).clip(1e-12)
    found = _RESEMBLANCE * steps.T @ steps
    np.fill_diagonal(found, 1.0)
    return found


def matern_prior(preset: Preset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and SD (3,) of the typical log ρ, log ν and logit γ; and indexes' SD about them."""
    mean = np.log(preset.typical_range), preset.log_smoothness_mean, preset.logit_fraction_mean
    sd = preset.log_range_sd, preset.log_smoothness_sd, preset.logit_fraction_sd
    spread = preset.range_spread, preset.smoothness_spread, preset.fraction_spread
    return np.array(mean), np.array(sd), np.array(spread)


def make_prior(preset: Preset, model: Model, kriging: KrigingOrder) -> Prior:
    """The preset's priors for a zone."""
    (mean, sd, spread), n_indexes = matern_prior(preset), kriging.patterns.size
    covariance = np.kron(np.ones((n_indexes, n_indexes)), np.diag(sd**2))
    covariance += np.diag(np.tile(spread**2, n_indexes))
    local, wide = preset.persistence_sd, preset.zone_persistence_sd
    if not kriging.contrast_mask().size:
        local, wide = 0.0, np.hypot(local, wide)
    return Prior(
        model.heavy_tailed,
        *preset.df_prior(),
        least_scale=float(preset.index_scale),
        scale_mean=float(preset.index_scale_mean),
        tilt_df=float(preset.tilt_df),
        persistence_sd=float(local),
        zone_persistence_mean=float(preset.zone_persistence_mean),
        zone_persistence_sd=float(wide),
        matern_mean=np.tile(mean, n_indexes),
        matern_precision=np.linalg.inv(covariance),
        matern_limits=np.array([np.log(preset.max_range), np.log(MAX_SMOOTHNESS), _MAX_LOGIT]),
    )


def empty_slopes(
    preset: Preset, kriging: KrigingOrder, patterns: np.ndarray, local: Layer
) -> Slopes:
    """The priors of the field with those `patterns` (n, F) and of the own slopes, and room."""
    (size, count, _), n = local.series.shape, len(patterns)
    active = preset.tilt_scale > 0 and count > 0
    patterns = patterns[:, : patterns.shape[1] * (active and preset.slope_field_sd > 0)]
    terms, width = int(np.sum(local.kinds == OWN)), patterns.shape[1]
    basis = np.broadcast_to(np.column_stack([patterns, np.zeros(n)]), (size, n, width + 1))
    return Slopes(
        basis=np.stack([kriging.own_order(basis)] * terms),
        weights=np.zeros((terms, size, width)),
        root=np.stack([np.eye(size)] * terms),
        df=float(size),  # so that the weights are Cauchy, and a large gradient is hardly shrunk
        scale=preset.slope_field_sd**2 * np.eye(size),
        own_sd=float(preset.own_slope_sd * active),
        own_odds=1 / preset.own_slope_share - 1,
        share=np.full(terms, preset.own_slope_share),
        loadings=np.zeros((terms, size, count, width + 1)),
        gains=np.zeros((terms, *local.precisions.shape)),
        information=np.zeros((terms, *local.precisions.shape)),
        posterior_root=np.zeros((terms, size * width, size * width)),
    )
