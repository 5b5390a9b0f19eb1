"""The forward pass: its start, the loop over its steps, and its report."""

from math import inf, nan
from typing import Any

from rkadjoint import _memory
from rkadjoint._contract.loops import Buffer
from rkadjoint._forward.advance import Advance
from rkadjoint._forward.error import first_step, leading
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import ForwardPass
from rkadjoint._forward.run import ForwardState, Path, Run, StepKeeper
from rkadjoint._forward.step_size import RUNNING, Search
from rkadjoint._forward.stiffness import NEAR_THE_LIMIT, share_of_limit, take_turns
from rkadjoint._problem.equation import Ode
from rkadjoint._progress import ProgressBar
from rkadjoint._results import Report, Status
from rkadjoint._typing import Array, Scalar


def integrate(ivp: Ivp, keeper: StepKeeper | None = None, resolved: Ode | None = None) -> Run:
    """Solve from `t0` to `t1`, or as far as possible, and hand the accepted steps to the `keeper`.

    If the solve is differentiated, the steps are to suit the derivatives of the ODE `resolved`:
    by default, its own.
    """
    forward_pass = ForwardPass(
        resolved=ivp.ode if resolved is None else resolved,
        is_first=ivp.claim_first_pass(),
        bar=ProgressBar("forward") if ivp.options.progress else None,
    )
    advance = Advance(ivp, keeper, forward_pass)
    state, y_start = _begin(advance, forward_pass.is_first)
    stiff_steps = None
    if ivp.stiff is None:
        state = ivp.loops.while_stepping(advance.goes_on, advance, state)
    else:
        state, stiff_steps = take_turns(advance, Advance(ivp.stiff, keeper, forward_pass), state)
    return _finish(advance, state, y_start, stiff_steps)


# The start


def _begin(advance: Advance, is_first_pass: bool) -> tuple[ForwardState, Array]:
    """The state of the loop before its first step, and the state that an output at `t0` sees."""
    ivp = advance.ivp
    loops = ivp.loops
    timeline = ivp.timeline
    tracker = advance.crossings.tracker
    is_valid = _is_valid(ivp)

    y = y_start = ivp.consistent_start()
    outputs = advance.outputs.blank(ivp.ode.size)
    track = None
    if tracker is not None:
        logged_steps = None if advance.keeper is None else ivp.most_steps
        y, y_seen, outputs, track, acted = tracker.begin(y, outputs, logged_steps)
        y_start = loops.xp.where(loops.to_device(acted, loops.xp.bool), y_seen, y_start)

    memory = advance.resume(timeline.start, y, 0)
    size = ivp.settings.first_step
    if advance.sizes.adaptive:
        estimates = is_valid & (size <= 0) & (timeline.span > 0)
        size = loops.when(estimates, lambda _: _first_step(ivp, y, memory, is_first_pass), size)
    if tracker is not None and track is not None:
        track = tracker.arm(track, y, advance.sizes.target(timeline.start, size) - timeline.start)

    path = Path(
        s=timeline.start,
        y=y,
        memory=memory,
        accepted=0,
        calls=ivp.method.calls_to_resume,
        grid=_first_grid(ivp),
        outputs=outputs,
        trajectory=None if advance.keeper is None else advance.keeper.begin(),
        track=track,
        was_set=True,
    )
    search = Search(size, loops.scalars.where(is_valid, RUNNING, Status.INVALID_INPUT.value))
    state = ForwardState(path, search, advance.monitors.begin(y))
    return state, y_start * loops.scalars.where(is_valid, 1.0, nan)


def _is_finite(ivp: Ivp, y: Array) -> Scalar:
    """Whether the controlled components of `y` are finite, or need not be."""
    if not ivp.options.check_finite:
        return True
    xp = ivp.loops.xp
    return ivp.loops.flag(xp.all(xp.isfinite(leading(y, ivp.ode.controlled))))


def _is_valid(ivp: Ivp) -> Scalar:
    """Whether the numbers are fit to solve with. Under `jit`, nothing has checked them before."""
    settings = ivp.settings
    host = ivp.loops.host
    has_tolerance = ivp.loops.flag(host.all(settings.rtol > 0) & host.all(settings.atol > 0))
    has_steps = (settings.dt > 0) & (settings.max_step > 0)
    return has_tolerance & has_steps & ivp.timeline.is_valid() & _is_finite(ivp, ivp.y0)


