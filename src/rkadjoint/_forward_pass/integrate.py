"""The forward pass: try a step, judge it, and keep what the reverse sweep will need."""

from math import inf, nan
from typing import Any, NamedTuple

from rkadjoint import _memory
from rkadjoint._checkpoints.keeper import Recorder
from rkadjoint._contract.loops import Buffer
from rkadjoint._forward_pass.controllers import SMALLEST_FACTOR
from rkadjoint._forward_pass.derivative_error import DerivativeControl, Watch
from rkadjoint._forward_pass.error import first_step, steering_part
from rkadjoint._forward_pass.failure import looks_stiff
from rkadjoint._forward_pass.outputs import blank_outputs, end_outputs, step_outputs
from rkadjoint._forward_pass.stepper import Slope, Step, Stepper
from rkadjoint._problem import Problem
from rkadjoint._progress import FINISHED, ProgressBar
from rkadjoint._results import Status
from rkadjoint._typing import Array, Scalar

RUNNING = Status.SUCCESS.value


class Run(NamedTuple):
    outputs: Array
    report: Array
    """On the host: the status, the accepted and rejected steps, and the evaluations of `f`."""
    grid: Array
    """On the host: the accepted times. In a compiled loop, padded with `t1`."""
    trajectory: Any = None


class _Path(NamedTuple):
    """What an accepted step changes."""

    s: Scalar
    y: Array
    slope: Slope | None
    accepted: Scalar
    restarts: Scalar
    grid: Buffer
    outputs: Buffer | None
    trajectory: Any


class _Search(NamedTuple):
    """What every trial step changes."""

    size: Scalar
    error: Scalar
    attempts: Scalar
    status: Scalar
    watch: Watch


def integrate(
    problem: Problem, keeper: Recorder | None = None, differentiating: bool = False
) -> Run:
    """Solve from `t0` to `t1`, or as far as possible."""
    return _Integration(problem, keeper, differentiating).run()


