"""Looks after a solve for a jump in `f` that no step has landed on."""

from math import inf
from typing import Any, NamedTuple

from rkadjoint._contract.loops import Loops
from rkadjoint._forward.error import leading
from rkadjoint._problem.equation import Field
from rkadjoint._typing import Array, Scalar

HALVINGS = {4: 10, 8: 30}
"""By the bytes of a real number: how closely a jump is pinned down before it is believed."""
PERSISTS = 0.3
"""Of the change in `f` along a step. A smooth change falls below it in two halvings."""


class ShortestRejectedStep(NamedTuple):
    """The shortest rejected step. If `f` jumps anywhere, it is most likely there."""

    size: Scalar
    t: Scalar
    y: Array
    way: Array
    """Along its first slope."""

    @staticmethod
    def none(y: Array) -> "ShortestRejectedStep":
        return ShortestRejectedStep(inf, 0.0, y, y)


def f_jumps_within(
    loops: Loops, f: Field, suspect: ShortestRejectedStep, controlled: int
) -> Scalar:
    """Whether `f` jumps as the state alone moves along that step: it is bisected until it shows."""
    xp, scalars = loops.xp, loops.scalars
    most = HALVINGS[xp.finfo(loops.real_dtype).bits // 8]

    def gap(a: Array, b: Array) -> Scalar:
        return loops.scalar(xp.max(xp.abs(leading(a - b, controlled))))

    def bisect(_: Scalar) -> Scalar:
        t, way = loops.to_device(suspect.t, loops.real_dtype), suspect.way

        def halve(state: Any) -> Any:
            """Rounds -2 and -1 find the slopes at the ends. A stage may lie beyond the step."""
            rounds, (a, f_a), (b, f_b), whole = state
            x = scalars.where(rounds == -2, a, scalars.where(rounds == -1, b, (a + b) / 2))
            f_x = f(t, suspect.y + x * way)
            is_low = (rounds == -2) | ((rounds >= 0) & (gap(f_x, f_a) < gap(f_b, f_x)))
            low = loops.to_device(is_low, xp.bool)
            a, f_a = scalars.where(is_low, x, a), xp.where(low, f_x, f_a)
            b, f_b = scalars.where(is_low, b, x), xp.where(low, f_b, f_x)
            return rounds + 1, (a, f_a), (b, f_b), scalars.where(rounds < 0, gap(f_a, f_b), whole)

        def persists(state: Any) -> Scalar:
            _, (_, f_a), (_, f_b), whole = state
            rounding = loops.eps ** (1 / 3) * gap(f_a, 0 * f_a)
            return gap(f_a, f_b) > scalars.maximum(PERSISTS * whole, rounding)

        start = -2, (0.0, way), (2.0, way), 0.0
        return persists(
            loops.while_loop(lambda x: (x[0] < 0) | ((x[0] < most) & persists(x)), halve, start)
        )

    return loops.rarely(suspect.size < inf, bisect, False)
