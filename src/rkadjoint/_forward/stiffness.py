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
from rkadjoint._forward.run import ForwardState
from rkadjoint._problem.probes import irregular
from rkadjoint._typing import Array, Scalar

POWER_ITERATIONS = 8
"""The rounds that find the largest eigenvalue to within a factor of two."""
NEAR_THE_LIMIT = 0.5
"""The share of the stability limit above which steps count as held back by it."""
FIRST_EXPLICIT_TURN = 32
USUAL_EXPLICIT_TURN = 128
"""The trial steps in a turn, at first and later on. An estimate costs a step and a half."""
STIFF_TURN = 8
"""The trial steps in a stiff turn: enough to damp what explicit ones stirred up, and to grow."""
STIFF_STAGES = 3
"""What a stiff step costs in explicit ones, beside its factorisation."""
WORTH_A_TRIAL = 50
"""The work in stiff steps that must be left, if the explicit ones are at their limit."""
PROMISING = 1.5
"""A growth of the stiff steps in one turn that earns them another."""
LEAST_SHARE = 0.2
"""The share of the limit at which a tight tolerance keeps the explicit steps of a stiff problem."""


def share_of_limit(ivp: Ivp, s: Scalar, y: Array, size: Scalar) -> Scalar:
    """A step's `size` over the longest that is stable, by the power method and differences."""
    loops = ivp.loops.compact()
    norm = loops.xp.linalg.vector_norm
    ode = ivp.ode.primal
    f = ivp.field_of(ode)
    t = ivp.timeline.on_device(ivp.timeline.time_after(s))
    y = leading(y, ode.size)
    coupled = loops.to_device(np.arange(ode.size) < ode.coupled, loops.dtype)
    slope = f(t, y)
    nudge = loops.eps**0.5 * (norm(coupled * y) + loops.eps**0.5)

    def times_jacobian(_: Scalar, vector: Array) -> Array:
        unit = vector / (norm(vector) + loops.tiny)
        return coupled * (f(t, y + nudge * unit) - slope) / nudge

    vector = coupled * loops.to_device(irregular(ode.size), loops.dtype)
    vector = loops.each_stage(range(POWER_ITERATIONS), times_jacobian, vector)
    return size * loops.scalar(norm(vector)) / ivp.method.stability_limit


class Turn(NamedTuple):
    """A number of steps by one method, and what the turns before it have shown."""

    is_stiff: Scalar = False
    pays: Scalar = False
    """Whether it follows a turn of stiff steps that paid."""
    patience: Scalar = float(FIRST_EXPLICIT_TURN)
    """The length of the next explicit turn."""
    reach: Scalar = 0.0
    """The share of their stability limit that the explicit steps last got to."""
    share: Scalar = 0.0
    """The share of that limit which the steps had at the start of this turn."""

    def following(self, loops: Loops, share: Scalar, steps_left: Scalar, cost: float) -> "Turn":
        """The next turn, given the present step's `share` of the limit and a stiff one's `cost`."""
        scalars = loops.scalars
        where = scalars.where
        is_explicit = scalars.logical_not(self.is_stiff)
        reach = scalars.minimum(scalars.maximum(share, LEAST_SHARE), 1.0)
        tries = is_explicit & (steps_left * reach * reach > WORTH_A_TRIAL * cost)
        pays = self.is_stiff & (share > cost * self.reach)
        promises = self.is_stiff & (share > PROMISING * scalars.maximum(self.share, LEAST_SHARE))

        doubled = 2 * self.patience
        usual = scalars.maximum(scalars.minimum(doubled, USUAL_EXPLICIT_TURN), self.patience)
        # After a trial in vain the next waits twice as long, so that trials cost a bounded share.
        after_stiff = where(pays | self.pays, FIRST_EXPLICIT_TURN, doubled)
        return Turn(
            is_stiff=tries | pays | promises,
            pays=pays,
            patience=where(is_explicit, usual, after_stiff),
            reach=where(is_explicit, reach, self.reach),
            share=share,
        )


class _Marked(NamedTuple):
    """The state of the loop, and whether each accepted step was a stiff one."""

    state: ForwardState
    stiff_steps: Buffer


