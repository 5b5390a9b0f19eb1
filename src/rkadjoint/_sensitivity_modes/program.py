"""The program behind `sensitivities`: from a call's arrays to its derivatives, leaf by leaf."""

from collections.abc import Callable
from dataclasses import is_dataclass
from itertools import accumulate, pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np

from rkadjoint import _memory
from rkadjoint._arguments import cost as costs
from rkadjoint._arguments.call import Call
from rkadjoint._arguments.cost import Cost
from rkadjoint._arguments.state import Layout
from rkadjoint._contract.adapter import is_inexact
from rkadjoint._problem import PARAMS, TIMES, Y0
from rkadjoint._sensitivity_modes.differentiate import Differentiate
from rkadjoint._sensitivity_modes.task import Request
from rkadjoint._typing import Array, Arrays, Mask

TIME_INPUTS = {"t0": 0, "t1": -1, "t_eval": slice(1, -1)}
"""Where each stands in the `TIMES` input."""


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
        if np.iscomplexobj(call.state.sample()):
            raise TypeError(
                "y0 is complex, but objectives must be real. Give a cost, such as the real and "
                "imaginary parts of the final state stacked."
            )
        return _Objectives(layout, lambda outputs, *inputs: outputs[-1, :], ())
    y0 = np.pad(call.state.sample(), (0, prod(running_shape) if cost.running else 0))
    rows, known = call.times.all.size, call.times.all.known
    samples = np.ones(rows) if known is None else known, np.tile(y0, (rows - 1, 1)), y0
    total = call.capture(
        ("cost", not cost.terminal, not cost.observed, cost.running and running_shape),
        tuple(filter(None, (cost.terminal, cost.observed))),
        lambda model: costs.objective(model, cost, running_shape),
        samples,
    )
    if total.fault:
        raise ValueError(total.fault)
    xp = call.engine.adapter.traced_xp
    pure, own = total.function, slice(first_own, first_own + len(total.arrays))

    def function(outputs: Array, *inputs: Array) -> Array:
        value = pure(
            inputs[TIMES], outputs, inputs[Y0], *inputs[PARAMS : PARAMS + count], *inputs[own]
        )
        return xp.reshape(value, (-1,))

    real = adapter.conversions.dtype(call.precision.real)
    return _Objectives(
        Layout(adapter, None, (total.shape,), (real,), real, prod(total.shape)),
        function,
        total.arrays,
    )


def _jump_times(call: Call, first_own: int) -> tuple[Callable[..., Array] | None, Arrays]:
    if call.jump_function is None or not call.jumps.size:
        return None, ()
    jumps = call.jump_function
    captured = call.capture("jumps", (jumps,), lambda model: model.jump_times(jumps))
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
    if not wrt.isdisjoint(TIME_INPUTS):
        sizes[TIMES] = call.times.all.size
    if "y0" in wrt:
        sizes[Y0] = call.layout.size
    if "params" in wrt:
        for i, array in enumerate(call.arrays[: len(call.model.params.holes)]):
            if is_inexact(call.adapter, array):
                sizes[PARAMS + i] = prod(array.shape)
        records = [leaf for leaf in call.model.params.leaves if is_dataclass(leaf)]
        if records and max(sizes, default=0) < PARAMS:
            raise TypeError(
                f"params holds a {type(records[0]).__name__}, which rkadjoint cannot look into, "
                "and nothing else to differentiate by. Use a dict or a NamedTuple, or wrt='y0'."
            )
    total = sum(sizes.values())
    _memory.require(
        count * total * call.precision.real.itemsize,
        f"The derivatives of {count} objectives by {total} inputs",
        "Give a cost with fewer objectives, or fewer inputs in wrt.",
    )
    return tuple(sizes) or (Y0,)


def _rough_lanes(call: Call, cost: Cost | None, request: Request) -> int:
    if request.mode in ("tangent", "continuous_forward"):
        return call.layout.size + sum(prod(array.shape) for array in call.arrays)
    return call.layout.size if cost is None else 1


