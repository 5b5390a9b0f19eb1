"""The plan of a call of `sensitivities`: which derivatives it takes, and in which mode."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any, Literal, NamedTuple

from rkadjoint import _memory
from rkadjoint._contract.adapter import is_inexact
from rkadjoint._contract.engine import Engine, NotNative
from rkadjoint._derivatives.modes.differentiate import FORWARD_MODES, LIFTED_MODES, Differentiate
from rkadjoint._derivatives.modes.objectives import Request
from rkadjoint._methods.catalogue import is_stiff
from rkadjoint._plan.arguments import paths
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.cost import Cost
from rkadjoint._plan.arguments.layout import FlatLayout
from rkadjoint._plan.arguments.model import FlatModel, Template
from rkadjoint._plan.arguments.options import rounded_up
from rkadjoint._plan.auto_mode import has_forward_derivative, is_tangent_cheaper
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.equation import Equation
from rkadjoint._plan.framework_cost import DifferentiateByParts, EngineWithFrameworkCost
from rkadjoint._plan.objectives import FlatObjectives, on_device, read_objectives
from rkadjoint._plan.output_order import OutputOrder
from rkadjoint._plan.plan import Plan
from rkadjoint._problem.inputs import Inputs, Wrt
from rkadjoint._typing import Array, Arrays, Mask
from rkadjoint._warnings import warn

TIME_INPUTS = {"t0": 0, "t1": -1, "t_eval": slice(1, -1)}
"""Where each of the times that `wrt` may name stands in `Inputs.times`."""

BACKWARD_MODES = ("continuous_adjoint", "backsolve")
"""The modes that solve an ODE of their own backwards, which knows nothing of events."""

EXACT_MODES = ("auto", "adjoint", "tangent")
"""The modes that differentiate the steps, and so give the same numbers."""


OUTPUT_NUMBERS_ALLOWED_FOR = 2**15
"""The lanes are planned as if the outputs held at least so many numbers, which leaves room for
hundreds of lanes."""

BYTES_PER_OUTPUT_NUMBER = 128
"""Amply what one lane spends on a number of the outputs, with the copies that it makes."""


class Wanted(NamedTuple):
    """The arguments that `sensitivities` has beyond those of `solve`, checked."""

    cost: Cost | Literal["ys"] | None
    wrt: frozenset[str]
    request: Request


class DerivativeLeaves(NamedTuple):
    """The results that `sensitivities` adds to a solve, cut into the leaves of its value."""

    diagnosis: Array
    value: Arrays
    derivatives: dict[str, list[Any]]
    """The derivatives by each argument in `wrt`, an item for each leaf of the value: an array for a
    time, and the list of the leaves for `y0` and `params`."""


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The `Extension` of a plan by which it takes derivatives."""

    operation: Differentiate
    key: Hashable
    names: frozenset[str]
    """The arguments that are differentiated, in whole or in part."""
    state: FlatLayout
    values: FlatLayout
    params: Template
    reads_order: bool
    """Whether the cost has an observed term, which gets the outputs in the order asked for."""
    values_are_outputs: bool
    """Whether the objectives are the states at `t_eval`."""

    def restore_order(self, leaves: DerivativeLeaves, order: OutputOrder) -> DerivativeLeaves:
        """Put each axis that runs over the output times in the order in which those came."""
        value = leaves.value
        derivatives = dict(leaves.derivatives)
        if "t_eval" in derivatives:
            derivatives["t_eval"] = [order.restore_last(x) for x in derivatives["t_eval"]]

        def restore(item: Any) -> Any:
            if isinstance(item, tuple | list):
                return [restore(part) for part in item]
            return None if item is None else order.restore(item)

        if self.values_are_outputs:
            value = tuple(restore(value))
            derivatives = {name: restore(items) for name, items in derivatives.items()}
        return DerivativeLeaves(leaves.diagnosis, value, derivatives)

    def lay_out(self, value: Array, diagnosis: Array, *results: Array) -> DerivativeLeaves:
        """Cut the flat objectives and their derivatives into leaves.

        `results` has an array of shape `(*members, M, *input.shape)` for each input in `wrt`.
        """
        reshape = self.values.adapter.xp.reshape
        members = tuple(value.shape[:-1])
        each_member = (slice(None),) * len(members)
        places = self._places
        values = []
        derivatives: dict[str, list[Any]] = {name: [] for name in self.names}
        for rows, shape in self._cuts:
            parts = []
            for array in (value, *results):
                part = array[*each_member, rows, ...]
                if len(shape) > 1:
                    part = reshape(part, (*members, *shape, *part.shape[len(members) + 1 :]))
                parts.append(part)
            values.append(parts[0])
            for name, items in derivatives.items():
                if name == "params":
                    items.append([None if k is None else parts[k] for k in places.params])
                elif name == "y0":
                    items.append(self.state.split_derivative(parts[places.y0]))
                else:
                    items.append(parts[places.times][..., TIME_INPUTS[name]])
        return DerivativeLeaves(diagnosis, tuple(values), derivatives)

    @cached_property
    def _cuts(self) -> list[tuple[int | slice, tuple[int, ...]]]:
        """The index of each leaf of the value among the objectives, and its shape."""
        pairs = zip(self.values.slices(), self.values.shapes, strict=True)
        return [(rows if shape else rows.start, shape) for rows, shape in pairs]

    @cached_property
    def _places(self) -> Inputs:
        """Where the derivative by each input stands after the value, or None if it has none."""
        wrt = self.operation.wrt
        blank = Inputs(None, None, None, None, (None,) * len(self.params.holes))
        return wrt.put(blank, tuple(range(1, 1 + len(wrt.mask()))))


