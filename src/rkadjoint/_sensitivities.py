"""The function `sensitivities`, and the checks of the arguments that only it has."""

from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from numbers import Real
from typing import Any, Literal, Unpack

from rkadjoint._derivatives.modes.differentiate import MODES
from rkadjoint._derivatives.modes.objectives import Request
from rkadjoint._plan.arguments.checks import one_of, positive_integer
from rkadjoint._plan.arguments.cost import Cost
from rkadjoint._plan.arguments.options import SolveOptions, refuse_unknown
from rkadjoint._plan.arguments.paths import read_names
from rkadjoint._plan.derivatives import TIME_INPUTS, Wanted, plan_derivatives
from rkadjoint._plan.planner import PLANS, GivenCall, first_call
from rkadjoint._plan.sensitivities import sensitivities_of
from rkadjoint._plan.signature import sign
from rkadjoint._results import Sensitivities
from rkadjoint._untraced import untraced

OWN_OPTIONS = ("cost", "wrt", "lanes", "workers", "mode", "bump")
_INPUTS = ("y0", "params", *TIME_INPUTS)


@untraced
def sensitivities(
    f: Callable[..., Any],
    t_span: Any,
    y0: Any,
    params: Any = None,
    *,
    cost: Cost | Literal["ys"] | None = None,
    wrt: str | Iterable[str] = ("y0", "params"),
    lanes: int | None = None,
    workers: int = 1,
    mode: str = "auto",
    bump: float | None = None,
    **options: Unpack[SolveOptions],
) -> Sensitivities:
    """The derivatives of M objectives of the solution, all in one sweep.

    `f`, `t_span`, `y0`, `params` and the other options are those of `solve`. The results are plain
    values: to go on differentiating with the framework, use `solve`.

    Args:
        cost: The objectives. By default they are the final state, which gives the whole
            sensitivity matrix. With `"ys"` they are the states at `t_eval`.
        wrt: Which of `"y0"`, `"params"`, `"t0"`, `"t1"` and `"t_eval"` to differentiate by. A
            dotted path such as `"params.k"` picks a part of `params`.
        lanes: How many objectives, or in a forward mode inputs, go together; by default, as many
            as fit the memory budget.
        workers: Threads over the groups of lanes.
        mode: `"adjoint"` or `"tangent"`, which differentiate the steps exactly; `"auto"`, the
            default, for whichever of the two is less work; or, for comparison,
            `"continuous_forward"`, `"continuous_adjoint"`, `"backsolve"` or `"finite_difference"`.
        bump: For finite differences, moves each input `x` by `bump * (1 + |x|)`. By default, the
            square root of the machine precision.

    Raises:
        ValueError: An argument has a bad value.
        TypeError: An argument has the wrong type, or an option is unknown.
        MemoryError: The result would not fit in memory.
        SolverError: The integration failed.
    """
    own = cost, wrt, lanes, workers, mode, bump
    signature, leaves = sign(f, t_span, y0, params, options, own)
    kept = PLANS.get(signature)
    if kept is not None:
        found = kept.run(t_span, leaves)
        if found is not None:
            return found
    refuse_unknown(options, OWN_OPTIONS)
    make_plan = partial(plan_derivatives, wanted=_read_wanted(*own))
    given = GivenCall(f, t_span, y0, params, options, signature, leaves)
    return first_call(given, make_plan, sensitivities_of, differentiates=True)


def _read_wanted(cost: Any, wrt: Any, lanes: Any, workers: Any, mode: Any, bump: Any) -> Wanted:
    is_ys = isinstance(cost, str) and cost == "ys"
    if not (cost is None or is_ys or isinstance(cost, Cost)):
        raise TypeError(
            f"cost is {cost!r}. Give rka.Cost(terminal=..., running=..., observed=...), or 'ys'."
        )
    names = read_names("wrt", wrt, _INPUTS)
    if not names:
        raise ValueError(f"wrt is empty. Give some of {', '.join(map(repr, _INPUTS))}.")
    mode = one_of("mode", mode, ("auto", *MODES))
    if mode == "finite_difference" and not names.isdisjoint(TIME_INPUTS):
        raise ValueError(
            "wrt names a time, which finite differences do not move. Use another mode."
        )
    request = Request(
        mode,
        None if lanes is None else positive_integer("lanes", lanes),
        positive_integer("workers", workers),
        None if bump is None else _read_bump(bump, mode),
    )
    return Wanted(cost, names, request)


def _read_bump(bump: Any, mode: str) -> float:
    if mode != "finite_difference":
        raise ValueError(
            f"bump is given, but mode is {mode!r}. Omit it, or use 'finite_difference'."
        )
    if not (isinstance(bump, Real) and 0 < float(bump) < inf):
        raise ValueError(f"bump is {bump!r}. Give a small positive number.")
    return float(bump)
