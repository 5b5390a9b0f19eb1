"""`sensitivities`."""

from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from numbers import Real
from typing import Any, Unpack

from rkadjoint._derivatives.modes.differentiate import MODES
from rkadjoint._derivatives.modes.objectives import Request
from rkadjoint._plan.arguments.cost import Cost
from rkadjoint._plan.arguments.options import SolveOptions, one_of, positive_integer, refuse_unknown
from rkadjoint._plan.derivatives import TIME_INPUTS, differentiate
from rkadjoint._plan.engines import with_engine
from rkadjoint._results import Sensitivities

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
    act = partial(differentiate, cost=cost, names=names, request=request)
    return with_engine(f, t_span, y0, params, options, act, differentiates=True)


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
