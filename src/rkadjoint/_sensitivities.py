"""`sensitivities`."""

import warnings
from collections.abc import Callable, Iterable
from math import inf
from numbers import Real
from typing import Any, Unpack

import numpy as np

from rkadjoint._arguments.call import Call, with_call
from rkadjoint._arguments.cost import Cost
from rkadjoint._arguments.numbers import values_of
from rkadjoint._arguments.options import SolveOptions, one_of, positive_integer, refuse_unknown
from rkadjoint._results import Sensitivities, SolverError, Status
from rkadjoint._sensitivity_modes.differentiate import MODES
from rkadjoint._sensitivity_modes.program import TIME_INPUTS, run_program
from rkadjoint._sensitivity_modes.task import Request

OWN_OPTIONS = ("cost", "wrt", "lanes", "workers", "mode", "bump")
_INPUTS = ("y0", "params", *TIME_INPUTS)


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
        f,
        t_span,
        y0,
        params,
        options,
        lambda call: _differentiate(call, cost, names, request),
        True,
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
    if mode == "finite_difference" and not wrt.isdisjoint(TIME_INPUTS):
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
    (forward, diagnosis, values, derivatives), value_layout = run_program(call, cost, wrt, request)

    # This is done while an asynchronous backend computes. The solution then waits for the status.
    template = call.model.params
    blank = template._replace(leaves=(None,) * len(template.leaves))
    lay_out = {"y0": call.layout.tree_of, "params": blank.fill}
    found = {
        f"d_{name}": value_layout.tree_of([lay_out.get(name, lambda leaf: leaf)(x) for x in leaves])
        for name, leaves in derivatives.items()
    }
    found = {"value": value_layout.tree_of(values), "d_y0": None, "d_params": None, **found}

    solution = call.solution(*forward)
    known = None if diagnosis is None else values_of(call.adapter, diagnosis)
    statuses = None if known is None else values_of(call.adapter, solution.status)
    if known is not None and statuses is not None:
        # Only a member whose state was integrated has a diagnosis.
        known = np.where(statuses[..., None] == 0, known, 0)
        _report(call, request, *np.max(known.reshape(-1, 3), axis=0).tolist())
        codes = (statuses + known[..., 0]).astype(statuses.dtype)
        asarray = call.adapter.conversions.asarray
        solution.status = asarray(codes, None, diagnosis) if call.batch else Status(int(codes))
    return Sensitivities(**found, solution=solution)


def _report(call: Call, request: Request, code: float, drift: float, unclear: float) -> None:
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
    if not drift <= 1:
        warnings.warn(
            "mode='backsolve' did not get back to y0: the ODE is unstable backwards in time, and "
            "the derivatives are unreliable. Use mode='adjoint' or 'continuous_adjoint'.",
            RuntimeWarning,
            stacklevel=7,
        )
