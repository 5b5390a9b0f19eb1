"""The deferred parameter pullback.

Pulling every stage back to the parameters updates a lanes x parameters array each time, and is
bound by memory. The stages of a chunk of steps wait here instead, for one VJP of `vmap(f)`, in
which the sum over stages becomes a matrix product.
"""

from collections.abc import Callable
from math import ceil, prod
from typing import NamedTuple

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer
from rkadjoint._contract.operation import add
from rkadjoint._contract.rows import Rows
from rkadjoint._problem import Problem, replaced, selected
from rkadjoint._typing import Array, Arrays, Mask, Scalar


def pays_to_defer(problem: Problem, wanted: Mask, lanes: int) -> bool:
    """Deferring repeats the work of `f`, and saves a pass over the parameters."""
    if not wanted or problem.ode.first_rhs:
        return False
    if problem.options.route is not None:
        return problem.options.route == "deferred"
    size = sum(prod(param.shape) for param in selected(problem.params, wanted))
    return size >= 2 * problem.ode.footprint and lanes * size >= problem.loops.deferred_cotangents


class Waiting(NamedTuple):
    """Stages in the order of the sweep, of which the first `count` are filled."""

    count: Scalar
    times: Buffer
    states: Buffer
    slope_bars: Buffer


class Deferral:
    def __init__(self, problem: Problem, wanted: Mask, lanes: tuple[int, ...]) -> None:
        self.problem, self.loops = problem, problem.loops
        self.wanted, self.lanes = wanted, lanes
        self.stages = problem.scheme.live_stages
        stage_bytes = (prod(lanes) + 1) * (problem.ode.size + problem.ode.footprint)
        affordable = _memory.DEFERRAL_BUDGET // (stage_bytes * self.loops.itemsize * self.stages)
        self.capacity = self.stages * max(min(affordable, self.loops.deferred_steps), 1)
        self.params = selected(problem.params, wanted)
        total_bytes = prod(lanes) * sum(prod(p.shape) for p in self.params) * self.loops.itemsize
        blocks = ceil(total_bytes / self.loops.deferred_bytes)
        self.block = ceil(prod(lanes) / max(blocks, 1))

    def begin(self) -> Waiting:
        loops, size = self.loops, self.problem.ode.size
        return Waiting(
            0,
            Buffer(loops.empty((self.capacity,), loops.real_dtype)),
            Buffer(loops.empty((self.capacity, size))),
            Buffer(loops.empty((self.capacity, *self.lanes, size))),
        )

    def enqueue(self, waiting: Waiting, times: Array, states: Rows, slope_bars: Rows) -> Waiting:
        loops, (count, time_buffer, state_buffer, bar_buffer) = self.loops, waiting
        live = slice(self.stages)
        time_buffer = loops.write(time_buffer, count, self.problem.on_device(times[live]))
        state_buffer = loops.write(state_buffer, count, states.stacked(loops.xp)[live, ...])
        for m in range(self.stages):
            bar_buffer = loops.write(bar_buffer, count + m, slope_bars.get(m)[None, ...])
        return Waiting(count + self.stages, time_buffer, state_buffer, bar_buffer)

    def pull(self, waiting: Waiting, totals: Arrays) -> Arrays:
        """`totals`, the parameters' cotangents, with what the waiting stages add to them."""
        problem, loops, adapter = self.problem, self.loops, self.problem.adapter
        # Idle rows repeat a real stage: at a made-up one, zero times the derivative could be NaN.
        times = loops.filled(waiting.times, waiting.count, waiting.times.content[0])
        states = loops.filled(waiting.states, waiting.count, waiting.states.content[0, ...])

        def slopes(*chosen: Array) -> Array:
            params = replaced(problem.params, self.wanted, chosen)
            return adapter.vmap(problem.ode.rhs, (times, states), params)

        _, pullback = adapter.vjp(slopes, *self.params)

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
        fresh = all(total is None for total in totals)

        def added(i: int, buffer: Buffer, first: Scalar, term: Array | None) -> Buffer:
            if term is None:
                return buffer
            if buffer.content is None:
                buffer = Buffer(loops.empty((lanes, *term.shape[1:]), term.dtype))
            total = term if fresh else loops.read(buffer.content, first, width) + term
            return loops.write(buffer, first, total)

        def add_block(first: Scalar, done: Scalar, buffers: list[Buffer]) -> list[Buffer]:
            bars = loops.read(slope_bars, first, width, axis=1)
            if lanes % width and not fresh:
                new = loops.xp.arange(width, device=loops.device)[:, None] >= done - first
                bars = loops.xp.where(new, bars, loops.zeros(()))
            return [added(i, buffers[i], first, term) for i, term in enumerate(pulled(bars))]

        buffers = loops.overlapping_blocks(lanes, width, add_block, list(map(Buffer, totals)))
        return tuple(buffer.content for buffer in buffers)
