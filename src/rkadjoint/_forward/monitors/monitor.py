"""The interface of all that watches the steps of a forward pass."""

from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.run import Path
from rkadjoint._forward.step_size import Search
from rkadjoint._methods.method import Step
from rkadjoint._problem.equation import Ode
from rkadjoint._progress import ProgressBar
from rkadjoint._results import Report
from rkadjoint._typing import Array, Scalar

Notes = TypeVar("Notes")
"""What a monitor remembers from one trial step to the next."""


class ForwardPass(NamedTuple):
    """What a monitor may need to know of the pass that it watches, beside the `Ivp`."""

    resolved: Ode
    """The ODE whose derivatives the steps must suit: that of the `Ivp`, or one of its parents."""
    is_first: bool
    """Whether this is the one pass of a call in which user code may leave a trace."""
    bar: ProgressBar | None


class Trial(NamedTuple):
    """A step that has been tried, and that may yet be rejected."""

    start: Path
    """The solution up to the step, which begins at `start.s` with the state `start.y`."""
    s_next: Scalar
    """The position on the timeline at which it ends."""
    h: Scalar
    """Its size, which is negative in a solve that runs backwards."""
    times: Array
    """The times of its stages, on the host, of shape `(nodes,)`."""
    taken: Step
    """Its stages, and the state `taken.y_next` at its end."""


class Monitor(ABC, Generic[Notes]):
    """Something that watches the steps. It may reject or shorten them, or report on them.

    To add one, subclass this in a file of this folder, and list the class in `MONITORS`, in
    `group.py`. Write `applies` and `begin`, and override those other hooks that you need. They
    are called in this order:

        begin
        for each trial step:  announce, (the step is tried), judge, (the verdict), review
        report

    A monitor changes no attribute after `__init__`, because a compiled loop calls each hook just
    once, to trace it. All that it remembers goes in its *notes*: None, or a NamedTuple of numbers
    and arrays whose types and shapes never change. Python's `if` is for what is known before the
    solve. On anything else, use `loops.scalars.where` for a number, and `loops.rarely` for work
    that should cost nothing when it is skipped. This one ends a solve after 100 rejections:

        class RejectionLimit(Monitor[Scalar]):
            @staticmethod
            def applies(ivp, forward_pass):
                return ivp.options.stepping == "adaptive"

            def begin(self, y):
                return 0

            def review(self, rejections, trial, kept, search):
                where = self.loops.scalars.where
                rejections = rejections + where(kept, 0, 1)
                status = where(rejections >= 100, Status.STEP_UNDERFLOW.value, search.status)
                return rejections, search._replace(status=status)

    Under `method="auto"` each of the two methods has its own instance, and the two share their
    notes. A monitor that applies to the stiff method must then apply to the explicit one too.
    """

    forgets_rejections = False
    """Whether the notes follow the solution, so that what `judge` noted of a step is dropped
    unless that step is kept."""

    def __init__(self, ivp: Ivp, forward_pass: ForwardPass) -> None:
        self.ivp = ivp
        self.loops = ivp.loops

    @staticmethod
    @abstractmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        """Whether this solve needs the monitor. If it does not, the monitor costs nothing."""

    @abstractmethod
    def begin(self, y: Array) -> Notes:
        """The notes before the first step, which starts from `y`, of shape `(size,)`."""

    def announce(self, start: Path, h: Scalar) -> None:
        """Hear that a step of the signed size `h` is about to be tried."""

    def judge(self, notes: Notes, trial: Trial, error: Scalar) -> tuple[Notes, Scalar]:
        """The new notes, and the step's error ratio.

        The `error` that is given is that of the state, as the monitors before this one have left
        it, and may be NaN. The step passes if the last ratio is at most 1, and that ratio also
        sets the size of the next step.
        """
        return notes, error

    def review(
        self, notes: Notes, trial: Trial, kept: Scalar, search: Search
    ) -> tuple[Notes, Search]:
        """The new notes, and the search for the next step, once it is known if this one is `kept`.

        A smaller `search.size` shortens the next step, and a `search.status` other than `RUNNING`
        ends the solve.
        """
        return notes, search

    def end_turn(self, notes: Notes, was_stiff: Scalar, stiff_steps_pay: Scalar) -> Notes:
        """The notes after a turn of one of the two methods of `method="auto"`."""
        return notes

    def report(self, notes: Notes, path: Path, report: Report) -> Report:
        """The report of the finished solve, with what this monitor has found."""
        return report


def controls_derivatives(ivp: Ivp) -> bool:
    """Whether the steps are chosen to suit the derivatives, as well as the state."""
    if ivp.options.stepping != "adaptive":
        return False
    if ivp.options.error_control in ("auto", "global"):
        return ivp.wrt is not None
    return ivp.options.error_control == "sensitivity"


def always_controls_derivatives(ivp: Ivp) -> bool:
    """Whether every step must then resolve them, rather than only where the default sees a need."""
    return ivp.options.error_control in ("sensitivity", "global")
