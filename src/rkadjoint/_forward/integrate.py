"""The forward pass: its start, the loop over its steps, and its report."""

from math import inf, nan
from typing import Any

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer
from rkadjoint._forward.advance import Advance
from rkadjoint._forward.error import first_step, leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.derivative_control import Watch
from rkadjoint._forward.monitors.diagnosis import ShortestRejectedStep, f_jumps_within
from rkadjoint._forward.monitors.stability import Cap
from rkadjoint._forward.run import Path, Recorder, Run, State
from rkadjoint._forward.step_size import RUNNING, Search
from rkadjoint._forward.stiffness import NEAR_THE_LIMIT, share_of_limit, take_turns
from rkadjoint._problem.equation import Ode
from rkadjoint._progress import FINISHED, ProgressBar
from rkadjoint._results import Report, Status
from rkadjoint._typing import Array, Scalar


def integrate(ivp: Ivp, recorder: Recorder | None = None, resolved: Ode | None = None) -> Run:
    """Solve from `t0` to `t1`, or as far as possible.

    If the solve is differentiated, the steps are to suit the derivatives of the ODE `resolved`:
    by default, its own.
    """
    first, bar = ivp.claim_first_pass(), ProgressBar("forward") if ivp.options.progress else None
    shared = recorder, resolved or ivp.ode, first, bar
    advance, stiff_steps = Advance(ivp, *shared), None
    state, y_start = _begin(advance, first)
    if ivp.stiff:
        state, stiff_steps = take_turns(advance, Advance(ivp.stiff, *shared), state)
    else:
        state = ivp.loops.while_loop(advance.goes_on, advance, state)
    if bar:
        ivp.loops.notify(bar, FINISHED, after=state.path.accepted)
    return _finish(advance, state, y_start, stiff_steps)


def _is_finite(ivp: Ivp, y: Array) -> Scalar:
    xp, y = ivp.loops.xp, leading(y, ivp.ode.controlled)
    return not ivp.options.check_finite or ivp.loops.flag(xp.all(xp.isfinite(y)))


def _is_valid(ivp: Ivp) -> Scalar:
    settings, host = ivp.settings, ivp.loops.host
    positive = ivp.loops.flag(host.all(settings.rtol > 0) & host.all(settings.atol > 0))
    positive = positive & (settings.dt > 0) & (settings.max_step > 0)
    return positive & ivp.timeline.is_valid() & _is_finite(ivp, ivp.y0)


def _begin(advance: Advance, first: bool) -> tuple[State, Array]:
    """Also what an output at `t0` sees."""
    ivp, tracker, recorder = advance.ivp, advance.tracker, advance.recorder
    loops, timeline, most, valid = ivp.loops, ivp.timeline, ivp.options.max_steps, _is_valid(ivp)
    y = y_start = ivp.consistent_start()
    outputs, track = advance.outputs.blank(ivp.ode.size), None
    if tracker:
        y, outputs, track, acted = tracker.begin(y, outputs, most if recorder else None)
        y_start = loops.xp.where(loops.to_device(acted, loops.xp.bool), y, y_start)
    memory, size = advance.resume(timeline.start, y, 0), ivp.settings.first_step
    if advance.sizes.adaptive:
        estimates = valid & (size <= 0) & (timeline.span > 0)
        size = loops.when(estimates, lambda _: _first_step(ivp, y, memory, first), size)
    if tracker and track:
        track = tracker.arm(track, y, advance.sizes.target(timeline.start, size) - timeline.start)

    if not loops.grows:
        what = f"Room for {most} steps, which a compiled loop sets aside,"
        _memory.require(most * loops.itemsize, what, "Lower max_steps.")
    grid = loops.shelf(most + 1, lambda: timeline.direction * timeline.end)
    grid = loops.put(grid, 0, timeline.direction * timeline.start)
    trajectory = recorder.begin() if recorder else None
    probe = advance.probing.begin() if advance.probing else None
    calls = ivp.method.calls_to_resume
    path = Path(timeline.start, y, memory, 0, calls, grid, outputs, trajectory, track, probe)
    search = Search(size, loops.scalars.where(valid, RUNNING, Status.INVALID_INPUT.value))

    declared = any(x.condition and not x.is_located for x in ivp.ode.events.families)
    seeks_jumps = advance.sizes.adaptive and ivp.wrt and not (declared or ivp.ode.first_rhs)
    suspect = ShortestRejectedStep.none(leading(y, ivp.ode.primal.size)) if seeks_jumps else None
    y_start = y_start * loops.scalars.where(valid, 1.0, nan)
    return State(path, search, Watch(), Cap(), False, suspect), y_start


