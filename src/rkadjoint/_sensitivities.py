"""`sensitivities`."""

import warnings
from collections.abc import Callable, Iterable
from math import inf, prod
from numbers import Real
from typing import Any, NamedTuple, Unpack

import numpy as np

from rkadjoint import _memory
from rkadjoint._arguments import cost as costs
from rkadjoint._arguments.call import Call, with_call
from rkadjoint._arguments.cost import Cost
from rkadjoint._arguments.numbers import values_of
from rkadjoint._arguments.options import SolveOptions, one_of, positive_integer, refuse_unknown
from rkadjoint._arguments.state import Layout
from rkadjoint._modes.differentiate import MODES, Differentiate
from rkadjoint._modes.task import Request
from rkadjoint._problem import PARAMS, TIMES, Y0, Mask
from rkadjoint._results import Sensitivities, SolverError, Status
from rkadjoint._solve import states_of
from rkadjoint._typing import Array, Arrays

OWN_OPTIONS = ("cost", "wrt", "lanes", "workers", "mode", "bump")
_TIME_INPUTS = {"t0": 0, "t1": -1, "t_eval": slice(1, -1)}
_INPUTS = ("y0", "params", *_TIME_INPUTS)


def sensitivities(
    f: Callable[..., Any],
    t_span: Any,
    y0: Any,
    params: Any = None,
    *,
    cost: Cost | None = None,
    wrt: str | Iterable[str] = ("y0", "params"),
    lanes: int | None = None,
    workers: int = 1,
    mode: str = "adjoint",
    bump: float | None = None,
    **options: Unpack[SolveOptions],
) -> Sensitivities:
    """The derivatives of M objectives of the solution, all in one reverse sweep.

    `f`, `t_span`, `y0`, `params` and the other options are those of `solve`. The results are plain
    values: to go on differentiating with the framework, use `solve`.

    Args:
        cost: The objectives. By default they are the final state, which gives the whole
            sensitivity matrix.
        wrt: Which of `"y0"`, `"params"`, `"t0"`, `"t1"` and `"t_eval"` to differentiate by.
        lanes: How many objectives, or in a forward mode inputs, go together; by default, as many
            as fit the memory budget.
        workers: Threads over the groups of lanes.
        mode: `"adjoint"` or `"tangent"`, which differentiate the steps exactly; or, for
            comparison, `"continuous_forward"`, `"continuous_adjoint"`, `"backsolve"` or
            `"finite_difference"`.
        bump: For finite differences, moves each input `x` by `bump * (1 + |x|)`. By default, the
            square root of the machine precision.

    Raises:
        ValueError: An argument has a bad value.
        TypeError: An argument has the wrong type, or an option is unknown.
        MemoryError: The result would not fit in memory.
        SolverError: The integration failed.
    """
    refuse_unknown(options, OWN_OPTIONS)
    if cost is not None and not isinstance(cost, Cost):
        raise TypeError(
            f"cost is {cost!r}. Give rka.Cost(terminal=..., running=..., observed=...)."
        )
    names = frozenset(one_of("wrt", n, _INPUTS) for n in ([wrt] if isinstance(wrt, str) else wrt))
    request = _read_request(mode, lanes, workers, bump, names)
    return with_call(
        f, t_span, y0, params, options, lambda call: _differentiate(call, cost, names, request)
    )


def _read_request(mode: Any, lanes: Any, workers: Any, bump: Any, wrt: frozenset[str]) -> Request:
    one_of("mode", mode, MODES)
    if not wrt:
        raise ValueError(f"wrt is empty. Give some of {', '.join(map(repr, _INPUTS))}.")
    if bump is not None and mode != "finite_difference":
        raise ValueError(
            f"bump is given, but mode is {mode!r}. Omit it, or use 'finite_difference'."
        )
    if bump is not None and not (isinstance(bump, Real) and 0 < float(bump) < inf):
        raise ValueError(f"bump is {bump!r}. Give a small positive number.")
    if mode == "finite_difference" and not wrt.isdisjoint(_TIME_INPUTS):
        raise ValueError(
            "wrt names a time, which finite differences do not move. Use another mode."
        )
    lanes = None if lanes is None else positive_integer("lanes", lanes)
    return Request(
        mode, lanes, positive_integer("workers", workers), None if bump is None else float(bump)
    )


