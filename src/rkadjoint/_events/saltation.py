"""The derivatives of one firing, whose time `T` moves with the state and the parameters.

    dT = -(g_y S + g_p) / (g_t + g_y f-)
    S+ = r_y (S + f- dT) + r_p + (r_t - f+) dT

Here `g` is the condition, `r` the action, `S` a tangent, and `f-` and `f+` the slopes before and
after. A known time has its `dT` given. `lifted` is this formula, and `adjoint` its transpose.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from rkadjoint._contract.adapter import Adapter, inner_product
from rkadjoint._contract.operation import add
from rkadjoint._problem.equation import Action, EventGroup, Field, Ode, pull
from rkadjoint._problem.inputs import replaced, selected
from rkadjoint._typing import Array, Arrays, Mask

FIRST, BEFORE, AFTER, CHOICE = range(4)
"""The rows of an action's `sides`."""


def slope_beside(f: Field, t: Array, y: Array, side: Array) -> Array:
    """`side` shifts the time, and then the leading components of the state."""
    xp, count = f.adapter.traced_xp, side.shape[0] - 1
    if count:
        y = y + side[1:] if count == y.shape[0] else xp.concat([y[:count] + side[1:], y[count:]])
    return f(t + xp.real(side[0]), y)


def _condition_of(adapter: Adapter, family: EventGroup, which: Array) -> Callable[..., Array]:
    def condition(*arguments: Array) -> Array:
        xp, values = adapter.traced_xp, family.condition(*arguments)  # type: ignore[misc]
        return xp.sum(xp.where(which != 0, values, xp.zeros_like(which)), axis=0)

    return condition


def _delay(adapter: Adapter, family: EventGroup, which: Array, change: Array, rate: Array) -> Array:
    """A branch of `f` may be left where its condition is flat, as by a state at rest."""
    xp = adapter.traced_xp
    if family.is_located:
        change, rate = change * (rate != 0), rate + (rate == 0)
    # A condition that jumps to a flat zero does not move.
    return -change / (rate + ((rate == 0) * (change == 0))) * xp.sum(which, axis=0)


def _unchanged(t: Array, y_first: Array, y: Array, *_: Array) -> Array:
    return y


def lifted(
    adapter: Adapter, ode: Ode, family: EventGroup, wanted: Mask, lanes: int, delays: slice | None
) -> EventGroup:
    """For the state and its tangents. The parameters are followed by the tangents of the `wanted`
    ones and then, if there are `delays`, by those of the known times."""
    xp, size, count = adapter.traced_xp, ode.size, ode.param_count

    def moved(function: Action, resumes: bool, t: Array, *arguments: Array) -> Array:
        z_first, z, which, sides, *arrays = arguments
        params, dots = tuple(arrays[:count]), arrays[count : count + len(wanted)]
        f, chosen = Field(adapter, ode.rhs, params), selected(params, wanted)
        (y_first, S_first), (y, S) = (
            (x[:size], xp.reshape(x[size:], (lanes, size))) for x in (z_first, z)
        )
        f_first = slope_beside(f, t, y_first, sides[FIRST, :])

        if family.condition:
            g = _condition_of(adapter, family, which)
            _, change = adapter.jvp(
                lambda y, *p: g(t, y, *replaced(params, wanted, p)),
                (y_first, *chosen),
                (S_first, *dots),
            )
            along = xp.reshape(0 * t + 1, (1,)), xp.reshape(f_first, (1, size))
            _, rate = adapter.jvp(lambda t, y: g(t, y, *params), (t, y_first), along)
            dT = _delay(adapter, family, which, change, rate)
        elif delays:
            dT = xp.sum(arrays[-1][:, delays] * which, axis=1)
        else:
            dT = xp.zeros_like(xp.real(S[:, 0]))

        def r(t: Array, y_first: Array, y: Array, *p: Array) -> Array:
            return function(t, y_first, y, which, sides, *replaced(params, wanted, p))

        S_first = S_first + dT[:, None] * f_first
        S = S + dT[:, None] * slope_beside(f, t, y, sides[BEFORE, :])
        if function is not _unchanged:
            y, S = adapter.jvp(r, (t, y_first, y, *chosen), (dT, S_first, S, *dots))
        if resumes:
            S = S - dT[:, None] * slope_beside(f, t, y, sides[AFTER, :])
        return xp.concat([y, xp.reshape(S, (-1,))])

    def condition(t: Array, z: Array, *arrays: Array) -> Array:
        return family.condition(t, z[:size], *arrays[:count])  # type: ignore[misc]

    acts = family.action or family.condition or delays
    return family._replace(
        condition=family.condition and condition,
        action=partial(moved, family.action or _unchanged, True) if acts else None,
        record=family.record and partial(moved, family.record, False),
    )


