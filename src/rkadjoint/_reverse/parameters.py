"""Two ways to pull the stages back to the parameters: each at once, or many together later.

Pulling every stage back updates a lanes x parameters array each time, and is bound by memory. If
deferred, the stages of a chunk of steps wait for one VJP of `vmap(f)`, in which the sum over the
stages becomes a matrix product.
"""

from collections.abc import Callable
from math import ceil, prod
from typing import Any, NamedTuple

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer, Loops
from rkadjoint._contract.operation import add
from rkadjoint._forward.ivp import Ivp
from rkadjoint._problem.equation import Field, Ode, pull
from rkadjoint._problem.inputs import replaced, selected
from rkadjoint._typing import Array, Arrays, Mask, Pullback, Scalar


def pays_to_defer(ivp: Ivp, wanted: Mask, lanes: int) -> bool:
    """Deferring repeats the work of `f`, and saves a pass over the parameters."""
    if not wanted or ivp.ode.first_rhs or ivp.ode.fleeting or not ivp.method.deferrable_stages:
        return False
    if ivp.options.route is not None:
        return ivp.options.route == "deferred"
    size = sum(prod(param.shape) for param in selected(ivp.f.params, wanted))
    return size >= 2 * ivp.ode.footprint and lanes * size >= ivp.loops.deferred_cotangents


def strategy_for(ivp: Ivp, wanted: Mask, lanes: tuple[int, ...]) -> "AtEachStage":
    f = ivp.f._replace(wanted=wanted)
    if not pays_to_defer(ivp, wanted, prod(lanes)):
        return AtEachStage(ivp.loops, f)
    # Whoever bounds the states that are kept does not want many more of them waiting.
    most, policy = ivp.loops.deferred_steps, ivp.options.checkpoints
    most = min(most, policy) if isinstance(policy, int) else most
    return Deferred(ivp.loops, f, lanes, ivp.method.deferrable_stages, most, ivp.ode)


class _PullAt(NamedTuple):
    f: Field
    defers: bool

    def __call__(
        self, t: Array, y: Array, slope_bar: Array, sofar: Any, kept: Pullback | None = None
    ) -> tuple[Array, Any]:
        y_bar, *bars = pull(self.f.adapter, kept or self.f.vjp(t, y)[1], slope_bar)
        y_bar = self.f.adapter.xp.zeros_like(slope_bar) if y_bar is None else y_bar
        return y_bar, (*sofar, (t, y, slope_bar)) if self.defers else tuple(map(add, sofar, bars))


class AtEachStage:
    """The sweep calls `open` before the adjoint of each step, and `close` after it."""

    def __init__(self, loops: Loops, f: Field) -> None:
        self.loops, self.f = loops, f
        self.wanted: Mask = f.wanted or ()
        """The parameters that the pullback of each stage must reach."""

    def pull_at(self, params: Arrays) -> Any:
        return _PullAt(
            Field(self.f.adapter, self.f.rhs, params, self.wanted), type(self) is Deferred
        )

    def begin(self) -> Any:
        return None

    def loop(
        self, unfinished: Callable[[Any], Scalar], step: Callable[[Any], Any], place: Any
    ) -> Any:
        def with_totals(place: Any, change: Callable[[Any], Any]) -> Any:
            return place.with_param_bars(tuple(map(change, place.bars.params)))

        place = with_totals(place, self.loops.running_total)
        return with_totals(self.loops.while_loop(unfinished, step, place), self.loops.final_total)

    def open(self, totals: Arrays) -> Any:
        return totals

    def close(self, waiting: Any, totals: Arrays, sofar: Any) -> tuple[Any, Arrays]:
        return None, sofar


class Waiting(NamedTuple):
    """Stages in the order of the sweep, of which the first `count` are filled."""

    count: Scalar  # type: ignore[assignment]
    times: Buffer
    states: Buffer
    slope_bars: Buffer


