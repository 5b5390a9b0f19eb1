"""The program behind `sensitivities`: from a call's arrays to its derivatives, leaf by leaf."""

from collections.abc import Callable
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np

from rkadjoint import _memory
from rkadjoint._contract.adapter import is_inexact
from rkadjoint._derivatives.modes.differentiate import Differentiate
from rkadjoint._derivatives.modes.objectives import Request
from rkadjoint._methods.catalogue import is_stiff
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.cost import Cost, objective
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.arguments.state import FlatLayout
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.equation import Equation
from rkadjoint._plan.plan import Plan
from rkadjoint._plan.solution import solution
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._results import Sensitivities, Solution, SolverError, Status
from rkadjoint._typing import Array, Arrays
from rkadjoint._warnings import warn

TIME_INPUTS = {"t0": 0, "t1": -1, "t_eval": slice(1, -1)}
"""Where each stands in `Inputs.times`."""
BACKWARD_MODES = ("continuous_adjoint", "backsolve")
"""They solve an ODE of their own, which knows nothing of events."""


def differentiate(
    captures: Captures, cost: Cost | None, names: frozenset[str], request: Request
) -> Sensitivities:
    call, backward = captures.call, request.mode in BACKWARD_MODES
    if not call.has_t_eval and ("t_eval" in names or (cost is not None and cost.observed)):
        who = "wrt names 't_eval'" if "t_eval" in names else "cost has an observed term"
        raise ValueError(f"{who}, but t_eval is not given. Give the output times.")
    if backward and call.events:
        raise ValueError(
            f"mode is {request.mode!r}, which has no events. Use 'adjoint' or 'tangent'."
        )
    if backward and is_stiff(call.options.method):
        raise ValueError(
            f"mode is {request.mode!r}, which has no stiff method. Use 'adjoint' or 'tangent'."
        )
    equation = Equation(captures, cost, _rough_lanes(call, cost, request), locates=not backward)
    values, function = _objectives(captures, equation, cost)
    time_functions, jumps = _time_functions(captures), call.known[0]
    if captures.fault:
        raise ValueError(captures.fault)
    wrt, plain = _wrt(call, names, values.size), None
    if jumps.numbers.size and jumps.function is None:
        plain = equation.flow.ode.events.families[len(equation.held)]
    operation = Differentiate(
        equation.flow, request, wrt, values.size, function, cost is not None, time_functions, plain
    )
    details = (
        request,
        wrt,
        names,
        cost is None,
        call.param_count,
        values,
        *(x.function is None for x in call.known),
    )
    program, operands = Plan.of(captures, equation)
    lay_out = _laying_out(call.layout, call.param_count, values, wrt, names)
    *forward, (diagnosis, value, derivatives) = program.run(
        operation, equation.flow.options, operands, call.has_t_eval, details, lay_out
    )

    # This is done while an asynchronous backend computes. The solution then waits for the status.
    trees = {"y0": call.layout.tree_of, "params": call.model.params.of_derivatives}
    found = {
        f"d_{name}": values.tree_of([trees.get(name, lambda leaf: leaf)(x) for x in leaves])
        for name, leaves in derivatives.items()
    }
    result = solution(call, program, equation.flow, operands, *forward)
    if request.mode != "adjoint" or plain:
        _diagnose(call, request, result, diagnosis)
    return Sensitivities(
        **{"d_y0": None, "d_params": None, **found}, value=values.tree_of(value), solution=result
    )


def _rough_lanes(call: CheckedCall, cost: Cost | None, request: Request) -> int:
    if request.mode in ("tangent", "continuous_forward"):
        return call.layout.size + sum(prod(array.shape) for array in call.arrays)
    return call.layout.size if cost is None else 1


def _objectives(
    captures: Captures, equation: Equation, cost: Cost | None
) -> tuple[FlatLayout, Callable[[Array, Inputs], Array]]:
    """Their layout, and their flat function of the outputs and the inputs."""
    call, size, first, shape = (
        captures.call,
        equation.controlled,
        sum(equation.rows),
        equation.running_shape,
    )
    if cost is None:
        if call.state.is_complex:
            raise TypeError(
                "y0 is complex, but objectives must be real. Give a cost, such as the real and "
                "imaginary parts of the final state stacked."
            )
        return call.layout, lambda outputs, inputs: outputs[-1, :size]
    y0 = np.pad(call.state.sample(), (0, size - call.layout.size))
    rows, known = call.times.all.size, call.times.all.known
    total = captures.capture(
        ("cost", not cost.terminal, not cost.observed, cost.running and shape),
        tuple(filter(None, (cost.terminal, cost.observed))),
        lambda model: objective(model, cost, shape),
        (np.ones(rows) if known is None else known, np.tile(y0, (rows - 1, 1)), y0),
    )
    adapter, real = captures.engine.adapter, call.adapter.conversions.dtype(call.precision.real)

    def function(outputs: Array, inputs: Inputs) -> Array:
        leading = _owned(adapter, inputs.times, outputs), outputs[first:, :size], inputs.y0[:size]
        return adapter.traced_xp.reshape(total(leading, inputs.params), (-1,))

    own = total.captured.shape
    return FlatLayout(call.adapter, None, (own,), (real,), real, prod(own)), function


