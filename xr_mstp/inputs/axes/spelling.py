"""Respell names for the places in a file that take only some characters."""

import re
import unicodedata
from collections.abc import Sequence

_NOT_IN_FLAGS = re.compile(r"[^A-Za-z0-9_.+@-]")  # CF, section 3.5
# netCDF refuses these, or zarr takes them for a path.
_NOT_IN_VARIABLES = re.compile(r"[/\\\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]")


def flag_words(labels: Sequence[str]) -> list[str]:
    """Give a distinct word for each label that CF allows in `flag_meanings`."""
    decomposed = (unicodedata.normalize("NFKD", label) for label in labels)
    plain = ("".join(c for c in each if not unicodedata.combining(c)) for each in decomposed)
    return _distinct(labels, [_NOT_IN_FLAGS.sub("_", each) or "_" for each in plain])


def variable_stems(names: Sequence[str]) -> list[str]:
    """Give a distinct word for each name that can begin a variable's name in netCDF and zarr."""
    return _distinct(names, [_NOT_IN_VARIABLES.sub("_", name) for name in names])


def _distinct(names: Sequence[str], respelt: list[str]) -> list[str]:
    """Number the words that have come to be the same. A name that needed no change keeps it."""
    taken, words = set(names), []
    for name, stem in zip(names, respelt, strict=True):
        word, number = stem, 1
        while word != name and word in taken:
            word = f"{stem}_{(number := number + 1)}"
        taken.add(word)
        words.append(word)
    return words
