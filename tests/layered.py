"""The layered model's joint distribution under proper priors, written out with dense algebra."""

from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
from scipy import stats
from scipy.special import expit

from tests.joint import POINTS, design_of, over_limit, vecchia_factor
from xr_mstp.model import matern
from xr_mstp.model.settings import MODELS, ROBUST
from xr_mstp.sampler import geometry
from xr_mstp.sampler.layered import proposals, start, warmup
from xr_mstp.sampler.layered.gaps import find_gaps
from xr_mstp.sampler.layered.roots import empty_roots
from xr_mstp.sampler.layered.state import MAX_PERSISTENCE
from xr_mstp.sampler.layered.sweep import empty_trace, run_sweeps

PROPER = replace(
    ROBUST,
    name="proper",
    standardize=False,
    metric="degrees",
    max_range=4.0,
    typical_range=1.0,
    log_range_sd=0.5,
    logit_fraction_mean=1.0,
    fraction_spread=0.5,
    mean_sd=1.0,
    slope_sd=0.5,
    skewness_sd=2.0,
    df_rate=0.4,
    index_df=8.0,
    index_scale=4.0,
    tilt_scale=1.0,
    bend_sd=1.0,
    cell_bend_sd=1.0,
    persistence_sd=0.5,
    zone_persistence_mean=0.2,
    zone_persistence_sd=0.3,
)


@dataclass(frozen=True)
class Problem:
    """A small zone. One-index models are joint ones on a single index."""

    model: str = "mstp"
    n_cells: int = 4
    n_years: int = 10
    absent: tuple = ()
    gaps: float = 0.0
    neighbors: int | None = None
    bands: tuple = ()
    changes: tuple = ()

    @property
    def preset(self):
        return replace(PROPER, **dict(self.changes))

    @property
    def n_indexes(self):
        return 2 if MODELS[self.model].joint else 1

    @property
    def years(self):
        return 1950 + np.delete(np.arange(self.n_years + len(self.absent)), list(self.absent))

    def layout(self):
        return geometry.build(POINTS[: self.n_cells], PROPER.max_range, self.neighbors, True)


def dense_root(points, layout, parameters):
    """The (n, n) map from a field in max-min order to its mean and contrasts, by ordinary kriging.

    Also the Matérn variances of a contrast, of a cell about the mean, and between cells 0 and 1.
    """
    n, root = len(points), np.eye(len(points))
    if n == 1:
        return root, (1.0, 0.0, 1.0)
    covariance = matern.matrix(points[layout.order], *parameters)
    sets = layout.sets if layout.sparse else [np.arange(s + 1) for s in range(n)]
    for s in range(1, n):
        others = sets[s][sets[s] != s]
        system = np.ones((others.size + 1,) * 2)
        system[:-1, :-1], system[-1, -1] = covariance[np.ix_(others, others)], 0
        root[s, others] = -np.linalg.solve(system, np.append(covariance[others, s], 1))[:-1]
        root[s] /= np.sqrt(root[s] @ covariance @ root[s])
    white, sd = vecchia_factor(covariance, sets), np.prod(root.diagonal()) ** (1 / (1 - n))
    shares = white.T @ white.sum(axis=1)
    root[0], root[1:] = shares / shares.sum(), sd * root[1:]
    return root, (sd**2, 1 - 1 / shares.sum(), 1 - covariance[0, 1])


def _dense_roots(problem, layout, point):
    natural = [(np.exp(a), np.exp(b), expit(c)) for a, b, c in point.state.matern]
    return [dense_root(POINTS[: problem.n_cells], layout, each) for each in natural]


def roots_of(problem, layout, point):
    return np.array([root for root, _ in _dense_roots(problem, layout, point)])


def sizes_of(problem, layout, point):
    return [sizes for _, sizes in _dense_roots(problem, layout, point)]


def _inverse_root(rng, df, scale, size):
    covariance = np.atleast_2d(stats.invwishart.rvs(df, scale * np.eye(size), random_state=rng))
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))


def _draw_matern(rng, preset, size):
    mean = np.log(preset.typical_range), preset.log_smoothness_mean, preset.logit_fraction_mean
    sd = preset.log_range_sd, preset.log_smoothness_sd, preset.logit_fraction_sd
    spread = preset.range_spread, preset.smoothness_spread, preset.fraction_spread
    while True:
        drawn = rng.normal(rng.normal(mean, sd), spread, (size, 3))
        if np.exp(drawn[:, 0]).max() < preset.max_range:
            return drawn


