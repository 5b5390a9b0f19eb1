"""A conformance check for adapters."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.loops import Buffer
from rkadjoint._contract.registration import Registration
from rkadjoint._contract.registry import choose
from rkadjoint._contract.rows import Weights
from rkadjoint._plan.arguments.cost import Cost
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._sensitivities import sensitivities
from rkadjoint._solve import solve

__all__ = ["check_adapter"]

Comparison = tuple[str, Any, Any]
"""What is checked, what the adapter gave, and the closed form."""

MakeArray = Callable[[Any], Any]
"""Converts NumPy's values to the adapter's array, in double precision."""

_X = np.array([0.5, -1.0, 2.0])
_W = np.array([1.5, 0.25, -0.75])
_LANES = np.array([[1.0, 2.0, 3.0], [-1.0, 0.0, 0.5]])


def check_adapter(adapter: Adapter | str) -> None:
    """Check an adapter's methods, its three parts, and solves through it, against closed forms.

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
        for checks in (_conversions, _methods, _loops, _solves, _registration):
            for what, found, right in checks(chosen, array):
                _require_close(chosen, what, found, right)


def _require_close(adapter: Adapter, what: str, found: Any, right: Any) -> None:
    """Raise unless the adapter's result is the right one. None stands for zero."""
    values = np.zeros_like(right) if found is None else values_of(adapter, found)
    same_shape = values.shape == np.shape(right)
    if not (same_shape and np.allclose(values, right, rtol=1e-7, atol=1e-9)):
        raise AssertionError(f"{adapter.name}: {what} gave {values}, not {right}.")


def _conversions(adapter: Adapter, array: MakeArray) -> Iterator[Comparison]:
    """The checks of `adapter.conversions`."""
    conversions = adapter.conversions
    x = array(_X)
    yield "conversions.asarray", conversions.asarray(_W, conversions.dtype(_W.dtype), x), _W
    yield "conversions.numpy_dtype", conversions.numpy_dtype(x) == _X.dtype, True
    yield "conversions.is_traced", conversions.is_traced(x), False
    leaves, tree = conversions.flatten({"a": (x, array(_W))})
    yield "conversions.flatten", tree.unflatten(leaves)["a"][1], _W


def _methods(adapter: Adapter, array: MakeArray) -> Iterator[Comparison]:
    """The checks of the adapter's own derivatives and batching."""

    def cubic(x: Any, w: Any, unused: Any = None) -> Any:
        return w * x * x

    x, w, lanes = map(array, (_X, _W, _LANES))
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


def _loops(adapter: Adapter, array: MakeArray) -> Iterator[Comparison]:
    """The checks of `adapter.loops`, and of its linear solver."""
    x, w, lanes = map(array, (_X, _W, _LANES))
    compile = adapter.registration.compiles_by_default
    device = getattr(x, "device", None)

    def double(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        rounds, value = carry
        return rounds + 1, 2 * value

    with adapter.registration.running():
        loops = adapter.loops(x.dtype, device, compile)
        _, doubled = loops.while_loop(lambda carry: carry[0] < 3, double, (0, x))
        yield "loops.while_loop", doubled, 8 * _X
        for branch in (loops.when, loops.rarely):
            for k, right in enumerate((_X + _W, _X)):
                found = branch(loops.flag(x[k] > 0), lambda x: x + w, x)
                yield f"loops.{branch.__name__}", found, right
        digits = loops.each_stage(range(1, 3), lambda m, total: 10 * total + m, x)
        yield "loops.each_stage", digits, 100 * _X + 12

        def copy(first: Any, count: int, buffer: Buffer) -> Buffer:
            return loops.write(buffer, first, loops.read(lanes, first, count))

        copied = loops.each_block(1, 2, copy, Buffer(loops.zeros((2, 3))))
        yield "loops.each_block, read and write", copied.content, _LANES * [[0], [1]]
        shelf = loops.shelf(3, lambda: (x, x))
        shelf = loops.put(shelf, 0, (x, w))
        shelf = loops.put(shelf, 1, (w, x))
        yield "loops.shelf, put and get", loops.get(shelf, 0)[1], _W
        for make in (loops.rows, loops.items):
            rows = make(2, x).put(0, x).put(1, w)
            total = rows.combine(Weights(_LANES[:, :2]), 0, 0.5, x)
            yield f"loops.{make.__name__}", total, 1.5 * _X + _W
        if hasattr(adapter.xp, "linalg"):
            matrix = np.outer(_X, _W) + 3 * np.eye(3)
            solved = loops.linear_solver.lu(array(matrix))
            yield "loops.lu", solved(array(_LANES @ matrix.T), False), _LANES
            yield "loops.lu, transposed", solved(array(_LANES @ matrix), True), _LANES


def _registration(adapter: Adapter, array: MakeArray) -> Iterator[Comparison]:
    """The checks of `adapter.registration`: the framework's own derivatives of a solve."""
    registration = adapter.registration
    x, w = map(array, (_X, _W))
    compile = registration.compiles_by_default
    yield "registration.program", registration.program(lambda x: 2 * x, None, compile)(x), 2 * _X
    if type(registration).apply is Registration.apply:
        return

    def read(w: Any) -> Any:
        seen.append(adapter.to_numpy(w))
        return w * w

    seen: list[Any] = []
    with _requiring(adapter, "to_numpy must take a traced array"):
        adapter.vjp(read, w)
    if seen[0] is not None:
        yield "to_numpy of a traced array", seen[0], _W

    def final(y0: Any, w: Any, t1: Any) -> Any:
        """The final state of a model that closes over `w`, which `capture` must find."""
        tight: dict[str, Any] = {"method": "dop853", "rtol": 1e-10, "engine": "framework"}
        return solve(lambda t, y: w * y, (0.0, t1), y0, backend=adapter, **tight).y_final

    duties = "registration.capture must find what f closes over, and apply must take traced arrays"
    with _requiring(adapter, duties):
        _, pullback = adapter.vjp(final, x, w, array(1.0))
        y0_bar, w_bar, t1_bar = pullback(array(np.ones(3)))
    y_final = _X * np.exp(_W)
    yield "the vjp of solve, through registration.apply,", y0_bar, np.exp(_W)
    yield "the vjp of solve by what f closes over, in registration.capture,", w_bar, y_final
    yield "the vjp of solve by t1, which needs conversions.is_traced,", t1_bar, _W @ y_final


@contextmanager
def _requiring(adapter: Adapter, duty: str) -> Iterator[None]:
    """Blame any error on a `duty`, since a stray tracer fails deep in the core."""
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{adapter.name}: {duty}, but this was raised: {error!r}") from error


def _solves(adapter: Adapter, array: MakeArray) -> Iterator[Comparison]:
    """The checks of whole solves, on `y' = w t y`, whose solution is `y0 exp(w t^2 / 2)`."""
    problem = (lambda t, y, w: w * t * y), (0.0, 1.0), array(_X), array(_W)
    tight: dict[str, Any] = {"backend": adapter, "method": "dop853", "rtol": 1e-10, "atol": 1e-12}
    y_half = _X * np.exp(_W / 8)
    y_final = _X * np.exp(_W / 2)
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
    result = sensitivities(*problem, cost=cost, **tight)
    yield "a running cost", result.d_params, np.diag(y_final / 2)
