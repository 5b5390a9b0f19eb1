"""The monitor that ends a solve once it has had its `time_limit`."""

from typing import NamedTuple

from rkadjoint._forward.ivp import Ivp
from rkadjoint._forward.monitors.monitor import ForwardPass, Monitor, Trial
from rkadjoint._forward.step_size import RUNNING, Search
from rkadjoint._results import Status
from rkadjoint._typing import Array, Scalar

LOOKS = 50
"""Roughly how often the clock is read before the limit, since that is dear in a compiled loop."""


class Stopwatch(NamedTuple):
    """When a solve began, and the trial step after which the clock is read again."""

    start: Scalar
    next_look: Scalar = 1.0


class TimeLimit(Monitor[Stopwatch]):
    """A monitor that times each forward pass, and each member of a batch, from its own start."""

    @staticmethod
    def applies(ivp: Ivp, forward_pass: ForwardPass) -> bool:
        return ivp.options.time_limit is not None

    def begin(self, y: Array) -> Stopwatch:
        return Stopwatch(self.loops.clock(self.ivp.timeline.start))

    def review(
        self, watch: Stopwatch, trial: Trial, kept: Scalar, search: Search
    ) -> tuple[Stopwatch, Search]:
        scalars = self.loops.scalars
        limit = self.ivp.options.time_limit
        assert limit is not None

        def look(_: tuple[Stopwatch, Scalar]) -> tuple[Stopwatch, Scalar]:
            steps = self.loops.scalar(search.attempts)
            share = (self.loops.clock(steps) - watch.start) / limit
            # At the pace so far, the next look comes after one more of those parts of the limit.
            wait = steps / scalars.maximum(LOOKS * share, 1.0)
            status = scalars.where(share > 1, Status.TIME_LIMIT.value, search.status)
            return Stopwatch(watch.start, steps + wait), status

        has_arrived = kept & (trial.s_next >= self.ivp.timeline.end)
        goes_on = (search.status == RUNNING) & scalars.logical_not(has_arrived)
        is_due = goes_on & (search.attempts >= watch.next_look)
        watch, status = self.loops.rarely(is_due, look, (watch, search.status))
        return watch, search._replace(status=status)
