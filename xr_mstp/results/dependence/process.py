"""Chi of the fitted process itself, whose indexes all share one df."""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.stats import norm

from xr_mstp.model.distance import width
from xr_mstp.model.noise import matern
from xr_mstp.model.noise.chi import chi_at
from xr_mstp.results.core.contents import ZoneFit
from xr_mstp.results.dependence import precision
from xr_mstp.results.dependence.request import Request
from xr_mstp.sampler.chain import stream

CHI_DRAWS = 400
_DISTANCES_PER_BATCH = 64
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
_MAX_ERROR = 0.02
# With this effective size, the error of a mean is a tenth of the posterior SD, whatever that is.
_ENOUGH = 100


def correlations(fit: ZoneFit, distances: np.ndarray, most: int) -> np.ndarray:
    """(draw, P, distance): the correlation of an index's errors in two cells."""
    sill = fit.posterior.margins(most).sill[..., None]
    parameters = [each[..., None] for each in fit.posterior.matern(most)]

    def correlation(h: np.ndarray | float) -> np.ndarray:
        return 1 - sill * (1 - matern.correlation(h, *parameters))

    # The layered model's semivariance may rise without end, but holds only within the zone.
    across = width(fit.zone.points(fit.settings.preset.metric))
    return np.maximum(correlation(distances), np.minimum(correlation(across), 0).clip(-1))


def between_indexes(fit: ZoneFit, request: Request) -> np.ndarray:
    """(quantile, period, P, P, n or 1)."""
    most, leading = request.draws, tuple(request.sizes.values())
    scale, skew, df, _ = fit.posterior.margins(most)
    size = scale.shape[1]
    i, j = np.triu_indices(size, 1)
    if not (fit.settings.parts.joint and i.size):
        independent = np.where(np.eye(size), 1, np.reshape(request.chances, (-1, 1, 1)))
        return np.broadcast_to(independent[..., None], (*leading, size, size, 1))
    shared = fit.posterior.zone_wide(most)[:, i, j]
    local = fit.posterior.pooled("index_covariance", most)[:, i, j]
    # How much of Σ_I's correlation each pair keeps in each cell.
    rng = stream(fit.settings.seed, fit.label, 0, 0)
    overlap = fit.family.cell_overlaps(rng, fit.posterior, fit.geometry())[:, i, j]

    def at_overlap(kept: np.ndarray) -> np.ndarray:
        correlation = ((shared + kept * local) / (scale[:, i] * scale[:, j])).clip(-1, 1)
        return _summary(fit, request, skew[:, i], skew[:, j], correlation, df[:, i])

    if len(overlap) == 1:
        found = at_overlap(overlap[0])[..., None]
    else:  # chi is smooth in the overlap, so a few values of it serve all cells
        low = np.fmin.reduce(overlap)
        span = (np.fmax.reduce(overlap) - low).clip(1e-12)
        values = np.nan_to_num([at_overlap(low + span * node) for node in _NODES])
        powers = np.tensordot(np.linalg.inv(np.vander(_NODES, increasing=True)), values, 1)
        where = ((overlap - low) / span).T
        found = np.polynomial.polynomial.polyval(where, powers[..., None], tensor=False)
    result = np.ones((*leading, size, size, len(overlap)))
    result[:, :, i, j] = result[:, :, j, i] = found.clip(0, 1)
    return result


def between_cells(fit: ZoneFit, distances: np.ndarray, request: Request) -> np.ndarray:
    """(quantile, period, P, distance)."""
    apart = np.unique(distances[distances > 0])
    # A period costs twenty limits, and a map may have thousands of distances.
    if request.periods is not None and apart.size > _DISTANCES_PER_BATCH:
        nodes = np.unique(np.quantile(apart, np.linspace(0, 1, _DISTANCES_PER_BATCH // 2) ** 2))
        found = between_cells(fit, nodes, request)
        curve = make_interp_spline(nodes, found, k=1, axis=-1, check_finite=False)
        return np.where(distances == 0, 1.0, curve(distances))
    _, skew, df, _ = (array[..., None] for array in fit.posterior.margins(request.draws))
    batches = [
        _summary(fit, request, skew, skew, correlations(fit, h, request.draws), df)
        for h in np.array_split(distances, 1 + distances.size // _DISTANCES_PER_BATCH)
    ]
    return np.concatenate(batches, axis=-1)


def _summary(fit: ZoneFit, request: Request, *parameters: np.ndarray) -> np.ndarray:
    """Sum up chi over the draws of its `parameters`, and warn if the chains leave it imprecise."""
    draws = np.stack([chi_at(chance, *parameters) for chance in request.chances], axis=1)
    if request.draws >= min(CHI_DRAWS, fit.posterior.df[..., 0].size):  # else the user chose few
        size = precision.effective_size(draws)
        error = draws.std(axis=0) / np.sqrt(size)
        if request.quantiles is not None:  # as for a normal posterior
            q = request.quantiles.values.clip(1e-3, 1 - 1e-3)
            error = error * np.max(np.sqrt(q * (1 - q)) / norm.pdf(norm.ppf(q)))
        if np.any((error > _MAX_ERROR) & (size < _ENOUGH)):
            precision.warn_of_short_chains("the process's chi", f"{_MAX_ERROR:g}")
    return request.summary(draws)
