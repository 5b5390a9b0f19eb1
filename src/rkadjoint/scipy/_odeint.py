"""`odeint`, with the arguments and the results of SciPy's."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import ODEintWarning

import rkadjoint as rka
from rkadjoint.backend import Array, untraced, warn
from rkadjoint.scipy._arrays import CallArrays
from rkadjoint.scipy._dense import ConstantStates
from rkadjoint.scipy._solver import (
    OUT_OF_STEPS,
    ModelArguments,
    fitted,
    positive_tolerances,
    solve_without_limits,
)

DEFAULT_TOLERANCE = 1.49012e-8

SUCCESSFUL = "Integration successful."
NOTHING_DONE = "Nothing was done; the integration time was 0."
EXCESS_WORK = "Excess work done on this call (perhaps wrong Dfun type)."
REPEATED_FAILURES = "Repeated error test failures (internal error)."


@untraced
def odeint(
    func: Callable[..., Any],
    y0: Any,
    t: Any,
    args: tuple[Any, ...] = (),
    Dfun: Callable[..., Any] | None = None,
    col_deriv: int = 0,
    full_output: int = 0,
    ml: int | None = None,
    mu: int | None = None,
    rtol: Any = None,
    atol: Any = None,
    tcrit: Any = None,
    h0: float = 0.0,
    hmax: float = 0.0,
    hmin: float = 0.0,
    ixpr: int = 0,
    mxstep: int = 0,
    mxhnil: int = 0,
    mxordn: int = 12,
    mxords: int = 5,
    printmessg: int = 0,
    tfirst: bool = False,
) -> Any:
    """Solve `y' = func(y, t, *args)`, with the arguments and the results of SciPy's `odeint`.

    It is a differentiable function of the framework that `y0` or `args` belong to. It changes
    between Dormand-Prince and Rodas5P as the stiffness changes. The arguments that describe a
    Jacobian, or that tune LSODA, are accepted and not needed.

    Args:
        func: The model, which returns `dy/dt`.
        y0: The state at `t[0]`: a number, or of shape `(n,)`.
        t: The output times, in order. They may repeat.
        args: Further arguments of `func`.
        full_output: Whether to return a dict on the steps too.
        rtol: The relative tolerance, by default 1.49012e-8.
        atol: The absolute tolerance, by default the same.
        tcrit: Times at which `func` is not smooth. Steps end on them.
        h0: The first step; by default, estimated.
        hmax: The longest step; by default there is none.
        mxstep: The most steps for each time in `t`, on average; by default there is no limit.
        printmessg: Whether to give the closing message as a warning.
        tfirst: Whether the model is `func(t, y, *args)`.

    Returns:
        The states, of shape `(len(t), n)`. After a failure, which gives an `ODEintWarning`, those
        that were not reached are NaN. With `full_output`, the states and the dict.
    """
    if not isinstance(args, tuple):
        raise TypeError("Extra arguments must be in a tuple.")
    arrays = CallArrays(y0, args, t)
    y0 = arrays.vector(y0)
    if y0.ndim > 1:
        raise ValueError("Initial condition y0 must be one-dimensional.")
    y0 = y0.reshape(-1)
    t = arrays.vector(t)
    times = _checked_times(arrays, t)

    solution = None
    if t.shape[0] < 2 or (times is not None and times[0] == times[-1]):
        ys = ConstantStates(y0)(t)
    else:
        rtol = DEFAULT_TOLERANCE if rtol is None else rtol
        atol = DEFAULT_TOLERANCE if atol is None else atol
        options = {"method": "auto", "t_eval": t, **positive_tolerances(rtol, atol, arrays.eps(y0))}
        if h0:
            options["first_step"] = abs(h0)
        if hmax:
            options["max_step"] = abs(hmax)
        if mxstep:
            options["max_steps"] = int(mxstep) * t.shape[0]
        if tcrit is not None:
            options["jumps"] = arrays.vector(tcrit).reshape(-1)
        binding = ModelArguments.of(arrays, args)
        f = binding.model(_slope_with_time_first if tfirst else _slope, func)
        solution = solve_without_limits(arrays, f, (t[0], t[-1]), y0, binding.passed, options)
        ys = solution.ys

    message = _message(solution)
    if message in (EXCESS_WORK, REPEATED_FAILURES):
        warn(f"{message} Run with full_output = 1 to get quantitative information.", ODEintWarning)
    elif printmessg:
        warn(message, ODEintWarning)
    if not full_output:
        return ys
    return ys, {**_report(solution, times), "message": message}


def _slope(
    func: Callable[..., Any], closed_over: tuple[Any, ...], t: Array, y: Array, *passed: Any
) -> Any:
    """Call a model that takes the state first."""
    return _checked_slope(func(y, t, *closed_over, *passed), y)


def _slope_with_time_first(
    func: Callable[..., Any], closed_over: tuple[Any, ...], t: Array, y: Array, *passed: Any
) -> Any:
    """Call a model that takes the time first."""
    return _checked_slope(func(t, y, *closed_over, *passed), y)


def _checked_slope(slope: Any, y: Array) -> Any:
    """What a model returned, in the shape of `y`; or SciPy's error if it is of another size."""
    if isinstance(slope, str):
        raise ValueError(f"could not convert string to float: {slope!r}")
    size = len(slope) if isinstance(slope, list | tuple) else prod(getattr(slope, "shape", ()))
    if size != y.shape[0]:
        raise RuntimeError(
            f"The size of the array returned by func ({size}) does not match the size of y0 "
            f"({y.shape[0]})."
        )
    return fitted(slope, y)


