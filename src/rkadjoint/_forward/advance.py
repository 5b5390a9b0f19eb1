"""One round of the forward pass: try a step, judge it, and keep it if it passes."""

from math import inf, nan
from typing import Any

from rkadjoint._events.firing import Firings
from rkadjoint._events.location import Finding
from rkadjoint._events.tracker import Crossed, Tracker
from rkadjoint._forward.error import leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.derivative_control import DerivativeControl
from rkadjoint._forward.monitors.diagnosis import ShortestRejectedStep
from rkadjoint._forward.monitors.probe import ProbeControl
from rkadjoint._forward.monitors.stability import Cap, Stability
from rkadjoint._forward.outputs import Outputs
from rkadjoint._forward.run import Path, Recorder, State
from rkadjoint._forward.step_size import RUNNING, Search, StepSizes
from rkadjoint._forward.stepper import Stepper
from rkadjoint._methods.method import Step
from rkadjoint._problem.equation import Ode
from rkadjoint._problem.options import Tolerance
from rkadjoint._progress import ProgressBar
from rkadjoint._results import Status
from rkadjoint._typing import Array, Mask, Scalar


def firings_of(ivp: Ivp, wanted: Mask = ()) -> Firings:
    return Firings(ivp.loops, ivp.ode, ivp.slope._replace(wanted=wanted), ivp.timeline, ivp.wrt)


