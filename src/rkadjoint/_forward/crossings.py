"""What events and switches do to the loop: they cut steps short, and act between two steps."""

from collections.abc import Callable
from math import inf, nan
from typing import Any, NamedTuple

from rkadjoint._contract.loops import Buffer
from rkadjoint._events.firing import FiringMap
from rkadjoint._events.location import Finding, SearchedStep
from rkadjoint._events.tracker import Track, Tracked, Tracker
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import Trial
from rkadjoint._forward.outputs import Outputs
from rkadjoint._forward.run import Path
from rkadjoint._forward.step_size import RUNNING, Search
from rkadjoint._problem.options import Tolerance
from rkadjoint._problem.switches import Grip
from rkadjoint._results import Report, Status
from rkadjoint._typing import Array, Mask, Scalar

MOST_NON_FINITE = 8
"""The trial steps since the latest crossing that may fail to be finite before a held branch is
taken to be undefined beyond its switch."""


def firings_of(ivp: Ivp, wanted: Mask = ()) -> FiringMap:
    """The firings of a problem's events, whose adjoint reaches the `wanted` parameters."""
    return FiringMap(ivp.loops, ivp.ode, ivp.slope._replace(wanted=wanted), ivp.timeline)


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
    """Where that second try must end, or infinity. It is None if no trigger is watched."""
    found: Finding | None = None


