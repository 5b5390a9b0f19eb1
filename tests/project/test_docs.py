"""The code in the README and the manual runs, and the support table is true."""

import re
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
import torch

import rkadjoint as rka
from frameworks import BACKENDS, assert_close
from models import decay

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs(page):
    """Its own assertions are the test."""
    variables = {}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), variables)
    assert variables


def test_the_manual_includes_every_example():
    included = re.findall(r'^--8<-- "(.*)"$', (ROOT / "docs/examples.md").read_text(), re.MULTILINE)
    assert {ROOT / "docs" / name for name in included} == set(ROOT.glob("docs/examples/*.py"))


def final(k, f=decay, y0=1.0, end=1.0, **options):
    return rka.solve(f, (0.0, end), y0, k, method="rk4", dt=0.125, **options).y_final


def on_disk(backend):
    with tempfile.TemporaryDirectory() as folder:
        return -backend.grad(lambda k: final(k, checkpoints=rka.Disk(folder)), 1.0)


def branching(t, y, k):
    return -k * y if t < 2 else y


# Each gives 1/e where it works.
FEATURES = {
    "gradient": lambda b: -b.grad(final, 1.0),
    "Jacobian by reverse mode": lambda b: -b.jacobian(final, 1.0),
    "forward mode": lambda b: -b.jvp(final, 1.0, 1.0),
    "Hessian": lambda b: b.hessian(final, 1.0),
    "third derivative": lambda b: (
        -b.grad_transform(b.grad_transform(b.grad_transform(final)))(b.array(1.0))
    ),
    "derivative of `sensitivities`": lambda b: b.grad_transform(
        lambda k: rka.sensitivities(decay, (0, 1), 1.0, k).d_params
    )(b.array(1.0)),
    "gradient of times": lambda b: -b.grad(lambda end: final(1.0, end=end), 1.0),
    "values that `f` closes over": lambda b: (
        -b.grad(lambda k: final(None, lambda t, y: -k * y, b.array(1.0)), 1.0)
    ),
    "tuple or dict state": lambda b: (
        -b.grad(lambda k: final(k, lambda t, y, k: {"a": -k * y["a"]}, {"a": 1.0})["a"], 1.0)
    ),
    "`vmap`": lambda b: {"jax": jax, "torch": torch}[b.name].vmap(final)(b.array([1.0]))[0],
    "Python branch in `f`": lambda b: -b.grad(lambda k: final(k, branching), 1.0),
    "`compile=True`": lambda b: final(b.array(1.0), compile=True),
    "`checkpoints=Disk`": on_disk,
}


def support_table():
    text = (ROOT / "docs/frameworks.md").read_text()
    heading, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in text.splitlines()
        if line.startswith("|")
    )
    assert [row[0] for row in rows] == list(FEATURES)
    return [
        (row[0], name, cell)
        for row in rows
        for name, cell in zip(heading[1:], row[1:], strict=True)
        if cell != "-"
    ]


@pytest.mark.parametrize(("feature", "name", "claim"), support_table())
def test_the_support_table(feature, name, claim):
    if claim == "yes":
        assert_close(FEATURES[feature](BACKENDS[name]), 1 / np.e, 1e-4)
        return
    with pytest.raises(
        (ValueError, TypeError, NotImplementedError), match=r"Take|Differentiate solve|compile|Give"
    ):
        FEATURES[feature](BACKENDS[name])
