"""Which parameter, if any, is the time of each jump.

`sensitivities` gets `jumps` as plain numbers, so no framework can tell it. Instead each parameter
that equals a jump's time is moved a little: if `f` then no longer jumps there, it is that time.
"""

from functools import partial
from math import nan, prod
from typing import NamedTuple

from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.inputs import replaced, selected
from rkadjoint._problem.probes import irregular
from rkadjoint._problem.timeline import MARGIN_POWER
from rkadjoint._typing import Array, Arrays, Mask, Scalar

NUDGE = 64
"""How far a parameter is moved, in multiples of the gap between the two sides of a jump."""

SUDDEN = 0.1
"""The share of the change in `f` over a gap of that width which a true jump keeps over the narrow
gap. A kink, or a smooth change, shrinks with the width."""

USUAL_JITTER = 1e-3
"""The share by which the other parameters are moved, to see whether the jump follows them."""

LARGEST_JITTER = 0.1
"""The largest such share, for a jump at a time that is small beside the span."""


class _Candidates(NamedTuple):
    """Masks over the parameters, while those that equal a jump's time are tried one by one."""

    untried: Array
    linked: Array


class _Credits(NamedTuple):
    """What the jumps so far add to the cotangents of the parameters."""

    bars: Array
    """The cotangents, of shape `(lanes, parameters)`."""
    unclear: Array


class _JumpLoop(NamedTuple):
    """The state of the loop over the jumps."""

    jump: Scalar
    credits: _Credits


