"""The monitors that only tell someone else of the steps."""

from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import ForwardPass, Monitor, Trial
from rkadjoint._forward.run import Path
from rkadjoint._forward.step_size import Search
from rkadjoint._progress import FINISHED
from rkadjoint._results import Report
from rkadjoint._typing import Array, Scalar


class ControllerObserver(Monitor[None]):
    """A monitor that calls a user's `controller.observe` before and after each trial step."""

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        observe = getattr(ivp.options.controller, "observe", None)
        return forward_pass.is_first and observe is not None

    def begin(self, y: Array) -> None:
        return None

    def announce(self, start: Path, h: Scalar) -> None:
        self._tell(start, h, None)

    def review(
        self, notes: None, trial: Trial, kept: Scalar, search: Search
    ) -> tuple[None, Search]:
        self._tell(trial.start, trial.h, kept)
        return notes, search

    def _tell(self, start: Path, h: Scalar, kept: Scalar | None) -> None:
        t = self.ivp.timeline.direction * start.s
        self.ivp.options.controller.observe(t, start.y, h, kept)


class ProgressObserver(Monitor[None]):
    """A monitor that moves the progress bar with each accepted step."""

    def __init__(self, ivp: Ivp, forward_pass: ForwardPass) -> None:
        super().__init__(ivp, forward_pass)
        assert forward_pass.bar is not None
        self._bar = forward_pass.bar

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        return forward_pass.bar is not None

    def begin(self, y: Array) -> None:
        return None

    def review(
        self, notes: None, trial: Trial, kept: Scalar, search: Search
    ) -> tuple[None, Search]:
        timeline = self.ivp.timeline
        fraction = (trial.s_next - timeline.start) / timeline.span
        self.loops.when(kept, lambda _: self.loops.notify(self._bar, fraction), None)
        return notes, search

    def report(self, notes: None, path: Path, report: Report) -> Report:
        self.loops.notify(self._bar, FINISHED, after=path.accepted)
        return report
