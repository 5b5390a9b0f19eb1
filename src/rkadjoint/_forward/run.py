"""What a forward pass carries from step to step, and what it gives."""

from typing import Any, NamedTuple, Protocol

from rkadjoint._contract.loops import Buffer
from rkadjoint._events.log import Log
from rkadjoint._events.tracker import Track
from rkadjoint._forward.step_size import Search
from rkadjoint._methods.method import Step
from rkadjoint._results import Report
from rkadjoint._typing import Array, Mask, Scalar


class StepKeeper(Protocol):
    """What the forward pass hands its accepted steps to, so that they can be gone over again."""

    wanted: Mask
    """The parameters that the kept pullbacks must reach."""

    def keeps_pullbacks_of(self, step: Scalar) -> bool:
        """Whether the step of that number is to be taken with its pullbacks."""

    def begin(self) -> Any:
        """An empty trajectory, in a form of the keeper's own."""

    def keep(self, trajectory: Any, step: Scalar, y: Array, taken: Step | None) -> Any:
        """Add the step from `y` to the trajectory. `taken` is None for a step of the second of
        two methods that take turns."""


class Path(NamedTuple):
    """The solution so far: all that an accepted step changes."""

    s: Scalar
    """The position on the timeline that has been reached."""
    y: Array
    memory: Any
    """What the method hands from one step to the next."""
    accepted: Scalar
    """The number of accepted steps."""
    calls: Scalar
    """The calls of `f` beyond those that the first method's trial steps take."""
    grid: Buffer
    """The accepted times."""
    outputs: Buffer | None
    trajectory: Any
    """What the `StepKeeper` has kept, if there is one."""
    track: Track | None
    """What the events remember, if there are any."""
    was_set: Scalar
    """Whether `y` comes from the start or from an event, rather than from a step."""


class ForwardState(NamedTuple):
    """The state of the loop over the trial steps."""

    path: Path
    search: Search
    notes: tuple[Any, ...]
    """What each monitor remembers."""


class Run(NamedTuple):
    """The results of a forward pass."""

    outputs: Array
    """The matrix that `outputs.py` describes, of shape `(rows, size)`."""
    report: Array
    """A `Report`, as an array on the host."""
    grid: Array
    """The accepted times, on the host. In a compiled loop they are padded with `t1`."""
    trajectory: Any = None
    """What the `StepKeeper` has kept."""
    log: Log | None = None
    """The firings of the events, if they were kept for a sweep."""
    stiff_steps: Buffer | None = None
    """Whether each step was a stiff one, if two methods took turns."""
    samples: Array | None = None
    """The samples of each step's interpolant, in rows, if the options ask for them."""

    @property
    def counts(self) -> Report:
        """The report, by name."""
        return Report.of(self.report)