def _owned(adapter: Any, times: Array, like: Array) -> Array:
    return times if adapter.owns(times) else adapter.conversions.asarray(times, None, like)


def _time_functions(captures: Captures) -> tuple[tuple[slice, Callable[[Inputs], Array]], ...]:
    known, size, adapter = captures.call.known, captures.call.layout.size, captures.engine.adapter

    def captured(name: str, function: Any) -> Callable[[Inputs], Array]:
        bound = captures.capture(name, (function,), lambda model: model.known_times(name, function))
        return lambda x: bound((_owned(adapter, x.times, x.y0)[0], x.y0[:size]), x.params)

    spans = pairwise(accumulate((times.numbers.size for times in known), initial=0))
    return tuple(
        (slice(*span), captured(name, function))
        for (name, numbers, function), span in zip(known, spans, strict=True)
        if function and numbers.size
    )


def _wrt(call: CheckedCall, names: frozenset[str], count: int) -> Wrt:
    """The inputs to differentiate by, once it is clear that the result will fit."""
    own = call.arrays[: call.param_count] if "params" in names else ()
    params = tuple(i for i, array in enumerate(own) if is_inexact(call.adapter, array))
    opaque = [x for x in call.model.params.leaves if hasattr(x, "__dict__") and not callable(x)]
    if "params" in names and opaque and not params:
        warn(
            f"params holds a {type(opaque[0]).__name__}, which rkadjoint cannot look into, and "
            "nothing else to differentiate by. Give its numbers in a dict or a "
            "dataclass, or wrt='y0'."
        )
    times = not names.isdisjoint(TIME_INPUTS)
    wrt = Wrt(times, False, "y0" in names or not (times or params), params)
    total = (
        times * call.times.all.size
        + wrt.y0 * call.layout.size
        + sum(prod(own[i].shape) for i in params)
    )
    _memory.require(
        count * total * call.precision.real.itemsize * (call.batch.size if call.batch else 1),
        f"The derivatives of {count} objectives by {total} inputs",
        "Give a cost with fewer objectives, or fewer inputs in wrt.",
    )
    return wrt


def _laying_out(
    layout: FlatLayout, param_count: int, values: FlatLayout, wrt: Wrt, names: frozenset[str]
) -> Callable[..., Any]:
    def lay_out(value: Array, diagnosis: Array, *results: Array) -> Any:
        """For each name and each leaf of the value, the leaves of that input."""
        found = wrt.named(tuple(_by_value(values, x, value.shape[:-1]) for x in results))
        derivatives: dict[str, Any] = {
            name: [leaf[..., TIME_INPUTS[name]] for leaf in found.times]
            for name in names & TIME_INPUTS.keys()
        }
        if "y0" in names:
            derivatives["y0"] = [layout.split(leaf) for leaf in found.y0]
        if "params" in names:
            absent = (None,) * len(values.shapes)
            columns = [found.params[i] if i in wrt.params else absent for i in range(param_count)]
            derivatives["params"] = [[column[k] for column in columns] for k in range(len(absent))]
        return diagnosis, values.split(value), derivatives

    return lay_out


def _by_value(values: FlatLayout, derivative: Array, members: tuple[int, ...]) -> Arrays:
    """Cut the axis of objectives, which follows any of members, into the leaves of the value."""
    spans = pairwise(accumulate(map(prod, values.shapes), initial=0))
    each, inputs = [slice(None)] * len(members), derivative.shape[len(members) + 1 :]
    return tuple(
        values.adapter.xp.reshape(derivative[*each, start:stop, ...], (*members, *shape, *inputs))
        for (start, stop), shape in zip(spans, values.shapes, strict=True)
    )


def _diagnose(call: CheckedCall, request: Request, result: Solution, diagnosis: Array) -> None:
    """Of what the mode did beside the forward pass, for the members whose state was integrated."""
    known = values_of(call.adapter, diagnosis)
    if known is None:
        return
    statuses = values_of(call.adapter, result.status)
    known = np.where(statuses[..., None] == 0, known, 0)
    code, drift, unclear = np.max(known.reshape(-1, 3), axis=0).tolist()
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
    codes = (statuses + known[..., 0]).astype(statuses.dtype)
    result.status = (
        call.adapter.conversions.asarray(codes, None, diagnosis)
        if call.batch
        else Status(int(codes))
    )
    if not drift <= 1:
        warn(
            "mode='backsolve' did not get back to y0: the ODE is unstable backwards in time, and "
            "the derivatives are unreliable. Use mode='adjoint' or 'continuous_adjoint'."
        )
