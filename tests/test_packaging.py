"""What the package imports, it declares."""

import ast
import re
import sys
import tomllib
from pathlib import Path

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