class Point(NamedTuple):
    """A firing, on the device. Its slopes are those at `y_first`, at `y` and after the action."""

    t: Array
    y_first: Array
    y: Array
    which: Array
    sides: Array
    slopes: Arrays


class Bars(NamedTuple):
    """Cotangents around a firing. None is zero."""

    y: Array
    y_first: Array
    params: Arrays
    jumps: Array | None


def adjoint(
    f: Field,
    family: EventGroup,
    at: Point,
    bars: Bars,
    record_bar: Array | None,
    delays: Array | None,
) -> Bars:
    """From the cotangents after a firing and that of its record, those before it.

    `delays` marks its entry among the known times, if their cotangents are wanted.
    """
    adapter, xp, wanted = f.adapter, f.adapter.xp, f.wanted or ()
    chosen, (f_first, f_before, f_after) = selected(f.params, wanted), at.slopes

    def pulled(function: Action, bar: Array) -> Arrays:
        def r(t: Array, y_first: Array, y: Array, *p: Array) -> Array:
            return function(t, y_first, y, at.which, at.sides, *replaced(f.params, wanted, p))

        return pull(adapter, adapter.vjp(r, at.t, at.y_first, at.y, *chosen)[1], bar)

    found: Any = None, None, bars.y, *[None] * len(chosen)
    found = pulled(family.action, bars.y) if family.action else found
    if family.record:
        found = tuple(map(add, found, pulled(family.record, record_bar)))
    t_bar, y_first_bar, y_bar, *param_bars = found
    y_bar = xp.zeros_like(bars.y) if y_bar is None else y_bar
    T_bar = inner_product(adapter, y_bar, f_before) - inner_product(adapter, bars.y, f_after)
    if y_first_bar is not None:
        T_bar = T_bar + inner_product(adapter, y_first_bar, f_first)
    T_bar, jump_bars = xp.asarray(add(T_bar, t_bar)), bars.jumps

    if family.condition:
        g = _condition_of(adapter, family, at.which)
        value, pullback = adapter.vjp(
            lambda t, y, *p: g(t, y, *replaced(f.params, wanted, p)), at.t, at.y_first, *chosen
        )
        g_t, g_y, *g_p = pullback(xp.full_like(value, 1.0))
        rate = add(g_t, None if g_y is None else inner_product(adapter, g_y, f_first))
        g_bar = _delay(adapter, family, at.which, T_bar, 0 * at.t if rate is None else rate)

        def times_g_bar(x: Array | None) -> Array | None:
            if x is None:
                return None
            return xp.where(x != 0, xp.reshape(g_bar, (*g_bar.shape, *[1] * x.ndim)), x) * x

        y_first_bar = add(y_first_bar, times_g_bar(g_y))
        param_bars = list(map(add, param_bars, map(times_g_bar, g_p)))
    elif delays is not None:
        jump_bars = jump_bars + xp.where(
            delays != 0, T_bar[..., None] * delays, xp.zeros_like(jump_bars)
        )
    return Bars(
        y_bar, add(bars.y_first, y_first_bar), tuple(map(add, bars.params, param_bars)), jump_bars
    )
