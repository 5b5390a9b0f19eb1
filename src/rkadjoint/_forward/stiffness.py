"""Whether a problem is stiff: to explain a failure, and to choose the steps of `method="auto"`.

Explicit and stiff steps take turns. After each turn the largest eigenvalue of the Jacobian is
estimated. If explicit steps are near their stability limit, a few stiff ones are tried. They go on
for as long as they are longer by more than they are dearer.
"""

from typing import Any, NamedTuple

import numpy as np

from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._forward.advance import Advance
from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import State
from rkadjoint._problem.probes import irregular
from rkadjoint._typing import Array, Scalar

POWER_ITERATIONS = 8
"""Enough for the largest eigenvalue to within a factor of two."""
NEAR_THE_LIMIT = 0.5
"""Of the stability limit. Steps that it holds back hover below it."""
EXPLICIT_TURN = (32, 128)
"""In trial steps: the first, and the usual longest. An estimate costs a step and a half."""
STIFF_TURN = 8
"""Enough to damp what the explicit steps have stirred up, and to grow."""
STIFF_STAGES = 3
"""In explicit steps: what a stiff one costs, beside its factorisation."""
WORTH_A_TRIAL = 50
"""In stiff steps: the work that must be left, if the explicit ones are at their limit."""
PROMISING = 1.5
"""A growth of the stiff steps in one turn that earns them another."""
LEAST_SHARE = 0.2
"""Of that limit. A tight tolerance keeps the steps of a stiff problem about this far below it."""


def share_of_limit(ivp: Ivp, s: Scalar, y: Array, size: Scalar) -> Scalar:
    """A step's `size` over the longest that is stable, by the power method and differences."""
    loops, ode, norm = ivp.loops.compact(), ivp.ode.primal, ivp.loops.xp.linalg.vector_norm
    f, t = ivp.field_of(ode), ivp.timeline.on_device(ivp.timeline.time_after(s))
    y, own = leading(y, ode.size), loops.to_device(np.arange(ode.size) < ode.coupled, loops.dtype)
    slope, nudge = f(t, y), loops.eps**0.5 * (norm(own * y) + loops.eps**0.5)

    def times_jacobian(_: Scalar, vector: Array) -> Array:
        return own * (f(t, y + nudge * (vector / (norm(vector) + loops.tiny))) - slope) / nudge

    vector = own * loops.to_device(irregular(ode.size), loops.dtype)
    vector = loops.each_stage(range(POWER_ITERATIONS), times_jacobian, vector)
    return size * loops.scalar(norm(vector)) / ivp.method.stability_limit


class Turn(NamedTuple):
    is_stiff: Scalar = False
    pays: Scalar = False
    """Whether it follows a turn of stiff steps that paid."""
    patience: Scalar = float(EXPLICIT_TURN[0])
    """The length of the next explicit turn."""
    reach: Scalar = 0.0
    """The share of their stability limit that the explicit steps last got to."""
    share: Scalar = 0.0
    """That which the steps had at its start."""

    def following(self, loops: Loops, share: Scalar, steps_left: Scalar, cost: float) -> "Turn":
        """Given the present step as a `share` of that limit, and the `cost` of a stiff step."""
        scalars, (first, longest) = loops.scalars, EXPLICIT_TURN
        where, explicit = scalars.where, scalars.logical_not(self.is_stiff)
        reach = scalars.minimum(scalars.maximum(share, LEAST_SHARE), 1.0)
        tries = explicit & (steps_left * reach * reach > WORTH_A_TRIAL * cost)
        pays = self.is_stiff & (share > cost * self.reach)
        promises = self.is_stiff & (share > PROMISING * scalars.maximum(self.share, LEAST_SHARE))
        # After a trial in vain the next waits twice as long, so that trials cost a bounded share.
        usual = scalars.maximum(scalars.minimum(2 * self.patience, longest), self.patience)
        patience = where(explicit, usual, where(pays | self.pays, first, 2 * self.patience))
        reach = where(explicit, reach, self.reach)
        return Turn(tries | pays | promises, pays, patience, reach, share)


def take_turns(explicit: Advance, stiff: Advance, state: State) -> tuple[State, Buffer]:
    """The state at the end of the solve, and for each step whether it was a stiff one."""
    ivp, loops, scalars = explicit.ivp, explicit.loops, explicit.scalars
    ode, start = ivp.ode.primal, ivp.timeline.on_device(ivp.timeline.time_after(state.path.s))
    feedback = ode.feedback(loops, start, ivp.y0, ivp.f.params)
    factorising = loops.factorising_cost(feedback, ivp.y0[: ode.coupled])
    cost = STIFF_STAGES + factorising / ivp.method.calls

    def remembering(state: State, memory: Any, calls: Scalar = 0) -> State:
        return state._replace(
            path=state.path._replace(memory=memory, calls=state.path.calls + calls)
        )

    def run(advance: Advance, length: Scalar, carry: tuple[State, Buffer]) -> tuple[State, Buffer]:
        (state, marks), method = carry, advance.ivp.method
        before, path = state.search.attempts, state.path
        state = remembering(state, advance.resume(path.s, path.y, path.accepted))
        state, marks = loops.while_loop(
            lambda x: advance.goes_on(x[0]) & (x[0].search.attempts < before + length),
            lambda x: (advance(x[0]), loops.put(x[1], x[0].path.accepted, method.implicit)),
            (state, marks),
        )
        dearer = (state.search.attempts - before) * (method.calls - ivp.method.calls)
        return remembering(state, None, dearer + method.calls_to_resume), marks

    def judge(carry: tuple[State, Turn]) -> tuple[State, Turn]:
        state, turn = carry
        path, size = state.path, scalars.minimum(state.search.size, ivp.settings.max_step)
        share, steps_left = (
            share_of_limit(ivp, path.s, path.y, size),
            (ivp.timeline.end - path.s) / size,
        )
        turn = turn.following(loops, share, steps_left, cost)
        size = size / scalars.where(turn.is_stiff | scalars.logical_not(share > 1), 1.0, share)
        probe = path.probe and path.probe._replace(active=path.probe.active | turn.pays)
        path = path._replace(probe=probe, calls=path.calls + POWER_ITERATIONS + 1)
        return state._replace(path=path, search=state.search._replace(size=size)), turn

    def take_turn(carry: tuple[Any, Turn]) -> tuple[Any, Turn]:
        done, turn = carry
        is_explicit = scalars.logical_not(turn.is_stiff)
        done = loops.rarely(is_explicit, lambda x: run(explicit, turn.patience, x), done)
        state, marks = loops.rarely(turn.is_stiff, lambda x: run(stiff, STIFF_TURN, x), done)
        state, turn = loops.rarely(explicit.goes_on(state), judge, (state, turn))
        return (state, marks), turn

    begun = (
        remembering(state, None),
        loops.put(loops.shelf(ivp.options.max_steps, lambda: False), 0, False),
    )
    return loops.while_loop(lambda x: explicit.goes_on(x[0][0]), take_turn, (begun, Turn()))[0]
