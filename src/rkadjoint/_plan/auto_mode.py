"""What `mode="auto"` stands for: the adjoint or the tangent, whichever is less work."""

from collections.abc import Callable
from functools import partial

from rkadjoint._contract.adapter import is_inexact
from rkadjoint._contract.registration import Captured
from rkadjoint._plan import policy
from rkadjoint._plan.capture import Captures
from rkadjoint._plan.trials import CaptureTask
from rkadjoint._problem.inputs import replaced, selected
from rkadjoint._typing import Array, Arrays, Mask


def is_tangent_cheaper(captures: Captures, objectives: int, inputs: int, of_outputs: bool) -> bool:
    """Whether a tangent for each input is less work than a cotangent for each objective.

    `of_outputs` says that the objectives are the states at `t_eval`. Whoever says how the
    forward pass is to be kept has the adjoint in mind, and gets it.
    """
    options = captures.call.options
    if options.checkpoints != "auto" or options.route is not None:
        return False
    if of_outputs and captures.engine.name == "native" and inputs <= policy.FEW_TANGENTS:
        return True
    return policy.TANGENT_SURCHARGE + policy.COTANGENTS_PER_TANGENT * inputs < objectives


def has_forward_derivative(captures: Captures) -> bool:
    """Whether tangents can be pushed through all that was captured, and give what a pull does."""
    if captures.engine.name == "native":
        return True
    pairs = zip(captures.tasks, captures.all, strict=True)
    return all(_can_push(captures, task, captured) for (task, _), captured in pairs)


def _can_push(captures: Captures, task: CaptureTask, captured: Captured) -> bool:
    # Only the adjoint repeats the random draws of the forward pass.
    if captured.again is not None:
        return False
    call = captures.call
    adapter = call.adapter
    like = call.precision.like

    def sample(array: Array) -> Array:
        own = array if adapter.owns(array) else adapter.conversions.asarray(array, None, like)
        return adapter.registration.sample(own)

    with adapter.registration.running():
        leading = map(captures.trials.sample, task.leading)
        arguments = tuple(map(sample, (*leading, *call.arrays, *captured.arrays)))
        inexact = tuple(k for k, x in enumerate(arguments) if is_inexact(adapter, x))
        function = partial(_of_some_arguments, captured.function, arguments, inexact)
        return adapter.has_forward_derivative(function, selected(arguments, inexact))


def _of_some_arguments(
    function: Callable[..., Array], arguments: Arrays, positions: Mask, *chosen: Array
) -> Array:
    """Call a function with the `chosen` arrays in place of the arguments at these positions."""
    return function(*replaced(arguments, positions, chosen))
