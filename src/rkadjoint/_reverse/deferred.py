"""The deferred parameter pullback.

Pulling every stage back to the parameters updates a lanes x parameters array each time, and is
bound by memory. The stages of a chunk of steps wait here instead, for one VJP of `vmap(f)`, in
which the sum over stages becomes a matrix product.
"""

from math import prod
from typing import NamedTuple

from rkadjoint import _memory
from rkadjoint._adapters.control import Buffer
from rkadjoint._adapters.rows import Rows
from rkadjoint._problem import Mask, Problem, replaced, selected
from rkadjoint._typing import Array, Arrays, Scalar

LONGEST_CHUNK = 64
FIXED_CHUNK = 9
"""In steps. A compiled loop pays for a whole chunk however little of it is filled."""


def pays_to_defer(problem: Problem, wanted: Mask, lanes: int) -> bool:
    """Deferring repeats the work of `f`, and saves a pass over the parameters."""
    if not wanted:
        return False
    if problem.options.route is not None:
        return problem.options.route == "deferred"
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

    def pull(self, waiting: Waiting) -> Arrays:
        """What the waiting stages add to the parameters' cotangents."""
        problem, control, adapter = self.problem, self.control, self.problem.adapter
        # Idle rows repeat a real stage: at a made-up one, zero times the derivative could be NaN.
        times = control.filled(waiting.times, waiting.count, waiting.times.content[0])
        states = control.filled(waiting.states, waiting.count, waiting.states.content[0, ...])
        slope_bars = control.filled(waiting.slope_bars, waiting.count, None)

        def slopes(*chosen: Array) -> Array:
            params = replaced(problem.params, self.wanted, chosen)
            return adapter.vmap(problem.ode.rhs, (times, states), params)

        _, pullback = adapter.vjp(slopes, *selected(problem.params, self.wanted))
        if not self.lanes:
            return pullback(slope_bars)
        return adapter.map_lanes(pullback, control.xp.permute_dims(slope_bars, (1, 0, 2)))
