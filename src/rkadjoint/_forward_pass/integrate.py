"""The forward pass: try a step, judge it, and keep what the reverse sweep will need."""

from math import inf, nan
from typing import Any, NamedTuple, Protocol

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer
from rkadjoint._events.firing import Firings, Log
from rkadjoint._events.location import Finding
from rkadjoint._events.tracker import Crossed, Track, Tracker
from rkadjoint._forward_pass.derivative_control import DerivativeControl, Watch
from rkadjoint._forward_pass.diagnosis import Suspect, f_jumps_within, looks_stiff
from rkadjoint._forward_pass.error import first_step, leading
from rkadjoint._forward_pass.outputs import Outputs
from rkadjoint._forward_pass.step_size import RUNNING, Search, StepSizes
from rkadjoint._forward_pass.stepper import Stepper
from rkadjoint._ivp import Ivp
from rkadjoint._ode.equation import Ode
from rkadjoint._ode.options import Tolerance
from rkadjoint._progress import FINISHED, ProgressBar
from rkadjoint._results import Report, Status
from rkadjoint._runge_kutta.method import Step
from rkadjoint._typing import Array, Mask, Scalar


class Recorder(Protocol):
    """What the forward pass hands its accepted steps to."""

    wanted: Mask

    def keeps_pullbacks_of(self, step: Scalar) -> bool: ...

    def begin(self) -> Any: ...

    def keep(self, trajectory: Any, step: Scalar, y: Array, taken: Step) -> Any: ...


class Run(NamedTuple):
    outputs: Array
    report: Array
    """A `Report`, as an array on the host."""
    grid: Array
    """On the host: the accepted times. In a compiled loop, padded with `t1`."""
    trajectory: Any = None
    log: Log | None = None

    @property
    def counts(self) -> Report:
        return Report.of(self.report)


class _Path(NamedTuple):
    """What an accepted step changes."""

    s: Scalar
    y: Array
    memory: Any
    accepted: Scalar
    restarts: Scalar
    grid: Buffer
    outputs: Buffer | None
    trajectory: Any
    track: Track | None


class _State(NamedTuple):
    path: _Path
    search: Search
    watch: Watch
    grazed: Scalar
    suspect: Suspect | None


def integrate(ivp: Ivp, recorder: Recorder | None = None, resolved: Ode | None = None) -> Run:
    """Solve from `t0` to `t1`, or as far as possible.

    If the solve is differentiated, the steps are to suit the derivatives of the ODE `resolved`:
    by default, its own.
    """
    return _ForwardPass(ivp, recorder, resolved or ivp.ode).run()


def firings_of(ivp: Ivp, wanted: Mask = ()) -> Firings:
    return Firings(ivp.loops, ivp.ode, ivp.f._replace(wanted=wanted), ivp.timeline, ivp.wrt)


