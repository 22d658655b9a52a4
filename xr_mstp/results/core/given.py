"""The values of the controls that a result is for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mstp.arguments import pick
from xr_mstp.inputs import controls
from xr_mstp.inputs.axes.layout import Layout
from xr_mstp.inputs.covariate import Covariate
from xr_mstp.results.core import alerts
from xr_mstp.results.core.contents import Contents, Given


def read_numbers(layout: Layout, given: Any, what: str) -> np.ndarray:
    """A finite number, or a DataArray with one for each member, as (member,)."""
    parts = layout.by_member(given) if isinstance(given, xr.DataArray) else [given]
    found = [np.asarray(each) for each in parts]
    if not all(v.size == 1 and v.dtype.kind in "iuf" and np.isfinite(v) for v in found):
        members = f", or a DataArray with one for each {' and '.join(layout.extra_dims)}"
        raise ValueError(
            f"{what} must be one finite number{members * bool(layout.extra_dims)}, not {given!r}."
        )
    return np.resize([float(each.item()) for each in found], layout.n_members)


def with_given(contents: Contents, given: Any) -> Contents:
    """The contents, for a result with the controls as the argument `given` has them."""
    if given is None or (isinstance(given, Mapping) and not given):
        return contents
    layout, known = contents.layout, contents.controls
    if not known:
        raise ValueError("given= sets controls, and this fit has none. Fit with controls=.")
    members = range(layout.n_members)
    means, sds = np.stack([controls.mean_and_sd(known, layout, m) for m in members], axis=1)
    values, words = means.copy(), {each.name: "its mean" for each in known}
    if isinstance(given, Mapping):
        for name, value in zip(pick(list(given), [*words], "control"), given.values(), strict=True):
            place = [*words].index(name)
            values[:, place] = read_numbers(layout, value, f"given[{name!r}]")
            words[name] = _spelt(values[:, place], known[place])
            _warn_if_far(known[place], values[:, place])
    elif np.ndim(given) == 0 and np.asarray(given).dtype.kind in "iu":
        given = int(given)
        values = np.concatenate([controls.values_in(known, np.array([given]), m) for m in members])
        for control, own in zip(known, values.T, strict=True):
            if np.isnan(own).any():
                raise ValueError(
                    f"The control {control.name!r} has no value for {given}. Choose another year, "
                    f"or give its value, as in given={{{control.name!r}: 1.0}}."
                )
            words[control.name] = f"{_spelt(own, control)}, as in {given}"
    else:
        raise TypeError(
            f"given must be values by control, as in {{{known[0].name!r}: 1.0}}, or a year whose "
            f"values to take; not {given!r}."
        )
    return replace(contents, given=Given((values - means) / sds, tuple(words.values())))


def _spelt(values: np.ndarray, control: Covariate) -> str:
    if np.ptp(values):
        return "each member's own value"
    return f"{values[0]:.4g} {control.units * (control.units != '1')}".strip()


def _warn_if_far(control: Covariate, values: np.ndarray) -> None:
    low, high = np.nanmin(control.values), np.nanmax(control.values)
    if (far := values[abs(values - (low + high) / 2) > high - low]).size:
        alerts.tell(
            f"given puts {control.name} at {far[0]:g}, far beyond its range of {low:.3g} to "
            f"{high:.3g}. Its straight effect is extrapolated; check the value's units."
        )
