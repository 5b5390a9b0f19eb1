"""`steady_state`."""

from collections.abc import Callable, Mapping
from math import inf
from numbers import Real
from typing import Any, Unpack

from rkadjoint._plan.arguments.options import SolveOptions, refuse_unknown
from rkadjoint._results import Solution, SolverError
from rkadjoint._steady.cycle import OUTPUT_OPTIONS, CycleSearch
from rkadjoint._steady.equilibrium import EquilibriumSearch

_NEED_A_PERIOD = (*OUTPUT_OPTIONS, "dt", "grid")


def steady_state(
    f: Callable[..., Any],
    y0: Any,
    params: Any = None,
    *,
    period: Any = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Find the state at which the solve from `y0` at time 0 settles.

    It integrates until the state is near rest, and finishes by Newton's method, so it gives the
    steady state that the model reaches and no other. Your framework can differentiate the result
    by the parameters and by `y0`, on which it depends where the model conserves a total. It cannot
    run under `jit` or `vmap`, but it takes a `batch` of `"y0"` and `"params"`.

    `f`, `y0`, `params` and the options are those of `solve`. The default method is `"rodas5p"`, or
    `"auto"` with a period.

    Args:
        period: The period of a model that is driven in cycles, as by repeated doses. `f` and
            `events` then describe one period from t = 0, and repeat.

    Returns:
        A `Solution` whose `y_final` is the steady state, and whose `t_final` is a time by which a
        solve has reached it, derivatives included. With `period`, it is the solve of one period of
        the cycle, with any outputs that `t_eval` or `dense_output` ask for.

    Raises:
        SolverError: The model does not settle, or its integration failed.
    """
    refuse_unknown(options, ("period",))
    _check(period, options)
    try:
        if period is None:
            return EquilibriumSearch(f, y0, params, options).run()
        return CycleSearch(f, y0, params, period, options).run()
    except SolverError as error:
        if "does not settle" in str(error):
            raise
        message = (
            "The model does not settle before its solve fails: it may oscillate, or grow without "
            f"bound. {error}"
        )
        raise SolverError(message, error.status, error.t) from None


def _check(period: Any, options: Mapping[str, Any]) -> None:
    if period is None:
        for name in _NEED_A_PERIOD:
            if options.get(name) is not None and options[name] is not False:
                raise ValueError(
                    f"{name} is given, but the search for a steady state has no set span. "
                    "Omit it, or give a period."
                )
    elif not isinstance(period, Real) and getattr(period, "shape", None) != ():
        raise TypeError(f"period is {period!r}. Give one positive number.")
    elif not 0 < period < inf:
        raise ValueError(f"period is {period}. Give a positive, finite number.")

    batch = options.get("batch") or ()
    names = [batch] if isinstance(batch, str) else batch
    if any(name in ("t_span", "t_eval") for name in names):
        raise ValueError(f"batch is {batch!r}, but the members share their times. Leave them out.")

    events = options.get("events")
    listed = events if isinstance(events, tuple | list) else [events]
    if any(getattr(event, "terminal", False) for event in listed):
        raise ValueError(
            "events holds a terminal event, which would end the solve before it settles. "
            "Leave it out, or use solve."
        )
