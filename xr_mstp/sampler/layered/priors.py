"""The priors of the layered model, from the numbers of a `Preset`."""

from typing import NamedTuple

import numpy as np

from xr_mstp.model.settings import Model, Preset
from xr_mstp.sampler.layered.kriging_order import KrigingOrder
from xr_mstp.sampler.layered.state import FIXED, LEARNED, OWN, RELATIVE, Prior
from xr_mstp.sampler.matern_table import MAX_SMOOTHNESS

# Beyond this, γ is 1 to within the accuracy of the Matérn.
_MAX_LOGIT = 22.0


class TermPrior(NamedTuple):
    """The prior of one term's coefficients in one layer."""

    kind: int  # one of those in `state.py`
    sd: float  # zero leaves the term out


def term_priors(preset: Preset) -> dict[str, tuple[TermPrior, TermPrior]]:
    """For each term of a curve, by name: its prior in the zone-wide and in the local layer."""
    return {
        "level": (TermPrior(RELATIVE, preset.mean_sd), TermPrior(FIXED, preset.mean_sd)),
        "line": (TermPrior(FIXED, preset.slope_sd), TermPrior(OWN, np.sqrt(preset.tilt_scale))),
        "bends": (TermPrior(RELATIVE, preset.bend_sd), TermPrior(LEARNED, preset.cell_bend_sd)),
    }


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
