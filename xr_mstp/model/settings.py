"""Presets, models and the settings of a run: plain frozen values for the one sampler."""

import dataclasses
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from xr_mstp.model.distance import METRICS
from xr_mstp.model.splines import MIN_SPLINES


def check_choice(what: str, value: Any, valid: Any) -> None:
    """Refuse a `value` that is not among the `valid` names, and list them."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"Unknown {what} {value!r}. Choose one of: {', '.join(valid)}.")


def check_count(what: str, value: Any, least: int) -> int:
    """Return `value` as an int, or refuse it if it is no whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Preset:
    """How the data are scaled, how distance is measured, and every prior.

    Attributes
    ----------
    name : str
        The name recorded with a fit.
    standardize : bool
        Centre each series and divide it by its SD about a least-squares line.
    metric : {"km", "degrees"}
        Chord through the sphere, or Euclidean distance in degrees.
    max_range : float
        Upper end of the uniform prior on the Matérn range, in the unit of `metric`.
    mean_sd, slope_sd, skewness_sd : float
        SDs of the normal priors on μ, κ (per decade) and λ. Zero fixes the parameter at zero.
    df_min, df_max, df_log_spaced, df_shape, df_rate
        The degrees of freedom have a gamma prior on 200 points from `df_min` to `df_max`.
    log_smoothness_mean, log_smoothness_sd : float
        The normal prior on log ν.
    index_df, index_scale, spline_df, spline_scale : float
        The priors IW(df, scale · I) on Σ_I and Σ_B.
    skew_share : float
        δ, above 0 and at most 1: the zone-wide shift is δ times a half-normal plus √(1 − δ²) times
        a normal.
    tilt_df, tilt_scale : float
        If the scale is not zero, each cell has a slope of its own, whose covariance between
        indexes has the prior IW(P + df, scale · I).
    """

    name: str
    standardize: bool
    metric: str
    max_range: float
    slope_sd: float
    df_min: float
    df_max: float
    df_log_spaced: bool
    df_shape: float
    df_rate: float
    mean_sd: float = 100.0
    skewness_sd: float = 10.0
    log_smoothness_mean: float = -1.2
    log_smoothness_sd: float = 1.0
    index_df: float = 0.01
    index_scale: float = 0.01
    spline_df: float = 0.01
    spline_scale: float = 0.01
    skew_share: float = 1.0
    tilt_df: float = 4.0
    tilt_scale: float = 0.0

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, METRICS)
        for field in dataclasses.fields(self):  # NumPy's numbers could not be saved as JSON
            if isinstance(value := getattr(self, field.name), np.generic):
                object.__setattr__(self, field.name, value.item())
        positive = ("max_range", "mean_sd", "df_min", "log_smoothness_sd", "skew_share", "tilt_df")
        for name in (*positive, "index_df", "index_scale", "spline_df", "spline_scale"):
            if not 0 < getattr(self, name) < np.inf:
                raise ValueError(f"A preset's {name} must be positive, not {getattr(self, name)}.")
        if self.skew_share > 1 or min(self.slope_sd, self.skewness_sd, self.tilt_scale) < 0:
            raise ValueError(
                "A preset's skew_share must be at most 1, and no SD or scale negative."
            )

    def df_prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The 200 values of the degrees of freedom, and their log prior masses up to a constant."""
        spaced = np.geomspace if self.df_log_spaced else np.linspace
        values = spaced(self.df_min, self.df_max, 200)
        power = self.df_shape if self.df_log_spaced else self.df_shape - 1
        return values, power * np.log(values) - self.df_rate * values


PAPER = Preset(
    name="paper",
    standardize=False,
    metric="degrees",
    max_range=55.90,
    slope_sd=0.0,
    df_min=0.1,
    df_max=20.0,
    df_log_spaced=False,
    df_shape=1.0,
    df_rate=0.0,
)
CALIBRATED = Preset(
    name="calibrated",
    standardize=True,
    metric="km",
    max_range=6200.0,
    slope_sd=1.0,
    df_min=2.1,
    df_max=200.0,
    df_log_spaced=True,
    df_shape=2.0,
    df_rate=0.1,
)
BLENDED = dataclasses.replace(
    CALIBRATED, name="blended", skew_share=0.8, spline_df=12.0, tilt_scale=0.08
)
PRESETS = {preset.name: preset for preset in (CALIBRATED, BLENDED, PAPER)}


class Model(NamedTuple):
    """Which parts of the skew-t process a model keeps."""

    joint: bool
    skewed: bool
    heavy_tailed: bool


MODELS = {
    "mstp": Model(joint=True, skewed=True, heavy_tailed=True),
    "mtp": Model(joint=True, skewed=False, heavy_tailed=True),
    "mgp": Model(joint=True, skewed=False, heavy_tailed=False),
    "stp": Model(joint=False, skewed=True, heavy_tailed=True),
    "tp": Model(joint=False, skewed=False, heavy_tailed=True),
    "gp": Model(joint=False, skewed=False, heavy_tailed=False),
}
SPATIAL_FACTORS = ("auto", "dense", "vecchia")
# Zones with more cells than this are faster with the Vecchia factor (docs/performance.md).
VECCHIA_ABOVE = 120


def find_preset(preset: str | Preset) -> Preset:
    """Look up a preset by name; a `Preset` stands for itself."""
    if isinstance(preset, Preset):
        return preset
    check_choice("preset", preset, PRESETS)
    return PRESETS[preset]


@dataclass(frozen=True)
class Settings:
    """Everything but the data that decides a fit; `Dataset.mstp.fit` describes each field."""

    seed: int
    preset: Preset = CALIBRATED
    model: str = "mstp"
    n_splines: int | None = None
    chains: int = 4
    draws: int = 600
    warmup: int = 200
    min_coverage: float = 0.66
    spatial_factor: str = "auto"
    neighbors: int = 24
    draw_budget: float = 200.0

    def __post_init__(self) -> None:
        check_choice("model", self.model, MODELS)
        check_choice("spatial_factor", self.spatial_factor, SPATIAL_FACTORS)
        least = {"seed": 0, "chains": 1, "draws": 4, "warmup": 0, "neighbors": 1}
        if self.n_splines is not None:
            least["n_splines"] = MIN_SPLINES
        for name, bound in least.items():
            object.__setattr__(self, name, check_count(name, getattr(self, name), bound))
        for name, most, meaning in (
            ("min_coverage", 1.0, "a share above 0 and at most 1"),
            ("draw_budget", np.inf, "a positive number of megabytes"),
        ):
            value = getattr(self, name)
            if not isinstance(value, Real) or not 0 < float(value) <= most:
                raise ValueError(f"{name} must be {meaning}, not {value!r}.")
            object.__setattr__(self, name, float(value))

    @property
    def parts(self) -> Model:
        """The parts of the process that the model keeps."""
        return MODELS[self.model]

    def neighbors_for(self, n_cells: int) -> int | None:
        """The size of the Vecchia conditioning sets in a zone, or None for the dense factor."""
        automatic = "vecchia" if n_cells > VECCHIA_ABOVE else "dense"
        factor = automatic if self.spatial_factor == "auto" else self.spatial_factor
        return min(self.neighbors, n_cells - 1) if factor == "vecchia" else None

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Settings":
        """Rebuild settings from `to_dict`."""
        return cls(**{**values, "preset": Preset(**values["preset"])})

    def to_dict(self) -> dict[str, Any]:
        """The settings as plain values, for JSON."""
        return dataclasses.asdict(self)