def _operation(
    call: Call, cost: Cost | None, wrt: frozenset[str], request: Request
) -> tuple[Differentiate, Layout, Arrays]:
    """The operation, the layout of its objectives, and the arrays that it closes over."""
    rhs = call.capture_rhs(_rough_lanes(call, cost, request))
    running_shape: tuple[int, ...] = ()
    if cost is not None and cost.running is not None:
        rate = call.capture("running", (cost.running,), lambda m: costs.running_rate(m, cost))
        running_shape = rate.shape
        rhs = costs.with_running_cost(call.engine.adapter, rhs, rate, len(call.arrays))
    flow = call.flow(rhs)
    flow.require_differentiable()
    first_own = PARAMS + flow.ode.param_count
    values, objective, in_cost = _objectives(call, cost, running_shape, first_own)
    jump_times, in_jumps = _jump_times(call, first_own + len(in_cost))
    mask = _mask(call, wrt, values.size)
    operation = Differentiate(
        flow, request, mask, values.size, objective, cost is not None, jump_times
    )
    return operation, values, (*rhs.arrays, *in_cost, *in_jumps)


def _by_value(values: Layout, derivative: Array, members: tuple[int, ...]) -> Arrays:
    """Cut the axis of objectives, which follows any of members, into the leaves of the value."""
    spans = pairwise(accumulate(map(prod, values.shapes), initial=0))
    each, inputs = [slice(None)] * len(members), derivative.shape[len(members) + 1 :]
    return tuple(
        values.adapter.xp.reshape(derivative[*each, start:stop, ...], (*members, *shape, *inputs))
        for (start, stop), shape in zip(spans, values.shapes, strict=True)
    )


def run_program(
    call: Call, cost: Cost | None, wrt: frozenset[str], request: Request
) -> tuple[Any, Layout]:
    """The results of the program, and the layout of its objectives."""
    operation, values, closed_over = _operation(call, cost, wrt, request)
    adapter, layout, has_t_eval = call.adapter, call.layout, call.has_t_eval
    param_count, real = len(call.model.params.holes), adapter.conversions.dtype(call.precision.real)
    integrals = operation.flow.ode.size - layout.size
    details = request, operation.mask, operation.reads_inputs, operation.jump_times is None, wrt
    diagnoses = request.mode != "adjoint" or call.jumps.size > 0

    def by_name(found: dict[int, Arrays]) -> dict[str, Any]:
        """For each name in `wrt` and each leaf of the value, the leaves of that input."""
        derivatives: dict[str, Any] = {
            name: [leaf[..., TIME_INPUTS[name]] for leaf in found[TIMES]]
            for name in wrt & TIME_INPUTS.keys()
        }
        if "y0" in wrt:
            derivatives["y0"] = [layout.split(leaf) for leaf in found[Y0]]
        if "params" in wrt:
            absent = (None,) * len(values.shapes)
            columns = [found.get(PARAMS + i, absent) for i in range(param_count)]
            derivatives["params"] = [[column[k] for column in columns] for k in range(len(absent))]
        return derivatives

    def program(apply: Callable[..., Arrays], vectors: Arrays, y0: Array, arrays: Arrays) -> Any:
        settings, times, jumps = vectors
        times = times if adapter.owns(times) else adapter.conversions.asarray(times, real, y0)
        if integrals:
            zeros = np.zeros((*y0.shape[:-1], integrals))
            zeros = adapter.conversions.asarray(zeros, layout.dtype, y0)
            y0 = adapter.traced_xp.concat([y0, zeros], axis=-1)
        outputs, report, grid, value, diagnosis, *results = apply(
            settings, times, jumps, y0, *arrays
        )
        found = {
            i: _by_value(values, x, value.shape[:-1])
            for i, x in zip(operation.mask, results, strict=True)
        }
        forward = layout.states_of(outputs, times if has_t_eval else None), report, grid
        return forward, diagnosis if diagnoses else None, values.split(value), by_name(found)

    return call.run(operation, details, closed_over, program), values