def _first_grid(ivp: Ivp) -> Buffer:
    """Room for the accepted times, with `t0` in it."""
    loops = ivp.loops
    timeline = ivp.timeline
    most = ivp.options.step_room
    if not loops.grows:
        what = f"Room for {most} steps, which a compiled loop sets aside,"
        _memory.require(most * loops.itemsize, what, "Lower max_steps.")
    grid = loops.shelf(ivp.options.grid_size, lambda: timeline.direction * timeline.end)
    return loops.put(grid, 0, timeline.direction * timeline.start)


def _first_step(ivp: Ivp, y: Array, memory: Any, is_first_pass: bool) -> Scalar:
    """An estimate of the first step's size. It leaves out tangents that do not steer the steps."""
    timeline = ivp.timeline
    ode = ivp.ode.primal if ivp.ode.controlled <= ivp.ode.primal.size else ivp.ode
    f = ivp.slope_of(ode)
    if is_first_pass and ivp.ode.first_rhs is not None:
        f = f._replace(rhs=ivp.ode.first_rhs)
    y = leading(y, ode.size)
    slope = ivp.method.slope_in(memory)
    if slope is None:
        slope = f(timeline.on_device(timeline.time_after(timeline.start)), y)
    return first_step(ivp, f, y, leading(slope, ode.size))


# The end


def _finish(
    advance: Advance, state: ForwardState, y_start: Array, stiff_steps: Buffer | None
) -> Run:
    """The results of a loop that has ended."""
    ivp = advance.ivp
    loops = ivp.loops
    where = loops.scalars.where
    path = state.path
    report = Report(
        status=_status(ivp, path, state.search),
        accepted=path.accepted,
        rejected=state.search.attempts - path.accepted,
        f_evals=_calls_of_f(ivp, state),
    )
    report = advance.crossings.report(path, report)
    report = advance.monitors.report(state.notes, path, report)

    y_end = y_final = path.y * where(report.status == RUNNING, 1.0, nan)
    if path.track is not None:
        y_end = y_final * where(report.stopped & (path.s < ivp.timeline.end), nan, 1.0)
    return Run(
        outputs=advance.outputs.finish(path.outputs, y_start, y_end, y_final),
        report=loops.host.asarray([loops.integer(x) for x in report], dtype=loops.host.int32),
        grid=loops.as_vector(path.grid),
        trajectory=path.trajectory,
        log=None if path.track is None else path.track.log,
        stiff_steps=stiff_steps,
        samples=advance.monitors.samples(state.notes),
    )


def _calls_of_f(ivp: Ivp, state: ForwardState) -> Scalar:
    """The calls of `f` that the steps took, and the estimate of the first step."""
    calls = state.search.attempts * ivp.method.calls + state.path.calls
    if ivp.options.stepping != "adaptive":
        return calls
    # The estimate takes two slopes, of which a method that resumes has the first already.
    to_estimate = 1 if ivp.method.calls_to_resume else 2
    return calls + ivp.loops.scalars.where(ivp.settings.first_step > 0, 0, to_estimate)


def _status(ivp: Ivp, path: Path, search: Search) -> Scalar:
    """The status of the solve, with the cause of a failure where that can be told."""
    loops = ivp.loops
    where = loops.scalars.where
    is_adaptive = ivp.options.stepping == "adaptive"
    is_lost = loops.scalars.logical_not(_is_finite(ivp, path.y))
    status = where(is_lost & (search.status == RUNNING), Status.NON_FINITE.value, search.status)
    if ivp.constraints is not None and is_adaptive:
        # Only the search for a consistent state can leave NaN in an accepted one.
        is_inconsistent = is_lost & (status == Status.NON_FINITE.value)
        status = where(is_inconsistent, Status.INCONSISTENT.value, status)
    if not is_adaptive or ivp.stiff is not None or ivp.method.stability_limit == inf:
        return status

    def blame_stiffness(status: Scalar) -> Scalar:
        is_near = share_of_limit(ivp, path.s, path.y, search.size) > NEAR_THE_LIMIT
        return where(is_near, Status.STIFF.value, status)

    return loops.rarely(status == Status.TOO_MANY_STEPS.value, blame_stiffness, status)
