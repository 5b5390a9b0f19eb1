"""One call of `solve` or `sensitivities`: its arguments checked, and its results laid out."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rkadjoint._adapters import registry
from rkadjoint._adapters.base import Adapter, Captured
from rkadjoint._adapters.engine import Engine, NotNative, Subject
from rkadjoint._arguments.course import read_course
from rkadjoint._arguments.model import Model, take_arrays
from rkadjoint._arguments.numbers import values_of
from rkadjoint._arguments.options import read_engine, switch
from rkadjoint._arguments.state import ForeignArrayError, read_state
from rkadjoint._derivatives.flow import Flow
from rkadjoint._forward.controllers import Odeint, ProportionalIntegral
from rkadjoint._forward.failure import failure
from rkadjoint._jit import Jitted
from rkadjoint._problem import Ode
from rkadjoint._results import Solution, Stats, Status
from rkadjoint._typing import Array, Arrays

Result = TypeVar("Result")

_FROZEN = frozenset({int, bool, str, type(None)})
"""The leaves of `params` that cannot change, and so can be part of a key."""
_NUMERIC_OPTIONS = {"t_eval", "jumps", "grid", "dt", "rtol", "atol", "first_step", "max_step"}


def with_call(
    f: Any,
    t_span: Any,
    y0: Any,
    params: Any,
    given: Mapping[str, Any],
    act: Callable[["Call"], Result],
) -> Result:
    """`act` on the checked arguments, on the backend that they or `f` belong to."""
    if not callable(f):
        raise TypeError(f"f is {f!r}. Give a function f(t, y, params) that returns dy/dt.")
    named = [("y0", y0), ("params", params), ("t_span", t_span), ("f", f)]
    named += [item for item in given.items() if item[0] in _NUMERIC_OPTIONS]
    if given.get("args") is not None:
        params = _read_args(given["args"], params)
        named.append(("args", params))
    leaves = _named_leaves(named)
    adapter = registry.choose(given.get("backend"), leaves)
    try:
        return _on_an_engine(Call(adapter, f, t_span, y0, params, given), read_engine(given), act)
    except ForeignArrayError as error:
        # With nothing but NumPy arguments, what f closes over decides.
        if given.get("backend") is not None or any(registry.owner(leaf) for _, leaf in leaves):
            raise
        adapter = error.found
    return _on_an_engine(Call(adapter, f, t_span, y0, params, given), read_engine(given), act)


def _read_args(args: Any, params: Any) -> Any:
    if params is not None:
        raise TypeError("params and args are both given. Give the parameters in one of them.")
    if not hasattr(args, "__len__") or getattr(args, "ndim", 1) == 0:
        raise TypeError(f"args is {args!r}. Give a tuple, such as args=(k,).")
    return tuple(args[k] for k in range(len(args)))


def _on_an_engine(call: "Call", choice: str, act: Callable[["Call"], Result]) -> Result:
    adapter, excuse = call.adapter, None
    native = None if choice == "framework" else adapter._native_engine(optional=choice == "auto")
    if native is None and choice == "native":
        raise ValueError(
            f"engine is 'native', which does not yet record models on backend {adapter.name!r}. "
            "Use NumPy arrays, or engine='auto'."
        )
    if native is not None:
        call.engine = native
        try:
            return act(call)
        except NotNative as error:
            if choice == "native":
                # An error that f raises in an ordinary call is the user's own.
                raise error.__cause__ or error from None
            excuse = None if error.__cause__ else str(error)
    call.engine = Engine(adapter, excuse)
    try:
        return act(call)
    except (TypeError, ValueError, NotImplementedError) as error:
        if excuse and excuse not in str(error):
            error.add_note(excuse)
        raise


def _named_leaves(named: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Those that could belong to a framework."""
    leaves = []
    for name, value in named:
        if value is None or type(value) is float:
            continue
        if isinstance(value, (tuple, list, dict)):
            items = value.values() if isinstance(value, dict) else value
            leaves += _named_leaves([(name, item) for item in items])
        else:
            leaves.append((name, value))
    return leaves


