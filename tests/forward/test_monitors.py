"""A monitor that is written as the interface's docstring says works on every backend."""

import textwrap

import pytest

import rkadjoint as rka
from rkadjoint._forward.monitors import group
from rkadjoint._forward.monitors.monitor import Monitor


@pytest.fixture
def rejection_limit(monkeypatch):
    """The docstring's example, with a limit of three, among the monitors."""
    example = Monitor.__doc__.split("100 rejections:")[1]
    source = textwrap.dedent(example.split("Under `method")[0]).replace("100", "3")
    names = {"Monitor": Monitor, "Scalar": object, "Status": rka.Status}
    exec(source, names)
    monkeypatch.setattr(group, "MONITORS", (*group.MONITORS, names["RejectionLimit"]))


@pytest.mark.parametrize("method", ["dopri5", "auto"])
def test_the_example_ends_a_solve(backend, rejection_limit, method):
    y0 = backend.array(1.0)
    sol = rka.solve(lambda t, y: -1234.5 * y, (0, 9), y0, first_step=9, method=method, throw=False)
    assert int(sol.status) == rka.Status.STEP_UNDERFLOW
    assert int(sol.stats.rejected) == 3
