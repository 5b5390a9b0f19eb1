"""Turns the manual's TeX into MathML as the site is built, so that it needs no script to render."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_PRIMED = re.compile(r"<msup>(<mi>[^<]*</mi><mi>&#x0203[23];</mi>)</msup>")


def on_page_content(content, **_):
    def rendered(found):
        element, tex = found[1], html.unescape(found[2])
        mathml = convert(tex, display="block" if element == "div" else "inline")
        # The glyph of a prime is raised already.
        mathml = _PRIMED.sub(r"<mrow>\1</mrow>", mathml)
        return f"<{element}>{mathml}</{element}>"

    return _FORMULA.sub(rendered, content)
