"""The list of all monitors, and those of one solve as a single object for the loop to call."""

from typing import Any, TypeAlias

from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.derivative_control import DerivativeControl
from rkadjoint._forward.monitors.diagnosis import JumpDiagnosis
from rkadjoint._forward.monitors.horizon import Horizon
from rkadjoint._forward.monitors.interpolant import InterpolantKeeper
from rkadjoint._forward.monitors.monitor import ForwardPass, Monitor, Trial
from rkadjoint._forward.monitors.observers import ControllerObserver, ProgressObserver
from rkadjoint._forward.monitors.probe import ProbeControl
from rkadjoint._forward.monitors.singular_start import SingularStart
from rkadjoint._forward.monitors.stability import StabilityCap
from rkadjoint._forward.monitors.time_limit import TimeLimit
from rkadjoint._forward.monitors.zero_barrier import ZeroBarrier
from rkadjoint._forward.run import Path
from rkadjoint._forward.step_size import Search
from rkadjoint._results import Report
from rkadjoint._typing import Array, Scalar

MONITORS: tuple[type[Monitor[Any]], ...] = (
    JumpDiagnosis,  # It comes first, since it must see the error of the state alone.
    ZeroBarrier,
    SingularStart,
    DerivativeControl,
    ProbeControl,
    StabilityCap,
    TimeLimit,
    Horizon,
    InterpolantKeeper,
    ControllerObserver,
    ProgressObserver,
)
"""Every monitor, in the order in which they are called."""

AllNotes: TypeAlias = tuple[Any, ...]
"""The notes of each of the `MONITORS`, with None for those that do not apply."""


class MonitorGroup:
    """The monitors that apply to a solve. Each method calls the hook of its name on all of them."""

    def __init__(self, ivp: Ivp, forward_pass: ForwardPass) -> None:
        self._loops = ivp.loops
        self._by_place = {
            place: kind(ivp, forward_pass)
            for place, kind in enumerate(MONITORS)
            if kind.applies(ivp, forward_pass)
        }

    def begin(self, y: Array) -> AllNotes:
        notes = [None] * len(MONITORS)
        for place, monitor in self._by_place.items():
            notes[place] = monitor.begin(y)
        return tuple(notes)

    def announce(self, start: Path, h: Scalar) -> None:
        for monitor in self._by_place.values():
            monitor.announce(start, h)

    def judge(self, notes: AllNotes, trial: Trial, error: Scalar) -> tuple[AllNotes, Scalar]:
        new = list(notes)
        for place, monitor in self._by_place.items():
            new[place], error = monitor.judge(notes[place], trial, error)
        return tuple(new), error

    def review(
        self, before: AllNotes, judged: AllNotes, trial: Trial, kept: Scalar, search: Search
    ) -> tuple[AllNotes, Search]:
        """Review a step, given the notes from `before` it and those that `judge` made of them."""
        new = list(judged)
        for place, monitor in self._by_place.items():
            own = judged[place]
            if monitor.forgets_rejections:
                own = self._chosen(kept, own, before[place])
            new[place], search = monitor.review(own, trial, kept, search)
        return tuple(new), search

    def _chosen(self, kept: Scalar, judged: Any, before: Any) -> Any:
        return self._loops.when(kept, lambda _: judged, before)

    def end_turn(self, notes: AllNotes, was_stiff: Scalar, stiff_steps_pay: Scalar) -> AllNotes:
        new = list(notes)
        for place, monitor in self._by_place.items():
            new[place] = monitor.end_turn(notes[place], was_stiff, stiff_steps_pay)
        return tuple(new)

    def samples(self, notes: AllNotes) -> Array | None:
        """What the `InterpolantKeeper` has kept, or None if it does not apply."""
        kept = notes[MONITORS.index(InterpolantKeeper)]
        return None if kept is None else self._loops.as_vector(kept.shelf)

    def report(self, notes: AllNotes, path: Path, report: Report) -> Report:
        for place, monitor in self._by_place.items():
            report = monitor.report(notes[place], path, report)
        return report
