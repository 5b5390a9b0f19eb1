"""The deferred parameter pullback.

Pulling every stage back to the parameters updates a lanes x parameters array each time, and is
bound by memory. The stages of a chunk of steps wait here instead, for one VJP of `vmap(f)`, in
which the sum over stages becomes a matrix product.
"""

from collections.abc import Callable
from math import ceil, prod
from typing import NamedTuple

from rkadjoint import _memory
from rkadjoint._adapters.control import Buffer
from rkadjoint._adapters.rows import Rows
from rkadjoint._problem import Mask, Problem, add, replaced, selected
from rkadjoint._typing import Array, Arrays, Scalar

LONGEST_CHUNK = 64
FIXED_CHUNK = 9
"""In steps. A compiled loop pays for a whole chunk however little of it is filled."""
BLOCK_BYTES = 16 * _memory.MIB
"""Of the cotangents that are added at once. A larger array is fresh memory, slow to touch."""
FIXED_BLOCK_BYTES = 4 * _memory.MIB
"""The same in a compiled loop, where more blocks cost nothing and they can stay in the cache."""


def pays_to_defer(problem: Problem, wanted: Mask, lanes: int) -> bool:
    """Deferring repeats the work of `f`, and saves a pass over the parameters."""
    if not wanted:
        return False
    if problem.options.route is not None:
        return problem.options.route == "deferred"
    if problem.ode.costly and problem.ode.replays:
        return False
    size = sum(prod(param.shape) for param in selected(problem.params, wanted))
    return size >= 2 * problem.ode.footprint and lanes * size >= problem.adapter._deferral_threshold


class Waiting(NamedTuple):
    """Stages in the order of the sweep, of which the first `count` are filled."""

    count: Scalar
    times: Buffer
    states: Buffer
    slope_bars: Buffer


class Deferral:
    def __init__(self, problem: Problem, wanted: Mask, lanes: tuple[int, ...]) -> None:
        self.problem, self.control = problem, problem.control
        self.wanted, self.lanes = wanted, lanes
        self.stages = problem.scheme.live_stages
        stage_bytes = (prod(lanes) + 1) * (problem.ode.size + problem.ode.footprint)
        affordable = _memory.DEFERRAL_BUDGET // (stage_bytes * self.control.itemsize * self.stages)
        longest = FIXED_CHUNK if self.control.traced else LONGEST_CHUNK
        self.capacity = self.stages * max(min(affordable, longest), 1)
        self.params = selected(problem.params, wanted)
        total_bytes = prod(lanes) * sum(prod(p.shape) for p in self.params) * self.control.itemsize
        blocks = ceil(total_bytes / (FIXED_BLOCK_BYTES if self.control.traced else BLOCK_BYTES))
        self.block = ceil(prod(lanes) / max(blocks, 1))

    def begin(self) -> Waiting:
        control, size = self.control, self.problem.ode.size
        return Waiting(
            0,
            Buffer(control.empty((self.capacity,), control.real_dtype)),
            Buffer(control.empty((self.capacity, size))),
            Buffer(control.empty((self.capacity, *self.lanes, size))),
        )

    def enqueue(self, waiting: Waiting, times: Array, states: Rows, slope_bars: Rows) -> Waiting:
        control, (count, time_buffer, state_buffer, bar_buffer) = self.control, waiting
        live = slice(self.stages)
        time_buffer = control.write(time_buffer, count, self.problem.on_device(times[live]))
        state_buffer = control.write(state_buffer, count, states.stacked(control.xp)[live, ...])
        for m in range(self.stages):
            bar_buffer = control.write(bar_buffer, count + m, slope_bars.get(m)[None, ...])
        return Waiting(count + self.stages, time_buffer, state_buffer, bar_buffer)

    def pull(self, waiting: Waiting, totals: Arrays) -> Arrays:
        """`totals`, the parameters' cotangents, with what the waiting stages add to them."""
        problem, control, adapter = self.problem, self.control, self.problem.adapter
        # Idle rows repeat a real stage: at a made-up one, zero times the derivative could be NaN.
        times = control.filled(waiting.times, waiting.count, waiting.times.content[0])
        states = control.filled(waiting.states, waiting.count, waiting.states.content[0, ...])

        def slopes(*chosen: Array) -> Array:
            params = replaced(problem.params, self.wanted, chosen)
            return adapter.vmap(problem.ode.rhs, (times, states), params)

        _, pullback = adapter.vjp(slopes, *self.params)

        def pulled(slope_bars: Array) -> Arrays:
            slope_bars = control.filled(Buffer(slope_bars), waiting.count, None)
            if not self.lanes:
                return pullback(slope_bars)
            return adapter.map_lanes(pullback, control.xp.permute_dims(slope_bars, (1, 0, 2)))

        if self.block < prod(self.lanes):
            return self._in_blocks(pulled, waiting.slope_bars.content, totals)
        return tuple(map(add, totals, pulled(waiting.slope_bars.content)))

    def _in_blocks(
        self, pulled: Callable[[Array], Arrays], slope_bars: Array, totals: Arrays
    ) -> Arrays:
        """Add to the totals in place, a few lanes at a time, so that no temporary is as large."""
        control, (lanes,), width = self.control, self.lanes, self.block
        # A first chunk has nothing to add to. Its blocks are written into arrays made for them.
        fresh = [total is None for total in totals]

        def block_at(done: Scalar) -> tuple[Scalar, Array]:
            if not control.traced:
                return done, control.read(slope_bars, done, width, axis=1)
            # All blocks have one shape, so the last overlaps the one before, with zeros there.
            first = control.scalars.minimum(done, lanes - width)
            new = control.xp.arange(width)[:, None] >= done - first
            return first, control.xp.where(new, control.read(slope_bars, first, width, axis=1), 0)

        def added(i: int, buffer: Buffer, first: Scalar, term: Array | None) -> Buffer:
            if term is None:
                return buffer
            if buffer.content is None:
                buffer = Buffer(control.empty((lanes, *term.shape[1:]), term.dtype))
            total = term if fresh[i] else control.read(buffer.content, first, width) + term
            return control.write(buffer, first, total)

        def add_block(state: tuple[Scalar, list[Buffer]]) -> tuple[Scalar, list[Buffer]]:
            done, buffers = state
            first, bars = block_at(done)
            terms = enumerate(pulled(bars))
            return done + width, [added(i, buffers[i], first, term) for i, term in terms]

        start = 0, [Buffer(total) for total in totals]
        _, buffers = control.while_loop(lambda state: state[0] < lanes, add_block, start)
        return tuple(buffer.content for buffer in buffers)
