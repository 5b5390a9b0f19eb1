"""A conformance check for adapters."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rkadjoint._arguments.cost import Cost
from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.registry import choose
from rkadjoint._sensitivities import sensitivities
from rkadjoint._solve import solve

__all__ = ["check_adapter"]

Comparison = tuple[str, Any, Any]
"""What is checked, what the adapter gave, and the closed form."""

_X, _W = np.array([0.5, -1.0, 2.0]), np.array([1.5, 0.25, -0.75])
_LANES = np.array([[1.0, 2.0, 3.0], [-1.0, 0.0, 0.5]])


def check_adapter(adapter: Adapter | str) -> None:
    """Check an adapter's methods, and solves through it, against closed forms in double precision.

    Args:
        adapter: An `Adapter`, or the name under which one is registered.

    Raises:
        AssertionError: It names the first part of the contract that the adapter breaks.
    """
    chosen = choose(adapter, ())

    def array(values: Any) -> Any:
        return chosen.xp.asarray(values, dtype=chosen.xp.float64)

    with chosen.conversions.double_precision():
        if not chosen.owns(array(_X)) or chosen.owns("text"):
            raise AssertionError(f"{chosen.name}: owns must be true for its arrays alone.")
        for checks in (_methods, _solves):
            for what, found, right in checks(chosen, array):
                values = np.zeros_like(right) if found is None else chosen.to_numpy(found)
                if values.shape != right.shape or not np.allclose(
                    values, right, rtol=1e-7, atol=1e-9
                ):
                    raise AssertionError(f"{chosen.name}: {what} gave {values}, not {right}.")


def _methods(adapter: Adapter, array: Callable[[Any], Any]) -> Iterator[Comparison]:
    def cubic(x: Any, w: Any, unused: Any = None) -> Any:
        return w * x * x

    x, w, lanes = array(_X), array(_W), array(_LANES)
    yield "to_numpy", x, _X
    with adapter.registration.running():
        value, pullback = adapter.vjp(cubic, x, w, x + 1)
        yield "the value of vjp", value, _W * _X**2
        for attempt, seed in zip(("first", "second"), _LANES, strict=True):
            x_bar, w_bar, unused_bar = pullback(array(seed))
            yield f"the {attempt} call of vjp's pullback", x_bar, 2 * seed * _W * _X
            yield "vjp's pullback to a second primal", w_bar, seed * _X**2
            yield "vjp's pullback to an unused primal", unused_bar, 0 * seed
        yield "map_lanes", adapter.map_lanes(pullback, lanes)[0], 2 * _LANES * _W * _X
        yield "vmap", adapter.vmap(cubic, (lanes,), (w,)), _W * _LANES**2
        _, pullback = adapter.vjp(lambda w: adapter.vmap(cubic, (lanes,), (w,)), w)
        yield "the vjp of vmap", pullback(lanes)[0], np.sum(_LANES**3, axis=0)
        tangents = adapter.jvp(cubic, (x, w), (lanes, 2 * lanes))[1]
        yield "jvp", tangents, 2 * _LANES * (_W * _X + _X**2)


def _solves(adapter: Adapter, array: Callable[[Any], Any]) -> Iterator[Comparison]:
    """On `y' = w t y`, whose solution is `y0 exp(w t^2 / 2)`."""
    problem = (lambda t, y, w: w * t * y), (0.0, 1.0), array(_X), array(_W)
    tight: dict[str, Any] = {"backend": adapter, "method": "dop853", "rtol": 1e-10, "atol": 1e-12}
    y_half, y_final = _X * np.exp(_W / 8), _X * np.exp(_W / 2)
    yield "solve", solve(*problem, t_eval=[0.5, 1.0], **tight).ys, np.stack([y_half, y_final])
    variants: list[dict[str, Any]] = [
        {"_route": "per_stage"},
        {"_route": "deferred", "lanes": 2, "checkpoints": 2},
        {"mode": "tangent"},
    ]
    for options in variants:
        result = sensitivities(*problem, **(tight | options))
        yield f"d_y0 with {options}", result.d_y0, np.diag(np.exp(_W / 2))
        yield f"d_params with {options}", result.d_params, np.diag(y_final / 2)
    cost = Cost(running=lambda t, y, w: w * t * y)
    yield (
        "a running cost",
        sensitivities(*problem, cost=cost, **tight).d_params,
        np.diag(y_final / 2),
    )
