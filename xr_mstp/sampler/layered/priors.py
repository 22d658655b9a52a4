"""The priors of the layered model, from the numbers of a `Preset`."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from xr_mstp.model.design import Design
from xr_mstp.model.settings import Model, Preset
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.state import FIXED, LEARNED, OWN, RELATIVE, Layer, Prior, Slopes
from xr_mstp.sampler.layered.variances import MEDIAN_SIZE
from xr_mstp.sampler.matern_table import MAX_SMOOTHNESS
from xr_mstp.stats.lines import known_mean

# Beyond this, γ is 1 to within the accuracy of the Matérn.
_MAX_LOGIT = 22.0
_RESEMBLANCE = 0.4  # of two indexes' slope fields, over that of their noise
# An index joins a family if the others explain this much of its variance, and it is so correlated
# with one of the family.
_EXPLAINED, _RELATED, _RIDGE = 0.65, 0.4, 1e-6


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


def local_correlation(values: np.ndarray) -> np.ndarray:
    """Roughly the correlation (P, P) of the local noise in `values` (T, n, P).

    It is that of the cells' yearly changes about the zone's, of which trends are no part.
    """
    steps = np.diff(values - known_mean(values, 1)[:, None], axis=0)
    steps = np.nan_to_num(steps).reshape(-1, values.shape[2])
    steps /= np.linalg.norm(steps, axis=0).clip(1e-12)
    found = steps.T @ steps
    np.fill_diagonal(found, 1.0)
    return found


def field_axes(correlation: np.ndarray) -> np.ndarray:
    """The principal axes (P, P), as rows, of the slope fields' expected correlation.

    Indexes with like noise mostly have like trends.
    """
    expected = np.where(np.eye(len(correlation)), 1.0, _RESEMBLANCE * correlation)
    variances, directions = np.linalg.eigh(expected)
    return (directions * np.sqrt(variances)).T


def families(correlation: np.ndarray) -> np.ndarray:
    """Labels (P,) from 0 up, which join the indexes that nearly follow from each other.

    Their bends share a size. Each would else be inflated in turn to fit the small ways in which
    they do not follow from each other, and the posterior would have a mode for each.
    """
    inflation = np.linalg.inv(correlation + _RIDGE * np.eye(len(correlation))).diagonal()
    explained = 1 - 1 / inflation > _EXPLAINED
    return connected_components((abs(correlation) > _RELATED) & explained & explained[:, None])[1]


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
        axes=preset.slope_field_sd / MEDIAN_SIZE * np.eye(size),
        sizes=np.full((terms, size), MEDIAN_SIZE),
        own_sd=float(preset.own_slope_sd * active),
        own_odds=1 / preset.own_slope_share - 1,
        share=np.full(terms, preset.own_slope_share),
        loadings=np.zeros((terms, size, count, width + 1)),
        gains=np.zeros((terms, *local.precisions.shape)),
        information=np.zeros((terms, *local.precisions.shape)),
        factor=np.zeros((terms, size * width, size * width)),
    )
