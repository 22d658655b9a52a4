"""The Gibbs sampler of Hazra, Reich and Staicu's appendix, as a yardstick for the product.

It updates one block at a time and shares no code with `xr_mstp`. It departs from the appendix in
three places: the half-normal has variance σ_t², Σ_I's conditional weighs each year by 1 / σ_t², and
the Matérn's Metropolis ratio is the right way up and includes the prior of β.

The calibrated preset's zone-wide slope enters, like μ, through the prior mean of β.
"""

import time
from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from scipy.interpolate import BSpline
from scipy.spatial.distance import pdist, squareform

MEAN_SD, SLOPE_SD, SKEWNESS_SD = 100.0, 1.0, 10.0
WISHART = 0.01
MAX_RANGE = {"paper": 55.90, "calibrated": 6200.0}
PARAMETERS = ("skewness", "index_covariance", "spline_covariance", "df")


def sample(
    values, years, lat, lon, *, preset, model="mstp", n_splines=7, warmup, draws, seed, scaling=None
):
    """Run one chain on one zone's `values`, of shape (T, n, P), with NaN for gaps.

    Returns a dict of draws. `trend`, of shape (draw, n, P), is in data units per decade, and the
    parameters are in the units that the sampler sees. `seconds` is the time taken after warm-up.
    `scaling` may give each series' centre and unit, for data with gaps.
    """
    if preset not in MAX_RANGE or model not in ("mstp", "mtp", "mgp"):
        raise ValueError(f"The yardstick has no preset {preset!r} with model {model!r}.")
    values, years = np.asarray(values, dtype=float), np.asarray(years, dtype=float)
    observed = ~np.isnan(values).all(axis=(1, 2))
    values, years = values[observed], years[observed]
    unit = 1.0
    if scaling is not None:
        values, unit = (values - scaling[0]) / scaling[1], scaling[1]
    elif preset == "calibrated":
        values, unit = standardise(values, years)
    chain = Chain(values, years, distances(lat, lon, preset), preset, model, n_splines, seed)

    for sweep in range(1, warmup + 1):
        chain.sweep()
        if sweep % 50 == 0:
            chain.tune(50)
    start, kept = time.perf_counter(), []
    for _ in range(draws):
        chain.sweep()
        kept.append(chain.record())
    seconds = time.perf_counter() - start

    result = {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
    return result | {"trend": result["trend"] * unit / (np.ptp(years) / 10), "seconds": seconds}


def standardise(values, years):
    """Centre each series and divide it by its SD about a least-squares line."""
    unit = np.empty(values.shape[1:])
    for cell, index in np.ndindex(unit.shape):
        known = ~np.isnan(values[:, cell, index])
        x, y = years[known], values[known, cell, index]
        unit[cell, index] = np.std(y - np.polyval(np.polyfit(x, y, 1), x), ddof=2)
    return (values - np.nanmean(values, axis=0)) / unit, unit


def distances(lat, lon, preset):
    """The distance of each pair of cells: in degrees, or the chord in km."""
    lat, lon = np.asarray(lat, dtype=float), np.asarray(lon, dtype=float)
    if preset == "paper":
        east = (lon - lon[0] + 180) % 360 - 180
        return pdist(np.column_stack([lat, east]))
    lat, lon = np.radians(lat), np.radians(lon)
    points = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return 6371 * pdist(np.column_stack(points))


def df_prior(preset):
    """The support of the degrees of freedom, and the log of its prior masses."""
    if preset == "paper":
        return np.arange(1, 201) / 10, np.zeros(200)
    support = np.geomspace(2.1, 200, 200)
    return support, 2 * np.log(support) - 0.1 * support


@dataclass
class Spatial:
    """A Matérn correlation matrix, at (logit ρ / max ρ, log ν, logit γ)."""

    position: np.ndarray
    root: np.ndarray
    precision: np.ndarray


class Chain:
    """The state of one chain, with a method for each full conditional."""

    def __init__(self, values, years, distance, preset, model, n_splines, seed):
        self.rng, self.model = np.random.default_rng(seed), model
        self.T, self.n, self.P = values.shape
        self.L = n_splines
        self.gaps = np.isnan(values)
        self.Y = np.where(self.gaps, np.nanmean(values, axis=0), values)
        self.distinct, self.pair = np.unique(distance.round(8), return_inverse=True)
        self.max_range = MAX_RANGE[preset]
        self.df_support, self.df_log_prior = df_prior(preset)

        first, last = years.min(), years.max()
        knots = np.pad(np.linspace(first, last, n_splines - 2), 3, mode="edge")
        self.X = BSpline.design_matrix(years, knots, 3).toarray()
        # The prior mean of β is H @ (μ, κ): X H is a column of ones and the time in decades.
        centres = np.convolve(knots[1:-1], np.ones(3) / 3, mode="valid")
        terms = 2 if preset == "calibrated" else 1
        self.H = np.column_stack([np.ones(self.L), (centres - (first + last) / 2) / 10])[:, :terms]
        self.mean_sd = np.array([MEAN_SD, SLOPE_SD])[:terms]
        self.start()

    def start(self):
        """Take λ and w from the zone-wide anomaly, since their mirror image can hold a chain."""
        anomaly = self.Y - self.Y.mean(axis=0)
        self.w, self.skewness = np.zeros(self.T), np.zeros(self.P)
        if self.model == "mstp":
            zone_wide = anomaly.mean(axis=1)
            common = (zone_wide / zone_wide.std(axis=0)).mean(axis=1)
            common *= np.sign(stats.skew(common))
            self.w = stats.halfnorm.ppf(stats.rankdata(common) / (self.T + 1))
            self.skewness = np.polyfit(self.w, zone_wide, 1)[0]
        self.zone_mean = np.zeros((self.H.shape[1], self.P))
        self.zone_mean[0] = self.Y.mean(axis=(0, 1)) - self.w.mean() * self.skewness
        self.sigma2, self.df = np.ones(self.T), np.inf if self.model == "mgp" else 10.0
        self.index_covariance = np.diag(anomaly.var(axis=(0, 1)))
        self.index_precision = np.linalg.inv(self.index_covariance)
        self.spline_covariance, self.spline_precision = np.eye(self.L), np.eye(self.L)
        self.spatial = self.matern(np.array([-2.5, -0.5, 2.0]))
        self.step, self.accepted = np.array([0.1, 0.2]), np.zeros(2)

    def sweep(self):
        self.update_beta()
        self.update_zone_mean()
        if self.model == "mstp":
            self.update_skewness()
            self.update_w()
        if self.model != "mgp":
            self.update_sigma2()
            self.update_df()
        self.update_index_covariance()
        self.update_spline_covariance()
        self.update_matern()
        self.update_gaps()

    def record(self):
        """The parameters and, as `trend`, the change: only one spline is nonzero at each end."""
        names = ("range", "smoothness", "spatial_fraction")
        draw = dict(zip(names, self.matern_parameters(self.spatial.position), strict=True))
        draw |= {name: getattr(self, name) for name in PARAMETERS}
        return draw | {"trend": self.beta[-1] - self.beta[0]}

    def anomalies(self):
        """Y minus its curve, (T, n, P)."""
        return self.Y - np.tensordot(self.X, self.beta, 1)

    def errors(self):
        """σ_t E_t, (T, n, P)."""
        return self.anomalies() - self.w[:, None, None] * self.skewness

    def deviations(self):
        """β minus its prior mean, (L, n, P)."""
        return self.beta - (self.H @ self.zone_mean)[:, None]

    def independent_fields(self):
        """The T errors and L deviations, scaled so that each has covariance Σ_S ⊗ Σ_I."""
        whiten = np.linalg.cholesky(self.spline_precision).T
        errors = self.errors() / np.sqrt(self.sigma2)[:, None, None]
        return np.concatenate([errors, np.tensordot(whiten, self.deviations(), 1)])

    def normal(self, precision, shift):
        """Draw from the normal with this precision and mean precision⁻¹ shift."""
        noise = np.linalg.cholesky(precision) @ self.rng.normal(size=len(shift))
        return np.linalg.solve(precision, shift + noise)

    def inverse_wishart(self, df, scale):
        """Draw a covariance by Bartlett's decomposition, and return it with its inverse."""
        size = len(scale)
        bartlett = np.tril(self.rng.normal(size=(size, size)), -1)
        bartlett += np.diag(np.sqrt(self.rng.chisquare(df - np.arange(size))))
        root = np.linalg.cholesky(np.linalg.inv(scale)) @ bartlett
        return np.linalg.inv(root @ root.T), root @ root.T

    def update_beta(self):
        weighted = self.X.T / self.sigma2
        covariance = np.linalg.inv(weighted @ self.X + self.spline_precision)
        shift = np.tensordot(weighted, self.Y - self.w[:, None, None] * self.skewness, 1)
        shift += (self.spline_precision @ self.H @ self.zone_mean)[:, None]
        noise = self.spatial.root @ self.rng.normal(size=shift.shape)
        noise = noise @ np.linalg.cholesky(self.index_covariance).T
        self.beta = np.tensordot(covariance, shift, 1)
        self.beta += np.tensordot(np.linalg.cholesky(covariance), noise, 1)

    def update_zone_mean(self):
        weights, projection = self.spatial.precision.sum(axis=0), self.H.T @ self.spline_precision
        precision = weights.sum() * np.kron(projection @ self.H, self.index_precision)
        precision += np.diag(np.repeat(self.mean_sd**-2, self.P))
        shift = projection @ (weights @ self.beta) @ self.index_precision
        self.zone_mean = self.normal(precision, shift.ravel()).reshape(shift.shape)

    def update_skewness(self):
        weights = self.spatial.precision.sum(axis=0)
        precision = weights.sum() * np.sum(self.w**2 / self.sigma2) * self.index_precision
        shift = (self.w / self.sigma2) @ (weights @ self.anomalies()) @ self.index_precision
        self.skewness = self.normal(precision + np.eye(self.P) / SKEWNESS_SD**2, shift)

    def update_w(self):
        weights = self.spatial.precision.sum(axis=0)
        direction = self.index_precision @ self.skewness
        precision = 1 + weights.sum() * self.skewness @ direction
        mean = weights @ self.anomalies() @ direction / precision
        sd = np.sqrt(self.sigma2 / precision)
        log_tail = special.log_ndtr(mean / sd) - self.rng.exponential(size=self.T)
        self.w = mean - sd * special.ndtri_exp(log_tail)

    def update_sigma2(self):
        errors = self.errors()
        square = np.sum(self.spatial.precision @ errors @ self.index_precision * errors, (1, 2))
        count = self.n * self.P + (self.model == "mstp")
        self.sigma2 = (self.df + square + self.w**2) / self.rng.chisquare(self.df + count, self.T)

    def update_df(self):
        half = self.df_support / 2
        log_mass = self.df_log_prior + self.T * (half * np.log(half) - special.gammaln(half))
        log_mass -= half * np.sum(np.log(self.sigma2) + 1 / self.sigma2)
        self.df = self.rng.choice(self.df_support, p=special.softmax(log_mass))

    def update_index_covariance(self):
        fields = self.independent_fields()
        scatter = np.tensordot(fields, self.spatial.precision @ fields, ([0, 1], [0, 1]))
        self.index_covariance, self.index_precision = self.inverse_wishart(
            WISHART + self.n * (self.T + self.L), WISHART * np.eye(self.P) + scatter
        )

    def update_spline_covariance(self):
        deviations, series = self.deviations(), self.n * self.P
        weighted = self.spatial.precision @ deviations @ self.index_precision
        scatter = np.tensordot(deviations, weighted, ([1, 2], [1, 2]))
        self.spline_covariance, self.spline_precision = self.inverse_wishart(
            max(WISHART, self.L + 2 - series) + series, WISHART * np.eye(self.L) + scatter
        )

    def matern_parameters(self, position):
        share, _, fraction = special.expit(position)
        return self.max_range * share, np.exp(position[1]), fraction

    def matern(self, position):
        range_, smoothness, fraction = self.matern_parameters(position)
        x = self.distinct / range_
        scale = fraction * 2 ** (1 - smoothness) / special.gamma(smoothness)
        between = scale * x**smoothness * special.kv(smoothness, x)
        correlation = squareform(between[self.pair]) + np.eye(self.n)
        root = np.linalg.cholesky(correlation)
        return Spatial(position, root, np.linalg.inv(correlation))

    def update_matern(self):
        """Two random-walk Metropolis steps: ρ and ν together, then γ."""
        fields = self.independent_fields()
        scatter = np.tensordot(fields, fields @ self.index_precision, ([0, 2], [0, 2]))

        def log_target(spatial):
            logits = spatial.position[[0, 2]]
            prior = np.sum(special.log_expit(logits) + special.log_expit(-logits))
            prior -= (spatial.position[1] + 1.2) ** 2 / 2
            log_det = len(fields) * self.P * np.log(np.diag(spatial.root)).sum()
            return prior - log_det - np.sum(spatial.precision * scatter) / 2

        for block, moved in enumerate([[1, 1, 0], [0, 0, 1]]):
            jump = self.step[block] * self.rng.normal(size=3) * moved
            try:
                proposal = self.matern(self.spatial.position + jump)
            except np.linalg.LinAlgError:
                continue
            if np.log(self.rng.random()) < log_target(proposal) - log_target(self.spatial):
                self.spatial = proposal
                self.accepted[block] += 1

    def tune(self, sweeps):
        """Steer the acceptance rates into 0.3 to 0.5, as the paper does."""
        rate = self.accepted / sweeps
        self.step *= np.where(rate < 0.3, 0.8, np.where(rate > 0.5, 1.2, 1.0))
        self.accepted[:] = 0

    def update_gaps(self):
        if not self.gaps.any():
            return
        precision, errors = np.kron(self.spatial.precision, self.index_precision), self.errors()
        for t in np.flatnonzero(self.gaps.any(axis=(1, 2))):
            gap, error = self.gaps[t].ravel(), errors[t].ravel()
            rows = precision[gap] / self.sigma2[t]
            drawn = self.normal(rows[:, gap], -rows[:, ~gap] @ error[~gap])
            self.Y[t][self.gaps[t]] += drawn - error[gap]