class Deferred(AtEachStage):
    def __init__(
        self, loops: Loops, f: Field, lanes: tuple[int, ...], stages: int, most_steps: int, ode: Ode
    ) -> None:
        super().__init__(loops, f._replace(wanted=()))
        self.lanes, self.size, self.deferred = lanes, ode.size, f.wanted or ()
        step_bytes = stages * (prod(lanes) + 1) * (ode.size + ode.footprint) * loops.itemsize
        steps = min(_memory.DEFERRAL_BUDGET // step_bytes, most_steps)
        self.capacity, self.params = stages * max(steps, 1), selected(f.params, self.deferred)
        total_bytes = prod(lanes) * sum(prod(p.shape) for p in self.params) * loops.itemsize
        self.block = ceil(prod(lanes) / max(ceil(total_bytes / loops.deferred_bytes), 1))

    def begin(self) -> Waiting:
        empty, capacity = self.loops.empty, self.capacity
        times, states = empty((capacity,), self.loops.real_dtype), empty((capacity, self.size))
        return Waiting(
            0, Buffer(times), Buffer(states), Buffer(empty((capacity, *self.lanes, self.size)))
        )

    def loop(
        self, unfinished: Callable[[Any], Scalar], step: Callable[[Any], Any], place: Any
    ) -> Any:
        def chunk(place: Any) -> Any:
            has_room = lambda place: unfinished(place) & (place.waiting.count < self.capacity)  # noqa: E731
            place = self.loops.while_loop(has_room, step, place)
            place = place.with_param_bars(self._pull(place.waiting, place.bars.params))
            return place._replace(waiting=place.waiting._replace(count=0))

        return self.loops.while_loop(unfinished, chunk, place)

    def open(self, totals: Arrays) -> Any:
        return ()

    def close(self, waiting: Waiting, totals: Arrays, sofar: Any) -> tuple[Waiting, Arrays]:
        write, stack, (count, times, states, bars) = self.loops.write, self.loops.xp.stack, waiting
        t, y, slope_bars = zip(*sofar, strict=True)
        for m, slope_bar in enumerate(slope_bars):
            bars = write(bars, count + m, slope_bar[None, ...])
        times, states = write(times, count, stack(t)), write(states, count, stack(y))
        return Waiting(count + len(sofar), times, states, bars), totals

    def _pull(self, waiting: Waiting, totals: Arrays) -> Arrays:
        """`totals`, the parameters' cotangents, with what the waiting stages add to them."""
        loops, (adapter, rhs, params, _) = self.loops, self.f
        # Idle rows repeat a real stage: at a made-up one, zero times the derivative could be NaN.
        times = loops.filled(waiting.times, waiting.count, waiting.times.content[0])
        states = loops.filled(waiting.states, waiting.count, waiting.states.content[0, ...])
        _, pullback = adapter.vjp(
            lambda *chosen: adapter.vmap(
                rhs, (times, states), replaced(params, self.deferred, chosen)
            ),
            *self.params,
        )

        def pulled(slope_bars: Array) -> Arrays:
            slope_bars = loops.filled(Buffer(slope_bars), waiting.count, None)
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
        loops, (lanes,), width = self.loops, self.lanes, self.block
        # A first chunk has nothing to add to. Its blocks are written into arrays made for them.
        fresh = [total is None for total in totals]

        def added(
            i: int, buffer: Buffer, first: Scalar, done: Scalar, term: Array | None
        ) -> Buffer:
            if term is None:
                return buffer
            if buffer.content is None:
                buffer = Buffer(loops.empty((lanes, *term.shape[1:]), term.dtype))
            if not fresh[i]:
                term = loops.read(buffer.content, first, width) + term
            return loops.write(buffer, first, term)

        def add_block(first: Scalar, done: Scalar, buffers: list[Buffer]) -> list[Buffer]:
            bars = loops.read(slope_bars, first, width, axis=1)
            if lanes % width and not all(fresh):
                new = loops.xp.arange(width, device=loops.device)[:, None] >= done - first
                bars = loops.xp.where(new, bars, loops.zeros(()))
            return [added(i, buffers[i], first, done, term) for i, term in enumerate(pulled(bars))]

        if not all(fresh):
            # Something has been added to some totals already, as by an event.
            totals = tuple(
                loops.zeros((lanes, *p.shape), p.dtype) if x is None else x
                for x, p in zip(totals, self.params, strict=True)
            )
            fresh = [False] * len(totals)
        buffers = loops.overlapping_blocks(lanes, width, add_block, list(map(Buffer, totals)))
        return tuple(buffer.content for buffer in buffers)
