"""The objectives of a call of `sensitivities`, as one vector that depends on the solve."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Literal, NamedTuple

import numpy as np

from rkadjoint._contract.adapter import Adapter
from rkadjoint._contract.trees import LEAF
from rkadjoint._plan.arguments.call import CheckedCall
from rkadjoint._plan.arguments.cost import Cost, CostForm, objective
from rkadjoint._plan.arguments.layout import FlatLayout
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.equation import Equation
from rkadjoint._plan.output_order import OutputOrder, is_in_order
from rkadjoint._problem.inputs import Inputs
from rkadjoint._typing import Array


class FlatObjectives(NamedTuple):
    """The M objectives of a call."""

    layout: FlatLayout
    """Where the leaves of `Sensitivities.value` stand among them."""
    function: Callable[[Array, Inputs], Array]
    """From the states at `t_eval` and the end, and the inputs of the solve, to a vector of M."""
    reads_inputs: bool
    """False if the function only picks entries of the states. It then takes leading axes too."""
    reads_t_eval: bool
    """False if it reads no time, and no state but the last."""


def read_objectives(
    captures: Captures, equation: Equation, cost: Cost | Literal["ys"] | None
) -> FlatObjectives:
    """The objectives that `cost` stands for. The terms of a `Cost` are captured here."""
    if isinstance(cost, Cost):
        return _terms_of_cost(captures, equation, cost)
    if captures.call.state.is_complex:
        raise TypeError(
            "y0 is complex, but objectives must be real. Give a cost, such as the real and "
            "imaginary parts of the final state stacked."
        )
    if cost == "ys":
        return _output_states(captures.call, captures.engine.adapter)
    layout = captures.call.layout

    def final_state(states: Array, inputs: Inputs) -> Array:
        return states[..., -1, : layout.size]

    return FlatObjectives(layout, final_state, reads_inputs=False, reads_t_eval=False)


def _output_states(call: CheckedCall, adapter: Adapter) -> FlatObjectives:
    """The states at `t_eval`."""
    state = call.layout
    count = call.times.output_count
    xp = adapter.traced_xp

    def function(states: Array, inputs: Inputs) -> Array:
        leading = states.shape[:-2]
        leaves = (states[..., :-1, columns] for columns in state.slices())
        parts = [xp.reshape(leaf, (*leading, -1)) for leaf in leaves]
        if len(parts) == 1:
            return parts[0]
        return xp.concat(parts, axis=len(leading)) if leading else xp.concat(parts)

    shapes = tuple((count, *shape) for shape in state.shapes)
    layout = state._replace(shapes=shapes, size=count * state.size)
    return FlatObjectives(layout, function, reads_inputs=False, reads_t_eval=True)


def _terms_of_cost(captures: Captures, equation: Equation, cost: Cost) -> FlatObjectives:
    """The sum of the terms. The integral of a running one follows the user's state."""
    call = captures.call
    adapter = captures.engine.adapter
    size = equation.controlled
    running = captures.trials.result_forms.get("running")

    # Without an observed term, the recording need not depend on the number of outputs.
    reads_t_eval = cost.observed is not None
    read = slice(None) if reads_t_eval else slice(-1, None)

    times = call.times.all
    sample_times = np.ones(times.size) if times.known is None else times.known
    sample_y0 = np.pad(call.state.sample(), (0, size - call.layout.size))
    sample_outputs = np.tile(sample_y0, (times.size - 1 if reads_t_eval else 1, 1))
    places = _places_of_outputs(call) if reads_t_eval else None
    if places is not None:
        sample_times = sample_times.copy()
        sample_times[1 + np.array(places)] = times.known[1:-1]
    terms = {"terminal": cost.terminal, "observed": cost.observed}
    terms = {name: term for name, term in terms.items() if term is not None}
    form = CostForm(tuple(terms), running, places)
    samples = sample_times[read], sample_outputs, sample_y0
    total = captures.capture(form, tuple(terms.values()), partial(objective, form), samples)

    def function(states: Array, inputs: Inputs) -> Array:
        times = on_device(adapter, inputs.times, states)
        value = total((times[read], states[read, :size], inputs.y0[:size]), inputs.params)
        return adapter.traced_xp.reshape(value, (-1,))

    tree, shapes = captures.trials.result_forms[form]
    real = call.adapter.conversions.dtype(call.precision.real)
    nesting = None if tree == LEAF else tree
    count = sum(map(prod, shapes))
    layout = FlatLayout(call.adapter, nesting, shapes, (real,) * len(shapes), real, count)
    return FlatObjectives(layout, function, reads_inputs=True, reads_t_eval=reads_t_eval)


def _places_of_outputs(call: CheckedCall) -> tuple[int, ...] | None:
    """Where each output time stands among the sorted ones, or None if they need no sorting.

    An observed term is recorded once for all the members, so they must agree on that.
    """
    remedy = "Use cost='ys', and apply the chain rule to its derivatives."
    if call.batch is not None and call.batch.present_outputs is not None:
        raise ValueError(f"cost has an observed term, but t_eval is ragged. {remedy}")
    times = values_of(call.adapter, call.times_of_members())
    if times is None or is_in_order(times):
        return None
    places = np.atleast_2d(OutputOrder.of(call.adapter, times, None).places)
    if np.any(places != places[0]):
        raise ValueError(
            "cost has an observed term, but the members have their t_eval in different orders. "
            f"{remedy} Or sort each member's times."
        )
    return tuple(places[0].tolist())


def on_device(adapter: Adapter, times: Array, like: Array) -> Array:
    """The times, which may have come as NumPy's, as an array of the framework."""
    return times if adapter.owns(times) else adapter.conversions.asarray(times, None, like)
