"""The times of one integration: where steps must land, and where `f` may be called.

Positions `s = direction * t` grow along the run, so nothing else needs to know its direction.
"""

from rkadjoint._contract.loops import Loops
from rkadjoint._typing import Array, Scalar

JUMP_ROUNDINGS = 4
"""The least distance from a jump at which `f` is called, so that `<` and `<=` in it agree."""
EVENT_ROUNDINGS = 8
"""How closely the time of an event is found."""
SINGULAR = 64
"""In smallest steps: a step that only a singularity could call for."""
MARGIN_POWER = 0.75
"""Of the machine precision: the share of a span or a step that is added to both. It lets `f` do
arithmetic on `t`, as in `t + offset < time`, before its test."""


class Timeline:
    def __init__(
        self,
        loops: Loops,
        times: Array,
        jumps: Array,
        grid: Array,
        nodes: Array,
        stops_at_outputs: bool,
    ) -> None:
        self._loops = loops
        self.use_nodes(nodes)
        t0, t1 = loops.scalar(times[0]), loops.scalar(times[-1])
        self.direction = loops.scalars.where(t1 >= t0, 1.0, -1.0)
        self.start, self.end = self.direction * t0, self.direction * t1
        self.span = self.end - self.start
        self.positions = self.direction * times
        self.outputs = self.positions[1:-1]
        self.jumps = self.direction * jumps
        self.grid = self.direction * grid
        self.has_jumps = jumps.shape[0] > 0
        stops = [self.jumps, self.grid, *([self.outputs] if stops_at_outputs else [])]
        self._stops = None
        if any(part.shape[0] for part in stops):
            host = loops.host
            self._stops = host.sort(host.concat([*stops, self.positions[-1:]]))
        if self.has_jumps:
            self._windows = self._between_jumps()
        if self.outputs.shape[0]:
            self._before_end = loops.integer(loops.host.sum(self.outputs < self.end))

    def use_nodes(self, nodes: Array) -> None:
        self._late_nodes = nodes > 0.5
        self._node_offsets = nodes - self._late_nodes
        self._nodes_inside = nodes.min() >= 0 and nodes.max() <= 1

    def is_valid(self) -> Scalar:
        host, positions, grid = self._loops.host, self.positions, self.grid
        valid = self._loops.scalars.isfinite(self.span)
        if self.outputs.shape[0]:
            valid = valid & host.all(positions[1:] >= positions[:-1])
        if self.has_jumps:
            valid = valid & ~host.any(host.isnan(self.jumps))
        if grid.shape[0]:
            valid = valid & host.all(grid[1:] >= grid[:-1])
            valid = valid & (grid[0] == self.start) & (grid[-1] == self.end)
        return self._loops.flag(valid)

    # Where steps land

    def next_stop(self, s: Scalar) -> Scalar:
        """The first position after `s` that no step may cross."""
        if self._stops is None:
            return self.end
        loops = self._loops
        stop = loops.scalar(self._stops[loops.count_up_to(self._stops, s)])
        return loops.scalars.minimum(stop, self.end)

    def smallest_step(self, s: Scalar) -> Scalar:
        loops = self._loops
        floor = loops.scalars.maximum(loops.eps**2 * self.span, 16 * loops.tiny)
        return loops.scalars.maximum(2 * loops.eps * abs(s), floor)

    def is_singular(self, s: Scalar, h: Scalar) -> Scalar:
        """Better an unresolved derivative there than a failed solve."""
        return abs(h) <= SINGULAR * self.smallest_step(s)

    def resolution(self, s: Scalar, step: Scalar) -> Scalar:
        """Of the time of an event near `s`, among steps of about that size."""
        eps = self._loops.eps
        return EVENT_ROUNDINGS * (eps * abs(s) + self._loops.tiny) + eps**MARGIN_POWER * step / 8

    def after_step(self, s: Scalar, size: Scalar) -> Scalar:
        """Where a step of at most `size` ends."""
        return self._land(s, s + size, self.smallest_step(s) / 2)

    def after_fixed_step(self, s: Scalar, dt: Scalar) -> Scalar:
        """The next multiple of `dt` from the start, or a stop before it."""
        slack = self._slack(dt)
        steps = self._loops.scalars.floor((s - self.start + slack) / dt) + 1
        return self._land(s, self.start + steps * dt, slack)

    def _slack(self, dt: Scalar) -> Scalar:
        scalars = self._loops.scalars
        rounding = 4 * self._loops.eps * scalars.maximum(abs(self.start), abs(self.end))
        return scalars.minimum(rounding, dt / 2)

    def _land(self, s: Scalar, target: Scalar, slack: Scalar) -> Scalar:
        stop, loops = self.next_stop(s), self._loops
        return loops.scalars.where(target + slack >= stop, stop, loops.representable(target))

    def fixed_step_count(self, dt: Scalar | None) -> Scalar:
        """How many steps `dt`, or without it the given grid, will take."""
        loops, host = self._loops, self._loops.host
        count = 1
        if dt is not None:
            count = -loops.scalars.floor((self._slack(dt) - self.span) / dt)
        if self._stops is not None:
            stops = self._stops[:-1]
            extra = (stops > self.start) & (stops < self.end) & (stops < self._stops[1:])
            if dt is not None:
                offsets = stops - self.start
                extra = extra & (abs(offsets - dt * host.round(offsets / dt)) > self._slack(dt))
            count = count + host.sum(extra)
        return loops.integer(count)

    def outputs_within(self, s: Scalar, s_next: Scalar) -> tuple[Scalar, Scalar]:
        """The range of the outputs in `(s, s_next]`, without those at the end of the span."""
        loops = self._loops
        stop = loops.count_up_to(self.outputs, s_next)
        return loops.count_up_to(self.outputs, s), loops.scalars.minimum(stop, self._before_end)

    def outputs_at(self, s: Scalar) -> tuple[Scalar, Scalar]:
        loops = self._loops
        first = loops.integer(loops.host.sum(self.outputs < s))
        return first, loops.scalars.minimum(loops.count_up_to(self.outputs, s), self._before_end)

    def accepted_step(self, grid: Array, step: Scalar) -> tuple[Scalar, Scalar, Array, Scalar]:
        """Its two positions, its stage times and its signed size."""
        s, s_next = (self.direction * self._loops.scalar(grid[k]) for k in (step, step + 1))
        return s, s_next, self.stage_times(s, s_next), self.direction * (s_next - s)

    # Where f is called

    def on_device(self, time: Array) -> Array:
        return self._loops.to_device(time, self._loops.real_dtype)

    def _margin(self, s: Array) -> Array:
        eps = self._loops.eps
        return JUMP_ROUNDINGS * eps * abs(s) + eps**MARGIN_POWER * self.span

    def _between_jumps(self) -> tuple[Array, Array, Array]:
        """The sorted jumps, and the bounds on `f`'s times in each stretch between them."""
        host = self._loops.host
        edges = host.sort(self.jumps)
        near = host.clip(edges, self.start, self.end)
        margin = self._margin(near)
        first, last = self.positions[:1], self.positions[-1:]
        middles = (host.concat([first, near]) + host.concat([near, last])) / 2
        lows = host.concat([first, host.minimum(edges + margin, middles[1:])])
        highs = host.concat([host.maximum(edges - margin, middles[:-1]), last])
        return edges, host.clip(lows, self.start, self.end), host.clip(highs, self.start, self.end)

    def _clipped(self, positions: Array, stretch: Scalar) -> Array:
        host, (_, lows, highs) = self._loops.host, self._windows
        return host.minimum(host.maximum(positions, lows[stretch]), highs[stretch])

    def stage_times(self, s: Scalar, s_next: Scalar) -> Array:
        loops = self._loops
        # Counting from the nearer end puts nodes 0 and 1 exactly on the ends, and none beyond.
        ends = loops.host.where(self._late_nodes, s_next, s)
        positions = ends + (s_next - s) * loops.to_host(self._node_offsets)
        if self.has_jumps and self._nodes_inside:
            positions = self._clipped(positions, loops.count_up_to(self._windows[0], s))
        return self.direction * positions

    def time_after(self, s: Scalar) -> Scalar:
        """The time at which `f` gives the slope with which the solution leaves `s`."""
        if self.has_jumps:
            s = self._clipped(s, self._loops.count_up_to(self._windows[0], s))
        return self.direction * s

    def time_before(self, s: Array) -> Array:
        """The time at which `f` gives the slope with which the solution arrives at `s`."""
        if self.has_jumps:
            host, edges = self._loops.host, self._windows[0]
            stretch = host.maximum(
                host.searchsorted(edges, s), host.searchsorted(edges, self.start, side="right")
            )
            s = self._clipped(s, stretch)
        return self.direction * s

    def edge_times(self) -> tuple[Array, Array]:
        """On the device: when the solution leaves `t0`, and when it arrives at each output."""
        leaving, arriving = self.time_after(self.start), self.time_before(self.positions[1:])
        return self.on_device(leaving), self.on_device(arriving)

    def is_jump(self, s: Scalar) -> Scalar:
        edges = self._windows[0]
        latest = edges[self._loops.scalars.maximum(self._loops.count_up_to(edges, s) - 1, 0)]
        return self._loops.flag(latest == s)

    def shifts_around(self, s: Scalar, beyond_ends: bool) -> tuple[Scalar, Scalar]:
        """From the time at `s` to those at which `f` is called just before and just after it."""
        loops, t = self._loops, self.direction * s
        early, late = (loops.scalar(time(s)) - t for time in (self.time_before, self.time_after))
        if not (beyond_ends and self.has_jumps):
            return early, late
        where, margin = loops.scalars.where, self.direction * self._margin(s)
        return where(s == self.start, -margin, early), where(s == self.end, margin, late)
