"""A Griffe extension that shows parameters as they are written, with their signature's defaults.

Left alone, the parser takes the first of some choices for the default, and gives parameters that
are described together, as in ``start, end : int``, the type and default of the first.
"""

import re
from itertools import groupby
from typing import Any

import griffe


class SignatureDefaults(griffe.Extension):
    """Mend the section "Parameters" of every function."""

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Keep parameters that are described together in one entry, with a default for each."""
        if not func.docstring:
            return
        # Markdown would take the text between two of these for italics.
        func.docstring.value = re.sub(r"(?<!`)\*grid", r"\\*grid", func.docstring.value)
        for section in func.docstring.parsed:
            if section.kind is griffe.DocstringSectionKind.parameters:
                groups = groupby(section.value, lambda parameter: parameter.description)
                section.value = [_entry(func, list(group)) for _, group in groups]


def _entry(
    func: griffe.Function, group: list[griffe.DocstringParameter]
) -> griffe.DocstringParameter:
    names = ", ".join(parameter.name for parameter in group)
    kind = re.search(rf"^{re.escape(names)} : (.+?)(, optional)?$", func.docstring.value, re.M)
    defaults = [None if "*" in each.name else func.parameters[each.name].default for each in group]
    spelt = list(map(str, defaults))
    return griffe.DocstringParameter(
        names,
        description=group[0].description,
        annotation=kind and kind[1],
        value=", ".join(spelt if len(set(spelt)) > 1 else spelt[:1]) if all(defaults) else None,
    )
