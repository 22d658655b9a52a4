"""Importing, compiling and caching, each in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xr_mstp
from xr_mstp.sampler import compiling

ROOT = Path(__file__).parents[2]
FIT = """
from tests.fits import quick, small
from xr_mstp.sampler.sweep import run_sweeps
total = quick(small(zones="W")).trend().sum().item()
print(total.hex(), sum(run_sweeps.stats.cache_hits.values()))
"""
# Root may write anywhere, so every cache folder is put under a file instead.
DIAGNOSE = """
import numpy as np
from xr_mstp.sampler.convergence import _diagnose, diagnose
print(diagnose(np.random.default_rng(0).random((2, 50)))[0] > 0, _diagnose.stats.cache_path)
"""


def start(code, folder=ROOT, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    return subprocess.Popen(
        [sys.executable, "-c", code], cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
    )


def output(process):
    text = process.communicate()[0]
    assert process.returncode == 0
    return text.split()


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, xarray; had = set(sys.modules); import xr_mstp; print(*set(sys.modules) - had)"
    )
    assert {name.split(".")[0] for name in output(start(code))} == {"xr_mstp"}


def test_processes_that_compile_into_one_empty_cache_at_once_leave_it_whole(tmp_path):
    racing = [start(FIT, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)]
    first, second = map(output, racing)
    assert first == second == [first[0], "0"]
    assert output(start(FIT, NUMBA_CACHE_DIR=tmp_path)) == [first[0], "1"]


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is found differently")
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "xr_mstp"
    shutil.copytree(Path(xr_mstp.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    (blocked := package / "sampler" / "__pycache__").touch()
    places = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), blocked / "cache")
    processes = [start(DIAGNOSE, tmp_path, **places) for _ in range(2)]
    assert [output(process) for process in processes] == [["True", "None"]] * 2


def test_an_edit_to_any_file_of_the_sampler_renames_the_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "__file__", str(tmp_path / "compiling.py"))
    digests = set()
    for text in ("x = 1", "x = 2"):
        (tmp_path / "other.py").write_text(text)
        digests.add(compiling._source_digest.__wrapped__())
    assert len(digests) == 2
