"""The times of one integration: where steps must land, and where `f` may be called.

A *position* is `s = direction * t`. It grows along the run, so nothing else needs to know the
direction. A *stop* is a position that no step may cross.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from rkadjoint._contract.loops import Loops
from rkadjoint._typing import Array, NumpyArray, Scalar

JUMP_ROUNDINGS = 4
"""The least distance from a jump at which `f` is called, so that `<` and `<=` in it agree."""
EVENT_ROUNDINGS = {4: 1, 8: 8}
"""The roundings of a time to which that of an event is found, by the bytes of a time on the host.
In single precision any more would add up to a drift."""
STEP_ROUNDINGS = 4
"""The roundings of a step's length that are added to those."""
GRID_ROUNDINGS = 4
"""The roundings of a time within which a fixed step counts as ending on a stop."""
SINGULAR = 64
"""The length, in smallest steps, of a step that only a singularity could call for."""
MARGIN_POWER = 0.75
"""The power of the machine precision that is the share of the span which is added to the
distance from a jump. It lets `f` do arithmetic on `t` before its test, as in `t + offset < time`.
"""
FARTHEST = {4: 1e18, 8: 1e150}
"""Where an endless span ends, by the bytes of a real number. Its square is still finite."""


class _Stretches(NamedTuple):
    """The stretches between the known times, of which there is one more than those."""

    edges: Array
    """The positions of the known times, in ascending order."""
    lows: Array
    highs: Array
    """The bounds on the positions at which `f` is called in each."""


