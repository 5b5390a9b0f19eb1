"""The switches that are affine in the time. Their zeros are computed, and need no search.

Their mode is a time, at which they are held. At a zero it moves from just before to just after.
The switches there pass one by one, so that each has its own jump of `f` and its own derivative.
"""

from math import inf
from typing import NamedTuple

from rkadjoint._events.modes import ModeEditor
from rkadjoint._problem.timeline import Timeline
from rkadjoint._typing import Array, Scalar

GROWTH = 4
"""The factor by which the two reference times move apart, until they enclose a switch."""
MOST_GROWTHS = 64
"""The most times that they do. A switch near `t = 0` that adds a large number to `t` takes 40."""


class Passage(NamedTuple):
    """The positions just before and just after the timed switches at one time."""

    earlier: Scalar
    later: Scalar


class _Widening(NamedTuple):
    """The state of the loop that widens a passage until it encloses its switches."""

    passage: Passage
    encloses: Scalar
    growths: Scalar


class Timetable:
    """The times of the timed switches of a solve, given the mode of a state."""

    def __init__(self, editor: ModeEditor, timeline: Timeline) -> None:
        self.editor = editor
        self.loops = editor.loops
        self.timeline = timeline
        self.count = editor.switches.timed

    def _zeros(self, z: Array) -> Array:
        """The position at which each timed margin closes, or infinity."""
        loops = self.loops
        host = loops.host
        editor = self.editor
        z = editor.primal(z)
        # From `t = 0`, the zero of `t - start` comes out as `start` to the last bit.
        intercepts, rates = loops.adapter.jvp(
            lambda t: editor.switches.timed_margins(t, z, *editor.params),
            (self.timeline.on_device(0.0),),
            (self.timeline.on_device([1.0]),),
        )
        intercepts = loops.to_host(intercepts)
        rates = self.timeline.direction * loops.to_host(rates[0, :])
        closes = (rates < 0) & host.isfinite(intercepts)
        return host.where(closes, -intercepts / host.where(closes, rates, 1.0), inf)

    def next_switch(self, z: Array) -> Scalar:
        """The position of the next timed switch, or infinity."""
        return self.loops.representable(self.loops.scalar(self.loops.host.min(self._zeros(z))))

    def is_due(self, next_switch: Scalar, s: Scalar) -> Scalar:
        """Whether the next switch is at `s`, as far as rounding can tell."""
        return next_switch <= s + self.timeline.smallest_step(s)

    def landing(self, next_switch: Scalar, target: Scalar) -> Scalar:
        """Where a step to `target` ends. A switch within rounding of that lands with it."""
        comes_first = next_switch < target - self.timeline.smallest_step(target)
        return self.loops.scalars.where(comes_first, next_switch, target)

    def held_at(self, z: Array, position: Scalar) -> Array:
        """The state with the timed switches held as they are at a position."""
        t = self.timeline.direction * position
        return self.editor.written(z, earlier=t, later=t)

    def just_before(self, s: Scalar) -> Scalar:
        """The nearest position before all that counts as being at `s`."""
        return self.loops.representable(s - 2 * self.timeline.smallest_step(s))

    def passage(self, z: Array, s: Scalar) -> Passage:
        """The passage through the switches at `s`, which is wider if `f` rounds their times."""
        loops = self.loops
        scalars = loops.scalars
        held = self.timeline.direction * self.editor.read(z, "later")
        nearest = 2 * self.timeline.smallest_step(s)

        def widen(state: _Widening) -> _Widening:
            width = nearest * float(GROWTH) ** loops.scalar(state.growths)
            earlier = scalars.maximum(loops.representable(s - width), held)
            later = loops.representable(s + width)
            is_ahead = self.next_switch(self.held_at(z, earlier)) <= later
            is_behind = self.next_switch(self.held_at(z, later)) > later
            encloses = (is_ahead | (earlier == held)) & is_behind
            return _Widening(Passage(earlier, later), encloses, state.growths + 1)

        def goes_on(state: _Widening) -> Scalar:
            return scalars.logical_not(state.encloses) & (state.growths < MOST_GROWTHS)

        return loops.while_loop(goes_on, widen, _Widening(Passage(s, s), False, 0)).passage

    def entered(self, z: Array, passage: Passage) -> Array:
        """The state at the start of a passage, with none of the switches passed."""
        direction = self.timeline.direction
        return self.editor.written(
            z,
            earlier=direction * passage.earlier,
            later=direction * passage.later,
            first_passed=0.0,
            last_passed=-1.0,
        )

    def next_to_pass(self, z: Array, first: Scalar) -> Scalar:
        """The first margin from `first` on that closes within the passage, or else `count`."""
        loops = self.loops
        host = loops.host
        later = self.timeline.direction * self.editor.read(z, "later")
        order = host.arange(self.count)
        is_due = (order >= first) & (self._zeros(z) <= later)
        return loops.integer(host.min(host.where(is_due, order, self.count)))
