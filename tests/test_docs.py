"""The Python blocks of the README and the docs run, in order, on synthetic data."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xr_mstp

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := BLOCK.findall(path.read_text(encoding="utf-8")))
}


@pytest.fixture(scope="module")
def given():
    """What pages other than the README and the tutorial take as defined."""
    ds = xr_mstp.simulate(seed=0, indexes=["R95p", "R99p", "PRCPTOT", "CWD"])
    return {"xr_mstp": xr_mstp, "xr": xr, "np": np, "ds": ds, "fit": ds.mstp.fit(seed=1)}


@pytest.mark.filterwarnings("ignore::xr_mstp.ConvergenceWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_code_runs(page, given, tmp_path, monkeypatch):
    plt.switch_backend("Agg")
    monkeypatch.chdir(tmp_path)
    Path("ghcndex").mkdir()
    for name, index in given["ds"].items():
        index.reset_coords(drop=True).to_netcdf(f"ghcndex/synthetic_{name}.nc")
    names = {} if page in ("README.md", "tutorial.md") else dict(given)
    names["__name__"] = "__main__"
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), names)
    plt.close("all")
    assert isinstance(names["fit"], xr_mstp.Fit)


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest.*$", (ROOT / "README.md").read_text("utf-8"), re.M)
    assert command in (ROOT / ".ci" / "run").read_text("utf-8")
