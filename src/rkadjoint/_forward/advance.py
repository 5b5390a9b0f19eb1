"""One round of the forward pass: try a step, judge it, and accept it if it passes."""

from typing import Any

from rkadjoint._forward.crossings import Crossings
from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.group import MonitorGroup
from rkadjoint._forward.monitors.monitor import ForwardPass, Trial
from rkadjoint._forward.outputs import Outputs
from rkadjoint._forward.run import ForwardState, Path, StepKeeper
from rkadjoint._forward.step_size import RUNNING, Search, StepSizes
from rkadjoint._forward.stepper import Stepper
from rkadjoint._typing import Array, Scalar


class Advance:
    """The body of the loop over the trial steps, by the method of `ivp`.

    Accepted steps go to the `keeper`, if there is one.
    """

    def __init__(self, ivp: Ivp, keeper: StepKeeper | None, forward_pass: ForwardPass) -> None:
        self.ivp = ivp
        self.loops = ivp.loops
        self.timeline = ivp.timeline
        self.keeper = keeper
        self.stepper = Stepper(ivp, keeper.wanted if keeper else (), forward_pass.is_first)
        self.sizes = StepSizes(ivp)
        self.outputs = Outputs(ivp.method, ivp.timeline, ivp.ode.events.rows)
        self.monitors = MonitorGroup(ivp, forward_pass)
        self.crossings = Crossings(ivp, self.outputs, self.resume)

    def goes_on(self, state: ForwardState) -> Scalar:
        """Whether another step is to be tried."""
        path = state.path
        going = (state.search.status == RUNNING) & (path.s < self.timeline.end)
        if path.track is None:
            return going
        return going & self.loops.scalars.logical_not(path.track.stopped)

    def __call__(self, state: ForwardState) -> ForwardState:
        """The state after one more trial step."""
        search = self.sizes.bounded(state.search, state.path.s)
        trial, error = self._try(state.path, search)

        notes, error = self.monitors.judge(state.notes, trial, error)
        verdict = self.crossings.inspect(trial, error, self.sizes.passes(search, error))
        search = self.sizes.judge(
            search, trial.start.s, trial.s_next, verdict.error, verdict.passed, verdict.cut
        )
        notes, search = self.monitors.review(state.notes, notes, trial, verdict.kept, search)

        def accept(path: Path) -> Path:
            return self.crossings.cross(self._accept(path, trial), trial, verdict.found)

        path = self.loops.when(verdict.kept, accept, verdict.path)
        path, search = self.crossings.check(path, search)
        return ForwardState(path, search, notes)

    def _try(self, path: Path, search: Search) -> tuple[Trial, Scalar]:
        """A trial step from the end of the `path`, and the error ratio of its state."""
        target = self.crossings.landing(path, self.sizes.target(path.s, search.size))
        s_next = self.loops.scalars.minimum(target, search.cut)
        h = self.timeline.direction * (s_next - path.s)
        times = self.timeline.stage_times(path.s, s_next)
        self.monitors.announce(path, h)
        linearises = self._linearises(path.accepted)
        taken, error = self.stepper.attempt(times, h, path.y, path.memory, linearises)
        return Trial(path, s_next, h, times, taken), error

    def _accept(self, path: Path, trial: Trial) -> Path:
        """The `path` with the step added to it, before any events at the step's end."""
        outputs = path.outputs
        if self.outputs.count and outputs is not None:
            outputs = self.outputs.fill(outputs, path.s, trial.s_next, path.y, trial.taken)
        trajectory = path.trajectory
        if self.keeper is not None:
            record = None if self.ivp.is_second else trial.taken.stored()
            trajectory = self.keeper.keep(trajectory, path.accepted, path.y, record)
        accepted = path.accepted + 1
        return Path(
            s=trial.s_next,
            y=trial.taken.y_next,
            memory=self.ivp.method.handed_on(trial.taken),
            accepted=accepted,
            calls=path.calls,
            grid=self.loops.put(path.grid, accepted, self.timeline.direction * trial.s_next),
            outputs=outputs,
            trajectory=trajectory,
            track=path.track,
            was_set=False,
        )

    def resume(self, s: Scalar, y: Array, step: Scalar) -> Any:
        """The method's memory, made anew for the step of that number, which starts at `s`."""
        t = self.timeline.on_device(self.timeline.time_after(s))
        return self.stepper.resume(t, y, self._linearises(step))

    def _linearises(self, step: Scalar) -> bool:
        """Whether the step of that number is taken with its pullbacks."""
        return self.keeper is not None and self.keeper.keeps_pullbacks_of(step)
