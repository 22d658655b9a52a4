"""What the layered sweep works on. Shapes: n cells, P indexes, T years, k terms, m series."""

from typing import NamedTuple

import numpy as np

# The priors that a term's P coefficients can have, given its SD and the layer's covariance Σ.
FIXED = 0  # N(0, sd² I)
RELATIVE = 1  # N(0, sd² Σ)
LEARNED = 2  # N(0, v Σ), with v exponential of mean sd²
OWN = 3  # N(0, Σ_Γ), with Σ_Γ ~ IW(P + tilt_df, sd² diag(units))
MAX_PERSISTENCE = 0.95


class Prior(NamedTuple):
    """The priors that are not a layer's own."""

    heavy_tailed: bool
    df_values: np.ndarray
    df_log_masses: np.ndarray
    covariance_scale: float
    tilt_df: float
    persistence_sd: float
    zone_persistence_mean: float  # of its excess over the local layer's
    zone_persistence_sd: float
    matern_mean: np.ndarray  # (3 P,) of each index's log ρ, log ν and logit γ
    matern_precision: np.ndarray  # (3 P, 3 P)
    matern_limits: np.ndarray  # (3,) upper bounds


class Layer(NamedTuple):
    """The zone-wide means (m = 1) or the contrasts (m = n − 1).

    For each series and index,

        y_t − φ y_(t−1) = Σ_j c_j (design[j, t] − φ lagged[j, t]) + σ_t e_t,

    and the P errors e_t are N(0, Σ). The zone-wide layer's last term is the shift w.
    """

    design: np.ndarray  # (k, T)
    lagged: np.ndarray  # (k, T) the year before's; zero for the level and the shift
    follows: np.ndarray  # (T,) 0 where the year before is absent, and y_(t−1) counts as 0
    kinds: np.ndarray  # (k,) of prior
    sds: np.ndarray  # (k,) zero fixes a term at zero
    df: float  # Σ is IW(df, `Prior.covariance_scale` · diag(units))
    units: np.ndarray  # (P,) 1 for the means, and the roots' `prior_unit` for the contrasts
    bands: np.ndarray  # (bands + 1,) series run from coarse to fine, and each band has its prior
    series: np.ndarray  # (P, m, T) y
    errors: np.ndarray  # (P, m, T) e
    spare: np.ndarray  # (3, P, m, T) room that is too large to allocate each sweep
    coefficients: np.ndarray  # (k, P, m) c
    variances: np.ndarray  # (k, bands) sd², or v
    own_roots: np.ndarray  # (k, bands, P, P) with root' root = Σ_Γ⁻¹
    persistence: np.ndarray  # (P,) φ
    root: np.ndarray  # (P, P) lower triangular, with root' root = Σ⁻¹


class State(NamedTuple):
    """What the layers share."""

    values: np.ndarray  # (P, n, T) in max-min order, with the gaps' current draws
    weights: np.ndarray  # (T,) 1 / σ²
    df_index: np.ndarray  # (1,) the place of a in `Prior.df_values`
    matern: np.ndarray  # (P, 3) log ρ, log ν and logit γ
    refused: np.ndarray  # (3,) proposals refused for numerical reasons


class Moves(NamedTuple):
    """M proposals for the straightened Matérn parameters, each in three directions."""

    warps: np.ndarray  # (M, P, 3) as `straighten` takes it
    centres: np.ndarray  # (M, 3 P) of the normal approximation
    directions: np.ndarray  # (M, 3, 3 P) each one SD long
    readouts: np.ndarray  # (M, 3, 3 P) give a point's place along them
    spans: np.ndarray  # (M, 2) the first index that moves, and one past the last
    log_angles: np.ndarray  # (M,) an angle of π / 2 proposes afresh, and less stays nearer
    adapts: np.ndarray  # (M,) whether warm-up tunes the angle
