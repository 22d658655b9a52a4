"""Replacing a file or folder so that a failure, or a kill, leaves either the old or the new."""

import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def current(target: Path) -> Path:
    """Where the contents of `target` are: beside it, if a replacement was killed half way."""
    aside = _aside(target)
    return aside if not target.exists() and aside.exists() else target


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Give a path to write, and then move that to `target` with the permissions it had."""
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(6)}.partial")
    # On Windows, what is written in a private folder stays private after it has been moved out.
    scratch.mkdir(0o777 if sys.platform == "win32" else 0o700)
    try:
        yield scratch / "new"
        _swap(scratch / "new", target, scratch)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _aside(target: Path) -> Path:
    return target.with_name(f".{target.name}.xr_mstp-previous")


def _swap(new: Path, target: Path, scratch: Path) -> None:
    aside = _aside(target)
    _settle(target, scratch / "older")
    try:
        if target.exists():
            _copy_permissions(target, new)
            if target.is_dir() or new.is_dir():  # only a file can be replaced in one step
                target.rename(aside)
        os.replace(new, target)
    finally:
        _settle(target, scratch / "old")


def _settle(target: Path, waste: Path) -> None:
    """Put back what was set aside or, if it has been replaced, move it whole to `waste`."""
    if (aside := _aside(target)).exists():
        aside.rename(waste if target.exists() else target)


def _copy_permissions(old: Path, new: Path) -> None:
    old_file = next((path for path in sorted(old.glob("*")) if path.is_file()), old)
    for path in [*new.rglob("*"), new]:
        model = old if path.is_dir() else old_file
        status = model.stat()
        if hasattr(os, "chown"):
            for owner in (status.st_uid, -1):  # only root can give a file away
                with suppress(OSError):
                    os.chown(path, owner, status.st_gid)
                    break
        mode = stat.S_IMODE(status.st_mode)
        with suppress(OSError):  # some file systems have no permissions
            if model.is_dir() == path.is_dir():
                shutil.copystat(model, path)  # with any access control list
                os.utime(path)
            else:  # a folder may be entered by those who may read it
                path.chmod(mode | (mode & 0o444) >> 2 if path.is_dir() else mode & 0o666)
