"""Two ways to pull the stages back to the parameters: each at once, or many together later.

Pulling every stage back updates a lanes x parameters array each time, and is bound by memory. If
deferred, the stages of a chunk of steps wait for one VJP of `vmap(f)`, in which the sum over the
stages becomes a matrix product.
"""

from collections.abc import Callable
from math import ceil, prod
from typing import NamedTuple, TypeAlias

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._contract.operation import add
from rkadjoint._forward.ivp import Ivp
from rkadjoint._methods.method import PullAt
from rkadjoint._problem.equation import Field, Ode, pull
from rkadjoint._problem.inputs import replaced, selected
from rkadjoint._reverse.state import SweepState, WaitingStages
from rkadjoint._typing import Array, Arrays, KeptPullback, Mask, Scalar

DEFERRED_SIZE = 2
"""The parameters must be this many times as large as the work of `f`, for deferring to pay."""

SweepCondition: TypeAlias = Callable[[SweepState], Scalar]
SweepStep: TypeAlias = Callable[[SweepState], SweepState]


def pays_to_defer(ivp: Ivp, wanted: Mask, lanes: int) -> bool:
    """Whether to defer, which repeats the work of `f` and saves passes over the parameters."""
    if not wanted or ivp.ode.first_rhs or ivp.ode.fleeting or not ivp.method.deferrable_stages:
        return False
    if ivp.options.route is not None:
        return ivp.options.route == "deferred"
    size = sum(prod(param.shape) for param in selected(ivp.f.params, wanted))
    is_large = lanes * size >= ivp.loops.deferred_cotangents
    return is_large and size >= DEFERRED_SIZE * ivp.ode.footprint


def strategy_for(ivp: Ivp, wanted: Mask, lanes: tuple[int, ...]) -> "AtEachStage":
    """The better way to the `wanted` parameters. `lanes` is the shape of that axis, if any."""
    f = ivp.f._replace(wanted=wanted)
    if not pays_to_defer(ivp, wanted, prod(lanes)):
        return AtEachStage(ivp.loops, f)
    most_steps = ivp.loops.deferred_steps
    if isinstance(ivp.options.checkpoints, int):
        # Whoever bounds the states that are kept does not want many more of them waiting.
        most_steps = min(most_steps, ivp.options.checkpoints)
    return Deferred(ivp.loops, f, lanes, ivp.method.deferrable_stages, most_steps, ivp.ode)


class _PullStage(NamedTuple):
    """A `PullAt` that adds to the parameters' cotangents, or else lists the stage for later."""

    f: Field
    defers: bool

    def __call__(
        self, t: Array, y: Array, slope_bar: Array, p_bar: Arrays, kept: KeptPullback = None
    ) -> tuple[Array, Arrays]:
        pullback = self.f.pullback_at(t, y, kept)
        y_bar, *terms = pull(self.f.adapter, pullback, slope_bar)
        if y_bar is None:
            y_bar = self.f.adapter.xp.zeros_like(slope_bar)
        if self.defers:
            return y_bar, (*p_bar, (t, y, slope_bar))
        return y_bar, tuple(map(add, p_bar, terms))


class AtEachStage:
    """The strategy that pulls each stage back to the parameters at once.

    The sweep runs its steps through `loop`. It calls `open` before the adjoint of each step, and
    `close` after it.
    """

    defers = False

    def __init__(self, loops: Loops, f: Field) -> None:
        self.loops = loops
        self.f = f
        self.wanted: Mask = f.wanted or ()
        """The parameters that the pullback of each stage must reach."""

    def pull_at(self, params: Arrays) -> PullAt:
        """The VJP of a stage. It takes the `params` anew, since a fused kernel closes over none."""
        return _PullStage(Field(self.f.adapter, self.f.rhs, params, self.wanted), self.defers)

    def loop(self, has_next: SweepCondition, step: SweepStep, state: SweepState) -> SweepState:
        """Take steps while there is a next one. The parameters' cotangents must start empty."""
        state = state.with_p_bar(tuple(map(self.loops.running_total, state.bars.params)))
        state = self.loops.while_stepping(has_next, step, state)
        return state.with_p_bar(tuple(map(self.loops.final_total, state.bars.params)))

    def open(self, state: SweepState) -> Arrays:
        """The `p_bar` with which the adjoint of a step starts."""
        return state.bars.params

    def close(self, state: SweepState, p_bar: Arrays) -> SweepState:
        """The state, with the `p_bar` that the adjoint of a step has ended with."""
        return state.with_p_bar(p_bar)


