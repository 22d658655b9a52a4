"""Geweke's (2004) joint-distribution test of the compiled sweep, and proof that it can fail."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xr_mstp
from tests import layered
from tests.joint import Problem, geweke
from xr_mstp.model.settings import MODELS

PROBLEMS = {
    **{model: Problem(model) for model in MODELS},
    "no zone-wide slope": Problem(slope_sd=0.0),
    "blended": Problem(skew_share=0.7, tilt_scale=1.0),
    "bends of the zone": Problem(bend_sd=1.0),
    "gaps": Problem(gaps=0.25),
    "vecchia": Problem(n_cells=6, neighbors=2),
    "vecchia with gaps": Problem(n_cells=6, neighbors=2, gaps=0.25),
}
STEADY = (("persistence_sd", 0), ("zone_persistence_sd", 0))
PLAIN = (("learn_bends", False), ("slope_field_sd", 0), ("own_slope_sd", 0))
# Under these a Matérn move is felt more by the coefficients' prior than by the data.
TIGHT = (("tilt_scale", 0.01), ("cell_bend_sd", 0.05), ("bend_sd", 0.05))
RAGGED = {
    "n_cells": 6,
    "lacks": ((5,), (2,), (0, 3, 4)),
    "blank": ((0, 4), (1, 4), (2, 0), (2, 8), (2, 9)),
    "families": (0, 1, 0),
}
LATE = (0, 0, 3, 6, 0, 3)
DISJOINT = layered.Problem(n_cells=6, lacks=((), (3, 4, 5), (0, 1, 2), (0, 1, 2, 3)))
LAYERED = {
    **{model: layered.Problem(model) for model in ("mstp", "mtp", "mgp", "stp")},
    "gaps and absent years": layered.Problem(
        gaps=0.25, absent=(3, 7, 8), controls=1, slope_rounds=2
    ),
    "ragged, with frozen factors": layered.Problem(gaps=0.25, frozen=True, **RAGGED),
    "ragged, vecchia and bands": layered.Problem(neighbors=2, gaps=0.25, first_band=2, **RAGGED),
    "late cells, ragged and vecchia": layered.Problem(
        neighbors=2, gaps=0.25, opens=LATE, period=2, **RAGGED
    ),
    "one cell": layered.Problem(n_cells=1, gaps=0.25),
    "coarse contrasts, turns and pooled years": layered.Problem(
        n_cells=5, gaps=0.1, coarse=2, turns=2, period=2, worth=(0.3, 1, 2)
    ),
}
RARE = {
    **{model: layered.Problem(model) for model in ("tp", "gp")},
    "indexes with no contrast in common": DISJOINT,
    "an index of one cell": layered.Problem(lacks=((), (0, 1, 3)), gaps=0.1),
    "no learned sizes, field or own slopes": layered.Problem(changes=PLAIN),
    "no persistence": layered.Problem(changes=STEADY),
    "two controls, ragged": layered.Problem(controls=2, **RAGGED),
    "late cells": layered.Problem(n_cells=6, gaps=0.1, opens=LATE, controls=1),
    "very late cells": layered.Problem(
        "gp", n_cells=6, n_years=40, opens=(0, 37, 37, 37, 0, 37), changes=(("zone_caution", 0),)
    ),
    "tight priors": layered.Problem(changes=TIGHT),
}
# File, right text, wrong text.
FAULTS = {
    "no 1/σ² in the conditional of Σ_I": (
        "separable/sweep.py",
        "        update_index_covariance(rng",
        "        for t in range(state.weights.size):\n"
        "            errors[:, :, t] /= math.sqrt(state.weights[t])\n"
        "        update_index_covariance(rng",
    ),
    # It is g to the power T for σ², T/2 for w, L(L+1)/2 for Σ_B, −P(P+1)/2 for Σ_I, −P/2 for λ.
    "no Jacobian in the common scale": (
        "separable/noise.py",
        "root = math.exp(draw_log_gig(rng, power,",
        "root = math.exp(draw_log_gig(rng, power - (1.5 * n_years + 10 - 3 - 1),",
    ),
    "no Jacobian of λ alone": (
        "separable/noise.py",
        "        power -= skewness.size / 2\n",
        "",
    ),
    "layered: gaps ignore the next year": (
        "layered/gaps.py",
        "if t + 1 < weights.size else 0",
        "if t < 0 else 0",
    ),
    "layered: no Jacobian of the straightened ρ": (
        "layered/matern.py",
        "out[3 * p] - point[3 * p] + ",
        "",
    ),
    "layered: an absent year is a neighbour": (
        "layered/errors.py",
        "lag * follows[t + 1] * series[t]",
        "lag * series[t]",
    ),
    "layered: an overshoot keeps the plain draw's noise": (
        "layered/terms.py",
        "math.sqrt(1 - overshoot * overshoot)",
        "1.0",
    ),
    "layered: bends keep their prior's volume as τ grows": (
        "layered/variances.py",
        "target[0] -= terms * (starts[segment + 1] - starts[segment])",
        "target[0] -= 0.0",
    ),
    "layered: the field's covariance ignores its patterns' number": (
        "layered/slope_field.py",
        "slopes.df + patterns",
        "slopes.df",
    ),
    "layered: the field's sizes ignore the volume of its covariance's prior": (
        "layered/slope_field.py",
        "target[0], target[4] = slopes.df,",
        "target[0], target[4] = 0.0,",
    ),
    "ragged: a shear of the slopes underrates their covariance's prior": (
        "layered/slope_field.py",
        "overlaps[p, q] + column[i] * scale[p, q]",
        "overlaps[p, q] + column[i] * scale[p, q] / 4",
    ),
    "layered: an own slope costs no prior volume": (
        "layered/slope_field.py",
        "math.sqrt(total / prior) * ",
        "",
    ),
    "layered: a control is drawn toward the line's field": (
        "layered/slope_field.py",
        "layer.n_terms + j - LINE",
        "layer.n_terms",
    ),
    "layered: interweaving forgets the coefficients' prior": (
        "layered/interweaving.py",
        "layer.priors[j, segment, p, q] * apart",
        "0.0",
    ),
    "late: a late cell's errors count from the first year": (
        "layered/noise.py",
        "range(layer.opens[layer.era_of[segment]], squares.size)",
        "range(squares.size)",
    ),
    "very late: the roots' determinant is 1 in a full year only": (
        "layered/roots.py",
        "diagonals[i] * kriging.shares[p, i]",
        "diagonals[i] / diagonals.size",
    ),
    "tight: anchors move the coefficients for free": (
        "layered/matern.py",
        "log_ratio += _log_prior_ratio(layer, first, stop)",
        "pass",
    ),
    "ragged: a frozen factor is taken for exact": (
        "layered/gaps.py",
        "if not accept(rng, log_ratio):",
        "if not accept(rng, 0.0):",
    ),
    "ragged: holes count as zeros in Σ": (
        "layered/segments.py",
        "if members.size < depth:",
        "if members.size < 0:",
    ),
    "coarse: the common scale ignores the second Σ": ("layered/noise.py", "power *= 2", "pass"),
    "ragged: missing years count toward σ": (
        "layered/errors.py",
        "counts[first + k % years] -= 1",
        "counts[first + k % years] -= 0",
    ),
}
PLANTED_IN = {
    "layered": LAYERED["gaps and absent years"],
    "ragged": LAYERED["ragged, with frozen factors"],
    "late": RARE["late cells"],
    "very late": RARE["very late cells"],
    "coarse": LAYERED["coarse contrasts, turns and pooled years"],
    "tight": RARE["tight priors"],
}
LONG = {"chains": 600, "length": 100, "seed": 1}
LAYERED_LONG = LONG | {"chains": 500}


def mostly_slow(names, quick, *thorough):
    """The `quick` one and the `thorough` ones reach every update between them."""
    marks = {quick: ()} | dict.fromkeys(thorough, pytest.mark.thorough)
    return [pytest.param(name, marks=marks.get(name, pytest.mark.slow)) for name in names]


@pytest.mark.parametrize(
    "name", mostly_slow(PROBLEMS, "mstp", "blended", "bends of the zone", "vecchia with gaps")
)
def test_the_sweep_keeps_the_joint_distribution(name):
    scores = geweke(PROBLEMS[name])
    assert len(scores) >= 16
    assert max(scores.values()) < 1, scores


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mstp", "blended", "vecchia with gaps"])
def test_the_same_at_ten_times_the_length(name):
    scores = geweke(PROBLEMS[name], **LONG)
    assert max(scores.values()) < 1, scores


@pytest.mark.parametrize("name", mostly_slow(LAYERED, *list(LAYERED)[4:6], *list(LAYERED)[7:]))
def test_the_layered_sweep_keeps_the_joint_distribution(name):
    scores = layered.geweke(LAYERED[name])
    print(f"{name}: {max(scores.values()):.2f} times the limit, over {len(scores)} statistics")
    assert len(scores) >= 25
    assert max(scores.values()) < 1, scores


@pytest.mark.slow
@pytest.mark.parametrize("name", [*list(LAYERED)[4:8], list(LAYERED)[-1], *RARE])
def test_the_layered_sweep_at_ten_times_the_length(name):
    scores = layered.geweke((LAYERED | RARE)[name], **LAYERED_LONG)
    print(f"{name}: {max(scores.values()):.2f} times the limit, over {len(scores)} statistics")
    assert max(scores.values()) < 1, scores


def test_each_fault_has_one_place_to_be_planted():
    folder = Path(xr_mstp.__file__).parent / "sampler"
    for fault, (name, right, _) in FAULTS.items():
        assert (folder / name).read_text(encoding="utf-8").count(right) == 1, fault


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, tmp_path):
    name, right, wrong = FAULTS[fault]
    package = Path(xr_mstp.__file__).parent
    shutil.copytree(package, tmp_path / "xr_mstp", ignore=shutil.ignore_patterns("__pycache__"))
    source = tmp_path / "xr_mstp" / "sampler" / name
    text = source.read_text(encoding="utf-8")
    source.write_text(text.replace(right, wrong), encoding="utf-8")
    module, problem, long = "joint", Problem(), LONG
    if (kind := fault.partition(":")[0]) in PLANTED_IN:
        module, problem, long = "layered", PLANTED_IN[kind], LAYERED_LONG
    # A fault counts only at a length at which the true sweep is tested. In the rare problems that
    # is the long one alone, since a hundred chains can miss a tail and raise a false alarm.
    short, longer = (f"max(geweke({problem}, **{each}).values())" for each in ({}, long))
    short = "0" if problem in RARE.values() else short
    script = f"from tests.{module} import *; x = {short}; print(x if x > 1 else {longer})"
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    # A gross fault can drive a chain so far out that its statistics cannot be computed.
    diverged = ", in statistics\n" in done.stderr and "LinAlgError: Singular" in done.stderr
    assert diverged or done.returncode == 0, done.stderr
    score = float("inf" if diverged else done.stdout)
    print(f"{fault}: {score:.1f} times the limit")
    assert score > 1