def plan_derivatives(captures: Captures, wanted: Wanted) -> Plan:
    """Capture the functions of a call of `sensitivities`, and make its plan."""
    call = captures.call
    request = wanted.request
    _require_possible(call, wanted)
    wrt = _read_wrt(call, wanted.wrt)

    cost = wanted.cost if isinstance(wanted.cost, Cost) else None
    lanes = _rough_lanes(captures, wanted, wrt)
    captures.mode_locates = request.mode not in BACKWARD_MODES
    equation = Equation(captures, cost, lanes, locates=captures.mode_locates)
    of_cost, objectives, time_functions = _capture_cost(captures, equation, wanted)
    fault = of_cost.fault if captures.fault is None else captures.fault
    if fault is not None:
        raise ValueError(fault)
    _require_room(call, objectives.layout.size, wrt)
    is_per_output = wanted.cost == "ys"
    inputs = _input_count(call, wrt)
    if request.mode == "auto":
        is_cheaper = is_tangent_cheaper(captures, objectives.layout.size, inputs, is_per_output)
        mode = "tangent" if is_cheaper and has_forward_derivative(captures) else "adjoint"
        request = request._replace(mode=mode)

    lanes = inputs if request.mode in FORWARD_MODES else objectives.layout.size
    least_room = _least_output_room(call, lanes)
    if call.outline.has_t_eval and (cost is None or cost.observed is None):
        request = request._replace(output_room=rounded_up(call.times.all.size, least_room))
    if equation.rows:
        request = request._replace(report_room=rounded_up(sum(equation.rows), least_room))

    operation = Differentiate(
        equation.flow,
        request,
        wrt,
        call.layout.size if is_per_output else objectives.layout.size,
        objectives.function,
        objectives.reads_inputs,
        objectives.reads_t_eval,
        time_functions,
        is_per_output,
    )
    if of_cost is not captures:
        operation = DifferentiateByParts.of(operation, Plan.of(captures, equation))

    names = paths.roots(wanted.wrt)
    key = (
        request,
        wrt,
        names,
        wanted.cost if cost is None else Cost,
        call.param_count,
        call.layout.shapes,
        None if cost is None else objectives.layout.shapes,
        tuple(times.function is None for times in call.known),
    )
    # The static leaves have no derivative, and a plan must not keep them alive.
    params = call.model.params._replace(leaves=(None,) * len(call.param_leaves))
    extension = Derivatives(
        operation,
        key,
        names,
        call.layout,
        objectives.layout,
        params,
        reads_order=cost is not None and cost.observed is not None,
        values_are_outputs=is_per_output,
    )
    plan = Plan.of(captures, equation, extension)
    if of_cost is captures:
        return plan
    # An eager framework has no key, and compiles nothing that would need one.
    is_keyed = of_cost.key is not None or not call.options.compile
    return replace(
        plan,
        engine=EngineWithFrameworkCost(captures.engine),
        equation_key=(plan.equation_key, of_cost.key) if is_keyed else None,
    )


class _CapturedCost(NamedTuple):
    """The objectives and the functions that give known times, with what has captured them."""

    captures: Captures
    objectives: FlatObjectives
    time_functions: tuple[tuple[slice, Callable[[Inputs], Array]], ...]


def _capture_cost(captures: Captures, equation: Equation, wanted: Wanted) -> _CapturedCost:
    """Capture the cost on the engine of `f` if that takes it, and else on the framework's."""
    try:
        return _capture_cost_with(captures, equation, wanted)
    except NotNative as refusal:
        # Plain jumps are matched with the parameters inside the whole operation.
        needs_links = equation.flow.ode.events.jumps.need_links
        if refusal.__cause__ is not None or wanted.request.mode not in EXACT_MODES or needs_links:
            raise
    adapter = captures.call.adapter
    by_framework = Captures(captures.call, Engine(adapter))
    by_framework.closed_over = captures.closed_over
    capture = partial(_capture_cost_with, by_framework, equation, wanted)
    found: _CapturedCost = adapter.registration.attempt(capture, differentiates=True)
    captures.closed_over = by_framework.closed_over
    return found


def _capture_cost_with(captures: Captures, equation: Equation, wanted: Wanted) -> _CapturedCost:
    objectives = read_objectives(captures, equation, wanted.cost)
    return _CapturedCost(captures, objectives, _capture_time_functions(captures))


