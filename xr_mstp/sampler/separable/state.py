"""What the compiled sweep works on. Shapes: n cells, P indexes, T years, L splines.

The design has k rows.
"""

from typing import NamedTuple

import numpy as np

from xr_mstp.sampler.spatial import Factor


class Prior(NamedTuple):
    """The priors, and which parts of the process are switched on."""

    effect_sds: np.ndarray  # (k + 1,) of the effects; zero fixes one at zero
    skew_share: float  # δ; 1 if there is no skewness
    heavy_tailed: bool
    df_values: np.ndarray
    df_log_masses: np.ndarray
    max_range: float
    log_smoothness_mean: float
    log_smoothness_sd: float
    index_df: float
    index_scale: float
    spline_df: float
    spline_scale: float
    tilt_df: float
    tilt_scale: float  # zero if cells have no slope of their own


class State(NamedTuple):
    """One point of the chain. Every update changes these arrays in place."""

    values: np.ndarray  # (n, P, T) Y − d Γ, with the gaps' current draws
    splines: np.ndarray  # (L, T) X', fixed
    design: np.ndarray  # (k + 1, T) the design's rows, and w; only w moves
    half_normals: np.ndarray  # (T,) u, the skewed part of w
    effects: np.ndarray  # (k + 1, P) μ, κ, any bends, and λ
    deviations: np.ndarray  # (n, P, L) b
    tilts: np.ndarray  # (n, P) Γ
    weights: np.ndarray  # (T,) 1 / σ²
    df_index: np.ndarray  # (1,) the place of a in `Prior.df_values`
    index_root: np.ndarray  # (P, P) lower triangular, with root' root = Σ_I⁻¹
    spline_root: np.ndarray  # (L, L) likewise for Σ_B
    tilt_root: np.ndarray  # (P, P) and for Σ_Γ
    matern: np.ndarray  # (3,) ρ, ν and γ
    factor: Factor
    refused: np.ndarray  # (3,) proposals refused for numerical reasons


class Tuning(NamedTuple):
    """The proposals. They change in warm-up only, and never the posterior."""

    thinning: int  # sweeps for each draw
    matern_steps: np.ndarray  # (3,) independent, walking and searching proposals in a sweep
    matern_centre: np.ndarray  # (3,) of the independent proposal
    matern_spread: np.ndarray  # (3, 3) its lower Cholesky factor
    matern_stride: np.ndarray  # (3, 3) a root of the random walk's covariance
    leapfrogs: int
    spline_log_step: np.ndarray  # (1,) of the leapfrog
    spline_axes: np.ndarray  # (L, L) orthogonal
    spline_widths: np.ndarray  # (L, L) lower triangular
