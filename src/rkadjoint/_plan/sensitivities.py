"""The `Sensitivities` of a call, with the errors and warnings of its mode."""

from typing import Any

import numpy as np

from rkadjoint._plan import doubts
from rkadjoint._plan.arguments.call import Operands
from rkadjoint._plan.arguments.numbers import values_of
from rkadjoint._plan.derivatives import DerivativeLeaves, Derivatives
from rkadjoint._plan.estimates import Repeat
from rkadjoint._plan.plan import Outcome, Plan
from rkadjoint._plan.solution import solution
from rkadjoint._results import Sensitivities, SensitivityErrors, Solution, SolverError, Status
from rkadjoint._typing import Array, Arrays, NumpyArray
from rkadjoint._warnings import warn

UNCLEAR_JUMP = (
    "jumps holds a time that depends on params, but is not simply one of them. "
    "Give jumps as a function of params, so that its derivative is known."
)
DRIFTED = (
    "mode='backsolve' did not get back to y0: the ODE is unstable backwards in time, and "
    "the derivatives are unreliable. Use mode='adjoint' or 'continuous_adjoint'."
)


def sensitivities_of(plan: Plan, operands: Operands, outcome: Outcome) -> Sensitivities:
    """The derivatives that a run of `plan` found, laid out like the objectives and the inputs."""
    extension = plan.extension
    assert isinstance(extension, Derivatives)
    leaves: DerivativeLeaves = outcome.further

    # This is done while an asynchronous backend computes. The solution then waits for the status.
    found = _as_trees(extension, leaves.value, leaves.derivatives)

    forward = solution(plan, operands, outcome)
    diagnosis = values_of(plan.outline.adapter, leaves.diagnosis)
    doubtful: bool | Array
    if diagnosis is None:
        doubtful = doubts.traced_doubts(plan, operands, outcome)
    elif not any(diagnosis.ravel().tolist()):
        doubtful = doubts.no_doubts(plan, outcome) if plan.mapped else False
    elif doubts.is_cleared(plan, operands, outcome, diagnosis):
        doubtful = False
    else:
        mode = extension.operation.request.mode
        diagnosis = _diagnose(plan, mode, operands.times, forward, leaves.diagnosis)
        doubtful = doubts.known_doubts(plan, operands, outcome, diagnosis)

    errors = None
    if plan.solve.options.estimates_error:
        repeat = Repeat(plan, operands, outcome)
        forward.errors = repeat.solution_errors()
        errors = _errors(extension, leaves, repeat)
    return Sensitivities(solution=forward, doubtful=doubtful, errors=errors, **found)


def _as_trees(
    extension: Derivatives, value: Arrays, derivatives: dict[str, list[Any]]
) -> dict[str, Any]:
    """The value and its derivatives, by their names in the result and laid out like the inputs."""
    values = extension.values
    found: dict[str, Any] = {"value": values.tree_of(value), "d_y0": None, "d_params": None}
    for name, items in derivatives.items():
        if name == "y0":
            items = list(map(extension.state.tree_of, items))
        elif name == "params":
            items = list(map(extension.params.of_derivatives, items))
        found[f"d_{name}"] = values.tree_of(items)
    return found


def _errors(extension: Derivatives, leaves: DerivativeLeaves, repeat: Repeat) -> SensitivityErrors:
    """The estimated errors of the value and its derivatives."""
    repeated: DerivativeLeaves = repeat.outcome.further
    derivatives = {
        name: repeat.errors(items, repeated.derivatives[name])
        for name, items in leaves.derivatives.items()
    }
    value = repeat.errors(leaves.value, repeated.value)
    return SensitivityErrors(**_as_trees(extension, value, derivatives))


def _diagnose(
    plan: Plan, mode: str, times: Array, forward: Solution, diagnosis: Array
) -> NumpyArray:
    """Raise or warn for what went wrong in the mode's own work, and add that to the status.

    Only the members whose state was integrated count. The result is the diagnosis, with zeros for
    the members that have failed.
    """
    adapter = plan.outline.adapter
    known = values_of(adapter, diagnosis)
    statuses = values_of(adapter, forward.status)
    known = np.where(statuses[..., None] == Status.SUCCESS, known, 0)
    worst_status, drift, unclear = np.max(np.atleast_2d(known), axis=0)[:3].tolist()
    if unclear:
        raise ValueError(UNCLEAR_JUMP)
    if worst_status and plan.outline.throw:
        status = Status(int(worst_status))
        known_times = values_of(adapter, times)
        raise SolverError(
            f"The state was integrated, but the solve that mode={mode!r} adds to it failed "
            f"with status {status.name}. Raise max_steps, or use mode='adjoint'.",
            status,
            np.nan if known_times is None else float(known_times.flat[-1]),
        )

    statuses = (statuses + known[..., 0]).astype(statuses.dtype)
    if plan.mapped:
        forward.status = adapter.conversions.asarray(statuses, None, diagnosis)
    else:
        forward.status = Status(int(statuses))
    if not drift <= 1:
        warn(DRIFTED)
    return np.where(statuses[..., None] == Status.SUCCESS, known, 0)