def take_turns(
    explicit: Advance, stiff: Advance, state: ForwardState
) -> tuple[ForwardState, Buffer]:
    """The state at the end of the solve, and for each step whether it was a stiff one."""
    ivp = explicit.ivp
    loops = ivp.loops
    cost = _stiff_step_cost(ivp, state.path.s)

    def take_turn(carry: tuple[_Marked, Turn]) -> tuple[_Marked, Turn]:
        marked, turn = carry
        is_explicit = loops.scalars.logical_not(turn.is_stiff)
        marked = loops.rarely(is_explicit, lambda x: _run(ivp, explicit, turn.patience, x), marked)
        marked = loops.rarely(turn.is_stiff, lambda x: _run(ivp, stiff, STIFF_TURN, x), marked)
        state, turn = loops.rarely(
            explicit.goes_on(marked.state),
            lambda ended: _choose_next(explicit, cost, *ended),
            (marked.state, turn),
        )
        return _Marked(state, marked.stiff_steps), turn

    def goes_on(carry: tuple[_Marked, Turn]) -> Scalar:
        marked, _ = carry
        return explicit.goes_on(marked.state)

    stiff_steps = loops.put(loops.shelf(ivp.options.step_room, lambda: False), 0, False)
    start = _Marked(_with_memory(state, None), stiff_steps)
    end, _ = loops.while_stepping(goes_on, take_turn, (start, Turn()), FIRST_EXPLICIT_TURN)
    return end


def _stiff_step_cost(ivp: Ivp, s: Scalar) -> float:
    """What a stiff step costs, in explicit ones."""
    ode = ivp.ode.primal
    t = ivp.timeline.on_device(ivp.timeline.time_after(s))
    feedback = ode.feedback(ivp.loops, t, ivp.y0, ivp.f.params)
    factorising = ivp.loops.linear_solver.cost(feedback, ivp.y0[: ode.coupled])
    return STIFF_STAGES + factorising / ivp.method.calls


def _with_memory(state: ForwardState, memory: Any, calls: Scalar = 0) -> ForwardState:
    """The state with another memory for its method, and with further `calls` of `f` counted."""
    path = state.path._replace(memory=memory, calls=state.path.calls + calls)
    return state._replace(path=path)


def _run(ivp: Ivp, advance: Advance, length: Scalar, marked: _Marked) -> _Marked:
    """Take a turn of `length` trial steps. No method's memory outlasts its turn."""
    loops = ivp.loops
    method = advance.ivp.method
    path = marked.state.path
    before = marked.state.search.attempts

    def goes_on(marked: _Marked) -> Scalar:
        return advance.goes_on(marked.state) & (marked.state.search.attempts < before + length)

    def step(marked: _Marked) -> _Marked:
        state = advance(marked.state)
        number = marked.state.path.accepted
        return _Marked(state, loops.put(marked.stiff_steps, number, method.implicit))

    resumed = _with_memory(marked.state, advance.resume(path.s, path.y, path.accepted))
    state, stiff_steps = loops.while_loop(goes_on, step, _Marked(resumed, marked.stiff_steps))
    dearer = (state.search.attempts - before) * (method.calls - ivp.method.calls)
    return _Marked(_with_memory(state, None, dearer + method.calls_to_resume), stiff_steps)


def _choose_next(
    explicit: Advance, cost: float, state: ForwardState, ended: Turn
) -> tuple[ForwardState, Turn]:
    """The turn that follows the one which has `ended`, and the state with which it starts."""
    ivp = explicit.ivp
    scalars = ivp.loops.scalars
    path = state.path
    size = scalars.minimum(state.search.size, ivp.settings.max_step)
    share = share_of_limit(ivp, path.s, path.y, size)
    steps_left = (ivp.timeline.end - path.s) / size
    turn = ended.following(ivp.loops, share, steps_left, cost)
    is_stable = turn.is_stiff | scalars.logical_not(share > 1)
    state = state._replace(
        path=path._replace(calls=path.calls + POWER_ITERATIONS + 1),
        search=state.search._replace(size=size / scalars.where(is_stable, 1.0, share)),
        notes=explicit.monitors.end_turn(state.notes, ended.is_stiff, turn.pays),
    )
    return state, turn