class _Restart(NamedTuple):
    """What may change between two steps."""

    y: Array
    outputs: Buffer | None
    track: Track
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
        events = ivp.ode.events
        moves_jumps = bool(events.delay_params) or (ivp.wrt is not None and ivp.wrt.jumps)
        # A jump whose time has no derivative only restarts the steps.
        jumps_matter = events.jumps.count and (moves_jumps or ivp.constraints is not None)
        if events.declared or events.switches is not None or jumps_matter:
            rtol = Tolerance.least(ivp.loops, ivp.settings).rtol
            self.tracker = Tracker(firings_of(ivp), ivp.method, rtol, ivp.wrt)

    def landing(self, path: Path, target: Scalar) -> Scalar:
        """Where a step to `target` must end: there, or on a timed switch before it."""
        if self.tracker is None or path.track is None:
            return target
        return self.tracker.landing(path.track, target)

    def inspect(self, trial: Trial, error: Scalar, passed: Scalar) -> Verdict:
        """Search a step that has `passed` for the zeros of the watched triggers."""
        scalars = self.loops.scalars
        path = trial.start
        track = path.track
        if self.tracker is None or track is None:
            return Verdict(path, error, passed, kept=passed)
        track = track._replace(non_finite=track.non_finite + scalars.where(error < inf, 0, 1))
        found = self.tracker.inspect(track, _searched(trial), passed)
        if found is None:
            return Verdict(path._replace(track=track), error, passed, kept=passed)
        is_known = found.cut == found.cut
        passed = passed & is_known
        doubts = track.doubts._replace(grazed=track.doubts.grazed | found.grazes)
        return Verdict(
            path=path._replace(
                track=track._replace(misses=track.misses + found.aims, doubts=doubts)
            ),
            error=scalars.where(is_known, error, nan),
            passed=passed,
            kept=passed & (found.cut == inf),
            cut=found.cut,
            found=found,
        )

    def cross(self, path: Path, trial: Trial, found: Finding | None) -> Path:
        """The `path`, to which the `trial` has just been added, after the events at its end."""
        tracker = self.tracker
        if tracker is None or path.track is None:
            return self._resumed_at_jump(path)
        step = _searched(trial)

        def fire(before: _Restart) -> _Restart:
            start = Tracked(before.y, before.y, before.outputs, before.track, False)
            after = tracker.cross(start, step, found)
            return _Restart(
                y=after.y,
                outputs=self._shown_in_outputs(after, path.s),
                track=after.track._replace(non_finite=0),
                memory=self.resume(path.s, after.y, path.accepted),
                calls=before.calls + self.ivp.method.calls_to_resume,
            )

        track = tracker.advance(path.track, step.size, found)
        crosses = tracker.is_crossing(track, path.s, found)
        before = _Restart(path.y, path.outputs, track, path.memory, path.calls)
        after = self.loops.rarely(crosses, fire, before)
        return path._replace(
            y=after.y,
            memory=after.memory,
            calls=after.calls,
            outputs=after.outputs,
            track=tracker.marked(after.track, path.accepted),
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

    def _shown_in_outputs(self, after: Tracked, s: Scalar) -> Buffer | None:
        """The outputs, in which those at the time of an action see the state after it."""
        if not self.outputs.count or after.outputs is None:
            return after.outputs
        return self.loops.rarely(
            after.acted, lambda rows: self.outputs.overwrite(rows, s, after.y_seen), after.outputs
        )

    # Trouble

    def check(self, path: Path, search: Search) -> tuple[Path, Search]:
        """The path and the search after a trial step, with any trouble that the events are in."""
        tracker = self.tracker
        if tracker is None or path.track is None:
            return path, search
        where = self.loops.scalars.where
        has_steps_left = path.track.stopped | (search.attempts < self._allowed_steps(path.track))
        is_spared = has_steps_left & (search.status == Status.TOO_MANY_STEPS.value)
        search = search._replace(status=where(is_spared, RUNNING, search.status))
        if tracker.editor is not None:
            path, search = self._eased_if_in_trouble(tracker, path, search)
        assert path.track is not None
        is_overrun = tracker.has_piled_up(path.track) | tracker.is_out_of_room(path.track)
        status = where(is_overrun, Status.TOO_MANY_EVENTS.value, search.status)
        return path, search._replace(status=status)

    def _allowed_steps(self, track: Track) -> Scalar:
        """The most steps to try: `max_steps`, and some more for each switch so far."""
        ivp = self.ivp
        if not ivp.steps_for_switches:
            return ivp.step_limit
        added = ivp.options.steps_per_switch * track.switches
        return ivp.step_limit + self.loops.scalars.minimum(added, ivp.steps_for_switches)

    def _eased_if_in_trouble(
        self, tracker: Tracker, path: Path, search: Search
    ) -> tuple[Path, Search]:
        """Hold the branches loosely if the steps fail, and release them if they chatter."""
        scalars = self.loops.scalars
        track = path.track
        assert track is not None and tracker.editor is not None
        grip = tracker.editor.read(path.y, "grip")
        is_stuck = (search.status == Status.STEP_UNDERFLOW.value) | (
            search.status == Status.NON_FINITE.value
        )
        loosens = (grip == Grip.FIRM.value) & (is_stuck | (track.non_finite > MOST_NON_FINITE))
        releases = (grip != Grip.RELEASED.value) & tracker.has_piled_up(track)

        def ease(state: tuple[Path, Search]) -> tuple[Path, Search]:
            path, search = state
            assert path.track is not None
            new_grip = scalars.where(releases, float(Grip.RELEASED), float(Grip.LOOSE))
            y, eased = tracker.with_grip(path.track, path.accepted, path.s, path.y, new_grip)
            path = path._replace(y=y, memory=self.resume(path.s, y, path.accepted), track=eased)
            size = scalars.maximum(search.size, eased.scale)
            status = scalars.where(is_stuck, RUNNING, search.status)
            return path, Search(size, status, attempts=search.attempts)

        is_going = scalars.logical_not(track.stopped) & (path.s < self.timeline.end)
        has_room = search.attempts < self.ivp.step_limit + self.ivp.steps_for_switches
        return self.loops.rarely((loosens | releases) & is_going & has_room, ease, (path, search))

    def report(self, path: Path, report: Report) -> Report:
        """The report of a loop that has ended, with what the events have to say."""
        track = path.track
        scalars = self.loops.scalars
        stopped = False if track is None else track.stopped
        is_lost = (
            self.timeline.is_endless & scalars.logical_not(stopped) & (report.status == RUNNING)
        )
        status = scalars.where(is_lost, Status.TOO_MANY_STEPS.value, report.status)
        if self.tracker is None or track is None:
            return report._replace(status=status)
        chattered = False
        editor = self.tracker.editor
        if editor is not None and not editor.switches.is_kink.all():
            chattered = editor.read(path.y, "grip") == Grip.RELEASED.value
            is_stalled = (status == Status.TOO_MANY_STEPS.value) | (status == Status.STIFF.value)
            is_stalled = is_stalled | (status == Status.STEP_UNDERFLOW.value)
            status = scalars.where(chattered & is_stalled, Status.SLIDING.value, status)
        doubts = track.doubts._asdict()
        return report._replace(status=status, stopped=stopped, chattered=chattered, **doubts)


def _searched(trial: Trial) -> SearchedStep:
    return SearchedStep(trial.start.s, trial.s_next, trial.start.y, trial.taken)
