"""One call of `solve` or `sensitivities`: its arguments checked, and its results laid out."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rkadjoint._adapters import registry
from rkadjoint._adapters.base import Adapter, Captured
from rkadjoint._arguments.course import read_course
from rkadjoint._arguments.model import Model, take_arrays
from rkadjoint._arguments.numbers import values_of
from rkadjoint._arguments.options import switch
from rkadjoint._arguments.state import ForeignArrayError, read_state
from rkadjoint._derivatives.flow import Flow
from rkadjoint._forward.controllers import Odeint, ProportionalIntegral
from rkadjoint._forward.failure import failure
from rkadjoint._problem import Ode
from rkadjoint._results import Solution, Stats, Status
from rkadjoint._typing import Array, Arrays, Rhs

Result = TypeVar("Result")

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
    leaves = _named_leaves(named)
    adapter = registry.choose(given.get("backend"), leaves)
    try:
        return act(Call(adapter, f, t_span, y0, params, given))
    except ForeignArrayError as error:
        # With nothing but NumPy arguments, what f closes over decides.
        if given.get("backend") is not None or any(registry.owner(leaf) for _, leaf in leaves):
            raise
        adapter = error.found
    return act(Call(adapter, f, t_span, y0, params, given))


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
        self.model = Model(state.layout, f_template, param_template, params is not None)
        self.arrays = (*param_arrays, *f_arrays)

        self.has_t_eval = given.get("t_eval") is not None
        jumps = given.get("jumps")
        self.jump_function = jumps if callable(jumps) else None
        if self.jump_function is not None:
            jumps = self.jump_function(param_template.fill(param_arrays))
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
            (f.tree, f.holes, params.tree, params.holes, self.layout, self.options, frozen),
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
        self, function: Callable[..., Array], *leading: Array, appended: int = 0
    ) -> Captured:
        """Try out a function of `leading` and the arrays; by default, of `t0` and `y0`."""
        if not leading:
            t0 = self.times.span[0] if self.times.span else 0.0
            y0 = self.state.sample()
            leading = self.sample(t0), self.sample(np.pad(y0, (0, appended)) if appended else y0)
        return self.adapter._capture(function, (*leading, *self.arrays), self.options.compile)

    def flow(self, rhs: Rhs, appended: int, *identity: Any) -> tuple[Flow, Arrays]:
        """The flow of `rhs`, with `appended` more components, and the arrays it closes over."""
        captured = self.capture(rhs, appended=appended)
        count = len(self.arrays) + len(captured.arrays)
        # Only an eager backend asks for the key. A compiled program must not keep its first call.
        key = object if self.adapter._compiles_by_default else partial(self.key, *identity)
        size = self.layout.size + appended
        ode = Ode(
            captured.function,
            size,
            count,
            captured.footprint,
            key,
            captured.fault,
            captured.replays,
        )
        return Flow(self.adapter, ode, self.options), captured.arrays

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
            return Solution(*fields, adapter._astype(grid, real), stats, report[0])
        code, *work = counts.tolist()
        status, stats, like = Status(code), Stats(*work), y_final[0]

        def trimmed_grid() -> Array:
            return adapter._convert(values_of(adapter, grid)[: stats.accepted + 1], real, like)

        if status is not Status.SUCCESS and self.throw:
            raise self.failure(status, float(values_of(adapter, grid)[stats.accepted]))
        return Solution(*fields, trimmed_grid, stats, status)

    def failure(self, status: Status, t: float) -> Exception:
        t1 = self.times.span[1] if self.times.span else np.nan
        return failure(status, t, t1, self.options, self.precision.real.itemsize == 4)
