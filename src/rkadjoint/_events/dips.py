"""What the triggers may do between the samples of a window, by the polynomial through those.

`clearances` are positive until a trigger crosses, and have the shape `(len(SAMPLES), triggers)`.
"""

from collections.abc import Callable
from math import inf

import numpy as np
from numpy.polynomial import chebyshev

from rkadjoint._contract.loops import Loops
from rkadjoint._typing import Array, Scalar

SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2
"""The fractions of a window at which the triggers are evaluated. A polynomial through them is of a
higher degree than an interpolant, so it is exact for a condition that is linear in the state."""
FINE = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2 * 1.001
"""Where that polynomial is searched for minima. One at the very end is not to be missed."""
DOUBT = 64
"""How far a trigger may lie below that polynomial, in multiples of its last two coefficients.
That covers the tip of an absolute value, wherever it lies."""
END_DOUBT = 8
"""The like for how far it may lie below an end of the window, just inside that."""
ROUGH = 0.04
"""The share of a trigger's range from which its last coefficients show that it is not resolved."""
GRAZING = 1e-7
"""How near to zero a turn counts as touching it, as a share of the condition's range."""
ROUNDINGS = 16
"""How far a trigger may be from zero by rounding alone, in roundings of its range."""

_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * SAMPLES - 1, len(SAMPLES) - 1))
_TO_VALUES = chebyshev.chebval(2 * FINE - 1, _TO_COEFFICIENTS).T
_TO_SLOPES = chebyshev.chebval(2 * FINE - 1, 2 * chebyshev.chebder(_TO_COEFFICIENTS)).T


def _tail(loops: Loops, clearances: Array, count: int) -> Array:
    """The size of the last `count` coefficients of each trigger's polynomial."""
    host = loops.host
    tail = host.matmul(loops.to_host(_TO_COEFFICIENTS[-count:]), clearances)
    return host.sum(host.abs(tail), axis=0)


def is_rough(loops: Loops, clearances: Array, least: Array, spread: Array) -> Scalar:
    """Whether a trigger changes in a way that the samples do not resolve, however far from zero.

    That is all that shows of a narrow bump between them. Each trigger's samples lie from `least`
    to `least + spread`.
    """
    # The last two alone can both vanish, for a bump between the first two samples.
    is_unresolved = _tail(loops, clearances, 3) > ROUGH * spread
    is_above_noise = (least > 0) & (spread > loops.eps**0.5 * least)
    return loops.flag(loops.host.any(is_unresolved & is_above_noise))


def dips_and_grazes(
    loops: Loops,
    clearances: Array,
    is_condition: Array,
    narrowest: Scalar,
    is_past: Callable[[Scalar, Array], Array],
) -> tuple[Scalar, Scalar]:
    """Whether a trigger might dip to zero inside a window, and whether a condition grazes it.

    A turn within the `narrowest` fraction from the window's start belongs to the one before.
    `is_past` tells a narrow band, as of `(y - c)**2 - 1e-9`, from a touch at the same depth.
    """
    host = loops.host
    # An end that lies past zero is no dip.
    nodes = loops.to_host(SAMPLES[:, None])
    below = host.minimum(clearances, 0.0)
    clearances = clearances - (1 - nodes) * below[0, :] - nodes * below[-1, :]
    spread = host.max(clearances, axis=0) - host.min(clearances, axis=0)
    values = host.matmul(loops.to_host(_TO_VALUES), clearances)
    slopes = host.matmul(loops.to_host(_TO_SLOPES), clearances)
    doubt = _tail(loops, clearances, 2)

    # The lowest point between each two fine nodes: at a turn, or else at the first of them.
    fine = loops.to_host(FINE[:, None])
    falling = slopes[:-1, :]
    rising = slopes[1:, :]
    turns = (falling < 0) & (rising >= 0)
    share = host.where(turns, falling / host.where(turns, falling - rising, 1.0), 0.0)
    way = (fine[1:, :] - fine[:-1, :]) * share
    theta = fine[:-1, :] + way
    lowest = values[:-1, :] + falling * way / 2

    is_inside = theta > narrowest
    touches = turns & is_inside & (host.abs(lowest) + doubt < GRAZING * spread)
    # The polynomial is exact at the ends of the window.
    allowance = DOUBT * doubt * 4 * theta * (1 - theta)
    dips = is_inside & (theta < 1) & (lowest < allowance) & ~touches
    # A corner next to an end shows only in that end, unless the trigger is at its zero there.
    ends = clearances[:: len(SAMPLES) - 1, :]
    hides_corner = (ends > narrowest * spread) & (ends < END_DOUBT * doubt)
    may_dip = loops.flag(host.any(dips)) | loops.flag(host.any(hides_corner))
    first_touch = loops.scalar(host.min(host.where(touches & (lowest < 0), theta, inf)))
    enters = loops.rarely(
        first_touch < 1,
        lambda _: loops.flag(host.any(is_past(first_touch, ROUNDINGS * loops.eps * spread))),
        False,
    )
    grazes = loops.flag(host.any(touches & is_condition))
    return may_dip | enters, grazes & loops.scalars.logical_not(enters)
