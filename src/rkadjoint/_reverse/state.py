"""What the reverse sweep carries from step to step."""

from typing import NamedTuple

from rkadjoint._contract.loops import Buffer
from rkadjoint._events.firing import Bars
from rkadjoint._reverse.checkpoints.store import Trajectory
from rkadjoint._typing import Arrays, Scalar


class WaitingStages(NamedTuple):
    """The stages that have yet to be pulled back to the parameters, in the order of the sweep."""

    filled: Scalar
    """The number of leading rows that hold a stage."""
    times: Buffer
    """Their times, of shape `(capacity,)`."""
    states: Buffer
    """Their states, of shape `(capacity, size)`."""
    slope_bars: Buffer
    """The cotangents of their slopes, of shape `(capacity, size)` or `(capacity, lanes, size)`."""


class SweepState(NamedTuple):
    """The state of the loop over the accepted steps, from the last to the first."""

    bars: Bars
    """The cotangents at the end of the step that comes next."""
    remaining: Scalar
    """The number of steps that are left."""
    trajectory: Trajectory
    waiting: WaitingStages | None = None

    def with_p_bar(self, p_bar: Arrays) -> "SweepState":
        """The state with other cotangents of the parameters."""
        return self._replace(bars=self.bars._replace(params=p_bar))
