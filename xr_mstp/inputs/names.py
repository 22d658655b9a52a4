"""Check names that the user typed against the valid ones."""

import difflib
from collections.abc import Iterable, Sequence
from typing import Any

# Ends the messages about badly merged files; `open_indexes` takes it off again.
OR_OPEN_INDEXES = " If files were merged, open them with xr_mstp.open_indexes instead."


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
