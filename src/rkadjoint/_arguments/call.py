"""One call of `solve` or `sensitivities`: its arguments checked, and its results laid out."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np

from rkadjoint._arguments.batch import Batch
from rkadjoint._arguments.course import read_course
from rkadjoint._arguments.model import Model, take_arrays
from rkadjoint._arguments.numbers import values_of
from rkadjoint._arguments.options import read_engine, switch
from rkadjoint._arguments.state import ForeignArrayError, read_state
from rkadjoint._checkpoints.disk import Disk
from rkadjoint._contract import registry
from rkadjoint._contract.adapter import Adapter, astype, is_inexact
from rkadjoint._contract.engine import Engine, NotNative, Subject
from rkadjoint._contract.ensemble import Ensemble
from rkadjoint._contract.operation import Operation
from rkadjoint._contract.registration import Captured
from rkadjoint._forward_pass.controllers import Odeint, ProportionalIntegral
from rkadjoint._forward_pass.failure import failure
from rkadjoint._jit import Jitted
from rkadjoint._jvp_vjp.flow import Flow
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
    differentiates: bool = False,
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
        return _on_an_engine(
            Call(adapter, f, t_span, y0, params, given), read_engine(given), act, differentiates
        )
    except ForeignArrayError as error:
        # With nothing but NumPy arguments, what f closes over decides.
        if given.get("backend") is not None or any(registry.owner(leaf) for _, leaf in leaves):
            raise
        adapter = error.found
    return _on_an_engine(
        Call(adapter, f, t_span, y0, params, given), read_engine(given), act, differentiates
    )


def _read_args(args: Any, params: Any) -> Any:
    if params is not None:
        raise TypeError("params and args are both given. Give the parameters in one of them.")
    if not hasattr(args, "__len__") or getattr(args, "ndim", 1) == 0:
        raise TypeError(f"args is {args!r}. Give a tuple, such as args=(k,).")
    return tuple(args[k] for k in range(len(args)))


def _on_an_engine(
    call: "Call", choice: str, act: Callable[["Call"], Result], differentiates: bool
) -> Result:
    excuse = None
    if choice != "framework":
        try:
            return act(call.on(_native_engine(call, optional=choice == "auto")))
        except NotNative as error:
            if choice == "native":
                # An error that f raises in an ordinary call is the user's own.
                raise error.__cause__ or error from None
            excuse = None if error.__cause__ else str(error)
    try:
        return call.adapter.registration.attempt(
            lambda: act(call.on(Engine(call.adapter), excuse)), differentiates
        )
    except (TypeError, ValueError, NotImplementedError) as error:
        if call.excuse and call.excuse not in str(error):
            error.add_note(call.excuse)
        raise


def _native_engine(call: "Call", optional: bool) -> Engine:
    if call.adapter.xp.isdtype(call.layout.dtype, "complex floating"):
        raise NotNative("the state is complex. Solve for its real and imaginary parts.")
    if call.layout.is_narrow:
        raise NotNative("the state is in half precision. Convert it to float32.")
    if isinstance(call.options.checkpoints, Disk):
        raise NotNative("checkpoints is a Disk. Give a number of states to keep in memory.")
    if type(call.options.controller) not in (ProportionalIntegral, Odeint):
        raise NotNative("controller is an object of your own. Give 'pi' or 'odeint'.")
    own = call.arrays[: len(call.model.params.holes)]
    if (
        call.batch
        and "params" in call.batch.names
        and not all(is_inexact(call.adapter, x) for x in own)
    ):
        raise NotNative("batch names params, which holds integers. Give them as floats.")
    engine = call.adapter.registration.native_engine(optional)
    if engine is None:
        raise NotNative(f"backend {call.adapter.name!r} has no recorder. Use engine='auto'.")
    return engine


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
        self.adapter, self.batch, self._choice = adapter, None, given.get("engine")
        if given.get("batch") not in (None, (), []):
            arguments = {
                "y0": y0,
                "params": params,
                "t_span": t_span,
                "t_eval": given.get("t_eval"),
            }
            self.batch = Batch(adapter, given["batch"], arguments)
            y0, params, t_span, t_eval = self.batch.member.values()
            given = {**given, "t_eval": t_eval}
        param_leaves, param_tree = adapter.conversions.flatten(params)
        self.state = state = read_state(adapter, y0, param_leaves)
        self.layout, self.precision = state.layout, state.precision
        param_template, param_arrays = take_arrays(state.precision, param_leaves, param_tree, True)
        f_template, f_arrays = take_arrays(
            state.precision, *adapter.conversions.flatten(adapter.registration.hold(f)), False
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

    def on(self, engine: Engine, excuse: str | None = None) -> "Call":
        """The `excuse` is why the native engine did not take the call."""
        self.engine, self.excuse = engine, excuse
        self._captured: list[Captured] = []
        return self

    def run(
        self,
        operation: Operation,
        details: Hashable,
        arrays: Arrays,
        program: Callable[[Callable[..., Arrays], Arrays, Array, Arrays], Any],
    ) -> Any:
        """`program(apply, vectors, y0, arrays)`, in which `apply` runs `operation`.

        Equal `details` stand for the same operation and program, if all that was captured is equal.
        """
        registration, options, key = self.adapter.registration, self.options, None
        keys = [captured.key for captured in self._captured]
        if None not in keys and type(options.controller) in (ProportionalIntegral, Odeint):
            key = *keys, options, options.controller, details
        runnable = self.engine.runnable(operation, self._captured, key)
        layout, operands = self.layout, (self.vectors, self.state.leaves, (*self.arrays, *arrays))
        mapped: tuple[bool, ...] = ()
        if self.batch:
            operands, mapped = self._of_all_members(self.batch, arrays)
            runnable = Ensemble(runnable, mapped)
        leading = (self.batch.size,) if self.batch and "y0" in self.batch.names else ()

        def apply(*operands: Array) -> Arrays:
            return registration.apply(runnable, operands, options.compile)

        def on_leaves(vectors: Arrays, leaves: Arrays, arrays: Arrays) -> Any:
            return program(apply, vectors, layout.join(leaves, leading), arrays)

        key = key and (key, layout, self.has_t_eval, len(self.model.params.holes), mapped, leading)
        return registration.program(on_leaves, key, options.compile)(*operands)

    def _of_all_members(self, batch: Batch, closed_over: Arrays) -> tuple[Any, tuple[bool, ...]]:
        """The vectors, the state's leaves and the arrays; and which operands have members."""
        (settings, times, jumps), count = self.vectors, len(self.model.params.holes)
        has_y0, has_params = "y0" in batch.names, "params" in batch.names
        # Times are mapped in any case, so that `ts` has the axis too.
        times = batch.times(self.precision, times)
        params = batch.params(self.precision) if has_params else self.arrays[:count]
        shared = *self.arrays[count:], *closed_over
        has_jumps = has_params and self.jump_function is not None and self.jumps.size > 0
        if has_jumps:
            jump_times = partial(self.model.jump_times(self.jump_function), times[0, 0], None)
            jumps = self.adapter.vmap(jump_times, params, self.arrays[count:])
        leaves = batch.state(self.state) if has_y0 else self.state.leaves
        mapped = False, True, has_jumps, has_y0, *[has_params] * count, *[False] * len(shared)
        return ((settings, times, jumps), leaves, (*params, *shared)), mapped

    def sample(self, values: Any) -> Array:
        """NumPy values as an argument on which to try a function out."""
        dtype = (
            self.layout.dtype
            if np.iscomplexobj(values)
            else self.adapter.conversions.dtype(self.precision.real)
        )
        return self.adapter.conversions.as_operand(values, dtype, self.precision.like)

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

        asked = self.engine.name, self._choice, lanes, self.batch and self.batch.size
        memo, key = self._memo(functions, role, asked, *[x.shape for x in leading])
        captured = memo.get(key)
        if isinstance(captured, str):
            raise NotNative(captured)
        if captured is None:
            first = leading or (self.times.span[0] if self.times.span else 0.0, self.state.sample())
            subject = Subject(
                functions,
                lambda *recorder: build(self.model.entered(*recorder)),
                (*map(self.sample, first), *self.arrays),
                self.precision.real,
                lanes,
                self.options.compile,
                self.batch.size if self.batch else 1,
            )
            try:
                captured = self.engine.capture(subject)
            except NotNative as refusal:
                if not refusal.__cause__:
                    memo[key] = refusal.reason
                raise
            if captured.reusable:
                memo[key] = captured
        self._captured.append(captured)
        if captured.fault and self.excuse:
            return captured._replace(fault=f"{captured.fault}\n{self.excuse}")
        return captured

    def _memo(
        self, functions: tuple[Any, ...], *details: Any
    ) -> tuple[dict[Hashable, Any], Hashable]:
        """`rka.jit` freezes what a function closes over, but nothing that it is passed."""
        tree, leaves, holes = self.model.params
        if set(map(type, functions)) != {Jitted} or not _FROZEN.issuperset(map(type, leaves)):
            return {}, None
        arrays = [(x.shape, x.dtype, self._integers(x)) for x in self.arrays]
        params = tree, leaves, tuple(map(type, leaves)), holes, self.model.spread
        return functions[0].recordings, (*details, *functions[1:], self.layout, params, *arrays)

    def _integers(self, array: Array) -> bytes | None:
        """A recording may have used them, as indices."""
        values = None if is_inexact(self.adapter, array) else values_of(self.adapter, array)
        return None if values is None else values.tobytes()

    def capture_rhs(self, lanes: int = 1) -> Captured:
        return self.capture(
            "f", self.model.f.leaves, lambda model: model.rhs(self.arrays), lanes=lanes
        )

    def flow(self, rhs: Captured) -> Flow:
        ode = Ode(
            rhs.again or rhs.function,
            rhs.shape[0],
            len(self.arrays) + len(rhs.arrays),
            rhs.footprint,
            rhs.key,
            rhs.fault,
            rhs.best_lanes,
            rhs.again and rhs.function,
        )
        return Flow(self.engine.adapter, ode, self.options)

    # Its results

    def solution(self, states: Any, report: Array, grid: Array) -> Solution:
        """From `y_final`, `ts` and `ys` as leaves. Raises for a failure, if that is known."""
        adapter, layout = self.adapter, self.layout
        real = adapter.conversions.dtype(self.precision.real)
        y_final, ts, ys = states
        fields = layout.tree_of(y_final), ts, None if ts is None else layout.tree_of(ys)
        counts = values_of(adapter, report)
        if counts is not None and self.batch:
            report, grid = counts, self._grids_of_members(counts, values_of(adapter, grid))
            report = adapter.conversions.asarray(report, None, y_final[0])
            grid = adapter.conversions.asarray(grid, real, y_final[0])
        if counts is None or self.batch:
            stats = Stats(report[..., 1], report[..., 2], report[..., 3])
            return Solution(
                *fields, astype(adapter, grid, real), stats, report[..., 0], self.engine.name
            )
        code, *work = counts.tolist()
        status, stats, like = Status(code), Stats(*work), y_final[0]

        def trimmed_grid() -> Array:
            return adapter.conversions.asarray(
                values_of(adapter, grid)[: stats.accepted + 1], real, like
            )

        if status is not Status.SUCCESS and self.throw:
            raise self.failure(status, float(values_of(adapter, grid)[stats.accepted]))
        return Solution(*fields, trimmed_grid, stats, status, self.engine.name)

    def _grids_of_members(self, counts: Any, grids: Any) -> Any:
        """Raises for the first member that failed."""
        failed = np.flatnonzero(counts[:, 0])
        if failed.size and self.throw:
            k = int(failed[0])
            error = self.failure(Status(counts[k, 0]), float(grids[k, counts[k, 1]]))
            error.args = (f"{failed.size} of {len(counts)} members failed. Member {k}: {error}",)
            raise error
        return grids[:, : counts[:, 1].max() + 1]

    def failure(self, status: Status, t: float) -> Exception:
        t1 = (
            self.times.span[1]
            if self.times.span and not (self.batch and "t_span" in self.batch.names)
            else None
        )
        return failure(status, t, t1, self.options, self.precision.real.itemsize == 4)