def _checked_times(arrays: CallArrays, t: Array) -> NDArray[Any] | None:
    """The values of the output times, if they are known."""
    if t.ndim != 1:
        raise ValueError("Output times t must be one-dimensional.")
    times = arrays.known(t)
    if times is not None:
        gaps = times[1:] - times[:-1]
        if not ((gaps >= 0).all() or (gaps <= 0).all()):
            raise ValueError(
                "The values in t must be monotonically increasing or monotonically decreasing; "
                "repeated values are allowed."
            )
    return times


def _message(solution: rka.Solution | None) -> str:
    if solution is None:
        return NOTHING_DONE
    status = solution.status
    if not isinstance(status, rka.Status):
        return "The solve is being traced. If it fails, the states that it does not reach are NaN."
    if status is rka.Status.SUCCESS:
        return SUCCESSFUL
    return EXCESS_WORK if status in OUT_OF_STEPS else REPEATED_FAILURES


def _report(solution: rka.Solution | None, times: NDArray[Any] | None) -> dict[str, Any]:
    """The entries of `full_output`, each with a number for each time after the first.

    Those that describe LSODA's own workings are zero.
    """
    if times is None or not (solution is None or isinstance(solution.status, rka.Status)):
        return {}
    later = times[1:]
    report: dict[str, Any] = {name: np.zeros(len(later)) for name in ("hu", "tcur", "tolsf", "tsw")}
    for name in ("nst", "nfe", "nje", "nqu", "mused"):
        report[name] = np.zeros(len(later), np.int32)
    report |= {"imxer": -1, "lenrw": 0, "leniw": 0}
    if solution is None or solution.stats.accepted == 0:
        return report
    grid = CallArrays(solution.grid).known(solution.grid)
    assert grid is not None
    direction = np.sign(times[-1] - times[0])
    steps = np.searchsorted(direction * grid, direction * later).clip(1, len(grid) - 1)
    report["nst"] = steps.astype(np.int32)
    report["tcur"] = grid[steps]
    report["hu"] = grid[steps] - grid[steps - 1]
    # Only the total of the calls is counted, so each step gets an equal share.
    report["nfe"] = (solution.stats.f_evals * steps // solution.stats.accepted).astype(np.int32)
    return report