class Timeline:
    """The positions of one solve, on the host.

    Args:
        loops: The loops that it runs under.
        times: `t0`, the output times and `t1`.
        jumps: The known times: those of `jumps`, and then those of each `Scheduled`.
        grid: The times of the steps, if they are given.
        nodes: The fractions of a step at which the method calls `f`.
        stops_at_outputs: Whether the steps must land on the output times.
        has_timed_switches: Whether any step may end exactly on a switch of `f`.

    Attributes:
        start: The position of `t0`.
        end: That of `t1`, or one far away if the span `is_endless`.
        span: The distance between the two, or a stand-in for it if the span is endless.
    """

    def __init__(
        self,
        loops: Loops,
        times: Array,
        jumps: Array,
        grid: Array,
        nodes: NumpyArray,
        stops_at_outputs: bool,
        has_timed_switches: bool = False,
    ) -> None:
        self._loops = loops
        host = loops.host
        where = loops.scalars.where
        self.use_nodes(nodes)
        self._has_timed_switches = has_timed_switches
        # The host may keep times in double precision, although the state is in single.
        self._host_eps = float(np.finfo(f"f{times.dtype.itemsize}").eps)
        self._event_roundings = EVENT_ROUNDINGS[times.dtype.itemsize]

        t0 = loops.scalar(times[0])
        t1 = loops.scalar(times[-1])
        self.direction = where(t1 >= t0, 1.0, -1.0)
        self.start = self.direction * t0
        self.is_endless = abs(t1) == inf
        farthest = FARTHEST[loops.xp.finfo(loops.real_dtype).bits // 8]
        self.end = where(self.is_endless, loops.representable(farthest), self.direction * t1)
        self.span = where(self.is_endless, 1 + abs(t0), self.end - self.start)
        self.positions = self.direction * times
        self.outputs = self.positions[1:-1]
        self.jumps = self.direction * jumps
        self.grid = self.direction * grid
        self.has_jumps = jumps.shape[0] > 0

        stops = [self.jumps, self.grid]
        if stops_at_outputs:
            stops.append(self.outputs)
        self._stops = None
        if any(part.shape[0] for part in stops):
            self._stops = host.sort(host.concat([*stops, self.positions[-1:]]))
        if self.has_jumps:
            self._stretches = self._between_jumps()
        if self.outputs.shape[0]:
            self._outputs_before_end = loops.integer(host.sum(self.outputs < self.end))

    def use_nodes(self, nodes: NumpyArray) -> None:
        """Place the stages at these fractions of a step from now on."""
        self._late_nodes = nodes > 0.5
        self._node_offsets = nodes - self._late_nodes
        self._nodes_inside = nodes.min() >= 0 and nodes.max() <= 1

    def is_valid(self) -> Scalar:
        """Whether the times are numbers, and in order."""
        host = self._loops.host
        positions = self.positions
        grid = self.grid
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
        """The first stop after `s`."""
        if self._stops is None:
            return self.end
        loops = self._loops
        stop = loops.scalar(self._stops[loops.count_up_to(self._stops, s)])
        return loops.scalars.minimum(stop, self.end)

    def smallest_step(self, s: Scalar) -> Scalar:
        """The shortest step from `s` over which `f` sees the time change."""
        loops = self._loops
        floor = loops.scalars.maximum(loops.eps**2 * self.span, 16 * loops.tiny)
        return loops.scalars.maximum(2 * loops.eps * abs(s), floor)

    def beyond_end(self) -> Scalar:
        """The nearest position after all that counts as being at `t1`."""
        return self._loops.representable(self.end + 2 * self.smallest_step(self.end))

    def is_singular(self, s: Scalar, h: Scalar) -> Scalar:
        """Whether a step is so short that an unresolved derivative is better than a failure."""
        return abs(h) <= SINGULAR * self.smallest_step(s)

    def resolution(self, s: Scalar, step: Scalar) -> Scalar:
        """How closely the time of an event near `s` is found, among steps of about that size.

        It goes by the host's precision. Every step to an event ends a little past it, and by the
        roundings of a late time in single precision that would add up to a drift.
        """
        loops = self._loops
        rounding = self._host_eps * abs(s) + loops.tiny
        return self._event_roundings * rounding + STEP_ROUNDINGS * loops.eps * step

    def after_step(self, s: Scalar, size: Scalar) -> Scalar:
        """The position at which a step of at most `size` ends."""
        return self._land(s, s + size, self.smallest_step(s) / 2)

    def after_fixed_step(self, s: Scalar, dt: Scalar) -> Scalar:
        """The next multiple of `dt` from the start, or a stop before it."""
        slack = self._slack(dt)
        steps = self._loops.scalars.floor((s - self.start + slack) / dt) + 1
        return self._land(s, self.start + steps * dt, slack)

    def _slack(self, dt: Scalar) -> Scalar:
        """The distance within which a multiple of `dt` counts as lying on a stop."""
        scalars = self._loops.scalars
        largest = scalars.maximum(abs(self.start), abs(self.start + self.span))
        return scalars.minimum(GRID_ROUNDINGS * self._loops.eps * largest, dt / 2)

    def _land(self, s: Scalar, target: Scalar, slack: Scalar) -> Scalar:
        """The `target`, or the next stop if that comes first or lies within `slack` of it."""
        loops = self._loops
        stop = self.next_stop(s)
        return loops.scalars.where(target + slack >= stop, stop, loops.representable(target))

    def fixed_step_count(self, dt: Scalar | None) -> Scalar:
        """How many steps `dt`, or without it the given grid, will take."""
        loops = self._loops
        host = loops.host
        count = 1
        if dt is not None:
            count = -loops.scalars.floor((self._slack(dt) - self.span) / dt)
        if self._stops is not None:
            stops = self._stops[:-1]
            is_extra = (stops > self.start) & (stops < self.end) & (stops < self._stops[1:])
            if dt is not None:
                offsets = stops - self.start
                off_grid = abs(offsets - dt * host.round(offsets / dt)) > self._slack(dt)
                is_extra = is_extra & off_grid
            count = count + host.sum(is_extra)
        return loops.integer(count)

    def accepted_step(self, grid: Array, step: Scalar) -> tuple[Scalar, Scalar, Array, Scalar]:
        """The two positions of a step of the `grid`, its stage times and its signed size."""
        s = self.direction * self._loops.scalar(grid[step])
        s_next = self.direction * self._loops.scalar(grid[step + 1])
        return s, s_next, self.stage_times(s, s_next), self.direction * (s_next - s)

    # What lies at a position

    def outputs_within(self, s: Scalar, s_next: Scalar) -> tuple[Scalar, Scalar]:
        """The range of the outputs in `(s, s_next]`, without those at the end of the span."""
        return self._loops.count_up_to(self.outputs, s), self._outputs_up_to(s_next)

    def outputs_at(self, s: Scalar) -> tuple[Scalar, Scalar]:
        """The range of the outputs at `s`, unless that is the end of the span."""
        return self.count_before(self.outputs, s), self._outputs_up_to(s)

    def _outputs_up_to(self, s: Scalar) -> Scalar:
        loops = self._loops
        return loops.scalars.minimum(loops.count_up_to(self.outputs, s), self._outputs_before_end)

    def count_before(self, ascending: Array, s: Scalar) -> Scalar:
        """How many of the `ascending` positions lie before `s`."""
        return self._loops.integer(self._loops.host.searchsorted(ascending, s))

    def jumps_at(self, s: Scalar) -> tuple[Scalar, Scalar]:
        """The range of the known times at `s`, among all of them in ascending order."""
        edges = self._stretches.edges
        return self.count_before(edges, s), self._loops.count_up_to(edges, s)

    def is_jump(self, s: Scalar) -> Scalar:
        """Whether `s` is one of the known times."""
        loops = self._loops
        edges = self._stretches.edges
        latest = edges[loops.scalars.maximum(loops.count_up_to(edges, s) - 1, 0)]
        return loops.flag(latest == s)

    # Where f is called

    def leading_jumps(self, count: int) -> Array:
        """The positions of the first `count` known times."""
        # A slice would compare two counts, which may be known only when the program runs.
        return self._loops.read(self.jumps, 0, count)

    def on_device(self, time: Array) -> Array:
        """Times as `f` takes them."""
        return self._loops.to_device(time, self._loops.real_dtype)

    def margin(self, s: Array) -> Array:
        """The distance from a known time at `s` at which `f` is called."""
        eps = self._loops.eps
        return JUMP_ROUNDINGS * eps * abs(s) + eps**MARGIN_POWER * self.span

    def _between_jumps(self) -> _Stretches:
        host = self._loops.host
        edges = host.sort(self.jumps)
        inside = host.clip(edges, self.start, self.end)
        margin = self.margin(inside)
        first = self.positions[:1]
        last = host.minimum(self.positions[-1:], self.end)
        middles = (host.concat([first, inside]) + host.concat([inside, last])) / 2
        lows = host.concat([first, host.minimum(edges + margin, middles[1:])])
        highs = host.concat([host.maximum(edges - margin, middles[:-1]), last])
        return _Stretches(
            edges, host.clip(lows, self.start, self.end), host.clip(highs, self.start, self.end)
        )

    def _within(self, positions: Array, low: Scalar, high: Scalar) -> Array:
        host = self._loops.host
        return host.minimum(host.maximum(positions, low), high)

    def _in_stretch(self, positions: Array, stretch: Scalar) -> Array:
        return self._within(
            positions, self._stretches.lows[stretch], self._stretches.highs[stretch]
        )

    def _in_stretch_after(self, positions: Array, s: Scalar) -> Array:
        """The positions, kept within the stretch in which the solution leaves `s`."""
        if not self.has_jumps:
            return positions
        return self._in_stretch(positions, self._loops.count_up_to(self._stretches.edges, s))

    def _nudge(self, s: Array) -> Array:
        """The distance from a timed switch at which `f` is called.

        Its branches are held, but on the switch itself it may yet test for a tie, or be singular.
        """
        loops = self._loops
        return loops.eps * abs(s) + loops.eps**2 * self.span

    def stage_times(self, s: Scalar, s_next: Scalar) -> Array:
        """The times at which a step calls `f`, one for each node."""
        loops = self._loops
        # Counting from the nearer end puts nodes 0 and 1 exactly on the ends, and none beyond.
        ends = loops.host.where(self._late_nodes, s_next, s)
        positions = ends + (s_next - s) * loops.to_host(self._node_offsets)
        if self._nodes_inside:
            if self._has_timed_switches:
                nudge = loops.scalars.minimum(self._nudge(s), (s_next - s) / 2)
                late_nudge = loops.scalars.minimum(self._nudge(s_next), (s_next - s) / 2)
                positions = self._within(positions, s + nudge, s_next - late_nudge)
            positions = self._in_stretch_after(positions, s)
        return self.direction * positions

    def condition_time(self, s: Scalar) -> Scalar:
        """The time that conditions see at `s`. At a jump it is after it, so they fire with it."""
        return self.direction * self._in_stretch_after(s, s)

    def time_after(self, s: Scalar) -> Scalar:
        """The time at which `f` gives the slope with which the solution leaves `s`."""
        position = s
        if self._has_timed_switches:
            position = self._loops.scalars.minimum(s + self._nudge(s), self.end - self._nudge(s))
        return self.direction * self._in_stretch_after(position, s)

    def time_before(self, s: Array) -> Array:
        """The times at which `f` gives the slopes with which the solution arrives at each `s`."""
        host = self._loops.host
        positions = s
        if self._has_timed_switches:
            positions = host.maximum(s - self._nudge(s), self.start + self._nudge(self.start))
        if self.has_jumps:
            edges = self._stretches.edges
            first = host.searchsorted(edges, self.start, side="right")
            stretch = host.maximum(host.searchsorted(edges, s), first)
            positions = self._in_stretch(positions, stretch)
        return self.direction * positions

    def edge_times(self) -> tuple[Array, Array]:
        """The times of the slopes at `t0`, and at each output and `t1`; both on the device."""
        leaving = self.time_after(self.start)
        arriving = self.time_before(self._loops.host.minimum(self.positions[1:], self.end))
        return self.on_device(leaving), self.on_device(arriving)

    def shifts_around(self, s: Scalar, beyond_ends: Scalar) -> tuple[Scalar, Scalar]:
        """The shifts from the time at `s` to those at which `f` is called before and after it.

        Only with `beyond_ends` may they lead out of the span.
        """
        loops = self._loops
        t = self.direction * s
        early = loops.scalar(self.time_before(s)) - t
        late = loops.scalar(self.time_after(s)) - t
        if not self.has_jumps:
            return early, late
        where = loops.scalars.where
        margin = self.direction * self.margin(s)
        return (
            where(beyond_ends & (s == self.start), -margin, early),
            where(beyond_ends & (s == self.end), margin, late),
        )
