"""Checks of arguments that every layer shares."""

import difflib
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

# Ends the messages about badly merged files; `open_indexes` takes it off again.
OR_OPEN_INDEXES = " If files were merged, open them with xr_mstp.open_indexes instead."
# The limit of each argument that sets an amount of work, wherever it is taken.
MOST = {
    "samples": 1_000_000,
    "warmup": 1_000_000,
    "rounds": 10_000,
    "chains": 1_000,
    "n_splines": 500,
}
MAX_GB = 8.0  # of one result, and of the arrays that lead to it


def check_choice(what: str, value: Any, valid: Any) -> None:
    """Refuse a `value` that is not among the `valid` names, and list them."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"Unknown {what} {value!r}. Choose one of: {', '.join(valid)}.")


def check_by(by: Any) -> None:
    """Check the argument `by` of chi, whose place invites a return period."""
    if isinstance(by, Real):
        raise ValueError(f"by must be 'cell' or 'zone'. For a return period, write period={by}.")
    check_choice("value of by", by, ("cell", "zone"))


def check_count(what: str, value: Any, least: int, bytes_each: float = 0) -> int:
    """Return `value` as an int, or refuse it if it is no whole number from `least` to its limit.

    The limit is that of `what` in `MOST`, or as many as fit in `MAX_GB` at `bytes_each`.
    """
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    count = int(value)
    if count > MOST.get(what, count):
        raise ValueError(f"{what}={count:,} is above the limit of {MOST[what]:,}. Ask for fewer.")
    if bytes_each and count > (most := int(MAX_GB * 1e9 / bytes_each)):
        raise ValueError(
            f"{what}={count:,} would take over the limit of {MAX_GB:g} GB with these data. Ask "
            f"for at most {most:,}."
        )
    return count


def pick(wanted: Any, valid: Sequence[str], what: str) -> list[str]:
    """Return one name or several as a list, refusing unknown, repeated or no names."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    names = [str(name) for name in wanted] if several else [str(wanted)]
    choices = f"Choose from: {', '.join(valid)}."
    if not names:
        raise ValueError(f"No {what} was named. {choices}")
    by_lower_case = {name.lower(): name for name in valid}
    for name in names:
        if name not in valid:
            close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
            hint = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
            raise ValueError(f"There is no {what} {name!r}.{hint} {choices}")
        if names.count(name) > 1:
            raise ValueError(f"The {what} {name!r} is named twice. Name each one once.")
    return names