class Advance:
    """By the method of `ivp`. Only the `first` pass may let `f` or a controller leave a trace.

    If the solve is differentiated, the steps are to suit the derivatives of the ODE `resolved`.
    """

    def __init__(
        self,
        ivp: Ivp,
        recorder: Recorder | None,
        resolved: Ode,
        first: bool,
        bar: ProgressBar | None,
    ) -> None:
        self.ivp, self.recorder, self.bar, options = ivp, recorder, bar, ivp.options
        self.loops, self.scalars, self.timeline = ivp.loops, ivp.loops.scalars, ivp.timeline
        self.stepper = Stepper(ivp, recorder.wanted if recorder else (), first)
        self.sizes = StepSizes(ivp.method, ivp.timeline, options, ivp.settings)
        self.outputs = Outputs(ivp.method, ivp.timeline, ivp.ode.events.rows)
        self.observe = getattr(options.controller, "observe", None) if first else None

        self.derivatives = self.stability = self.probing = self.tracker = None
        always, by_default = (options.error_control == x for x in ("sensitivity", "auto"))
        if self.sizes.adaptive and (always or (by_default and ivp.wrt)):
            self.probing = (
                ProbeControl(ivp) if ivp.stiff or not ivp.method.has_local_tangent_error else None
            )
            if ivp.method.has_local_tangent_error and not (ivp.stiff and always):
                self.derivatives = DerivativeControl(ivp, resolved)
                self.stability = Stability(ivp) if by_default else None
        families = ivp.ode.events.families
        if families and any(map((firings := firings_of(ivp)).matters, families)):
            rtol = Tolerance.least(ivp.loops, ivp.settings).rtol
            self.tracker = Tracker(firings, ivp.method, rtol)

    def goes_on(self, state: State) -> Scalar:
        path, going = state.path, state.search.status == RUNNING
        going = going & self.scalars.logical_not(path.track.stopped) if path.track else going
        return going & (path.s < self.timeline.end)

    def _linearises(self, accepted: Scalar) -> bool:
        return self.recorder is not None and self.recorder.keeps_pullbacks_of(accepted)

    def resume(self, s: Scalar, y: Array, accepted: Scalar) -> Any:
        t = self.timeline.on_device(self.timeline.time_after(s))
        return self.stepper.resume(t, y, self._linearises(accepted))

    def __call__(self, state: State) -> State:
        path, search, watch, cap, grazed, suspect = state
        loops, timeline = self.loops, self.timeline
        search, probe = self.sizes.bounded(search, path.s), path.probe
        s_next = self.sizes.cut(search, path.s, self.sizes.target(path.s, search.size))
        h, times = timeline.direction * (s_next - path.s), timeline.stage_times(path.s, s_next)
        if self.observe:
            self.observe(timeline.direction * path.s, path.y, h, None)
        linearises = self._linearises(path.accepted)
        taken, error = self.stepper.attempt(times, h, path.y, path.memory, linearises)
        if suspect:
            shortest = (error > 1) & (s_next - path.s < suspect.size)
            suspect = loops.rarely(
                shortest, lambda _: self._suspect(times, h, path, taken), suspect
            )
        if self.derivatives:
            error, watch = self.derivatives.error(times, h, path.y, taken, error, watch)
        if self.probing and probe:
            error, probe = self.probing.error(times, h, path.y, taken, error, probe)

        passed, found = self.sizes.passes(search, error), None
        if self.tracker:
            found = self.tracker.inspect(path.track, path.s, s_next, path.y, taken, passed)
        if found:
            path = path._replace(track=path.track._replace(misses=path.track.misses + found.aims))
            grazed, known = grazed | found.grazes, found.cut == found.cut
            error, passed = self.scalars.where(known, error, nan), passed & known
        search = self.sizes.judge(search, path.s, s_next, error, passed, found and found.cut)
        if self.stability:
            cap = self.stability.after(cap, timeline.time_after(path.s), path.y)
            search = search._replace(size=self.scalars.minimum(search.size, cap.longest))
        else:
            # A cap would be out of date once stiff steps have had their turn.
            cap = Cap()
        kept = passed & (found.cut == inf) if found else passed
        if self.observe:
            self.observe(timeline.direction * path.s, path.y, h, kept)
        path = loops.when(
            kept, lambda path: self._accept(path._replace(probe=probe), s_next, taken, found), path
        )
        if self.tracker:
            path, search = self._check_events(self.tracker, path, search)
        return State(path, search, watch, cap, grazed, suspect)

    def _suspect(self, times: Array, h: Scalar, path: Path, taken: Step) -> ShortestRejectedStep:
        size, slope = self.ivp.ode.primal.size, self.ivp.method.first_slope(taken)
        return ShortestRejectedStep(
            abs(h), times[0], leading(path.y, size), h * leading(slope, size)
        )

    def _accept(self, path: Path, s_next: Scalar, taken: Step, found: Finding | None) -> Path:
        loops, timeline, tracker, method = self.loops, self.timeline, self.tracker, self.ivp.method
        outputs, trajectory, accepted = path.outputs, path.trajectory, path.accepted + 1
        if self.outputs.count and outputs is not None:
            outputs = self.outputs.fill(outputs, path.s, s_next, path.y, taken)
        if self.recorder:
            record = None if self.ivp.is_second else taken
            trajectory = self.recorder.keep(trajectory, path.accepted, path.y, record)
        if self.bar:
            loops.notify(self.bar, (s_next - timeline.start) / timeline.span)

        def cross(state: tuple[Crossed, Any, Scalar]) -> tuple[Crossed, Any, Scalar]:
            after, _, calls = state
            if tracker:
                after = self._seen(
                    tracker.cross(after, path.s, s_next, path.y, taken, found), s_next
                )
            return after, self.resume(s_next, after.y, accepted), calls + method.calls_to_resume

        track: Any = tracker and tracker.advance(path.track, s_next - path.s, found)
        state = Crossed(taken.y_next, outputs, track, False), method.handed_on(taken), path.calls
        probe = path.probe
        if tracker:
            crosses = tracker.is_crossing(s_next, found)
            state, probe = (
                loops.rarely(crosses, cross, state),
                probe and probe._replace(crossed_event=crosses),
            )
        elif timeline.has_jumps and method.calls_to_resume:
            state = loops.rarely(timeline.is_jump(s_next) & (s_next < timeline.end), cross, state)
        (y, outputs, track, acted), memory, calls = state
        if tracker:
            track = track._replace(log=tracker.firings.marked(track.log, accepted, acted))
        grid = loops.put(path.grid, accepted, timeline.direction * s_next)
        return Path(s_next, y, memory, accepted, calls, grid, outputs, trajectory, track, probe)

    def _seen(self, after: Crossed, s: Scalar) -> Crossed:
        """An output at the time of an action sees the state after it."""
        if not self.outputs.count:
            return after
        seen = after.acted & self.scalars.logical_not(after.track.stopped)
        rows: Any = after.outputs
        rows = self.loops.rarely(seen, lambda rows: self.outputs.overwrite(rows, s, after.y), rows)
        return after._replace(outputs=rows)

    def _check_events(self, tracker: Tracker, path: Path, search: Search) -> tuple[Path, Search]:
        """Branches are held only while that goes well, and never at the price of a failure."""
        scalars, track = self.scalars, path.track

        def release(state: tuple[Path, Search]) -> tuple[Path, Search]:
            path, search = state
            y, released = tracker.release(path.track, path.accepted, path.s, path.y)
            path = path._replace(y=y, memory=self.resume(path.s, y, path.accepted), track=released)
            size = scalars.maximum(search.size, released.scale)
            return path, Search(size, RUNNING, attempts=search.attempts)

        if tracker.hold:
            spent = 2 * search.attempts >= self.ivp.options.max_steps
            trouble = spent | (track.quick > tracker.most_quick) | (search.status != RUNNING)
            going = scalars.logical_not(track.stopped) & (path.s < self.timeline.end)
            gives_up = track.holding & trouble & going
            path, search = self.loops.rarely(gives_up, release, (path, search))
        ended = path.track.stopped & (search.status == Status.TOO_MANY_STEPS.value)
        status = scalars.where(ended, RUNNING, search.status)
        status = scalars.where(tracker.is_overrun(path.track), Status.TOO_MANY_EVENTS.value, status)
        return path, search._replace(status=status)