class _ForwardPass:
    def __init__(self, ivp: Ivp, recorder: Recorder | None, resolved: Ode) -> None:
        self.ivp, self.recorder, options, events = ivp, recorder, ivp.options, ivp.ode.events
        self.loops, self.scalars, self.timeline = ivp.loops, ivp.loops.scalars, ivp.timeline
        self.first = ivp.claim_first_pass()
        self.stepper = Stepper(ivp, recorder.wanted if recorder else (), self.first)
        self.sizes = StepSizes(ivp.method, ivp.timeline, options, ivp.settings)
        self.outputs = Outputs(ivp.method, ivp.timeline, events.rows)
        self.adaptive = options.stepping == "adaptive"
        asked = options.error_control
        watches = self.adaptive and (asked == "sensitivity" or (asked == "auto" and ivp.wrt))
        self.derivatives = DerivativeControl(ivp, resolved) if watches else None
        self.tracker = None
        if events.families and any(map((firings := firings_of(ivp)).matters, events.families)):
            self.tracker = Tracker(
                firings, ivp.method, Tolerance.least(ivp.loops, ivp.settings).rtol
            )
        declared = any(x.condition and not x.is_located for x in events.families)
        self.seeks_jumps = self.adaptive and ivp.wrt and not (declared or ivp.ode.first_rhs)
        self.observe = getattr(options.controller, "observe", None) if self.first else None
        self.bar = ProgressBar("forward") if options.progress else None

    def run(self) -> Run:
        valid = self.is_valid()
        state, y_start = self.begin(valid)
        state = self.loops.while_loop(self.goes_on, self.advance, state)
        if self.bar:
            self.loops.notify(self.bar, FINISHED, after=state.path.accepted)
        return self.finish(state, y_start * self.scalars.where(valid, 1.0, nan))

    def goes_on(self, state: _State) -> Scalar:
        path, going = state.path, state.search.status == RUNNING
        going = going & self.scalars.logical_not(path.track.stopped) if path.track else going
        return going & (path.s < self.timeline.end)

    def is_valid(self) -> Scalar:
        settings, host = self.ivp.settings, self.loops.host
        positive = self.loops.flag(host.all(settings.rtol > 0) & host.all(settings.atol > 0))
        positive = positive & (settings.dt > 0) & (settings.max_step > 0)
        return positive & self.timeline.is_valid() & self.is_finite(self.ivp.y0)

    def is_finite(self, y: Array) -> Scalar:
        xp = self.loops.xp
        return not self.ivp.options.check_finite or self.loops.flag(
            xp.all(xp.isfinite(leading(y, self.ivp.ode.controlled)))
        )

    def linearises(self, accepted: Scalar) -> bool:
        return self.recorder is not None and self.recorder.keeps_pullbacks_of(accepted)

    def resume(self, s: Scalar, y: Array, accepted: Scalar) -> Any:
        t = self.timeline.on_device(self.timeline.time_after(s))
        return self.stepper.resume(t, y, self.linearises(accepted))

    def begin(self, valid: Scalar) -> tuple[_State, Array]:
        ivp, loops, timeline, most = self.ivp, self.loops, self.timeline, self.ivp.options.max_steps
        y = y_start = ivp.y0
        outputs, track = self.outputs.blank(ivp.ode.size), None
        if self.tracker:
            y, outputs, track, acted = self.tracker.begin(y, outputs, self.recorder and most)
            y_start = loops.xp.where(loops.to_device(acted, loops.xp.bool), y, y_start)
        memory, size = self.resume(timeline.start, y, 0), ivp.settings.first_step
        if self.adaptive:
            estimates = valid & (size <= 0) & (timeline.span > 0)
            size = loops.when(estimates, lambda _: self.first_step(y, memory), size)
        if self.tracker and track:
            track = self.tracker.arm(
                track, y, self.sizes.target(timeline.start, size) - timeline.start
            )

        if not loops.grows:
            what = f"Room for {most} steps, which a compiled loop sets aside,"
            _memory.require(most * loops.itemsize, what, "Lower max_steps.")
        grid = loops.shelf(most + 1, lambda: timeline.direction * timeline.end)
        grid = loops.put(grid, 0, timeline.direction * timeline.start)
        trajectory = self.recorder.begin() if self.recorder else None
        path = _Path(timeline.start, y, memory, 0, 0, grid, outputs, trajectory, track)
        search = Search(size, self.scalars.where(valid, RUNNING, Status.INVALID_INPUT.value))
        suspect = Suspect.none(leading(y, ivp.ode.primal.size)) if self.seeks_jumps else None
        return _State(path, search, Watch(), False, suspect), y_start

    def first_step(self, y: Array, memory: Any) -> Scalar:
        ivp, timeline = self.ivp, self.timeline
        ode = ivp.ode.primal if ivp.ode.controlled <= ivp.ode.primal.size else ivp.ode
        f, y, slope = ivp.field_of(ode), leading(y, ode.size), ivp.method.slope_in(memory)
        f = f._replace(rhs=ivp.ode.first_rhs or f.rhs) if self.first else f
        if slope is None:
            slope = f(timeline.on_device(timeline.time_after(timeline.start)), y)
        judged = ivp.options.controller, ivp.tolerance, ivp.ode.controlled
        return first_step(ivp.method, f, timeline, *judged, y, leading(slope, ode.size))

    def advance(self, state: _State) -> _State:
        (path, search, watch, grazed, suspect), loops, timeline = state, self.loops, self.timeline
        search = self.sizes.bounded(search, path.s)
        s_next = self.sizes.cut(search, path.s, self.sizes.target(path.s, search.size))
        h, times = timeline.direction * (s_next - path.s), timeline.stage_times(path.s, s_next)
        if self.observe:
            self.observe(timeline.direction * path.s, path.y, h, None)
        taken, error = self.stepper.attempt(
            times, h, path.y, path.memory, self.linearises(path.accepted)
        )
        if suspect:
            worst = (error > 1) & (s_next - path.s < suspect.size)
            suspect = loops.rarely(
                worst, lambda old: self.suspect(old, times, h, path.y, taken), suspect
            )
        if self.derivatives:
            error, watch = self.derivatives.error(times, h, path.y, taken, error, watch)

        passed, found = self.sizes.passes(search, error), None
        if self.tracker and path.track:
            found = self.tracker.inspect(path.track, path.s, s_next, path.y, taken, passed)
        if found and path.track:
            path = path._replace(track=path.track._replace(misses=path.track.misses + found.aims))
            grazed, known = grazed | found.grazes, found.cut == found.cut
            error, passed = self.scalars.where(known, error, nan), passed & known
        search = self.sizes.judge(search, path.s, s_next, error, passed, found and found.cut)
        kept = passed & (found.cut == inf) if found else passed
        if self.observe:
            self.observe(timeline.direction * path.s, path.y, h, kept)
        path = loops.when(kept, lambda path: self.accept(path, s_next, taken, found), path)
        if self.tracker and path.track:
            path, search = self.check_events(self.tracker, path, search)
        return _State(path, search, watch, grazed, suspect)

    def suspect(self, old: Suspect, times: Array, h: Scalar, y: Array, taken: Step) -> Suspect:
        size = old.y.shape[0]
        return Suspect(
            abs(h),
            times[0],
            leading(y, size),
            h * leading(self.ivp.method.first_slope(taken), size),
        )

    def accept(self, path: _Path, s_next: Scalar, taken: Step, found: Finding | None) -> _Path:
        loops, timeline, tracker, accepted = (
            self.loops,
            self.timeline,
            self.tracker,
            path.accepted + 1,
        )
        outputs, trajectory, track = path.outputs, path.trajectory, path.track
        if self.outputs.count and outputs is not None:
            outputs = self.outputs.fill(outputs, path.s, s_next, path.y, taken)
        if self.recorder:
            trajectory = self.recorder.keep(trajectory, path.accepted, path.y, taken)
        if self.bar:
            loops.notify(self.bar, (s_next - timeline.start) / timeline.span)

        def cross(state: tuple[Crossed, Any, Scalar]) -> tuple[Crossed, Any, Scalar]:
            after = state[0]
            if tracker:
                after = tracker.cross(after, path.s, s_next, path.y, taken, found)
            if tracker and self.outputs.count:
                overwrite = lambda rows: self.outputs.overwrite(rows, s_next, after.y)  # noqa: E731
                seen = after.acted & self.scalars.logical_not(after.track.stopped)
                after = after._replace(outputs=loops.rarely(seen, overwrite, after.outputs))
            resumed = self.resume(s_next, after.y, accepted)
            return after, resumed, state[2] + 1

        track = tracker.advance(track, s_next - path.s, found) if tracker and track else None
        state = (
            Crossed(taken.y_next, outputs, track, False),
            self.ivp.method.handed_on(taken),
            path.restarts,
        )  # type: ignore[arg-type]
        if tracker:
            state = loops.rarely(tracker.is_crossing(s_next, found), cross, state)
        elif timeline.has_jumps and self.ivp.method.calls_to_resume:
            state = loops.rarely(timeline.is_jump(s_next) & (s_next < timeline.end), cross, state)
        (y, outputs, track, acted), memory, restarts = state
        if tracker:
            track = track._replace(log=tracker.firings.marked(track.log, accepted, acted))
        grid = loops.put(path.grid, accepted, timeline.direction * s_next)
        return _Path(s_next, y, memory, accepted, restarts, grid, outputs, trajectory, track)

    def check_events(self, tracker: Tracker, path: _Path, search: Search) -> tuple[_Path, Search]:
        """Branches are held only while that goes well, and never at the price of a failure."""
        scalars, track = self.scalars, path.track
        assert track is not None

        def release(state: tuple[_Path, Search]) -> tuple[_Path, Search]:
            path, search = state
            y, released = tracker.release(path.track, path.accepted, path.s, path.y)  # type: ignore[arg-type]
            path = path._replace(y=y, memory=self.resume(path.s, y, path.accepted), track=released)
            size = scalars.maximum(search.size, released.scale)
            return path, Search(size, RUNNING, attempts=search.attempts)

        if tracker.hold:
            spent = 2 * search.attempts >= self.ivp.options.max_steps
            trouble = spent | (track.quick > tracker.most_quick) | (search.status != RUNNING)
            going = scalars.logical_not(track.stopped) & (path.s < self.timeline.end)
            path, search = self.loops.rarely(
                track.holding & trouble & going, release, (path, search)
            )
        overrun = tracker.is_overrun(path.track)  # type: ignore[arg-type]
        ended = path.track.stopped & (search.status == Status.TOO_MANY_STEPS.value)  # type: ignore[union-attr]
        status = scalars.where(ended, RUNNING, search.status)
        return path, search._replace(
            status=scalars.where(overrun, Status.TOO_MANY_EVENTS.value, status)
        )

    def finish(self, state: _State, y_start: Array) -> Run:
        (path, search, _, grazed, suspect), ivp, loops, scalars = (
            state,
            self.ivp,
            self.loops,
            self.scalars,
        )
        overflowed = (search.status == RUNNING) & scalars.logical_not(self.is_finite(path.y))
        status, f = (
            scalars.where(overflowed, Status.NON_FINITE.value, search.status),
            ivp.field_of(ivp.ode.primal),
        )
        if self.adaptive and ivp.method.stability_limit < inf:
            t, y = self.timeline.time_after(path.s), leading(path.y, ivp.ode.primal.size)
            stiff = lambda: looks_stiff(ivp.method, f, t, y, ivp.ode.primal.controlled, search.size)  # noqa: E731
            status = loops.rarely(
                status == Status.TOO_MANY_STEPS.value,
                lambda status: scalars.where(stiff(), Status.STIFF.value, status),
                status,
            )
        stopped = path.track.stopped if path.track else False
        y_final = path.y * scalars.where(status == RUNNING, 1.0, nan)
        y_end = (
            y_final * scalars.where(stopped & (path.s < self.timeline.end), nan, 1.0)
            if path.track
            else y_final
        )

        estimate = 2 - min(ivp.method.calls_to_resume, 1)
        estimate = self.adaptive * scalars.where(ivp.settings.first_step > 0, 0, estimate)
        calls = (
            search.attempts * ivp.method.calls + (1 + path.restarts) * ivp.method.calls_to_resume
        )
        unlocated = (
            f_jumps_within(loops, f, suspect, ivp.ode.primal.controlled) if suspect else False
        )
        if suspect and path.track:
            unlocated = unlocated | path.track.slid
        rejected = search.attempts - path.accepted
        report = Report(
            status, path.accepted, rejected, estimate + calls, stopped, grazed, unlocated
        )
        return Run(
            self.outputs.finish(path.outputs, y_start, y_end, y_final),
            loops.host.asarray([loops.integer(x) for x in report], dtype=loops.host.int32),
            loops.as_vector(path.grid),
            path.trajectory,
            path.track and path.track.log,
        )