class Deferred(AtEachStage):
    """The strategy that lets the `stages` of up to `most_steps` steps wait for one VJP.

    Within a step, `p_bar` is a tuple with the time, state and slope's cotangent of each stage.
    """

    defers = True

    def __init__(
        self, loops: Loops, f: Field, lanes: tuple[int, ...], stages: int, most_steps: int, ode: Ode
    ) -> None:
        super().__init__(loops, f._replace(wanted=()))
        self.lanes = lanes
        self.size = ode.size
        self.deferred = f.wanted or ()
        self.params = selected(f.params, self.deferred)
        step_bytes = stages * (prod(lanes) + 1) * (ode.size + ode.footprint) * loops.itemsize
        steps = min(_memory.DEFERRAL_BUDGET // step_bytes, most_steps)
        self.capacity = stages * max(steps, 1)
        """The number of stages that can wait."""
        total_bytes = prod(lanes) * sum(prod(p.shape) for p in self.params) * loops.itemsize
        blocks = max(ceil(total_bytes / loops.deferred_bytes), 1)
        self.block = ceil(prod(lanes) / blocks)
        """The number of lanes that are added to the totals at once."""

    def loop(self, has_next: SweepCondition, step: SweepStep, state: SweepState) -> SweepState:
        def has_room_for_next(state: SweepState) -> Scalar:
            return has_next(state) & (_waiting(state).filled < self.capacity)

        def chunk(state: SweepState) -> SweepState:
            state = self.loops.while_loop(has_room_for_next, step, state)
            state = state.with_p_bar(self._pull(_waiting(state), state.bars.params))
            return state._replace(waiting=_waiting(state)._replace(filled=0))

        state = self.loops.while_stepping(has_next, chunk, state._replace(waiting=self._room()))
        return state._replace(waiting=None)

    def _room(self) -> WaitingStages:
        """Room for the stages of one chunk."""
        empty = self.loops.empty
        return WaitingStages(
            filled=0,
            times=Buffer(empty((self.capacity,), self.loops.real_dtype)),
            states=Buffer(empty((self.capacity, self.size))),
            slope_bars=Buffer(empty((self.capacity, *self.lanes, self.size))),
        )

    def open(self, state: SweepState) -> Arrays:
        return ()

    def close(self, state: SweepState, p_bar: Arrays) -> SweepState:
        loops = self.loops
        filled, times, states, slope_bars = _waiting(state)
        new_times, new_states, new_bars = zip(*p_bar, strict=True)
        for m, slope_bar in enumerate(new_bars):
            slope_bars = loops.write(slope_bars, filled + m, slope_bar[None, ...])
        times = loops.write(times, filled, loops.xp.stack(new_times))
        states = loops.write(states, filled, loops.xp.stack(new_states))
        return state._replace(waiting=WaitingStages(filled + len(p_bar), times, states, slope_bars))

    def _pull(self, waiting: WaitingStages, totals: Arrays) -> Arrays:
        """The parameters' cotangents, `totals`, with what the waiting stages add to them."""
        loops = self.loops
        adapter = self.f.adapter
        # Idle rows repeat a real stage: at a made-up one, zero times the derivative could be NaN.
        times = loops.filled(waiting.times, waiting.filled, waiting.times.content[0])
        states = loops.filled(waiting.states, waiting.filled, waiting.states.content[0, ...])

        def slopes(*chosen: Array) -> Array:
            params = replaced(self.f.params, self.deferred, chosen)
            return adapter.vmap(self.f.rhs, (times, states), params)

        _, pullback = adapter.vjp(slopes, *self.params)

        def pulled(slope_bars: Array) -> Arrays:
            slope_bars = loops.filled(Buffer(slope_bars), waiting.filled, None)
            if not self.lanes:
                return pullback(slope_bars)
            return adapter.map_lanes(pullback, loops.xp.permute_dims(slope_bars, (1, 0, 2)))

        if self.block < prod(self.lanes):
            return self._in_blocks(pulled, waiting.slope_bars.content, totals)
        return tuple(map(add, totals, pulled(waiting.slope_bars.content)))

    def _in_blocks(
        self, pulled: Callable[[Array], Arrays], slope_bars: Array, totals: Arrays
    ) -> Arrays:
        """Add to the totals in place, a few lanes at a time, so that no temporary is as large."""
        loops = self.loops
        (lanes,) = self.lanes
        width = self.block
        # A first chunk has nothing to add to. Its blocks are written into arrays made for them.
        is_fresh = all(total is None for total in totals)
        if not is_fresh:
            # Some totals may still be None, if an event has added to the others.
            totals = tuple(
                loops.zeros((lanes, *p.shape), p.dtype) if total is None else total
                for total, p in zip(totals, self.params, strict=True)
            )

        def added(total: Buffer, first: Scalar, term: Array | None) -> Buffer:
            if term is None:
                return total
            if total.content is None:
                total = Buffer(loops.empty((lanes, *term.shape[1:]), term.dtype))
            if not is_fresh:
                term = loops.read(total.content, first, width) + term
            return loops.write(total, first, term)

        def add_block(first: Scalar, done: Scalar, totals: list[Buffer]) -> list[Buffer]:
            bars = loops.read(slope_bars, first, width, axis=1)
            if lanes % width and not is_fresh:
                # The last block overlaps the one before, whose lanes must not be added twice.
                is_new = loops.xp.arange(width, device=loops.device)[:, None] >= done - first
                bars = loops.xp.where(is_new, bars, loops.zeros(()))
            terms = pulled(bars)
            return [added(total, first, term) for total, term in zip(totals, terms, strict=True)]

        buffers = loops.overlapping_blocks(lanes, width, add_block, list(map(Buffer, totals)))
        return tuple(buffer.content for buffer in buffers)


def _waiting(state: SweepState) -> WaitingStages:
    assert state.waiting is not None
    return state.waiting
