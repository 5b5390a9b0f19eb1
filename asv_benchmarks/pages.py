"""The pages of the manual: running their code, and filling in the parts that a script writes."""

import io
import re
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

ROOT = Path(__file__).parents[1]
STYLE = {
    "figure.figsize": (7, 3.2),
    "figure.constrained_layout.use": True,
    "savefig.dpi": 110,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}

_BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\s*```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
_PICTURE = re.compile(r"!\[[^]]*\]\((?:docs/)?figures/([^)]*)\)")
_GENERATED = re.compile(r"^<!-- generated: (\w+) -->$(.*?)^<!-- end -->$", re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    code: str
    output: str | None
    """What the page says that it prints, in a `text` block straight after it."""
    picture: str | None
    """If it calls `plt.show()`, the file of the next picture on the page."""


def blocks(page):
    text = page.read_text()
    return [
        Block(
            # Leading newlines make a traceback's line numbers those of the page.
            "\n" * text.count("\n", 0, found.start(1)) + found[1],
            found[2],
            _PICTURE.search(text, found.end())[1] if "plt.show()" in found[1] else None,
        )
        for found in _BLOCK.finditer(text)
    ]


def with_code():
    """The pages that have any, by name."""
    pages = ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))
    return {page.stem: page for page in pages if blocks(page)}


def run(page, folder=None):
    """Its variables, and what each block printed. Its pictures are saved if there is a `folder`."""
    import matplotlib
    import matplotlib.pyplot as plt

    matplotlib.use("agg")
    variables, printed = {"__name__": page.stem}, []
    for block in blocks(page):
        with plt.rc_context(STYLE), patch.object(plt, "show"), chdir(ROOT):
            with redirect_stdout(io.StringIO()) as output:
                exec(compile(block.code, str(page), "exec"), variables)
            if block.picture and folder:
                plt.savefig(folder / block.picture)
        plt.close("all")
        printed.append(output.getvalue())
    return variables, printed


def generated(page):
    """The parts between `<!-- generated: name -->` and `<!-- end -->`, by name."""
    return {name: text.strip() for name, text in _GENERATED.findall(page.read_text())}


def fill(page, name, text):
    old = page.read_text()
    (found,) = (found for found in _GENERATED.finditer(old) if found[1] == name)
    page.write_text(f"{old[: found.start(2)]}\n\n{text.strip()}\n\n{old[found.end(2) :]}")