class _Integration:
    def __init__(self, problem: Problem, keeper: Recorder | None, differentiating: bool) -> None:
        self.problem = problem
        self.loops, self.scalars = problem.loops, problem.loops.scalars
        self.timeline, self.options = problem.timeline, problem.options
        self.keeper = keeper
        self.stepper = Stepper(problem, keeper.wanted if keeper else (), first=True)
        self.adaptive = self.options.stepping == "adaptive"
        self.reuses_slope = self.options.tableau.fsal
        asked = self.options.error_control
        watches = asked == "sensitivity" or (asked == "auto" and differentiating)
        self.derivatives = DerivativeControl(problem) if self.adaptive and watches else None
        self.bar = ProgressBar("forward") if self.options.progress else None

    def run(self) -> Run:
        loops, end = self.loops, self.timeline.end
        path, search = self.begin()
        valid = search.status == RUNNING
        path, search = loops.while_loop(
            lambda state: (state[0].s < end) & (state[1].status == RUNNING),
            self.advance,
            (path, search),
        )
        if self.bar:
            loops.notify(self.bar, FINISHED, after=path.accepted)
        return self.finish(path, search, valid)

    def linearises(self, accepted: Scalar) -> bool:
        return self.keeper is not None and self.keeper.keeps_pullbacks_of(accepted)

    def begin(self) -> tuple[_Path, _Search]:
        problem, loops, timeline = self.problem, self.loops, self.timeline
        settings, y0 = problem.settings, problem.y0
        valid = timeline.is_valid() & self.is_finite(y0) & (settings.rtol > 0) & (settings.dt > 0)
        valid = valid & (settings.max_step > 0) & loops.flag(loops.host.all(problem.host_atol > 0))
        slope, size = None, settings.first_step
        if self.adaptive or self.reuses_slope:
            slope = self.stepper.slope(timeline.start, y0, self.linearises(0))
        if self.adaptive and slope is not None:
            estimate = lambda _: first_step(problem, slope.value)  # noqa: E731
            size = loops.when(valid & (size <= 0) & (timeline.span > 0), estimate, size)
        if not loops.grows:
            what = f"Room for {self.options.max_steps} steps, which a compiled loop sets aside,"
            _memory.require(self.options.max_steps * loops.itemsize, what, "Lower max_steps.")
        grid = loops.shelf(self.options.max_steps + 1, lambda: timeline.direction * timeline.end)
        path = _Path(
            s=timeline.start,
            y=y0,
            slope=slope if self.reuses_slope else None,
            accepted=0,
            restarts=0,
            grid=loops.put(grid, 0, timeline.direction * timeline.start),
            outputs=blank_outputs(problem),
            trajectory=self.keeper.begin() if self.keeper else None,
        )
        status = self.scalars.where(valid, RUNNING, Status.INVALID_INPUT.value)
        return path, _Search(size, 1.0, 0, status, Watch())

    def is_finite(self, y: Array) -> Scalar:
        xp = self.loops.xp
        return self.loops.flag(xp.all(xp.isfinite(steering_part(self.problem, y))))

    def advance(self, state: tuple[_Path, _Search]) -> tuple[_Path, _Search]:
        (path, search), problem, scalars = state, self.problem, self.scalars
        size = scalars.minimum(search.size, problem.settings.max_step)
        size = scalars.maximum(size, self.timeline.smallest_step(path.s))
        s_next = self.target(path.s, size)
        h = self.timeline.direction * (s_next - path.s)
        times = self.timeline.stage_times(problem.scheme, path.s, s_next)
        linearise = self.linearises(path.accepted)
        taken, error = self.stepper.attempt(times, h, path.y, path.slope, linearise)

        watch = search.watch
        if self.derivatives:
            error, watch = self.derivatives.error(times, h, taken.stages, error, watch)
        search = _Search(size, search.error, search.attempts, search.status, watch)
        search = self.judge(search, path.s, s_next, error)
        path = self.loops.when(error <= 1, lambda path: self.accept(path, s_next, taken), path)
        return path, search

    def target(self, s: Scalar, size: Scalar) -> Scalar:
        if self.adaptive:
            return self.timeline.after_step(s, size)
        if self.options.stepping == "dt":
            return self.timeline.after_fixed_step(s, self.problem.settings.dt)
        return self.timeline.next_stop(s)

    def judge(self, search: _Search, s: Scalar, s_next: Scalar, error: Scalar) -> _Search:
        """The size of the next trial, and whether there is any point in one."""
        scalars, scheme, size = self.scalars, self.problem.scheme, s_next - s
        finite, passed, attempts = scalars.isfinite(error), error <= 1, search.attempts + 1
        error = scalars.where(finite, scalars.maximum(error, 1e-30), inf)
        stuck = scalars.logical_not(passed)
        if self.adaptive:
            factor = self.options.controller.step_factor(
                scalars, error, search.error, scheme.tableau.order, scheme.error_order
            )
            # Rounding may lengthen a step, which must not undo its shrinking for ever.
            size = scalars.where(passed, size, scalars.minimum(size, search.size))
            proposed = size * scalars.where(finite, factor, SMALLEST_FACTOR)
            # A step that a stop cut short says little about the size that would have done.
            cut_short = passed & (size < 0.5 * search.size)
            stuck = stuck & (size <= self.timeline.smallest_step(s))
            size = scalars.where(cut_short, scalars.maximum(proposed, search.size), proposed)
        arrived = passed & (s_next >= self.timeline.end)
        exhausted = (attempts >= self.options.max_steps) & scalars.logical_not(arrived)
        cause = scalars.where(finite, Status.STEP_UNDERFLOW.value, Status.NON_FINITE.value)
        status = scalars.where(exhausted, Status.TOO_MANY_STEPS.value, RUNNING)
        return _Search(size, error, attempts, scalars.where(stuck, cause, status), search.watch)

    def accept(self, path: _Path, s_next: Scalar, taken: Step) -> _Path:
        loops, timeline, accepted = self.loops, self.timeline, path.accepted + 1
        outputs, trajectory = path.outputs, path.trajectory
        if outputs is not None:
            outputs = step_outputs(self.problem, outputs, path.s, s_next, path.y, taken)
        if self.keeper:
            trajectory = self.keeper.keep(trajectory, path.accepted, path.y, taken)
        if self.bar:
            loops.notify(self.bar, (s_next - timeline.start) / timeline.span)

        y, slope, restarts = self.stepper.across(s_next, taken.y_next), None, path.restarts
        if self.reuses_slope:
            last = self.problem.scheme.stages - 1
            slope = Slope(
                taken.stages.slopes.get(last), taken.pullbacks[last] if taken.pullbacks else None
            )
        if self.reuses_slope and timeline.has_jumps:
            slope, restarts = loops.rarely(
                timeline.is_jump(s_next),
                lambda _: (self.stepper.slope(s_next, y, self.linearises(accepted)), restarts + 1),
                (slope, restarts),
            )
        grid = loops.put(path.grid, accepted, timeline.direction * s_next)
        return _Path(s_next, y, slope, accepted, restarts, grid, outputs, trajectory)

    def finish(self, path: _Path, search: _Search, valid: Scalar) -> Run:
        problem, loops, scalars = self.problem, self.loops, self.scalars
        overflowed = (search.status == RUNNING) & scalars.logical_not(self.is_finite(path.y))
        status = scalars.where(overflowed, Status.NON_FINITE.value, search.status)
        if self.adaptive:
            status = loops.rarely(
                status == Status.TOO_MANY_STEPS.value,
                lambda status: scalars.where(
                    looks_stiff(problem, path.s, path.y, search.size), Status.STIFF.value, status
                ),
                status,
            )
        y_start = problem.y0 * scalars.where(valid, 1.0, nan)
        y_final = path.y * scalars.where(status == RUNNING, 1.0, nan)

        estimated = self.adaptive * scalars.where(problem.settings.first_step > 0, 0, 1)
        at_start = (self.adaptive or self.reuses_slope) + estimated
        in_steps = search.attempts * (problem.scheme.stages - self.reuses_slope) + path.restarts
        counts = [status, path.accepted, search.attempts - path.accepted, at_start + in_steps]
        return Run(
            end_outputs(problem, path.outputs, y_start, y_final),
            loops.host.asarray(counts, dtype=loops.host.int32),
            loops.as_vector(path.grid),
            path.trajectory,
        )