def _differentiate(
    call: Call, cost: Cost | None, wrt: frozenset[str], request: Request
) -> Sensitivities:
    if not call.has_t_eval and ("t_eval" in wrt or (cost is not None and cost.observed)):
        who = "wrt names 't_eval'" if "t_eval" in wrt else "cost has an observed term"
        raise ValueError(f"{who}, but t_eval is not given. Give the output times.")
    (program, value_layout), closed_over = call.adapter._prepare(
        lambda: (call.key(cost, call.jump_function, call.has_t_eval), wrt, request),
        lambda: _build(call, cost, wrt, request),
    )
    arrays = (*call.arrays, *closed_over)
    forward, diagnosis, values, derivatives = program(call.vectors(), call.state.leaves, arrays)
    solution = call.solution(*forward)
    if diagnosis is not None and solution.status is Status.SUCCESS:
        _report(call, request, solution, *values_of(call.adapter, diagnosis).tolist())

    template = call.model.params
    blank = template._replace(leaves=(None,) * len(template.leaves))
    lay_out = {"y0": call.layout.tree_of, "params": blank.fill}
    found = {
        f"d_{name}": value_layout.tree_of([lay_out.get(name, lambda leaf: leaf)(x) for x in leaves])
        for name, leaves in derivatives.items()
    }
    return Sensitivities(
        value_layout.tree_of(values), **{"d_y0": None, "d_params": None, **found}, solution=solution
    )


def _report(
    call: Call, request: Request, solution: Any, code: float, drift: float, unclear: float
) -> None:
    if unclear:
        raise ValueError(
            "jumps holds a time that depends on params, but is not simply one of them. "
            "Give jumps as a function of params, so that its derivative is known."
        )
    if code and call.throw:
        status = Status(int(code))
        raise SolverError(
            f"The state was integrated, but the solve that mode={request.mode!r} adds to it failed "
            f"with status {status.name}. Raise max_steps, or use mode='adjoint'.",
            status,
            call.times.span[1] if call.times.span else np.nan,
        )
    solution.status = Status(int(code))
    if not drift <= 1:
        warnings.warn(
            "mode='backsolve' did not get back to y0: the ODE is unstable backwards in time, and "
            "the derivatives are unreliable. Use mode='adjoint' or 'continuous_adjoint'.",
            RuntimeWarning,
            stacklevel=6,
        )


class _Objectives(NamedTuple):
    layout: Layout
    function: Callable[..., Array]
    """`function(outputs, *inputs)`, flat."""
    closed_over: Arrays


def _objectives(
    call: Call, cost: Cost | None, running_shape: tuple[int, ...], first_own: int
) -> _Objectives:
    """What it closes over will stand in the inputs from `first_own` on."""
    layout, adapter, count = call.layout, call.adapter, len(call.arrays)
    if cost is None:
        if np.iscomplexobj(call.state.sample):
            raise TypeError(
                "y0 is complex, but objectives must be real. Give a cost, such as the real and "
                "imaginary parts of the final state stacked."
            )
        return _Objectives(layout, lambda outputs, *inputs: outputs[-1, :], ())
    y0 = np.pad(call.state.sample, (0, prod(running_shape) if cost.running else 0))
    rows, known = call.times.all.size, call.times.all.known
    samples = np.ones(rows) if known is None else known, np.tile(y0, (rows - 1, 1)), y0
    total = call.capture(
        costs.objective(call.model, cost, running_shape), *map(call.sample, samples)
    )
    if total.fault:
        raise ValueError(total.fault)
    pure, own = total.function, slice(first_own, first_own + len(total.arrays))

    def function(outputs: Array, *inputs: Array) -> Array:
        value = pure(
            inputs[TIMES], outputs, inputs[Y0], *inputs[PARAMS : PARAMS + count], *inputs[own]
        )
        return adapter.traced_xp.reshape(value, (-1,))

    real = adapter._dtype(call.precision.real, None)
    return _Objectives(
        Layout(adapter, None, (total.shape,), (real,), real, prod(total.shape)),
        function,
        total.arrays,
    )


