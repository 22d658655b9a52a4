"""Palettes and levels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.plot.drawn import noise, panels, part, quick_fit
from xr_mstp.plot import scales


def hue(colour):
    red, green, blue, _ = colour
    if red > green > blue and green - blue > 0.15:
        return "brown"
    return ("red", "green", "blue")[np.argmax([red, green, blue])]


@pytest.mark.parametrize(
    ("name", "long_name", "units", "more"),
    [
        *((name, "", "", "green") for name in ("R95pT", "rx1day", "R10mm", "CWD", "PRCPTOT")),
        *((name, "", "", "red") for name in ("TXx", "TNn", "TN90p", "SU", "WSDI", "GSL")),
        *((name, "", "", "blue") for name in ("FD", "ID", "CSDI", "TX10p", "frost_days")),
        ("CDD", "", "days", "brown"),
        ("CDD", "Cooling degree days", "K days", "red"),
        ("frost_free_season_length", "", "days", "red"),
        ("tn_days_below", "", "days", "blue"),
        ("x", "Maximum consecutive days with daily precipitation below 1 mm", "days", "brown"),
        ("x", "Temperature of the coldest night", "K", "red"),
        ("x", "", "mm", "green"),
        ("x", "", "degC", "red"),
    ],
)
def test_wetter_is_green_and_warmer_is_red(name, long_name, units, more):
    colours = scales.Scale(1, 5, "both").colors(scales.palette(name, long_name, units))
    less = {"green": "brown", "brown": "green", "red": "blue", "blue": "red"}[more]
    assert (hue(colours(0.05)), hue(colours(0.95))) == (less, more)


def test_an_unknown_index_claims_neither():
    assert scales.palette("gusts", "Strongest gust", "m s-1") == "PuOr_r"


@given(st.floats(1e-9, 1e9), st.integers(5, 200))
def test_levels_are_round_cover_most_values_and_ignore_an_outlier(size, count):
    values = size * np.linspace(-1, 1, count)
    scale = scales.scale(np.r_[values, 1000 * size, np.nan], None)
    assert 0.9 * size <= scale.reach <= 1.4 * size
    assert float(f"{scale.reach / scale.steps:e}".split("e")[0]) in (1, 2, 2.5, 5)
    assert scale.extend == "both"


@pytest.mark.parametrize("values", [[0.0, 0.0], [np.nan]])
def test_a_field_with_nothing_to_show_has_a_scale(values):
    assert scales.scale(np.array(values), None).reach > 0


def test_each_index_has_its_palette_unless_one_is_given():
    ds = noise({"lat": [0.0, 1], "lon": [0.0, 1]}, names=("FD", "SU"), units="days")
    fit = quick_fit(ds, regions="all")
    for options, hues, bars in (({}, ["blue", "red"], 2), ({"cmap": "BrBG"}, ["green"] * 2, 1)):
        figure = fit.plot.t_value(**options)
        drawn = [part(ax, "cells") for ax in panels(figure)]
        assert [hue(cells.cmap(0.95)) for cells in drawn] == hues
        assert len(figure.axes) == 2 + bars
        low, high = drawn[0].get_clim()
        assert len(np.unique(drawn[0].to_rgba(np.linspace(low, high, 999)), axis=0)) <= 12
