"""Checks of arguments that every layer shares."""

from numbers import Integral
from typing import Any


def check_choice(what: str, value: Any, valid: Any) -> None:
    """Refuse a `value` that is not among the `valid` names, and list them."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"Unknown {what} {value!r}. Choose one of: {', '.join(valid)}.")


def check_count(what: str, value: Any, least: int) -> int:
    """Return `value` as an int, or refuse it if it is no whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
