"""What events and known jumps do to the loop: they cut steps short, and act between two steps."""

from collections.abc import Callable
from math import inf, nan
from typing import Any, NamedTuple

from rkadjoint._events.firing import Firings
from rkadjoint._events.location import Finding
from rkadjoint._events.tracker import Crossed, Tracker
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import Trial
from rkadjoint._forward.outputs import Outputs
from rkadjoint._forward.run import Path
from rkadjoint._forward.step_size import RUNNING, Search
from rkadjoint._problem.options import Tolerance
from rkadjoint._results import Status
from rkadjoint._typing import Array, Mask, Scalar

HOLDING_SHARE = 0.5
"""The share of `max_steps` after which the branches of `f` are no longer held."""


def firings_of(ivp: Ivp, wanted: Mask = ()) -> Firings:
    """The firings of a problem's events, whose adjoint reaches the `wanted` parameters."""
    return Firings(ivp.loops, ivp.ode, ivp.slope._replace(wanted=wanted), ivp.timeline, ivp.wrt)


class Verdict(NamedTuple):
    """The fate of a trial step, once the events have been asked."""

    path: Path
    """The solution up to the step, with what the events have noted of the trial."""
    error: Scalar
    """The error ratio, which is NaN if a condition is."""
    passed: Scalar
    """Whether the step keeps the tolerance."""
    kept: Scalar
    """Whether it also needs no second try, to land on an event."""
    cut: Scalar | None = None
    """The size for that second try, or infinity. It is None if there are no conditions."""
    grazes: Scalar = False
    found: Finding | None = None


class _Restart(NamedTuple):
    """What may change between two steps."""

    crossed: Crossed
    memory: Any
    calls: Scalar


class Crossings:
    """The part of the loop that deals with events. Without any, it leaves everything as it is.

    `resume(s, y, step)` makes the method's memory anew.
    """

    def __init__(
        self, ivp: Ivp, outputs: Outputs, resume: Callable[[Scalar, Array, Scalar], Any]
    ) -> None:
        self.ivp = ivp
        self.loops = ivp.loops
        self.timeline = ivp.timeline
        self.outputs = outputs
        self.resume = resume
        self.tracker = None
        if ivp.ode.events.families:
            firings = firings_of(ivp)
            if any(map(firings.matters, ivp.ode.events.families)):
                rtol = Tolerance.least(ivp.loops, ivp.settings).rtol
                self.tracker = Tracker(firings, ivp.method, rtol)

    def inspect(self, trial: Trial, error: Scalar, passed: Scalar) -> Verdict:
        """Search a step that has `passed` for the zeros of the conditions."""
        path = trial.start
        track = path.track
        if self.tracker is None or track is None:
            return Verdict(path, error, passed, kept=passed)
        found = self.tracker.inspect(track, path.s, trial.s_next, path.y, trial.taken, passed)
        if found is None:
            return Verdict(path, error, passed, kept=passed)
        is_known = found.cut == found.cut
        passed = passed & is_known
        return Verdict(
            path=path._replace(track=track._replace(misses=track.misses + found.aims)),
            error=self.loops.scalars.where(is_known, error, nan),
            passed=passed,
            kept=passed & (found.cut == inf),
            cut=found.cut,
            grazes=found.grazes,
            found=found,
        )

    def cross(self, path: Path, trial: Trial, found: Finding | None) -> Path:
        """The `path`, to which the `trial` has just been added, after the events at its end."""
        tracker = self.tracker
        if tracker is None or path.track is None:
            return self._resumed_at_jump(path)
        start = trial.start

        def fire(before: _Restart) -> _Restart:
            after = tracker.cross(before.crossed, start.s, path.s, start.y, trial.taken, found)
            after = self._shown_in_outputs(after, path.s)
            memory = self.resume(path.s, after.y, path.accepted)
            return _Restart(after, memory, before.calls + self.ivp.method.calls_to_resume)

        track = tracker.advance(path.track, path.s - start.s, found)
        crosses = tracker.is_crossing(path.s, found)
        before = _Restart(Crossed(path.y, path.outputs, track, False), path.memory, path.calls)
        after = self.loops.rarely(crosses, fire, before)
        y, outputs, track, acted = after.crossed
        return path._replace(
            y=y,
            memory=after.memory,
            calls=after.calls,
            outputs=outputs,
            track=track._replace(log=tracker.firings.marked(track.log, path.accepted, acted)),
            was_set=crosses,
        )

    def _resumed_at_jump(self, path: Path) -> Path:
        """The `path`, with the method's memory made anew if it ends at a known jump of `f`."""
        calls_to_resume = self.ivp.method.calls_to_resume
        if not (self.timeline.has_jumps and calls_to_resume):
            return path
        memory, calls = self.loops.rarely(
            self.timeline.is_jump(path.s) & (path.s < self.timeline.end),
            lambda _: (self.resume(path.s, path.y, path.accepted), path.calls + calls_to_resume),
            (path.memory, path.calls),
        )
        return path._replace(memory=memory, calls=calls)

    def _shown_in_outputs(self, after: Crossed, s: Scalar) -> Crossed:
        """Let an output at the time of an action see the state after it."""
        if not self.outputs.count or after.outputs is None:
            return after
        is_seen = after.acted & self.loops.scalars.logical_not(after.track.stopped)
        outputs = self.loops.rarely(
            is_seen, lambda rows: self.outputs.overwrite(rows, s, after.y), after.outputs
        )
        return after._replace(outputs=outputs)

    def check(self, path: Path, search: Search) -> tuple[Path, Search]:
        """The path and the search after a trial step, with any trouble that the events are in."""
        tracker = self.tracker
        if tracker is None:
            return path, search
        if tracker.hold:
            path, search = self._released_if_in_trouble(tracker, path, search)
        assert path.track is not None
        where = self.loops.scalars.where
        has_ended = path.track.stopped & (search.status == Status.TOO_MANY_STEPS.value)
        status = where(has_ended, RUNNING, search.status)
        status = where(tracker.is_overrun(path.track), Status.TOO_MANY_EVENTS.value, status)
        return path, search._replace(status=status)

    def _released_if_in_trouble(
        self, tracker: Tracker, path: Path, search: Search
    ) -> tuple[Path, Search]:
        """Hold the branches of `f` only while that goes well, never at the price of a failure."""
        scalars = self.loops.scalars
        track = path.track
        assert track is not None

        def release(state: tuple[Path, Search]) -> tuple[Path, Search]:
            path, search = state
            assert path.track is not None
            y, released = tracker.release(path.track, path.accepted, path.s, path.y)
            path = path._replace(y=y, memory=self.resume(path.s, y, path.accepted), track=released)
            size = scalars.maximum(search.size, released.scale)
            return path, Search(size, RUNNING, attempts=search.attempts)

        is_spent = search.attempts >= HOLDING_SHARE * self.ivp.options.max_steps
        in_trouble = is_spent | (track.quick > tracker.most_quick) | (search.status != RUNNING)
        is_going = scalars.logical_not(track.stopped) & (path.s < self.timeline.end)
        return self.loops.rarely(track.holding & in_trouble & is_going, release, (path, search))
