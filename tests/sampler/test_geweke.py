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
LAYERED = {
    **{model: layered.Problem(model) for model in ("mstp", "mtp", "mgp", "stp")},
    "gaps and absent years": layered.Problem(gaps=0.25, absent=(3, 7, 8)),
    "vecchia, gaps and bands": layered.Problem(n_cells=6, neighbors=2, gaps=0.25, bands=(0, 2, 5)),
    "one cell": layered.Problem(n_cells=1, gaps=0.25),
}
RARE = {
    **{model: layered.Problem(model) for model in ("tp", "gp")},
    "no persistence": layered.Problem(changes=STEADY),
}
# File, right text, wrong text.
FAULTS = {
    "no 1/σ² in the conditional of Σ_I": (
        "sweep.py",
        "        update_index_covariance(rng",
        "        for t in range(state.weights.size):\n"
        "            errors[:, :, t] /= math.sqrt(state.weights[t])\n"
        "        update_index_covariance(rng",
    ),
    # It is g to the power T for σ², T/2 for w, L(L+1)/2 for Σ_B, −P(P+1)/2 for Σ_I, −P/2 for λ.
    "no Jacobian in the common scale": (
        "noise_updates.py",
        "draw_log_gig(rng, power,",
        "draw_log_gig(rng, power - (1.5 * n_years + 10 - 3 - 1),",
    ),
    "no Jacobian of λ alone": ("noise_updates.py", "        power -= skewness.size / 2\n", ""),
    "layered: gaps ignore the next year": (
        "layered/gaps.py",
        "if followed else 0.0",
        "if followed and t < 0 else 0.0",
    ),
    "layered: no Jacobian of the straightened ρ": (
        "layered/matern.py",
        "out[3 * p] - point[3 * p] + ",
        "",
    ),
    "layered: an absent year is a neighbour": (
        "layered/curves.py",
        "lag * follows[t + 1] * series[s, t]",
        "lag * series[s, t]",
    ),
}
SUBTLE = list(FAULTS)[2:]
LONG = {"chains": 600, "length": 100, "seed": 1}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_sweep_keeps_the_joint_distribution(name):
    scores = geweke(PROBLEMS[name])
    assert len(scores) >= 16
    assert max(scores.values()) < 1, scores


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mstp", "blended", "vecchia with gaps"])
def test_the_same_at_ten_times_the_length(name):
    scores = geweke(PROBLEMS[name], **LONG)
    assert max(scores.values()) < 1, scores


@pytest.mark.parametrize("name", LAYERED)
def test_the_layered_sweep_keeps_the_joint_distribution(name):
    scores = layered.geweke(LAYERED[name])
    print(f"{name}: {max(scores.values()):.2f} times the limit, over {len(scores)} statistics")
    assert len(scores) >= 25
    assert max(scores.values()) < 1, scores


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaps and absent years", "vecchia, gaps and bands", *RARE])
def test_the_layered_sweep_at_ten_times_the_length(name):
    scores = layered.geweke((LAYERED | RARE)[name], chains=500, length=100, seed=1)
    print(f"{name}: {max(scores.values()):.2f} times the limit, over {len(scores)} statistics")
    assert max(scores.values()) < 1, scores


@pytest.mark.parametrize(
    "fault", [pytest.param(name, marks=[pytest.mark.slow] * (name in SUBTLE)) for name in FAULTS]
)
def test_a_planted_fault_is_caught(fault, tmp_path):
    name, right, wrong = FAULTS[fault]
    package = Path(xr_mstp.__file__).parent
    shutil.copytree(package, tmp_path / "xr_mstp", ignore=shutil.ignore_patterns("__pycache__"))
    source = tmp_path / "xr_mstp" / "sampler" / name
    text = source.read_text(encoding="utf-8")
    assert text.count(right) == 1
    source.write_text(text.replace(right, wrong), encoding="utf-8")
    module, arguments = "joint", f"Problem(), **{LONG if fault in SUBTLE else {}}"
    if fault.startswith("layered"):
        module, arguments = "layered", LAYERED["gaps and absent years"]
    script = f"from tests.{module} import *; print(max(geweke({arguments}).values()))"
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    print(f"{fault}: {float(done.stdout):.1f} times the limit")
    assert float(done.stdout) > 1