def _draw_persistence(rng, preset, n_cells, size):
    while True:
        near = preset.persistence_sd * rng.standard_normal(size)
        wide = rng.normal(near + preset.zone_persistence_mean, preset.zone_persistence_sd)
        near, wide = near * (n_cells > 1), wide * (preset.zone_persistence_sd > 0)
        if np.abs([near, wide]).max() < MAX_PERSISTENCE:
            return wide, near


def draw_parameters(rng, problem, layout):
    """A `Point` from the prior, as yet without data."""
    preset, parts, size = problem.preset, MODELS[problem.model], problem.n_indexes
    point = start.empty_point(preset, parts, design_of(problem.years, True), layout, size)
    if problem.bands:
        own = {
            name: getattr(point.local, name).repeat(len(problem.bands) - 1, axis=1)
            for name in ("variances", "own_roots")
        }
        point = point._replace(local=point.local._replace(bands=np.array(problem.bands), **own))
    state, zone, local, _ = point
    state.matern[:] = _draw_matern(rng, preset, size)
    zone.persistence[:], local.persistence[:] = _draw_persistence(
        rng, preset, problem.n_cells, size
    )
    grid = np.geomspace(preset.df_min, preset.df_max, 200)
    masses = grid**preset.df_shape * np.exp(-preset.df_rate * grid)
    state.df_index[0] = place = rng.choice(200, p=masses / masses.sum())
    if parts.heavy_tailed:
        state.weights[:] = rng.chisquare(grid[place], problem.n_years) / grid[place]
    zone.design[-1] = parts.skewed * np.abs(rng.normal(0, state.weights**-0.5))

    df = size - 1 + preset.index_df
    wide_df = df - preset.zone_caution * problem.n_years
    zone.root[:] = _inverse_root(rng, wide_df, preset.index_scale, size)
    skewness_sd = parts.skewed * preset.skewness_sd / np.sqrt(size)
    sds = np.array([preset.mean_sd, 0, preset.bend_sd, preset.bend_sd, skewness_sd])[:, None, None]
    zone.coefficients[:] = sds * np.linalg.solve(zone.root, rng.standard_normal((5, size, 1)))
    zone.coefficients[1] = preset.slope_sd * rng.standard_normal((size, 1))
    if problem.n_cells == 1:
        return point
    units = np.array([sizes[0] / sizes[2] for sizes in sizes_of(problem, layout, point)])
    local.root[:] = _inverse_root(rng, df, preset.index_scale * units, size)
    for band, (first, stop) in enumerate(zip(local.bands, local.bands[1:], strict=False)):
        white, own = (
            rng.standard_normal((4, size, stop - first)),
            local.coefficients[..., first:stop],
        )
        local.own_roots[1, band] = _inverse_root(
            rng, size + preset.tilt_df, preset.tilt_scale * units, size
        )
        local.variances[2:, band] = rng.exponential(preset.cell_bend_sd**2, 2)
        own[0], own[1] = (
            preset.mean_sd * white[0],
            np.linalg.solve(local.own_roots[1, band], white[1]),
        )
        own[2:] = (
            np.linalg.solve(local.root, white[2:]) * local.variances[2:, band, None, None] ** 0.5
        )
    return point


def _expected(problem, layer, series, t):
    """A layer's mean (P, m) in year t, given the year before. The level and w are not lagged."""
    terms = np.tensordot(layer.design[:, t], layer.coefficients, 1)
    if t == 0 or problem.years[t] != problem.years[t - 1] + 1:
        return terms
    before = np.tensordot(layer.design[1:4, t - 1], layer.coefficients[1:4], 1)
    return terms + layer.persistence[:, None] * (series[..., t - 1] - before)


def draw_data(rng, problem, point, roots):
    """Y (P, n, T) in max-min order, given all else."""
    layers = []
    for layer in (point.zone, point.local):
        series = np.empty(layer.series.shape)
        errors = np.tensordot(np.linalg.inv(layer.root), rng.standard_normal(series.shape), 1)
        for t, weight in enumerate(point.state.weights):
            series[..., t] = _expected(problem, layer, series, t) + errors[..., t] / np.sqrt(weight)
        layers.append(series)
    return np.linalg.solve(roots, np.concatenate(layers, axis=1))


