"""The derivatives of NumPy's functions, by every route, against differences of NumPy itself."""

from functools import cache
from pathlib import Path

import autograd
import autograd.numpy as anp
import numpy as np
import pytest

import rkadjoint as rka
from frameworks import assert_close
from rkadjoint._contract.registry import load
from rkadjoint.backend import NotNative
from rkadjoint_autograd._emulation import TRACKING
from rkadjoint_autograd._tracked import unwrap, wrap
from rkadjoint_native import Trace
from rkadjoint_native._graph.derivatives import pullback
from rkadjoint_native._kernels.evaluation import evaluate
from rkadjoint_native._record.numpy.libraries import RECORDING

ADAPTER, XP = load("autograd"), rka.namespace(0.0)
LINES = (Path(__file__).parent / "calls.txt").read_text().splitlines()
CALLS = {
    call.strip(" *"): not line.startswith("+")
    for line in LINES
    if not line.startswith("#")
    for call in line.lstrip("+").split(";")
}
"""Whether each can be written with `autograd.numpy`."""
DECLINED = {call.strip(" *+") for line in LINES for call in line.split(";") if call.endswith(" *")}

RANDOM = np.random.default_rng(0)
X = RANDOM.permutation(np.linspace(0.31, 0.92, 64))
DIRECTIONS = RANDOM.normal(size=(2, X.size))
PARTS = {
    "v": lambda x: x[:4],
    "w": lambda x: x[4:8],
    "k": lambda x: x[8],
    "m": lambda x: x[9:21].reshape(3, 4),
    "s": lambda x: x[21:30].reshape(3, 3) + np.diag([1.0, 2, 3]),
    "c": lambda x: x[30:54].reshape(2, 3, 4),
    "z": lambda x: x[21:30].reshape(3, 3) + 1j * x[54:63].reshape(3, 3) + np.diag([0.0, 1, 2]),
}
CONSTANTS = {name.upper(): part(X) for name, part in PARTS.items()}


def function_of(call, numpy):
    """Real, flat and not linear, so that the rule's own derivative is needed too."""
    code = compile(call, call, "eval")

    def function(x):
        arrays = {name: part(x) for name, part in PARTS.items() if name in code.co_names}
        result = eval(code, {"np": numpy, **CONSTANTS, **arrays})
        if result.dtype.kind == "c":
            result = numpy.real(result) + 0.7 * numpy.imag(result)
        result = numpy.ravel(result)
        return result + 0.1 * result * result

    return function


def difference(function, x, direction, h=1e-4):
    near, far = (function(x + n * h * direction) - function(x - n * h * direction) for n in (1, 2))
    return (8 * near - far) / (12 * h)


@cache
def expected(call):
    """The value, two cotangents, the derivatives along the directions, and a second derivative."""
    function = function_of(call, np)
    value = function(X)
    bars = np.random.default_rng(1).normal(size=(2, value.size))
    tangents = np.stack([difference(function, X, d) for d in DIRECTIONS])
    mixed = difference(lambda x: difference(function, x, DIRECTIONS[0]), X, DIRECTIONS[1])
    return value, bars, tangents, mixed


def assert_near(found, right, tolerance):
    assert_close(np.append(found, 1.0), np.append(right, 1.0), tolerance)


def check_on_the_adapter(function, call):
    value, bars, tangents, mixed = expected(call)
    found, pull = ADAPTER.vjp(function, X)
    assert_close(found, value, 1e-12)
    assert_near(DIRECTIONS @ pull(bars[0])[0], tangents @ bars[0], 1e-8)
    assert_near(DIRECTIONS @ ADAPTER.map_lanes(pull, bars)[0].T, tangents @ bars.T, 1e-8)

    def pushed(x):
        return ADAPTER.jvp(function, (x,), (DIRECTIONS,))[1]

    found, pull = ADAPTER.vjp(pushed, X)
    assert_near(found, tangents, 1e-8)
    assert_near(pushed(X), tangents, 1e-8)
    (second,) = pull(np.stack([bars[0], 0 * bars[0]]))
    assert_near(second @ DIRECTIONS[1], mixed @ bars[0], 1e-5)
    assert_near(ADAPTER.jvp(pushed, (X,), (DIRECTIONS,))[1][1, 0], mixed, 1e-5)


@pytest.mark.parametrize("call", CALLS)
def test_on_autograds_engine(call):
    check_on_the_adapter(function_of(call, XP), call)
    if CALLS[call]:
        check_on_the_adapter(function_of(call, anp), call)
    for_numpy = function_of(call, TRACKING.stand_in_for(np))
    check_on_the_adapter(lambda x: unwrap(for_numpy(wrap(TRACKING, x))), call)


@pytest.mark.parametrize("call", [call for call in CALLS if call.startswith("np.")])
def test_the_namespace_under_autograd_itself(call):
    _, bars, tangents, _ = expected(call)
    gradient = autograd.grad(lambda x: function_of(call, XP)(x) @ bars[0])(X)
    assert_near(DIRECTIONS @ gradient, tangents @ bars[0], 1e-8)


def record(call):
    trace = Trace(ADAPTER, (X,), X.dtype, follows_dtypes=True)
    return trace.record(function_of(call, RECORDING.stand_in_for(np)))


@pytest.mark.parametrize("call", [call for call in CALLS if call not in DECLINED])
def test_the_recorder(call):
    value, bars, tangents, mixed = expected(call)
    recorded = record(call)
    graph, numbers = recorded.tape.graph(recorded.output, recorded.trap), recorded.tape.numbers
    assert_close(evaluate(graph, [X, numbers]), value, 1e-12)
    first = pullback(graph, (0,))
    assert_near(DIRECTIONS @ evaluate(first, [X, numbers, bars[0]]), tangents @ bars[0], 1e-8)
    second = evaluate(pullback(first, (0,)), [X, numbers, bars[0], DIRECTIONS[0]])
    assert_near(second @ DIRECTIONS[1], mixed @ bars[0], 1e-5)


def test_the_recorder_declines_the_rest(monkeypatch):
    monkeypatch.setattr("rkadjoint_native.policy.MOST_PATHS", 32)
    for call in DECLINED:
        with pytest.raises(NotNative):
            record(call)