class JumpLinks:
    """The links from the `wanted` parameters to the declared jumps.

    Those jumps come first among the known times. The real parameters count as one vector.
    """

    def __init__(self, ivp: Ivp, wanted: Mask, y_final: Array) -> None:
        self.ivp = ivp
        self.loops = loops = ivp.loops
        self.xp = xp = loops.xp
        self.jumps = ivp.ode.events.jumps
        self.wanted = tuple(i for i in wanted if xp.isdtype(ivp.f.params[i].dtype, "real floating"))
        self.params = selected(ivp.f.params, self.wanted)
        self.y_final = xp.where(xp.isfinite(y_final), y_final, ivp.y0)
        flat = [xp.reshape(xp.astype(param, loops.real_dtype), (-1,)) for param in self.params]
        self.values = xp.concat([loops.zeros((0,), loops.real_dtype), *flat])

    def pull(self, jump_bars: Array) -> tuple[dict[int, Array], Array]:
        """Pull cotangents of shape `(lanes, jumps)` back to the parameters, by their positions.

        Also says whether the link of some jump is unclear.
        """
        loops = self.loops
        xp = self.xp

        def add_jump(state: _JumpLoop) -> _JumpLoop:
            s = loops.scalar(self.ivp.timeline.jumps[state.jump])

            def add_term(credits: _Credits) -> _Credits:
                link = self._link(s)
                term = jump_bars[:, state.jump][:, None] * link
                term = xp.where(link != 0, term, xp.zeros_like(credits.bars))
                return _Credits(credits.bars + term, credits.unclear | xp.any(xp.isnan(link)))

            credits = loops.rarely(self._is_reached(s), add_term, state.credits)
            return _JumpLoop(state.jump + 1, credits)

        zeros = loops.zeros((jump_bars.shape[0], self.values.shape[0]), self.values.dtype)
        state = _JumpLoop(0, _Credits(zeros, loops.zeros((), xp.bool)))
        if self.values.shape[0]:
            state = loops.while_loop(lambda x: x.jump < self.jumps.count, add_jump, state)
        bars, unclear = state.credits
        return dict(zip(self.wanted, self._split(bars), strict=True)), unclear

    def _is_reached(self, s: Scalar) -> Scalar:
        """Whether a jump at the position `s` lies within the span, or at an end where it counts."""
        timeline = self.ivp.timeline
        return self.loops.rarely(
            (s == timeline.start) | (s == timeline.end),
            lambda _: self.jumps.count_at_end(
                self.loops, self.ivp.f.params, timeline.direction * s
            ),
            (s > timeline.start) & (s < timeline.end),
        )

    def _link(self, s: Scalar) -> Array:
        """The derivative of the jump at `s` by each parameter: 0 or 1, or all NaN if unclear."""
        ivp = self.ivp
        loops = self.loops
        xp = self.xp
        timeline = ivp.timeline
        shifts = timeline.shifts_around(s, beyond_ends=True)
        before, after = (timeline.on_device(timeline.direction * s + shift) for shift in shifts)
        nudge = NUDGE * (after - before)
        unmoved = xp.zeros_like(self.values)
        change_between = partial(self._change_in_f, self._states())

        gap = xp.abs(change_between(before, after, unmoved))
        wide_gap = xp.abs(change_between(before - nudge, after + nudge, unmoved))
        rounding = NUDGE * loops.eps * xp.max(xp.abs(ivp.ode.rhs(before, ivp.y0, *ivp.f.params)))
        jumping = (gap > SUDDEN * wide_gap) & (gap > rounding)

        def closed_by(move: Array) -> Array:
            """Mark the components that no longer jump once the parameters have moved."""
            return jumping & (xp.abs(change_between(before, after, move)) < gap / 2)

        order = xp.arange(self.values.shape[0], device=loops.device)

        def try_first(candidates: _Candidates) -> _Candidates:
            first = order == xp.argmax(xp.astype(candidates.untried, xp.int8))
            closed = closed_by(xp.where(first, nudge, unmoved))
            is_the_time = xp.any(closed) & xp.all(closed == jumping)
            linked = candidates.linked | (first & is_the_time)
            return _Candidates(candidates.untried & ~first, linked)

        equal = self.values == timeline.on_device(timeline.direction * s)
        start = _Candidates(equal, xp.zeros_like(equal))
        linked = loops.while_loop(lambda x: loops.flag(xp.any(x.untried)), try_first, start).linked

        jitter = self._jitter(before, after) * self.values
        follows_others = xp.any(closed_by(xp.where(linked, unmoved, jitter)))
        link = xp.astype(linked, self.values.dtype)
        return xp.where(follows_others | (xp.sum(link) > 1), xp.full_like(link, nan), link)

    def _jitter(self, before: Array, after: Array) -> Array:
        """An irregular share for each parameter, enough to move a time out of this gap."""
        loops = self.loops
        xp = self.xp
        # The gap grows with the span, and not with the time of the jump.
        needed = NUDGE * xp.abs(after - before) / (xp.abs(before) + xp.abs(after) + loops.tiny)
        least = min(NUDGE**2 * loops.eps**MARGIN_POWER, USUAL_JITTER)
        scatter = loops.to_device(irregular(self.values.shape[0]), self.values.dtype)
        return xp.clip(needed, least, LARGEST_JITTER) * scatter

    def _states(self) -> Arrays:
        """Two states at which to call `f`. At one alone, both sides of a jump might agree.

        Both have the final mode. An `f` whose branches are held does not jump, and needs no link.
        """
        ivp = self.ivp
        xp = self.xp
        size = ivp.ode.controlled
        return xp.concat([ivp.y0[:size], self.y_final[size:]]), self.y_final

    def _change_in_f(self, states: Arrays, before: Array, after: Array, move: Array) -> Array:
        """The change in `f` between two times at each state, with the parameters moved."""
        rhs = self.ivp.ode.rhs
        pairs = zip(self.params, self._split(move), strict=True)
        params = replaced(self.ivp.f.params, self.wanted, tuple(x + step for x, step in pairs))
        return self.xp.concat([rhs(before, y, *params) - rhs(after, y, *params) for y in states])

    def _split(self, vector: Array) -> Arrays:
        """Cut the last axis into the shapes of the parameters."""
        pieces = []
        start = 0
        for param in self.params:
            stop = start + prod(param.shape)
            piece = self.xp.reshape(vector[..., start:stop], (*vector.shape[:-1], *param.shape))
            pieces.append(self.xp.astype(piece, param.dtype))
            start = stop
        return tuple(pieces)