def _jump_times(call: Call, first_own: int) -> tuple[Callable[..., Array] | None, Arrays]:
    if call.jump_function is None or not call.jumps.size:
        return None, ()
    captured = call.capture(call.model.jump_times(call.jump_function))
    pure, count, size = captured.function, len(call.arrays), call.layout.size

    def jump_times(*inputs: Array) -> Array:
        return pure(
            inputs[TIMES][0],
            inputs[Y0][:size],
            *inputs[PARAMS : PARAMS + count],
            *inputs[first_own:],
        )

    return jump_times, captured.arrays


def _mask(call: Call, wrt: frozenset[str], count: int) -> Mask:
    """The inputs to differentiate by, once it is clear that the result will fit."""
    sizes = {}
    if not wrt.isdisjoint(_TIME_INPUTS):
        sizes[TIMES] = call.times.all.size
    if "y0" in wrt:
        sizes[Y0] = call.layout.size
    if "params" in wrt:
        for i, array in enumerate(call.arrays[: len(call.model.params.holes)]):
            if call.adapter._is_inexact(array.dtype):
                sizes[PARAMS + i] = prod(array.shape)
    total = sum(sizes.values())
    _memory.require(
        count * total * call.precision.real.itemsize,
        f"The derivatives of {count} objectives by {total} inputs",
        "Give a cost with fewer objectives, or fewer inputs in wrt.",
    )
    return tuple(sizes) or (Y0,)


def _build(call: Call, cost: Cost | None, wrt: frozenset[str], request: Request) -> Any:
    adapter, layout, has_t_eval = call.adapter, call.layout, call.has_t_eval
    rhs, appended = call.model.rhs(call.arrays), 0
    running_shape: tuple[int, ...] = ()
    if cost is not None and cost.running is not None:
        rate = costs.running_rate(call.model, cost)
        running_shape = call.capture(rate).shape
        rhs, appended = costs.with_running_cost(call.model, rhs, rate), prod(running_shape)
    flow, in_rhs = call.flow(rhs, appended, cost and cost.running)
    flow.require_differentiable()
    first_own = PARAMS + flow.ode.param_count
    values, objective, in_cost = _objectives(call, cost, running_shape, first_own)
    jump_times, in_jumps = _jump_times(call, first_own + len(in_cost))
    mask = _mask(call, wrt, values.size)
    operation = Differentiate(
        flow, request, mask, values.size, objective, cost is not None, jump_times
    )
    param_count, real = len(call.model.params.holes), adapter._dtype(call.precision.real, None)
    diagnoses = request.mode != "adjoint" or call.jumps.size > 0

    def by_value(derivative: Array) -> Arrays:
        """Cut the leading axis, of objectives, into the leaves of the value."""
        starts = np.cumsum([0, *map(prod, values.shapes)]).tolist()
        return tuple(
            adapter.xp.reshape(derivative[start:stop, ...], (*shape, *derivative.shape[1:]))
            for start, stop, shape in zip(starts, starts[1:], values.shapes, strict=False)
        )

    def program(vectors: Arrays, leaves: Arrays, arrays: Arrays) -> Any:
        (settings, times, jumps), y0 = vectors, layout.join(leaves)
        times = times if adapter.owns(times) else adapter._convert(times, real, y0)
        if appended:
            y0 = adapter.traced_xp.concat(
                [y0, adapter._convert(np.zeros(appended), layout.dtype, y0)]
            )
        outputs, report, grid, value, diagnosis, *results = adapter._apply(
            operation, (settings, times, jumps, y0, *arrays)
        )
        found = {i: by_value(result) for i, result in zip(mask, results, strict=True)}
        derivatives: dict[str, Any] = {
            name: [leaf[..., _TIME_INPUTS[name]] for leaf in found[TIMES]]
            for name in wrt & _TIME_INPUTS.keys()
        }
        if "y0" in wrt:
            derivatives["y0"] = [layout.split(leaf) for leaf in found[Y0]]
        if "params" in wrt:
            columns = [found.get(PARAMS + i) for i in range(param_count)]
            derivatives["params"] = [
                [None if column is None else column[k] for column in columns]
                for k in range(len(values.shapes))
            ]
        forward = states_of(layout, outputs, times if has_t_eval else None), report, grid
        return forward, diagnosis if diagnoses else None, values.split(value), derivatives

    return (adapter._compile(program, call.options.compile), values), (*in_rhs, *in_cost, *in_jumps)
