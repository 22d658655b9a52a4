"""A Griffe extension that shows each parameter with the default that its signature gives it.

Left alone, the parser takes the first of some choices for the default, and gives parameters that
are described together, as in ``start, end : int``, the default of the first.
"""

from itertools import groupby
from typing import Any

import griffe


class SignatureDefaults(griffe.Extension):
    """Mend the section "Parameters" of every function."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Keep parameters that are described together in one entry, with a default for each."""
        for section in func.docstring.parsed if func.docstring else []:
            if section.kind is griffe.DocstringSectionKind.parameters:
                groups = groupby(section.value, lambda parameter: parameter.description)
                section.value = [_entry(func, list(group)) for _, group in groups]


def _entry(
    func: griffe.Function, group: list[griffe.DocstringParameter]
) -> griffe.DocstringParameter:
    first, names = group[0], [parameter.name for parameter in group]
    defaults = [None if "*" in name else func.parameters[name].default for name in names]
    spelt = [str(default) for default in defaults]
    value = ", ".join(spelt if len(set(spelt)) > 1 else spelt[:1]) if all(defaults) else None
    alike = all(str(each.annotation) == str(first.annotation) for each in group)
    return griffe.DocstringParameter(
        ", ".join(names),
        description=first.description,
        annotation=first.annotation if alike else None,
        value=value,
    )