def _require_possible(call: CheckedCall, wanted: Wanted) -> None:
    """Refuse derivatives that the rest of the call rules out."""
    cost = wanted.cost
    if not call.outline.has_t_eval:
        remedy = "but t_eval is not given. Give the output times."
        if "t_eval" in wanted.wrt:
            raise ValueError(f"wrt names 't_eval', {remedy}")
        if cost == "ys":
            raise ValueError(f"cost is 'ys', {remedy}")
        if isinstance(cost, Cost) and cost.observed is not None:
            raise ValueError(f"cost has an observed term, {remedy}")
    mode = wanted.request.mode
    if mode in BACKWARD_MODES:
        remedy = "Use 'adjoint' or 'tangent'."
        if call.events:
            raise ValueError(f"mode is {mode!r}, which has no events. {remedy}")
        if call.options.nonnegative:
            raise ValueError(f"mode is {mode!r}, which has no nonnegative. {remedy}")
        if is_stiff(call.options.method):
            raise ValueError(f"mode is {mode!r}, which has no stiff method. {remedy}")


def _read_wrt(call: CheckedCall, names: frozenset[str]) -> Wrt:
    """The inputs to differentiate by. If the names pick none, `y0` stands in."""
    params = _chosen_params(call, names)
    times = not names.isdisjoint(TIME_INPUTS)
    return Wrt(times=times, y0="y0" in names or not (times or params), params=params)


def _chosen_params(call: CheckedCall, names: frozenset[str]) -> Mask:
    """The positions of the floating-point arrays that `wrt` picks from `params`."""
    adapter = call.adapter
    tree, leaves, holes = call.model.params
    chosen = paths.chosen_leaves(adapter.conversions, "wrt", names, tree, len(leaves))
    params = tuple(
        position
        for position, hole in enumerate(holes)
        if hole in chosen and is_inexact(adapter, call.arrays[position])
    )
    static = [leaves[index] for index in sorted(chosen)]
    opaque = [leaf for leaf in static if hasattr(leaf, "__dict__") and not callable(leaf)]
    if opaque and not params:
        warn(
            f"params holds a {type(opaque[0]).__name__}, which rkadjoint cannot look into, and "
            "nothing else to differentiate by. Give its numbers in a dict or a "
            "dataclass, or wrt='y0'."
        )
    return params


def _input_count(call: CheckedCall, wrt: Wrt) -> int:
    """How many numbers are differentiated by."""
    count = sum(prod(call.arrays[position].shape) for position in wrt.params)
    if wrt.times:
        count += call.times.all.size
    if wrt.y0:
        count += call.layout.size
    return count


def _rough_lanes(captures: Captures, wanted: Wanted, wrt: Wrt) -> int:
    """About how many lanes there will be, as far as that is known before the cost is captured."""
    call = captures.call
    inputs = _input_count(call, wrt)
    objectives = 1
    if wanted.cost is None:
        objectives = call.layout.size
    elif wanted.cost == "ys":
        objectives = call.layout.size * call.times.output_count
    mode = wanted.request.mode
    is_cheaper = is_tangent_cheaper(captures, objectives, inputs, wanted.cost == "ys")
    return inputs if mode in LIFTED_MODES or (mode == "auto" and is_cheaper) else objectives


def _least_output_room(call: CheckedCall, lanes: int) -> int:
    """The outputs that the lanes are planned for. One program serves any smaller number."""
    with_all_lanes = _memory.LANE_BUDGET // (BYTES_PER_OUTPUT_NUMBER * max(lanes, 1))
    return max(with_all_lanes, OUTPUT_NUMBERS_ALLOWED_FOR) // max(call.layout.size, 1)


def _require_room(call: CheckedCall, objectives: int, wrt: Wrt) -> None:
    """Refuse derivatives that would not fit in memory."""
    inputs = _input_count(call, wrt)
    _memory.require(
        call.outline.members * objectives * inputs * call.precision.real.itemsize,
        f"The derivatives of {objectives} objectives by {inputs} inputs",
        "Give a cost with fewer objectives, or fewer inputs in wrt.",
    )


def _capture_time_functions(
    captures: Captures,
) -> tuple[tuple[slice, Callable[[Inputs], Array]], ...]:
    """The functions of `params` that give known times, each with its place in `Inputs.jumps`."""
    found = []
    start = 0
    for name, numbers, function in captures.call.known:
        place = slice(start, start + numbers.size)
        start = place.stop
        if function is not None and numbers.size:
            found.append((place, _capture_time_function(captures, name, function)))
    return tuple(found)


def _capture_time_function(
    captures: Captures, name: str, function: Callable[..., Any]
) -> Callable[[Inputs], Array]:
    adapter = captures.engine.adapter
    size = captures.call.layout.size
    bound = captures.capture(name, (function,), partial(FlatModel.known_times, name=name))

    def known_times(inputs: Inputs) -> Array:
        t0 = on_device(adapter, inputs.times, inputs.y0)[0]
        return bound((t0, inputs.y0[:size]), inputs.params)

    return known_times
