"""The package declares what it imports, and the types that it takes."""

import ast
import inspect
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

import xr_mstp
import xr_mstp.plot
from xr_mstp.plot.fit import FitPlots

ROOT = Path(__file__).parents[1]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    required = [*project["dependencies"], *extras["plot"], *extras["distributed"]]
    declared = {re.match(r"[\w-]+", each)[0].replace("-", "_") for each in required}
    used = {name.split(".")[0] for path in ROOT.glob("xr_mstp/**/*.py") for name in imported(path)}
    # cartopy is imported only for axes that the user made with it.
    assert used - sys.stdlib_module_names - declared == {"xr_mstp", "cartopy"}


def test_no_argument_of_the_accessor_or_the_figures_is_left_untyped():
    holders = xr_mstp, xr_mstp.plot, xr_mstp.MSTPAccessor, FitPlots
    public = [getattr(each, name) for each in holders for name in dir(each) if name[0] != "_"]
    loose = [
        (function.__name__, name)
        for function in filter(inspect.isfunction, public)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self" and parameter.annotation in (Any, parameter.empty)
    ]
    assert not loose
