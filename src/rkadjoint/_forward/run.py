"""What a forward pass carries from step to step, and what it gives."""

from typing import Any, NamedTuple, Protocol

from rkadjoint._contract.loops import Buffer
from rkadjoint._events.firing import Log
from rkadjoint._forward.monitors.derivative_control import Watch
from rkadjoint._forward.monitors.diagnosis import ShortestRejectedStep
from rkadjoint._forward.monitors.probe import Probe
from rkadjoint._forward.monitors.stability import Cap
from rkadjoint._forward.step_size import Search
from rkadjoint._methods.method import Step
from rkadjoint._results import Report
from rkadjoint._typing import Array, Mask, Scalar


class Recorder(Protocol):
    """What the forward pass hands its accepted steps to."""

    wanted: Mask

    def keeps_pullbacks_of(self, step: Scalar) -> bool: ...

    def begin(self) -> Any: ...

    def keep(self, trajectory: Any, step: Scalar, y: Array, taken: Step | None) -> Any:
        """Of a step by the solve's second method, only `y` is given."""


class Path(NamedTuple):
    """What an accepted step changes."""

    s: Scalar
    y: Array
    memory: Any
    accepted: Scalar
    calls: Scalar
    """Of `f`, beyond what the first method's trial steps take."""
    grid: Buffer
    outputs: Buffer | None
    trajectory: Any
    track: Any
    """A `Track`, if there are events."""
    probe: Probe | None


class State(NamedTuple):
    path: Path
    search: Search
    watch: Watch
    cap: Cap
    grazed: Scalar
    suspect: ShortestRejectedStep | None


class Run(NamedTuple):
    outputs: Array
    report: Array
    """A `Report`, as an array on the host."""
    grid: Array
    """On the host: the accepted times. In a compiled loop, padded with `t1`."""
    trajectory: Any = None
    log: Log | None = None
    stiff_steps: Buffer | None = None
    """If two methods took turns: for each step, whether it was a stiff one."""

    @property
    def counts(self) -> Report:
        return Report.of(self.report)