def _first_step(ivp: Ivp, y: Array, memory: Any, first: bool) -> Scalar:
    timeline = ivp.timeline
    ode = ivp.ode.primal if ivp.ode.controlled <= ivp.ode.primal.size else ivp.ode
    f, y, slope = ivp.slope_of(ode), leading(y, ode.size), ivp.method.slope_in(memory)
    f = f._replace(rhs=ivp.ode.first_rhs or f.rhs) if first else f
    if slope is None:
        slope = f(timeline.on_device(timeline.time_after(timeline.start)), y)
    judged = ivp.options.controller, ivp.tolerance, ivp.ode.controlled
    return first_step(ivp.method, f, timeline, *judged, y, leading(slope, ode.size))


def _status(ivp: Ivp, path: Path, search: Search) -> Scalar:
    """With the cause of a failure, where that can be told."""
    loops, where, status = ivp.loops, ivp.loops.scalars.where, search.status
    lost = loops.scalars.logical_not(_is_finite(ivp, path.y))
    status = where(lost & (status == RUNNING), Status.NON_FINITE.value, status)
    if ivp.constraints and ivp.options.stepping == "adaptive":
        status = where(
            lost & (status == Status.NON_FINITE.value), Status.INCONSISTENT.value, status
        )

    def unless_stiff(status: Scalar) -> Scalar:
        near = share_of_limit(ivp, path.s, path.y, search.size) > NEAR_THE_LIMIT
        return where(near, Status.STIFF.value, status)

    if ivp.options.stepping != "adaptive" or ivp.stiff or ivp.method.stability_limit == inf:
        return status
    return loops.rarely(status == Status.TOO_MANY_STEPS.value, unless_stiff, status)


def _finish(advance: Advance, state: State, y_start: Array, stiff_steps: Buffer | None) -> Run:
    (path, search, _, _, grazed, suspect), ivp = state, advance.ivp
    loops, where, status = ivp.loops, ivp.loops.scalars.where, _status(ivp, path, search)
    y_end = y_final = path.y * where(status == RUNNING, 1.0, nan)
    stopped = unlocated = False
    if suspect:
        f, controlled = ivp.field_of(ivp.ode.primal), ivp.ode.primal.controlled
        unlocated = f_jumps_within(loops, f, suspect, controlled)
        unlocated = unlocated | path.track.slid if path.track else unlocated
    if path.track:
        stopped = path.track.stopped
        y_end = y_final * where(stopped & (path.s < ivp.timeline.end), nan, 1.0)

    calls = search.attempts * ivp.method.calls + path.calls
    if advance.sizes.adaptive:
        to_estimate = 2 - min(ivp.method.calls_to_resume, 1)
        calls = calls + where(ivp.settings.first_step > 0, 0, to_estimate)
    counts = path.accepted, search.attempts - path.accepted, calls
    unresolved = path.probe.lost if path.probe else False
    report = Report(status, *counts, stopped, grazed, unlocated, unresolved)
    return Run(
        advance.outputs.finish(path.outputs, y_start, y_end, y_final),
        loops.host.asarray([loops.integer(x) for x in report], dtype=loops.host.int32),
        loops.as_vector(path.grid),
        path.trajectory,
        path.track and path.track.log,
        stiff_steps,
    )