class Call:
    engine: Engine

    def __init__(
        self, adapter: Adapter, f: Any, t_span: Any, y0: Any, params: Any, given: Mapping[str, Any]
    ) -> None:
        self.adapter = adapter
        param_leaves, param_tree = adapter._flatten(params)
        self.state = state = read_state(adapter, y0, param_leaves)
        self.layout, self.precision = state.layout, state.precision
        param_template, param_arrays = take_arrays(state.precision, param_leaves, param_tree, True)
        f_template, f_arrays = take_arrays(
            state.precision, *adapter._flatten(adapter._held(f)), False
        )
        spread = 0 if params is None else None if given.get("args") is None else len(params)
        self.model = Model(state.layout, f_template, param_template, spread)
        self.arrays = (*param_arrays, *f_arrays)

        self.has_t_eval = given.get("t_eval") is not None
        jumps = given.get("jumps")
        self.jump_function = jumps if callable(jumps) else None
        if self.jump_function is not None:
            jumps = self.model.of_params("jumps", jumps)((), self.arrays)
        course = read_course(state.precision, state.layout, t_span, given, jumps)
        self.times, self.jumps, self.vectors = course.times, course.jumps, course.vectors
        self.options, self.settings = course.options, course.settings
        self.throw = switch(given, "throw", True)

    # Building the program

    def key(self, *more: Any) -> Hashable:
        """Equal for calls that one program can serve."""
        f, params, controller = self.model.f, self.model.params, self.options.controller
        # The built-in controllers are frozen, and a walk over one is time lost.
        frozen = controller if type(controller) in (ProportionalIntegral, Odeint) else None
        return (
            self.adapter._fingerprint(
                (*f.leaves, *params.leaves, None if frozen else controller, *more)
            ),
            (
                f.tree,
                f.holes,
                params.tree,
                params.holes,
                self.model.spread,
                self.layout,
                self.options,
                frozen,
            ),
            (self.times.output_count, self.jumps.size, self.settings.size),
            *[(array.shape, array.dtype) for array in self.arrays],
        )

    def sample(self, values: Any) -> Array:
        """NumPy values as an argument on which to try a function out."""
        dtype = (
            self.layout.dtype
            if np.iscomplexobj(values)
            else self.adapter._dtype(self.precision.real, None)
        )
        return self.adapter._as_input(values, dtype, self.precision.like)

    def capture(
        self,
        role: Hashable,
        functions: tuple[Any, ...],
        build: Callable[[Model], Callable[..., Array]],
        leading: tuple[Any, ...] = (),
        lanes: int = 1,
    ) -> Captured:
        """Try out a function of `leading` NumPy values, or else `t0` and `y0`, and the arrays.

        It is built from the user's `functions`, in the way that `role` names.
        """

        def arguments() -> Arrays:
            first = leading or (self.times.span[0] if self.times.span else 0.0, self.state.sample())
            return *map(self.sample, first), *self.arrays

        def memo() -> tuple[dict[Hashable, Any], Hashable]:
            return self._memo(functions, role, *[x.shape for x in leading])

        return self.engine.capture(
            Subject(functions, build, self.model, arguments, memo, lanes), self.options
        )

    def _memo(
        self, functions: tuple[Any, ...], *details: Any
    ) -> tuple[dict[Hashable, Any], Hashable]:
        """`rka.jit` freezes what a function closes over, but nothing that it is passed."""
        tree, leaves, holes = self.model.params
        if set(map(type, functions)) != {Jitted} or not _FROZEN.issuperset(map(type, leaves)):
            return {}, None
        arrays = [
            (x.shape, x.dtype)
            if self.adapter._is_inexact(x.dtype)
            else (x.shape, x.dtype, x.tobytes())
            for x in self.arrays
        ]
        params = tree, leaves, tuple(map(type, leaves)), holes, self.model.spread
        return functions[0].recordings, (*details, *functions[1:], self.layout, params, *arrays)

    def capture_rhs(self, lanes: int = 1) -> Captured:
        return self.capture(
            "f", self.model.f.leaves, lambda model: model.rhs(self.arrays), lanes=lanes
        )

    def flow(self, rhs: Captured, *identity: Any) -> Flow:
        # Only an eager backend asks for the key. A compiled program must not keep its first call.
        key = object if self.engine.adapter._compiles_by_default else partial(self.key, *identity)
        count = len(self.arrays) + len(rhs.arrays)
        ode = Ode(
            rhs.function,
            rhs.shape[0],
            count,
            rhs.footprint,
            key,
            rhs.fault,
            rhs.replays,
            rhs.best_lanes,
        )
        return Flow(self.engine.adapter, ode, self.options)

    # Its results

    def solution(self, states: Any, report: Array, grid: Array) -> Solution:
        """From `y_final`, `ts` and `ys` as leaves. Raises for a failure, if that is known."""
        adapter, layout = self.adapter, self.layout
        real = adapter._dtype(self.precision.real, None)
        y_final, ts, ys = states
        fields = layout.tree_of(y_final), ts, None if ts is None else layout.tree_of(ys)
        counts = values_of(adapter, report)
        if counts is None:
            stats = Stats(report[1], report[2], report[3])
            return Solution(
                *fields, adapter._astype(grid, real), stats, report[0], self.engine.name
            )
        code, *work = counts.tolist()
        status, stats, like = Status(code), Stats(*work), y_final[0]

        def trimmed_grid() -> Array:
            return adapter._convert(values_of(adapter, grid)[: stats.accepted + 1], real, like)

        if status is not Status.SUCCESS and self.throw:
            raise self.failure(status, float(values_of(adapter, grid)[stats.accepted]))
        return Solution(*fields, trimmed_grid, stats, status, self.engine.name)

    def failure(self, status: Status, t: float) -> Exception:
        t1 = self.times.span[1] if self.times.span else np.nan
        return failure(status, t, t1, self.options, self.precision.real.itemsize == 4)
