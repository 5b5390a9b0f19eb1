"""`solve_ivp`: SciPy's arguments, checked as it checks them, and the solve that they describe."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rkadjoint.backend import Array, untraced
from rkadjoint.scipy._arrays import CallArrays
from rkadjoint.scipy._events import read_events, states_at_zero, with_firings_at_start
from rkadjoint.scipy._options import find_method, solver_options
from rkadjoint.scipy._result import IvpCall, OdeResult, result_at_rest, result_of
from rkadjoint.scipy._solver import ModelArguments, fitted, solve_without_limits


@untraced
def solve_ivp(
    fun: Callable[..., Any],
    t_span: Any,
    y0: Any,
    method: Any = "RK45",
    t_eval: Any = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: Any = None,
    **options: Any,
) -> OdeResult:
    """Solve `y' = fun(t, y, *args)`, with the arguments and the result of SciPy's `solve_ivp`.

    It is a differentiable function of the framework that `y0` or `args` belong to.

    Args:
        fun: The model, which returns `dy/dt`.
        t_span: `(t0, t1)`, in either order.
        y0: The initial state, of shape `(n,)`.
        method: `"RK45"`, `"RK23"` or `"DOP853"`; `"Radau"` or `"BDF"`, which run Rodas5P; or
            `"LSODA"`, which changes between that and Dormand-Prince. Or SciPy's class of that name.
        t_eval: The output times, in order. By default they are the times of the steps.
        dense_output: Whether `sol` of the result gives the solution at any time.
        events: One or more functions `event(t, y, *args)`, whose zeros are found. They may have the
            attributes `terminal` and `direction`.
        vectorized: Whether `fun` takes its states as the columns of a matrix.
        args: Further arguments of `fun` and of the events.
        **options: SciPy's `rtol`, `atol`, `first_step` and `max_step`. Its `jac`, `jac_sparsity`,
            `lband`, `uband` and `min_step` are accepted and not needed. `engine` and
            `error_control` are those of `rkadjoint.solve`.

    Returns:
        SciPy's bunch of `t`, `y`, `sol`, `t_events`, `y_events`, `nfev`, `njev`, `nlu`, `status`,
        `message` and `success`. `y` has the shape `(n, len(t))`.
    """
    chosen = find_method(method)
    t0, t1 = t_span
    args = _unpacked(args)
    arrays = CallArrays(y0, args, t0, t1, t_eval)
    t0, t1 = (t if arrays.holds_own(t) else float(t) for t in (t0, t1))
    span = arrays.known((t0, t1))
    if t_eval is not None:
        t_eval = _checked_times(arrays, t_eval, span)
    y0 = _checked_state(arrays, y0)
    length = np.inf if span is None else abs(span[1] - span[0])
    settings = solver_options(chosen, options, y0, length, arrays.eps(y0))

    binding = ModelArguments.of(arrays, args)
    f = binding.model(_vectorized_slope if vectorized else _slope, fun)
    watched = None if events is None else read_events(events, binding)
    if watched and span is not None and arrays.known(y0) is not None:
        watched = with_firings_at_start(watched, arrays, f, tuple(span), y0, binding.passed)
    call = IvpCall(t0, t1, y0, t_eval, bool(dense_output), watched, chosen.ours)

    if length == 0 or y0.shape[0] == 0 or call.stops_at_start:
        return result_at_rest(call)
    if watched:
        settings["events"] = [event.as_event() for event in watched]
    if t_eval is not None and t_eval.shape[0] > 0:
        settings["t_eval"] = t_eval
    settings["dense_output"] = call.dense_output or t_eval is None
    solution = solve_without_limits(arrays, f, (t0, t1), y0, binding.passed, settings)
    if watched and isinstance(solution.y_final, np.ndarray):
        firings = zip(watched, solution.t_events, solution.y_events, strict=True)
        solution.y_events = [states_at_zero(event, f, *fired) for event, *fired in firings]
    return result_of(call, solution)


def _slope(
    fun: Callable[..., Any], closed_over: tuple[Any, ...], t: Array, y: Array, *passed: Any
) -> Any:
    """Call the user's model."""
    return fitted(fun(t, y, *closed_over, *passed), y)


def _vectorized_slope(
    fun: Callable[..., Any], closed_over: tuple[Any, ...], t: Array, y: Array, *passed: Any
) -> Any:
    """Call a model that takes its states as columns."""
    slope = fun(t, y[:, None], *closed_over, *passed)
    if isinstance(slope, list | tuple):
        return [row[0] if getattr(row, "ndim", 0) else row for row in slope]
    return fitted(slope, y)


def _unpacked(args: Any) -> tuple[Any, ...]:
    if args is None:
        return ()
    try:
        return tuple(args)
    except TypeError as error:
        raise TypeError(
            "Supplied 'args' cannot be unpacked. Please supply `args` as a tuple "
            f"(e.g. `args=({args},)`)"
        ) from error


def _checked_state(arrays: CallArrays, y0: Any) -> Array:
    y0 = arrays.vector(y0)
    if y0.ndim != 1:
        raise ValueError("`y0` must be 1-dimensional.")
    values = arrays.known(y0)
    if values is not None and not np.isfinite(values).all():
        raise ValueError("All components of the initial state `y0` must be finite.")
    return y0


def _checked_times(arrays: CallArrays, t_eval: Any, span: NDArray[Any] | None) -> Array:
    t_eval = arrays.vector(t_eval) if arrays.holds_own(t_eval) else np.array(t_eval)
    if t_eval.ndim != 1:
        raise ValueError("`t_eval` must be 1-dimensional.")
    values = arrays.known(t_eval)
    if values is None or span is None or values.size == 0:
        return t_eval
    if values.min() < span.min() or values.max() > span.max():
        raise ValueError("Values in `t_eval` are not within `t_span`.")
    if span[1] != span[0] and np.any(np.diff(values) * np.sign(span[1] - span[0]) <= 0):
        raise ValueError("Values in `t_eval` are not properly sorted.")
    return t_eval
