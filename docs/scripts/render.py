"""Run the tutorial and write its output and figures into the docs.

    python docs/scripts/render.py [FOLDER]

What a Python block prints becomes the text block after it. A figure that it saves as NAME.png
becomes images/PAGE_NAME.png. With a FOLDER of GHCNDEX files, the README's picture is drawn too.
"""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
import textwrap
from pathlib import Path
from typing import Any

import matplotlib

DOCS = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
WIDTH = 96


def render(page: Path, images: Path, ghcndex: Path | None = None) -> None:
    """Run a page's blocks in order, in an empty folder or beside a link to `ghcndex`."""
    names: dict[str, Any] = {}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[2], page.name, "exec"), names)
        lines = [
            textwrap.fill(line, WIDTH, break_on_hyphens=False)
            for line in printed.getvalue().splitlines()
        ]
        return block[1] + ("\n```text\n" + "\n".join(lines) + "\n```\n" if lines else "")

    source = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if ghcndex:
            Path("ghcndex").symlink_to(ghcndex)
        with matplotlib.rc_context({"savefig.dpi": 170}):
            text = BLOCK.sub(run, source)
        for figure in Path().glob("*.png"):
            if (name := f"{page.stem.lower()}_{figure.name}") in text:
                shutil.copy(figure, images / name)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="GHCNDEX's rain indexes")
    folder = parser.parse_args().folder
    if folder and not folder.is_dir():
        parser.error(f"{folder} is no folder.")
    matplotlib.use("agg")
    render(DOCS / "tutorial.md", DOCS / "images")
    if folder:
        render(DOCS.parent / "README.md", DOCS / "images", folder.resolve())
