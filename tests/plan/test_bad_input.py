"""Bad input gets an error that names the argument, what came and what to do."""

import sys

import jax
import numpy as np
import pytest
import torch

import rkadjoint as rka
from models import decay
from rkadjoint._contract import registry

VALUE_ERRORS = [
    ({"f": lambda t, y, p: y[:1]}, r"f returned shape \(1,\) for a state of shape \(2,\)"),
    ({"f": lambda t, y, p: [y, y[0]]}, "f returned a list of shapes"),
    ({"y0": np.array([1.0, np.inf])}, "y0 holds inf"),
    ({"y0": []}, "no numbers"),
    ({"rtol": 0}, "rtol is 0.0. Give a positive"),
    ({"atol": [1e-9, -1.0]}, "atol is -1.0"),
    ({"atol": [1e-9] * 3}, "atol is .* does not match y0"),
    ({"rtol": float("nan")}, "rtol is nan"),
    ({"y0": np.ones(2, "float32"), "rtol": 1e-12}, "rtol is 1e-12, but y0 is in float32"),
    ({"t_eval": [0.5, 1.5]}, r"t_eval holds 1.5, which is outside t_span \(0.0, 1.0\)"),
    ({"t_eval": [[0.5]]}, "t_eval has 2 dimensions"),
    ({"t_span": (0, 0.5, 1)}, "t_span is .* output times as t_eval"),
    ({"t_span": (0, np.inf)}, "t_span is .* finite"),
    ({"method": "rk4"}, "'rk4', which has no error estimate.*Give dt"),
    ({"method": "gauss"}, "'gauss', which is unknown.*dopri5"),
    ({"dt": -0.1}, "dt is -0.1.*direction comes from t_span"),
    ({"dt": 0.1, "grid": [0, 1]}, "dt and grid"),
    ({"grid": [0, 0.5]}, "grid runs from 0.0 to 0.5"),
    ({"grid": [0, 0.7, 0.3, 1]}, "grid is not sorted"),
    ({"jumps": [np.nan]}, "jumps holds NaN"),
    ({"max_steps": 0}, "max_steps is 0"),
    ({"controller": "pid"}, "controller is 'pid'"),
    ({"error_control": "all"}, "error_control is 'all'.*'sensitivity'"),
    ({"checkpoints": "some"}, "checkpoints is 'some'"),
    ({"checkpoints": 0}, "checkpoints is 0"),
    ({"wrt": ["y"]}, "wrt is 'y'"),
    ({"wrt": ["t_eval"]}, "t_eval is not given"),
    ({"mode": "reverse"}, "mode is 'reverse'"),
    ({"bump": 1e-3}, "bump is given"),
    ({"lanes": 0}, "lanes is 0"),
    ({"cost": rka.Cost(observed=lambda ts, ys, p: ys[0])}, "t_eval is not given"),
    (
        {"cost": rka.Cost(terminal=lambda a, y, p: y, running=lambda t, y, p: [t, t, t])},
        "terms of cost have shapes",
    ),
]
TYPE_ERRORS = [
    ({"f": 3}, "f is 3"),
    ({"f": lambda t, y: y}, r"f takes \(t, y\), but it is called as f\(t, y, params\)"),
    ({"f": lambda t, y, p: None}, "f returned None"),
    ({"f": lambda t, y, p: rka.namespace(y).asarray([1j, 1j])}, "Make y0 complex"),
    ({"y0": "one"}, "y0 holds 'one'"),
    ({"y0": np.ones(2, np.longdouble)}, "neither float32 nor float64"),
    ({"t_span": 1.0}, "t_span is 1.0"),
    ({"rtoll": 1e-3}, "rtoll is unknown. Did you mean rtol"),
    ({"rtol": "tight"}, "rtol is 'tight'"),
    ({"throw": "no"}, "throw is 'no'"),
    ({"cost": np.sum}, "rka.Cost"),
    ({"y0": np.ones(2, complex), "params": 1j}, "objectives must be real"),
]


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [(ValueError, *case) for case in VALUE_ERRORS] + [(TypeError, *case) for case in TYPE_ERRORS],
)
def test_the_message(backend, kind, changes, message):
    arguments = {"f": decay, "t_span": (0, 1), "y0": np.ones(2), "params": 1.0, **changes}
    with pytest.raises(kind, match=message):
        rka.sensitivities(**arguments, backend=backend.name)


def test_arrays_of_two_frameworks():
    with pytest.raises(TypeError, match="params holds a torch array, but y0 belongs to jax"):
        rka.solve(decay, (0, 1), jax.numpy.ones(2), {"rate": torch.ones(2)})
    with pytest.raises(TypeError, match="y0 holds a torch array, but backend is jax"):
        rka.solve(decay, (0, 1), torch.ones(2), 1.0, backend="jax")
    with pytest.raises(TypeError, match="f returned a jax array, but the solve runs on torch"):
        rka.solve(lambda t, y: jax.numpy.ones(2), (0, 1), torch.ones(2))


def test_a_backend_that_is_unknown_or_not_installed(monkeypatch):
    with pytest.raises(ValueError, match=r"'tensorflow', which is unknown.*autograd, jax, torch"):
        rka.solve(decay, (0, 1), 1.0, 1.0, backend="tensorflow")
    monkeypatch.setitem(sys.modules, "rkadjoint_jax", None)
    with pytest.raises(ValueError, match=r"not installed.*rkadjoint\[jax\]"):
        registry.load.__wrapped__("jax")


def test_double_precision_that_jax_would_round():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        rka.solve(decay, (0, 1), np.ones(2), 1.0, backend="jax")


def test_a_cost_needs_a_term():
    with pytest.raises(ValueError, match="Cost has no term"):
        rka.Cost()


def test_scipys_names_for_a_result_lead_to_ours():
    sol = rka.solve(lambda t, y: -y, (0, 1), 1.0, engine="framework")
    with pytest.raises(AttributeError, match=r"use sol\.ys"):
        _ = sol.y
    assert not hasattr(sol, "anything_else")
