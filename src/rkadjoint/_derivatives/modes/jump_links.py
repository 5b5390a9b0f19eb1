"""Which parameter, if any, is the time of each jump.

`sensitivities` gets `jumps` as plain numbers, so no framework can tell it. Instead each parameter
that equals a jump's time is moved a little: if `f` then no longer jumps there, it is that time.
"""

from functools import partial
from math import nan, prod
from typing import Any

from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.equation import EventGroup
from rkadjoint._problem.inputs import replaced, selected
from rkadjoint._problem.probes import irregular
from rkadjoint._problem.timeline import MARGIN_POWER
from rkadjoint._typing import Array, Arrays, Mask, Scalar

NUDGE = 64
"""A multiple of the margin at which `f` is called on either side of a jump."""
SUDDEN = 0.1
"""Of the change in `f` over that wider gap: what a true jump keeps over the narrow one."""
JITTER = (1e-3, 0.1)
"""The usual and the largest share by which the other parameters are moved, as a test."""


class JumpLinks:
    """For the jumps of `family`, which come first among the known times."""

    def __init__(self, ivp: Ivp, family: EventGroup, wanted: Mask, y_final: Array) -> None:
        self.ivp, self.loops, self.xp, self.family = ivp, ivp.loops, ivp.loops.xp, family
        xp = self.xp
        self.wanted = tuple(i for i in wanted if xp.isdtype(ivp.f.params[i].dtype, "real floating"))
        self.params = selected(ivp.f.params, self.wanted)
        self.y_final = xp.where(xp.isfinite(y_final), y_final, ivp.y0)
        flat = [xp.reshape(xp.astype(p, self.loops.real_dtype), (-1,)) for p in self.params]
        self.values = xp.concat([self.loops.zeros((0,), self.loops.real_dtype), *flat])

    def split(self, vector: Array) -> Arrays:
        """Cut the last axis into the shapes of the parameters."""
        pieces, start = [], 0
        for param in self.params:
            stop = start + prod(param.shape)
            piece = self.xp.reshape(vector[..., start:stop], (*vector.shape[:-1], *param.shape))
            pieces.append(self.xp.astype(piece, param.dtype))
            start = stop
        return tuple(pieces)

    def states(self, s: Scalar) -> Arrays:
        """At one alone, the two sides of a jump might happen to agree.

        Within the span, an `f` whose branches were held does not jump: its switches were located.
        """
        ivp, xp, size = self.ivp, self.xp, self.ivp.ode.controlled
        at_end = (s == ivp.timeline.start) | (s == ivp.timeline.end)
        held = xp.where(self.loops.to_device(at_end, xp.bool), ivp.y0, self.y_final)[size:]
        return tuple(xp.concat([y[:size], held]) for y in (ivp.y0, self.y_final))

    def gap(self, states: Arrays, before: Array, after: Array, shift: Array) -> Array:
        """The change in `f` between two times, with the parameters moved by `shift`."""
        ivp, xp = self.ivp, self.xp
        moved = tuple(p + d for p, d in zip(self.params, self.split(shift), strict=True))
        params, rhs = replaced(ivp.f.params, self.wanted, moved), ivp.ode.rhs
        return xp.concat([rhs(before, y, *params) - rhs(after, y, *params) for y in states])

    def link(self, s: Scalar) -> Array:
        """The derivative of the jump at `s` by each parameter: 0 or 1, or all NaN if unclear."""
        ivp, loops, xp, values = self.ivp, self.loops, self.xp, self.values
        shifts = ivp.timeline.shifts_around(s, beyond_ends=True)
        before, after = (ivp.timeline.on_device(ivp.timeline.direction * s + x) for x in shifts)
        nothing, gap_between = xp.zeros_like(values), partial(self.gap, self.states(s))
        gap = gap_between(before, after, nothing)
        width = after - before
        wide_gap = gap_between(before - NUDGE * width, after + NUDGE * width, nothing)
        size = xp.max(xp.abs(ivp.ode.rhs(before, ivp.y0, *ivp.f.params)))
        # A kink, or a smooth change, grows with the width; a true jump does not.
        jumping = (xp.abs(gap) > SUDDEN * xp.abs(wide_gap)) & (
            xp.abs(gap) > NUDGE * loops.eps * size
        )

        def closed_by(shift: Array) -> Array:
            return jumping & (xp.abs(gap_between(before, after, shift)) < xp.abs(gap) / 2)

        order = xp.arange(values.shape[0], device=loops.device)

        def try_first(state: tuple[Array, Array]) -> tuple[Array, Array]:
            untried, linked = state
            one = order == xp.argmax(xp.astype(untried, xp.int8))
            closed = closed_by(xp.where(one, NUDGE * width, nothing))
            return untried & ~one, linked | (one & xp.any(closed) & xp.all(closed == jumping))

        equal = values == ivp.timeline.on_device(ivp.timeline.direction * s)
        _, linked = loops.while_loop(
            lambda state: loops.flag(xp.any(state[0])), try_first, (equal, xp.zeros_like(equal))
        )
        scatter = loops.to_device(irregular(values.shape[0]), values.dtype)
        # It must move a time past the margin, which grows with the span and not with that time.
        needed = NUDGE * xp.abs(width) / (xp.abs(before) + xp.abs(after) + loops.tiny)
        jitter = (
            xp.clip(needed, min(NUDGE**2 * loops.eps**MARGIN_POWER, JITTER[0]), JITTER[1]) * scatter
        )
        unexplained = xp.any(closed_by(xp.where(linked, nothing, jitter * values)))
        link = xp.astype(linked, values.dtype)
        return xp.where(unexplained | (xp.sum(link) > 1), xp.full_like(link, nan), link)

    def pull(self, jump_bars: Array) -> tuple[dict[int, Array], Array]:
        """What the jumps' cotangents add to each parameter's, and whether that is unclear."""
        loops, xp, timeline = self.loops, self.xp, self.ivp.timeline
        total = loops.zeros((jump_bars.shape[0], self.values.shape[0]), self.values.dtype)

        def add_jump(state: tuple[Scalar, Array, Array]) -> Any:
            j, total, unclear = state
            s = loops.scalar(timeline.jumps[j])

            def inside(sums: tuple[Array, Array]) -> tuple[Array, Array]:
                link = self.link(s)
                term = xp.where(link != 0, jump_bars[:, j][:, None] * link, xp.zeros_like(sums[0]))
                return sums[0] + term, sums[1] | xp.any(xp.isnan(link))

            first, last = self.family.at_ends
            within = (s > timeline.start) & (s < timeline.end)
            within = within | (first & (s == timeline.start)) | (last & (s == timeline.end))
            return j + 1, *loops.rarely(within, inside, (total, unclear))

        start = (0, total, loops.zeros((), xp.bool))
        count = self.family.count if self.values.shape[0] else 0
        _, total, unclear = (
            loops.while_loop(lambda state: state[0] < count, add_jump, start) if count else start
        )
        return dict(zip(self.wanted, self.split(total), strict=True)), unclear