def _layer_statistics(problem, layer, series, weights):
    means = np.stack([_expected(problem, layer, series, t) for t in range(weights.size)], axis=-1)
    errors = np.tensordot(layer.root, series - means, 1) * np.sqrt(weights)
    level, slope, bend = layer.coefficients[:3]
    return errors, {
        "level": level[0, 0],
        "level²": np.tanh(np.mean(level**2) / 4),
        "slope²": np.tanh(np.mean(slope**2)),
        "white bend²": np.mean((layer.root @ bend) ** 2) / layer.variances[2, 0] ** 0.5,
        "log |Σ|": np.log(layer.root.diagonal()).sum(),
        "Σ corner": layer.root[-1, 0],
        "φ": layer.persistence[0],
        "φ²": layer.persistence @ layer.persistence,
        "errors²": np.mean(errors**2),
        "errors⁴": np.mean(errors**4),
        "errors of two indexes": np.mean(errors[0] * errors[-1]),
        "errors of two years × φ": np.mean(errors[0, :, 1:] * errors[0, :, :-1])
        * layer.persistence[0],
    }


def statistics(problem, point, roots, missing):
    """Light-tailed functions of the joint draw that touch every block and tie some together."""
    (state, zone, local, _), parts = point, MODELS[problem.model]
    series, scales = roots @ state.values, np.sqrt(state.weights)
    wide, found = _layer_statistics(problem, zone, series[:, :1], state.weights)
    found = {f"zone {name}": value for name, value in found.items()}
    for name, own in zip(("ρ", "ν", "γ"), state.matern.T, strict=True):
        found |= {name: own[0], f"{name}²": own @ own, f"{name} apart": np.ptp(own)}
    if problem.n_cells > 1:
        near, more = _layer_statistics(problem, local, series[:, 1:], state.weights)
        found |= more | {"both φ": zone.persistence @ local.persistence}
        found["errors of two layers"] = np.mean(wide[:, 0] * near[:, 0])
        found["log |Σ_Γ|"] = np.log(local.own_roots[1, -1].diagonal()).sum()
        found["white slope²"] = np.sum((local.own_roots[1, -1] @ local.coefficients[1, :, -1]) ** 2)
        found |= {"v": local.variances[2, 0], "last v": local.variances[3, -1]}
        if missing.any():
            year = np.square(near).mean(axis=(0, 1))
            found["errors² with gaps"] = year @ missing.mean(axis=(1, 2))
            found["errors² after gaps"] = year[1:] @ missing[:-1].mean(axis=(1, 2))
    if parts.heavy_tailed:
        found |= {"df": state.df_index[0], "log σ⁻²": np.log(state.weights).mean()}
        found["log σ⁻² squared"] = np.mean(np.log(state.weights) ** 2)
    if parts.skewed:
        halves, (level, skew) = (
            zone.design[-1] * scales,
            zone.coefficients[[0, -1], :, 0] @ zone.root.T,
        )
        found |= {"skew": skew[0], "skew²": skew @ skew, "skew × level": skew @ level}
        found |= {"z": halves.mean(), "z²": np.mean(halves**2)}
        found["z × errors"] = np.mean(halves * wide[0, 0]) * np.sign(skew[0])
    return found


@mock.patch.object(proposals, "_POWERS", (0.5, 0.5))  # a small zone would hardly test the Jacobian
def geweke(problem, chains=100, length=50, seed=0):
    """As `tests.joint.geweke`, for the layered sweep."""
    rng, layout, size = np.random.default_rng(seed), problem.layout(), problem.n_indexes
    prior = start.make_prior(problem.preset, MODELS[problem.model], problem.n_cells, size)
    missing = rng.random((problem.n_years, problem.n_cells, size)) < problem.gaps
    missing[1, :, 0] = problem.gaps > 0  # an index lacks a whole year
    gaps, trial = find_gaps(missing, layout, most=3), empty_roots(layout, size)

    def renew(point):
        roots = roots_of(problem, layout, point)
        point.state.values[:] = draw_data(rng, problem, point, roots)
        return roots

    def fresh():
        point = draw_parameters(rng, problem, layout)
        return point, statistics(problem, point, renew(point), missing)

    example, names = fresh()
    example.split(layout)
    centre = prior.matern_mean.reshape(-1, 3)
    information = warmup.shape_at(centre, example, layout, prior).information
    moves, trace = (
        proposals.make_moves(centre[None], information, prior, 1),
        empty_trace(*example[:3:2], 3),
    )
    direct = np.array([list(fresh()[1].values()) for _ in range(chains * length // 2)])
    means = np.zeros((chains, len(names)))
    for mean in means:
        point, _ = fresh()
        for _ in range(length):
            point.split(layout)
            run_sweeps(rng, layout, gaps, prior, moves, *point, trial, trace, 1, 0.0)
            found = statistics(problem, point, roots := roots_of(problem, layout, point), missing)
            mean += np.array(list(found.values())) / length
            point.state.values[:] = draw_data(rng, problem, point, roots)
    return over_limit(names, means, direct)
