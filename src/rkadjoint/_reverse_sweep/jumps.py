"""Derivatives with respect to the times at which `f` jumps.

If a jump comes later by `delay`, the solution follows the earlier slope for that much longer, and
the later slope for that much less. The steps themselves stay where they are.
"""

from rkadjoint._contract.adapter import inner_product
from rkadjoint._contract.operation import add
from rkadjoint._problem import Ode, Problem, replaced, selected
from rkadjoint._typing import Array, Arrays, Mask, Scalar


def cross(
    ode: Ode, before: Array, after: Array, which: Array, delay: Array, y: Array, *params: Array
) -> Array:
    """The state just past a jump that is moved by `delay`, to first order in `delay`."""
    moved = y + delay * ode.rhs(before, y, *params)
    if ode.kick is not None:
        moved = ode.kick(before + delay, after + delay, which, moved, *params)
    return moved - delay * ode.rhs(after, moved, *params)


def cross_adjoint(
    problem: Problem,
    wanted: Mask,
    s: Scalar,
    y: Array,
    y_bar: Array,
    param_bars: Arrays,
    jump_bars: Array | None,
) -> tuple[Array, Arrays, Array | None]:
    """The cotangents before the jump at `s`, if there is one, from those after it."""
    adapter, loops, ode, params = problem.adapter, problem.loops, problem.ode, problem.params
    kick = ode.kick

    def pull(function: Array, *primals: Array) -> Arrays:
        _, pullback = adapter.vjp(function, *primals)
        return adapter.map_lanes(pullback, y_bar) if y_bar.ndim > 1 else pullback(y_bar)

    def at_jump(bars: tuple[Array, Arrays, Array | None]) -> tuple[Array, Arrays, Array | None]:
        state_bar, param_bars, jump_bars = bars
        crossing = problem.timeline.crossing(s)
        if jump_bars is not None:
            no_delay = loops.zeros((), loops.real_dtype)
            if kick is None:
                change = ode.rhs(crossing[0], y, *params) - ode.rhs(crossing[1], y, *params)
                delay_bar = inner_product(adapter, y_bar, change)
            else:
                (delay_bar,) = pull(
                    lambda delay: cross(ode, *crossing, delay, y, *params), no_delay
                )
            jump_bars = jump_bars + loops.xp.asarray(delay_bar)[..., None] * crossing[2]
        if kick is not None:
            state_bar, *through_kick = pull(
                lambda y, *chosen: kick(*crossing, y, *replaced(params, wanted, chosen)),
                y,
                *selected(params, wanted),
            )
            param_bars = tuple(map(add, param_bars, through_kick))
        return state_bar, param_bars, jump_bars

    if jump_bars is None and kick is None:
        return y_bar, param_bars, jump_bars
    return loops.rarely(problem.timeline.is_jump(s), at_jump, (y_bar, param_bars, jump_bars))
