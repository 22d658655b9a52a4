"""A MkDocs hook that turns LaTeX into MathML, which browsers typeset with nothing to download."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

# As the extension arithmatex marks them: \(…\) in a span, or \[…\] in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
UNKNOWN_COMMAND = re.compile(r">(\\[A-Za-z]+)<")
# The converter's output, and what spaces it as TeX does.
SPACING = {
    "<mi>&#x0007E;</mi>": "<mo>∼</mo>",
    "<mo>&#x0002F;</mo>": "<mi>/</mi>",
    "<mo>&#x0007C;</mo>": "<mi>|</mi>",
    '<mo stretchy="false">&#x0007C;</mo>': "<mi>|</mi>",
    "<mi>log</mi>": '<mo lspace="0.1em" rspace="0.17em">log</mo>',
}


def on_page_content(content: str, *, page: Any, **_: Any) -> str:
    """Replace each formula of a page, and warn of commands that the converter does not know."""

    def typeset(formula: re.Match[str]) -> str:
        tag, latex = formula[1], html.unescape(formula[2])
        # GitHub wants `aligned` inside $$; the converter knows it as `align*`.
        latex = latex.replace("{aligned}", "{align*}")
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        for command in UNKNOWN_COMMAND.findall(mathml):
            logging.getLogger("mkdocs.mathml").warning(
                "%s: the command %s cannot be typeset.", page.file.src_uri, command
            )
        for crude, spaced in SPACING.items():
            mathml = mathml.replace(crude, spaced)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
